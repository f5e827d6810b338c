"""The Hamming ball and Ji and Schmidler's sampler, compiled on the engine's own algebra."""

import math

import numba
import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.moves.scales import move_g
from pymc_asi.engine.collapsed.moves.trial import try_change
from pymc_asi.engine.collapsed.posterior.factor import build, log_posterior, rebuild
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.sizes import log_size_odds
from pymc_asi.engine.collapsed.posterior.state import State, copy_state, members_of
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.collapsed.proposals.change import flip_of
from pymc_asi.engine.jit.variates import random_index
from pymc_asi.engine.linalg.vectors import contains

BLOCK = 10
BLOCKS_PER_REFRESH = 32
# Ji and Schmidler's proposal is this much a fixed one, which bounds the importance weights.
DEFENSIVE_SHARE = 0.1
compiled = numba.njit(_nrt=False, fastmath={"reassoc", "contract"}, error_model="numpy")


@compiled
def _try_flip(replica: Replica, j: int) -> float:
    """The change in log posterior. The flipped model is left in the workspace's `trial`."""
    members = members_of(replica.state)
    is_member = contains(members, j)
    odds = replica.target.log_odds[j] + log_size_odds(replica.target, len(members) - is_member)
    gain = try_change(replica, flip_of(j, is_member, replica.workspace))
    return gain - odds if is_member else gain + odds


@compiled
def _flip(replica: Replica, j: int) -> None:
    if _try_flip(replica, j) == -math.inf:
        raise ValueError("The Hamming ball needs every model within its reach to be possible.")
    copy_state(replica.workspace.trial, replica.state)


@compiled
def _refresh(replica: Replica, rng: Generator) -> None:
    rebuild(replica.state, replica.target, replica.state.head.g, replica.state)
    if replica.target.parameters.random_g:
        move_g(replica, 1.0, rng)


@compiled
def hamming_ball(
    replica: Replica, order: Ints, sweeps: int, occupancy: Floats, rng: Generator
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
                _flip(replica, block[centre])
            # The Gumbel-max draw from the posterior within the ball.
            chosen = -1
            best = -math.log(rng.standard_exponential())
            for j in block:
                noisy = _try_flip(replica, j) - math.log(rng.standard_exponential())
                if noisy > best:
                    chosen = j
                    best = noisy
            if chosen >= 0:
                _flip(replica, chosen)
            if first % (BLOCK * BLOCKS_PER_REFRESH) == 0:
                _refresh(replica, rng)
        for j in members_of(replica.state):
            occupancy[j] += 1.0


@compiled
def _log_weight(state: State, target: Target, chances: Floats, log_empty: Floats) -> float:
    """The posterior over the proposal."""
    members = members_of(state)
    fixed = log_empty[0]
    learnt = log_empty[1]
    for j in members:
        fixed += math.log(chances[0, j] / (1.0 - chances[0, j]))
        learnt += math.log(chances[1, j] / (1.0 - chances[1, j]))
    proposal = np.logaddexp(
        fixed + math.log(DEFENSIVE_SHARE), learnt + math.log1p(-DEFENSIVE_SHARE)
    )
    return log_posterior(state, target) - proposal


@compiled
def independence(
    replica: Replica,
    chances: Floats,
    log_empty: Floats,
    iterations: int,
    occupancy: Floats,
    rng: Generator,
) -> None:
    """Propose whole models from a mixture of two products of Bernoullis, the rows of `chances`.

    `log_empty` holds each row's log probability of the empty model. g stays as it is.
    """
    state = replica.state
    target = replica.target
    workspace = replica.workspace
    here = _log_weight(state, target, chances, log_empty)
    for _ in range(iterations):
        row = chances[int(rng.random() >= DEFENSIVE_SHARE)]
        size = 0
        for j in range(len(row)):
            if rng.random() < row[j]:
                workspace.adds[size] = j
                size += 1
        if build(
            workspace.trial, target, workspace.adds[:size], workspace.added_scales, state.head.g
        ):
            there = _log_weight(workspace.trial, target, chances, log_empty)
            if there - here > -rng.standard_exponential():
                copy_state(workspace.trial, state)
                here = there
        for j in members_of(state):
            occupancy[j] += 1.0


@compiled
def start_at(state: State, target: Target, members: Ints, g: float) -> None:
    build(state, target, members, state.local_scales, g)
