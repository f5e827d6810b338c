"""The paper's moves, and the Metropolis-Hastings decision that every move ends with."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_asi.engine.jit import Ints, kernel, routine
from pymc_asi.engine.moves.proposal import FlipProposal, draw_additions
from pymc_asi.engine.posterior.state import (
    Scratch,
    State,
    build,
    copy_state,
    evaluate_change,
    log_prior_change,
    members_of,
    position,
)
from pymc_asi.engine.posterior.target import Target, log_g_density


class Change(NamedTuple):
    """What a move proposes. The predictors are in `Scratch.drops` and `Scratch.adds`."""

    n_drops: int
    n_adds: int
    log_proposal_ratio: float  # The way back over the way there.


@kernel
def no_change() -> Change:
    return Change(0, 0, 0.0)


@kernel
def random_index(count: int, rng: Generator) -> int:
    return int(rng.random() * count)


@kernel
def acceptance_probability(log_ratio: float) -> float:
    return 1.0 if log_ratio >= 0.0 else math.exp(log_ratio)


@kernel
def decide(
    state: State,
    target: Target,
    temperature: float,
    change: Change,
    scratch: Scratch,
    rng: Generator,
) -> tuple[float, bool]:
    """Accept or reject a change. Returns the probability of acceptance, and the outcome."""
    drops, adds = scratch.drops[: change.n_drops], scratch.adds[: change.n_adds]
    log_ratio = change.log_proposal_ratio
    log_ratio += log_prior_change(target, state.head.n_members, drops, adds)
    if log_ratio == -math.inf:
        return 0.0, False
    log_ratio += temperature * evaluate_change(state, target, scratch, len(drops), len(adds))
    probability = acceptance_probability(log_ratio)
    accepted = rng.random() < probability
    if accepted:
        copy_state(scratch.trial, state)
    return probability, accepted


@kernel
def propose_flips(
    members: Ints, proposal: FlipProposal, zeta: float, scratch: Scratch, rng: Generator
) -> Change:
    """Flip each predictor independently: the proposal of ASI and EIA.

    Half the time ζ is scaled down at random. On a flat target it would otherwise flip nearly
    everything at once, which is often accepted and goes nowhere.
    """
    zeta *= min(1.0, 2.0 * (1.0 - rng.random()))
    n_adds = draw_additions(proposal, zeta, members, scratch.adds, rng)
    if n_adds < 0:
        return no_change()
    n_drops, log_ratio = 0, 0.0
    for i in range(len(members) - 1, -1, -1):  # The last rows are the cheapest to drop.
        j = members[i]
        if rng.random() < zeta * proposal.drop[j]:
            scratch.drops[n_drops] = j
            n_drops += 1
            log_ratio += math.log(proposal.add[j] / proposal.drop[j])
    for j in scratch.adds[:n_adds]:
        log_ratio += math.log(proposal.drop[j] / proposal.add[j])
    return Change(n_drops, n_adds, log_ratio)


@kernel
def propose_add_delete_swap(members: Ints, p: int, scratch: Scratch, rng: Generator) -> Change:
    """Add, delete or swap one predictor, each a third of the time and chosen uniformly."""
    k, kind = len(members), random_index(3, rng)
    n_drops, n_adds = int(kind != 0), int(kind != 1)
    if n_drops > k or n_adds > p - k:
        return no_change()
    if n_drops:
        scratch.drops[0] = members[random_index(k, rng)]
    if n_adds:
        scratch.adds[0] = random_index(p, rng)
        while position(members, scratch.adds[0]) >= 0:
            scratch.adds[0] = random_index(p, rng)
    if kind == 0:
        return Change(n_drops, n_adds, math.log((p - k) / (k + 1)))
    if kind == 1:
        return Change(n_drops, n_adds, math.log(k / (p - k + 1)))
    return Change(n_drops, n_adds, 0.0)


@routine
def move_g(
    state: State, target: Target, temperature: float, scale: float, trial: State, rng: Generator
) -> float:
    """A random walk on log g. Returns the probability of acceptance."""
    log_g = math.log(state.head.g)
    proposed = log_g + scale * rng.standard_normal()
    density = log_g_density(target.g_table, proposed)
    if density == -math.inf or not build(trial, target, members_of(state), math.exp(proposed)):
        return 0.0
    log_ratio = density - log_g_density(target.g_table, log_g)
    log_ratio += temperature * (trial.head.log_evidence - state.head.log_evidence)
    probability = acceptance_probability(log_ratio)
    if rng.random() < probability:
        copy_state(trial, state)
    return probability
