"""Exploratory individual adaptation: each flip's probability learns from its own acceptance.

Griffin, Łatuszyński and Steel (2021), Algorithm 1.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_asi.engine.collapsed.moves.metropolis import Outcome, decide
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import members_of
from pymc_asi.engine.collapsed.proposals.change import Change
from pymc_asi.engine.collapsed.proposals.flips import (
    MAX_ZETA,
    FlipProposal,
    margin,
    propose_flips,
    rebuild_rates,
    set_add,
    shift_logit,
)
from pymc_asi.engine.collapsed.proposals.learning import step_size
from pymc_asi.engine.collapsed.proposals.tuned import Proposals
from pymc_asi.engine.jit import Record, kernel, routine


@kernel
def eia_flips(replica: Replica, proposals: Proposals, rng: Generator) -> Outcome:
    tuning = proposals.tuning
    members = members_of(replica.state)
    change = propose_flips(members, proposals.flips, tuning.zeta, replica.workspace, rng)
    outcome = decide(replica, change, rng)
    if tuning.adapting and outcome.proposed:
        adapt_individually(proposals.flips, tuning, change, outcome.acceptance)
    return outcome


@routine
def start_eia_proposal(proposal: FlipProposal, tuning: Record, pips: NDArray[np.float32]) -> None:
    """From the prior's odds, well inside (ε, 1 - ε), where the logit can move."""
    least = 2.0 * margin(len(pips))
    tuning.zeta = MAX_ZETA
    for j in range(len(pips)):
        odds = (float(pips[j]) + 1e-12) / (1.0 - float(pips[j]) + 1e-12)
        proposal.add[j] = min(max(odds, least), 0.8)
        proposal.drop[j] = min(max(1.0 / odds, least), 0.8)
    rebuild_rates(proposal)


@routine
def adapt_individually(
    proposal: FlipProposal, tuning: Record, change: Change, acceptance: float
) -> None:
    """The expansion, shrinkage and correction steps, for the predictors just proposed."""
    tuning.flip_updates += 1
    step = step_size(tuning.flip_updates)
    forward = step if acceptance >= tuning.upper_threshold else -step
    backward = step if acceptance >= tuning.lower_threshold else 0.0
    for i in range(len(change.adds)):
        _shift_pair(proposal, change.adds[i], forward, backward)
    for i in range(len(change.drops)):
        _shift_pair(proposal, change.drops[i], backward, forward)


@routine
def _shift_pair(proposal: FlipProposal, j: int, add_shift: float, drop_shift: float) -> None:
    low = margin(len(proposal.add))
    set_add(proposal, j, shift_logit(proposal.add[j], add_shift, low, 1.0 - low))
    proposal.drop[j] = shift_logit(proposal.drop[j], drop_shift, low, 1.0 - low)
