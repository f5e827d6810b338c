"""Filling in the atlas around its best models, so that every mode has entries to jump to.

A mode that a walker only brushed would have few entries. A chain would then enter it seldom
and stay long, which is correct but slow.
"""

import math

import numpy as np
from numpy.random import Generator

from pymc_asi.engine.chain.chain import Chain
from pymc_asi.engine.chain.ensemble import Workspace
from pymc_asi.engine.jit import Ints, entry, kernel
from pymc_asi.engine.matrix.design import cache_rows, has_room
from pymc_asi.engine.moves.jumps import Atlas, Visits, admission_level, extend_atlas, note_visit
from pymc_asi.engine.moves.swaps import Sightings, make_sightings
from pymc_asi.engine.posterior.conditionals import conditional_pass
from pymc_asi.engine.posterior.state import State, build, log_prior, make_states, position, state_at
from pymc_asi.engine.posterior.target import Target

MODELS_PER_ROUND = 2048


def survey(chain: Chain, passes: int) -> None:
    """Look at the neighbours of up to `passes` models, the best unexplored ones first."""
    states, sightings = make_states(1, int(chain.control.room)), make_sightings(2**12)
    visits = chain.tallies.visits
    while passes > 0:
        atlas = chain.ensemble.atlas
        unexplored = np.flatnonzero(~atlas.entries["explored"])
        if not len(unexplored):
            return
        best = np.argsort(-atlas.entries["log_weight"][unexplored], kind="stable")
        chosen = unexplored[best[: min(passes, MODELS_PER_ROUND)]]
        atlas.entries["explored"][chosen] = True
        level, g = admission_level(atlas.entries), chain.g()
        note_neighbours(
            atlas, chosen, level, states, chain.cold, g, chain.work, sightings, visits, chain.rng
        )
        chain.ensemble = chain.ensemble._replace(atlas=extend_atlas(atlas, visits))
        passes -= MODELS_PER_ROUND


@entry
def note_neighbours(
    atlas: Atlas,
    chosen: Ints,
    least: float,
    states: State,
    target: Target,
    g: float,
    work: Workspace,
    sightings: Sightings,
    visits: Visits,
    rng: Generator,
) -> None:
    """Note each model that is one flip or swap from a chosen one, and weighs at least `least`."""
    state, room = state_at(states, 0), work.scratch.adds
    for index in chosen:
        members = atlas.members[atlas.entries[index].start : atlas.entries[index].stop]
        if not build(state, target, members, g) or not has_room(
            target.design, state.head.n_columns
        ):
            continue
        cache_rows(target.design, state.columns[: state.head.n_columns])
        sightings.noted[0] = 0
        conditional_pass(state, target, 1.0, work.space, work.scratch, sightings, rng)
        level = state.head.log_evidence + log_prior(target, members)
        for j in range(len(target.log_odds)):
            chance = min(max(work.space.probabilities[j], 1e-300), 1.0 - 1e-15)
            log_odds, inside = math.log(chance / (1.0 - chance)), position(members, j) >= 0
            weight = level - log_odds if inside else level + log_odds
            if weight >= least and abs(target.log_odds[j]) < math.inf:
                size = _neighbour(members, j if inside else -1, -1 if inside else j, room)
                note_visit(visits, atlas, room[:size], weight, 0)
        for seen in sightings.entries[: sightings.noted[0]]:
            if level + seen.log_ratio >= least:
                size = _neighbour(members, seen.member, seen.rival, room)
                note_visit(visits, atlas, room[:size], level + seen.log_ratio, 0)


@kernel
def _neighbour(members: Ints, leaving: int, entering: int, out: Ints) -> int:
    size = 0
    for member in members:
        if member != leaving:
            out[size] = member
            size += 1
    if entering >= 0:
        out[size] = entering
        size += 1
    return size
