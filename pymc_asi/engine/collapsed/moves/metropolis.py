"""The Metropolis-Hastings decision on a proposed change of model."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_asi.engine.collapsed.moves.rescaling import rescale
from pymc_asi.engine.collapsed.moves.trial import log_prior_change, try_change
from pymc_asi.engine.collapsed.posterior.factor import add_predictor, score
from pymc_asi.engine.collapsed.posterior.inverse import drop_with_inverse, extend_inverse
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import copy_state
from pymc_asi.engine.collapsed.proposals.change import Change
from pymc_asi.engine.collapsed.proposals.local_scales import (
    log_proposal_over_prior,
    propose_local_scale,
)
from pymc_asi.engine.jit import kernel, routine


class Outcome(NamedTuple):
    """What a move reports, for tuning and for the statistics."""

    proposed: bool  # Whether it offered any change.
    acceptance: float  # The probability with which that was taken.
    flips: int  # Indicators that changed.


NOTHING_PROPOSED = Outcome(False, 0.0, 0)


@kernel
def acceptance_probability(log_ratio: float) -> float:
    return 1.0 if log_ratio >= 0.0 else math.exp(log_ratio)


@kernel
def decide(replica: Replica, change: Change, rng: Generator) -> Outcome:
    """Make the change, or leave the replica as it is."""
    if len(change.drops) + len(change.adds) == 0:
        return NOTHING_PROPOSED
    return _decide(replica, change, rng)


@routine
def _decide(replica: Replica, change: Change, rng: Generator) -> Outcome:
    log_ratio = change.log_proposal_ratio + log_prior_change(replica, change)
    if log_ratio == -math.inf:
        return Outcome(True, 0.0, 0)

    workspace = replica.workspace
    for i in range(len(change.adds)):
        workspace.added_scales[i] = propose_local_scale(replica, change.adds[i], rng)
    gain = try_change(replica, change)
    if replica.target.parameters.nu > 0.0 and gain > -math.inf:
        log_ratio += log_proposal_over_prior(replica, replica.state)
        log_ratio -= log_proposal_over_prior(replica, workspace.trial)
    if replica.moves_g and gain > -math.inf and rng.random() < 0.5:
        log_ratio += rescale(replica, change, rng)
        gain = workspace.trial.head.log_evidence - replica.state.head.log_evidence

    probability = acceptance_probability(log_ratio + replica.power * gain)
    if rng.random() >= probability:
        return Outcome(True, probability, 0)
    _accept_trial(replica, change)
    return Outcome(True, probability, len(change.drops) + len(change.adds))


@routine
def _accept_trial(replica: Replica, change: Change) -> None:
    """The trial has no inverse. A small change is made again, which costs less than a new one."""
    state = replica.state
    target = replica.target
    workspace = replica.workspace
    is_small = 4 * (len(change.drops) + len(change.adds)) < state.head.n_members
    if not (state.head.has_inverse and is_small and workspace.trial.head.g == state.head.g):
        copy_state(workspace.trial, state)
        return

    for i in range(len(change.drops)):
        drop_with_inverse(state, target, change.drops[i], workspace)
    first_new = state.head.n_columns
    for i in range(len(change.adds)):
        if not add_predictor(state, target, change.adds[i], workspace.added_scales[i]):
            copy_state(workspace.trial, state)  # Only rounding can bring this about.
            return
    if state.head.has_inverse:
        extend_inverse(state, first_new, workspace)
    score(state, target.parameters)
