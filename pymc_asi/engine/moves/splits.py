"""Splits and merges: one predictor trades places with two that together do its job.

In a linked region such models are separate modes, since either of the two is useless alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from pymc_asi.engine.jit import Ints, Records, kernel, routine
from pymc_asi.engine.moves.moves import Change, no_change, random_index
from pymc_asi.engine.moves.swaps import Rivals, Sightings, make_rivals, sighting_weight
from pymc_asi.engine.posterior.state import Scratch, position
from pymc_asi.engine.posterior.target import first_above

LARGE_GAIN = 4.0


class Splits(NamedTuple):
    trios: Records
    involving: Rivals  # A row for each predictor, and a column for each trio.


def make_splits(trios: Records, p: int) -> Splits:
    trios = trios[trios["weight"] > 0]
    rows = np.concatenate([trios["whole"], trios["first"], trios["second"]])
    weights = np.tile(trios["weight"].astype(np.float64), 3)
    at = rows, np.tile(np.arange(len(trios)), 3)
    return Splits(trios, make_rivals(sparse.csr_array((weights, at), shape=(p, len(trios)))))


@routine
def note_trio(
    sightings: Sightings, whole: int, first: int, second: int, log_ratio: float, rng: Generator
) -> None:
    """Record a merge that would multiply the posterior by exp(log_ratio).

    One that gains very much was seen from a poor model, which no split would go back to.
    """
    weight = sighting_weight(min(log_ratio, 2.0 * (LARGE_GAIN - log_ratio)), rng)
    if weight:
        seen = sightings.trios[sightings.noted[1] % len(sightings.trios)]
        seen.whole, seen.first, seen.second, seen.weight = whole, first, second, weight
        sightings.noted[1] += 1


@kernel
def propose_split(members: Ints, splits: Splits, scratch: Scratch, rng: Generator) -> Change:
    """Choose a member uniformly and one of its trios by weight, and turn the trio over."""
    size, table = len(members), splits.involving
    if size == 0:
        return no_change()
    chosen = members[random_index(size, rng)]
    start = table.starts[chosen]
    totals = table.totals[start : table.starts[chosen + 1]]
    if len(totals) == 0:
        return no_change()
    trio = splits.trios[table.entries[start + first_above(totals, rng.random() * totals[-1])]]
    whole = position(members, trio.whole) >= 0
    if whole == (position(members, trio.first) >= 0):
        return no_change()
    if whole == (position(members, trio.second) >= 0):
        return no_change()
    # A merge can be reached from either of its two members.
    ways = _total(table, trio.whole) * (
        1.0 / _total(table, trio.first) + 1.0 / _total(table, trio.second)
    )
    if whole:
        scratch.drops[0], scratch.adds[0], scratch.adds[1] = trio.whole, trio.first, trio.second
        return Change(1, 2, math.log(ways * size / (size + 1)))
    scratch.adds[0], scratch.drops[0], scratch.drops[1] = trio.whole, trio.first, trio.second
    return Change(2, 1, -math.log(ways * (size - 1) / size))


@kernel
def _total(table: Rivals, predictor: int) -> float:
    total: float = table.totals[table.starts[predictor + 1] - 1]
    return total
