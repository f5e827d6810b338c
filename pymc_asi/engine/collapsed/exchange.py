"""Exchanges between temperatures. Even and odd pairs take turns (Syed et al., 2022)."""

import math

from numpy.random import Generator

from pymc_asi.engine.collapsed.memory import Memory, replica_at
from pymc_asi.engine.collapsed.moves.metropolis import acceptance_probability
from pymc_asi.engine.collapsed.posterior.factor import rebuild
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.sizes import log_prior
from pymc_asi.engine.collapsed.posterior.state import members_of
from pymc_asi.engine.collapsed.tallies import EXCHANGE, count_decision
from pymc_asi.engine.jit import kernel, routine

BOUND_HOT = 1
BOUND_COLD = 2


@routine
def offer_exchanges(memory: Memory, index: int, first: int, rng: Generator) -> None:
    """To one replica of every other pair of temperatures, from `first` and the next on."""
    for temperature in range(first, len(memory.ladder.powers) - 1, 2):
        colder = replica_at(memory, temperature, index)
        hotter = replica_at(memory, temperature + 1, index)
        log_ratio = log_tempering_ratio(colder, hotter)
        changes_target = temperature == 0 and memory.control.targets_differ
        if changes_target:
            log_ratio += log_target_ratio(colder, hotter, colder.state.head.g)
            log_ratio += log_target_ratio(hotter, colder, hotter.state.head.g)
        probability = acceptance_probability(log_ratio)
        count_decision(memory.tallies.counts[temperature, EXCHANGE], probability)
        if rng.random() < probability:
            exchange_states(memory, temperature, index)
            colder.state.head.has_factor = not changes_target
            hotter.state.head.has_factor = not changes_target
    _count_round_trip(memory, index)


@kernel
def log_tempering_ratio(colder: Replica, hotter: Replica) -> float:
    """The log acceptance ratio of an exchange, where the two have one target."""
    return (colder.power - hotter.power) * (log_tempered(hotter) - log_tempered(colder))


@routine
def log_tempered(replica: Replica) -> float:
    """The part of a model's tempered log posterior that the power multiplies."""
    members = members_of(replica.state)
    total: float = replica.state.head.log_evidence
    for i in range(len(members)):
        total -= float(replica.hot_log_odds[members[i]])
    return total


@routine
def log_target_ratio(mover: Replica, other: Replica, g: float) -> float:
    """What it adds to that ratio if the mover takes the other's target, and this g.

    The workspace's `trial` is left with the mover as it would then be.
    """
    state = mover.state
    trial = mover.workspace.trial
    if not rebuild(state, other.target, g, trial):
        return -math.inf
    total: float = other.power * (trial.head.log_evidence - state.head.log_evidence)
    members = members_of(state)
    return total + log_prior(other.target, members) - log_prior(mover.target, members)


@kernel
def exchange_states(memory: Memory, temperature: int, index: int) -> None:
    state_index = memory.ladder.state_index
    colder = state_index[temperature, index]
    state_index[temperature, index] = state_index[temperature + 1, index]
    state_index[temperature + 1, index] = colder


@kernel
def _count_round_trip(memory: Memory, index: int) -> None:
    heading = memory.ladder.heading
    coldest = memory.ladder.state_index[0, index]
    hottest = memory.ladder.state_index[-1, index]
    if heading[coldest] == BOUND_COLD:
        memory.control.round_trips += 1
    heading[coldest] = BOUND_HOT
    if heading[hottest] == BOUND_HOT:
        heading[hottest] = BOUND_COLD
