"""The Hamming ball and Ji and Schmidler's sampler, compiled on the engine's own algebra."""

import math

import numba
import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.moves.metropolis import random_index
from pymc_asi.engine.collapsed.moves.scales import move_g
from pymc_asi.engine.collapsed.posterior.constraints import position
from pymc_asi.engine.collapsed.posterior.sizes import log_size_odds
from pymc_asi.engine.collapsed.posterior.state import (
    Scratch,
    State,
    build,
    copy_state,
    evaluate_change,
    log_posterior,
    members_of,
    rebuild,
)
from pymc_asi.engine.collapsed.posterior.target import Target

BLOCK = 10
BLOCKS_PER_REFRESH = 32
# Ji and Schmidler's proposal is this much a fixed one, which bounds the importance weights.
DEFENSIVE_SHARE = 0.1
compiled = numba.njit(_nrt=False, fastmath={"reassoc", "contract"}, error_model="numpy")


@compiled
def _try_flip(state: State, target: Target, scratch: Scratch, j: int) -> float:
    """The change in log posterior. The flipped model is left in `scratch.trial`."""
    inside = int(position(state.members, state.head.n_members, j) >= 0)
    scratch.drops[0] = scratch.adds[0] = j
    odds = target.log_odds[j] + log_size_odds(target, state.head.n_members - inside)
    return (1 - 2 * inside) * odds + evaluate_change(state, target, scratch, inside, 1 - inside)


@compiled
def _flip(state: State, target: Target, scratch: Scratch, j: int) -> None:
    if _try_flip(state, target, scratch, j) == -math.inf:
        raise ValueError("The Hamming ball needs every model within its reach to be possible.")
    copy_state(scratch.trial, state)


@compiled
def _refresh(state: State, target: Target, trial: State, rng: Generator) -> None:
    rebuild(state, target, state.head.g, trial)
    copy_state(trial, state)
    if target.parameters.random_g:
        move_g(state, target, 1.0, 1.0, trial, rng)


@compiled
def hamming_ball(
    state: State,
    target: Target,
    scratch: Scratch,
    order: Ints,
    sweeps: int,
    occupancy: Floats,
    rng: Generator,
) -> None:
    """Titsias and Yau (2017), with radius 1 in random blocks. An iteration visits every block."""
    p = len(order)
    for _ in range(sweeps):
        for i in range(p - 1, 0, -1):
            other = random_index(i + 1, rng)
            order[i], order[other] = order[other], order[i]
        for first in range(0, p, BLOCK):
            block = order[first : first + BLOCK]
            centre = random_index(len(block) + 1, rng)
            if centre < len(block):
                _flip(state, target, scratch, block[centre])
            # The Gumbel-max draw from the posterior within the ball.
            chosen, best = -1, -math.log(rng.standard_exponential())
            for j in block:
                noisy = _try_flip(state, target, scratch, j) - math.log(rng.standard_exponential())
                if noisy > best:
                    chosen, best = j, noisy
            if chosen >= 0:
                _flip(state, target, scratch, chosen)
            if first % (BLOCK * BLOCKS_PER_REFRESH) == 0:
                _refresh(state, target, scratch.trial, rng)
        for j in members_of(state):
            occupancy[j] += 1.0


@compiled
def _log_weight(state: State, target: Target, chances: Floats, log_empty: Floats) -> float:
    """The posterior over the proposal."""
    members, fixed, learnt = members_of(state), log_empty[0], log_empty[1]
    for j in members:
        fixed += math.log(chances[0, j] / (1.0 - chances[0, j]))
        learnt += math.log(chances[1, j] / (1.0 - chances[1, j]))
    proposal = np.logaddexp(
        fixed + math.log(DEFENSIVE_SHARE), learnt + math.log1p(-DEFENSIVE_SHARE)
    )
    return log_posterior(state, target) - proposal


@compiled
def independence(
    state: State,
    target: Target,
    scratch: Scratch,
    chances: Floats,
    log_empty: Floats,
    iterations: int,
    occupancy: Floats,
    rng: Generator,
) -> None:
    """Propose whole models from a mixture of two products of Bernoullis, the rows of `chances`.

    `log_empty` holds each row's log probability of the empty model. g stays as it is.
    """
    here = _log_weight(state, target, chances, log_empty)
    for _ in range(iterations):
        row, size = chances[int(rng.random() >= DEFENSIVE_SHARE)], 0
        for j in range(len(row)):
            if rng.random() < row[j]:
                scratch.adds[size] = j
                size += 1
        if build(scratch.trial, target, scratch.adds[:size], scratch.added_scales, state.head.g):
            there = _log_weight(scratch.trial, target, chances, log_empty)
            if there - here > -rng.standard_exponential():
                copy_state(scratch.trial, state)
                here = there
        for j in members_of(state):
            occupancy[j] += 1.0


@compiled
def start_at(state: State, target: Target, members: Ints, g: float) -> None:
    build(state, target, members, state.local_scales, g)
