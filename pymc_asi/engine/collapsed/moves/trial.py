"""What a change of model does to the prior and to the evidence."""

import math

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.constraints import interaction, is_allowed
from pymc_asi.engine.collapsed.posterior.factor import add_predictor, drop_predictor, score
from pymc_asi.engine.collapsed.posterior.replica import Replica, tempered_log_odds
from pymc_asi.engine.collapsed.posterior.sizes import count_nested, log_nested_prior, log_size_odds
from pymc_asi.engine.collapsed.posterior.state import State, copy_state, members_of
from pymc_asi.engine.collapsed.proposals.change import Change
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.vectors import contains, copy


@routine
def log_prior_change(replica: Replica, change: Change) -> float:
    """With what tempering adds."""
    target = replica.target
    constraints = target.constraints
    members = members_of(replica.state)
    drops = change.drops
    adds = change.adds
    total = 0.0
    # One at a time, each with its pairs among the members at that moment.
    for i in range(len(drops)):
        total -= tempered_log_odds(replica, drops[i])
        total -= interaction(constraints, members, drops[i])
        total += interaction(constraints, drops[:i], drops[i])
    for i in range(len(adds)):
        total += tempered_log_odds(replica, adds[i])
        total += interaction(constraints, members, adds[i])
        total -= interaction(constraints, drops, adds[i])
        total += interaction(constraints, adds[:i], adds[i])
    if total == -math.inf:
        return total

    size = len(members)
    new_size = size - len(drops) + len(adds)
    for others in range(min(size, new_size), max(size, new_size)):
        odds = log_size_odds(target, others)
        total += odds if new_size > size else -odds
    if target.parameters.nested:
        total += _log_nested_change(replica, change)
    return total


@routine
def _log_nested_change(replica: Replica, change: Change) -> float:
    target = replica.target
    members = members_of(replica.state)
    changed = replica.workspace.members
    size = len(change.adds)
    if len(members) - len(change.drops) + size > len(changed):
        return -math.inf
    copy(change.adds, changed, size)
    for i in range(len(members)):
        if not contains(change.drops, members[i]):
            changed[size] = members[i]
            size += 1
    if not is_allowed(target.constraints, changed[:size]):
        return -math.inf
    before = log_nested_prior(target, count_nested(target, members))
    return log_nested_prior(target, count_nested(target, changed[:size])) - before


@kernel
def try_change(replica: Replica, change: Change) -> float:
    """Put the changed model in the workspace's `trial`, with its `added_scales`.

    Returns the change in log evidence, which is -inf if there is no such model.
    """
    trial = replica.workspace.trial
    copy_state(replica.state, trial)
    if not apply_change(replica, trial, change, replica.workspace.added_scales):
        return -math.inf
    return trial.head.log_evidence - replica.state.head.log_evidence  # type: ignore[no-any-return]


@routine
def apply_change(replica: Replica, state: State, change: Change, added_scales: Floats) -> bool:
    """To any state, in place. False if there is no such model."""
    target = replica.target
    for i in range(len(change.drops)):
        drop_predictor(state, target, change.drops[i], replica.workspace)
    for i in range(len(change.adds)):
        if not add_predictor(state, target, change.adds[i], added_scales[i]):
            return False
    if not is_allowed(target.constraints, members_of(state)):
        return False
    score(state, target.parameters)
    return True
