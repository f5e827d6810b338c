"""The distribution from which a swap draws the predictor that may come in."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import random_index
from pymc_asi.engine.settings import ERROR_WEIGHT, EVEN_WEIGHT, LEAST_DOUBT

NO_CANDIDATE = -1


class Candidates(NamedTuple):
    """Their probabilities, as running totals from that of no candidate up to 1."""

    totals: Floats
    guide: NDArray[np.int32]  # Entry b is where a search for b / p can start.


def make_candidates(p: int) -> Candidates:
    return Candidates(np.zeros(p + 1), np.zeros(p + 1, np.int32))


@routine
def set_candidates(
    candidates: Candidates,
    pips: NDArray[np.float32],
    error_weights: NDArray[np.float32],
    no_candidate_share: float,
) -> None:
    """Favour those whose PIP is most in doubt. `error_weights` sum to 1, or are empty."""
    totals = candidates.totals
    p = len(pips)
    all_doubt = 1e-9
    for j in range(p):
        doubt = min(pips[j], max(1.0 - pips[j], LEAST_DOUBT))
        totals[j + 1] = doubt
        all_doubt += doubt
    whole = 0.0
    for j in range(p):
        by_error = ERROR_WEIGHT * error_weights[j] if len(error_weights) else 0.0
        whole += totals[j + 1] + all_doubt * (EVEN_WEIGHT / p + by_error)
        totals[j + 1] = whole

    guide = candidates.guide
    totals[0] = no_candidate_share
    bucket = 0
    for j in range(p):
        totals[j + 1] = 1.0 - (1.0 - no_candidate_share) * (1.0 - totals[j + 1] / whole)
        while bucket <= p and (bucket < totals[j + 1] * p or j == p - 1):
            guide[bucket] = j
            bucket += 1


@kernel
def chance_of(candidates: Candidates, j: int) -> float:
    return candidates.totals[j + 1] - candidates.totals[j]  # type: ignore[no-any-return]


@kernel
def draw_candidate(candidates: Candidates, rng: Generator) -> int:
    level = rng.random()
    if level < candidates.totals[0]:
        return NO_CANDIDATE
    j = int(candidates.guide[int(level * (len(candidates.guide) - 1))])
    while candidates.totals[j + 1] <= level:
        j += 1
    return j


@kernel
def any_candidate(candidates: Candidates, rng: Generator) -> int:
    """Half the time evenly, for a move that finds what the weights have no reason to favour."""
    are_set = candidates.totals[-1] > 0.0  # They are not without swaps.
    if are_set and rng.random() < 0.5:
        j = draw_candidate(candidates, rng)
        if j != NO_CANDIDATE:
            return j
    return random_index(len(candidates.guide) - 1, rng)
