"""Adaptively scaled individual adaptation: flips that suit the PIPs, scaled by one ζ."""

import numpy as np
from numpy.typing import NDArray

from pymc_asi.engine.collapsed.proposals.flips import (
    MAX_ZETA,
    FlipProposal,
    margin,
    rebuild_rates,
    shift_logit,
)
from pymc_asi.engine.collapsed.proposals.learning import step_size
from pymc_asi.engine.jit import Record, kernel, routine


@routine
def set_asi_proposal(proposal: FlipProposal, tuning: Record, pips: NDArray[np.float32]) -> None:
    """Set the probabilities that are ideal for independent predictors with these PIPs."""
    add, drop = proposal.add, proposal.drop
    kappa, size, spread = margin(len(pips)), 0.0, 0.0
    for j in range(len(pips)):
        size += pips[j]
    # Members are few, so they can afford a higher floor than κ. It frees one that has become
    # useless after tuning.
    least_drop = 0.1 / (10.0 + size)
    for j in range(len(pips)):
        pip = kappa + (1.0 - 2.0 * kappa) * float(pips[j])
        add[j] = min(1.0, pip / (1.0 - pip))
        drop[j] = max(min(1.0, (1.0 - pip) / pip), least_drop)
        spread += 2.0 * min(pip, 1.0 - pip)
    rebuild_rates(proposal)
    tuning.least_zeta = min(MAX_ZETA, 1.0 / spread)
    tuning.zeta = max(tuning.zeta, tuning.least_zeta)


@kernel
def adapt_zeta(tuning: Record, p: int, acceptance: float, target_accept: float) -> None:
    tuning.flip_updates += 1
    shift = step_size(tuning.flip_updates) * (acceptance - target_accept)
    tuning.zeta = max(tuning.least_zeta, shift_logit(tuning.zeta, shift, margin(p), MAX_ZETA))
