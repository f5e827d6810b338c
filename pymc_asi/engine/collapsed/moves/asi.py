"""Adaptively scaled individual adaptation: flips that suit the PIPs, scaled by one ζ.

Griffin, Łatuszyński and Steel (2021), Algorithm 2.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_asi.engine.collapsed.moves.metropolis import Outcome, decide
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import members_of
from pymc_asi.engine.collapsed.proposals.flips import (
    MAX_ZETA,
    FlipProposal,
    margin,
    propose_flips,
    rebuild_rates,
    shift_logit,
)
from pymc_asi.engine.collapsed.proposals.learning import step_size
from pymc_asi.engine.collapsed.proposals.tuned import Proposals
from pymc_asi.engine.jit import Record, kernel, routine


@kernel
def asi_flips(replica: Replica, proposals: Proposals, rng: Generator) -> Outcome:
    tuning = proposals.tuning
    members = members_of(replica.state)
    change = propose_flips(members, proposals.flips, tuning.zeta, replica.workspace, rng)
    outcome = decide(replica, change, rng)
    if tuning.adapting and outcome.proposed:
        adapt_zeta(tuning, len(proposals.pips), outcome.acceptance)
    return outcome


@routine
def set_asi_proposal(proposal: FlipProposal, tuning: Record, pips: NDArray[np.float32]) -> None:
    """Set the probabilities that are ideal for independent predictors with these PIPs."""
    size = 0.0
    for j in range(len(pips)):
        size += pips[j]
    kappa = margin(len(pips))
    # Members are few, so they can afford a higher floor than κ. It frees one that has become
    # useless after tuning.
    least_drop = 0.1 / (10.0 + size)

    add = proposal.add
    drop = proposal.drop
    expected_flips = 0.0  # At ζ = 1. It is the paper's Δ.
    for j in range(len(pips)):
        pip = kappa + (1.0 - 2.0 * kappa) * float(pips[j])
        add[j] = min(1.0, pip / (1.0 - pip))
        drop[j] = max(min(1.0, (1.0 - pip) / pip), least_drop)
        expected_flips += 2.0 * min(pip, 1.0 - pip)
    rebuild_rates(proposal)
    tuning.least_zeta = min(MAX_ZETA, 1.0 / expected_flips)
    tuning.zeta = max(tuning.zeta, tuning.least_zeta)


@kernel
def adapt_zeta(tuning: Record, p: int, acceptance: float) -> None:
    tuning.flip_updates += 1
    shift = step_size(tuning.flip_updates) * (acceptance - tuning.target_accept)
    tuning.zeta = max(tuning.least_zeta, shift_logit(tuning.zeta, shift, margin(p), MAX_ZETA))
