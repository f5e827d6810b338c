"""Swaps between rivals: predictors that were seen, in tuning, to do the same job."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_asi.engine.jit import Floats, Ints, Records, kernel, record_type, routine
from pymc_asi.engine.moves.moves import Change, no_change, random_index
from pymc_asi.engine.posterior.state import Scratch, position
from pymc_asi.engine.posterior.target import first_above

SIGHTING = record_type(member=np.int32, rival=np.int32, weight=np.float32, log_ratio=np.float32)
TRIO = record_type(whole=np.int32, first=np.int32, second=np.int32, weight=np.float32)
# Weaker sightings are thinned at random and kept at this weight, to save room.
LEAST_WEIGHT = 0.1


class Rivals(NamedTuple):
    """A sparse matrix of weights, by rows, with running totals along each row."""

    starts: NDArray[np.int32]
    entries: NDArray[np.int32]
    totals: Floats


class Sightings(NamedTuple):
    """Rings of the latest swaps, and merges, that would have had a fair chance."""

    entries: Records
    trios: Records
    noted: Ints  # A count for each ring.


def make_sightings(swaps: int, merges: int = 0) -> Sightings:
    return Sightings(np.zeros(swaps, SIGHTING), np.zeros(merges, TRIO), np.zeros(2, np.int64))


def take_sightings(sightings: Sightings, p: int) -> sparse.csr_array:
    """Empty the ring of swaps into a symmetric matrix."""
    seen = sightings.entries[: sightings.noted[0]]
    sightings.noted[0] = 0
    weights = sparse.csr_array(
        (seen["weight"].astype(np.float64), (seen["member"], seen["rival"])), shape=(p, p)
    )
    return weights + weights.T


def make_rivals(weights: sparse.csr_array) -> Rivals:
    starts = weights.indptr.astype(np.int32)
    running = np.concatenate([[0.0], np.cumsum(weights.data)])
    totals = running[1:] - np.repeat(running[starts[:-1]], np.diff(starts))
    return Rivals(starts, weights.indices.astype(np.int32), totals)


@kernel
def sighting_weight(log_ratio: float, rng: np.random.Generator) -> float:
    """0 for a sighting that is thinned out."""
    weight = math.exp(0.5 * min(log_ratio, 0.0))
    return (
        weight if weight >= LEAST_WEIGHT else LEAST_WEIGHT * (rng.random() * LEAST_WEIGHT < weight)
    )


@routine
def note_rival(
    sightings: Sightings, member: int, rival: int, log_ratio: float, rng: np.random.Generator
) -> None:
    """Record a swap that would multiply the posterior by exp(log_ratio)."""
    weight = sighting_weight(log_ratio, rng)
    if weight:
        seen = sightings.entries[sightings.noted[0] % len(sightings.entries)]
        seen.member, seen.rival, seen.weight = member, rival, weight
        seen.log_ratio = log_ratio
        sightings.noted[0] += 1


@kernel
def propose_swap(
    members: Ints, rivals: Rivals, scratch: Scratch, rng: np.random.Generator
) -> Change:
    """Replace a member, chosen uniformly, by one of its rivals, chosen by weight."""
    if len(members) == 0:
        return no_change()
    leaving = members[random_index(len(members), rng)]
    first = rivals.starts[leaving]
    totals = rivals.totals[first : rivals.starts[leaving + 1]]
    if len(totals) == 0:
        return no_change()
    entering = rivals.entries[first + first_above(totals, rng.random() * totals[-1])]
    if position(members, entering) >= 0:
        return no_change()
    scratch.drops[0], scratch.adds[0] = leaving, entering
    return Change(1, 1, math.log(totals[-1] / rivals.totals[rivals.starts[entering + 1] - 1]))
