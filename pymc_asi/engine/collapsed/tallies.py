"""What the loop counts as it runs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.metropolis import Outcome
from pymc_asi.engine.collapsed.moves.table import MOVES
from pymc_asi.engine.jit import kernel

# The counts of a kind of move: its tries, those that offered a change, the sum of their
# probabilities of acceptance, and the indicators that changed.
TRIED, PROPOSED, ACCEPTANCE, FLIPS = range(4)
N_COUNTS = 4
EXCHANGE = len(MOVES)  # Exchanges are counted after the moves of the table.
COLD_END, HOT_END = range(2)


class Tallies(NamedTuple):
    """The loop skips an array that is empty."""

    counts: Floats  # By temperature and kind of move.
    # Rounds that ended with a predictor in, by end of the ladder, replica, batch and predictor.
    occupancy: NDArray[np.int32] = np.zeros((0, 0, 0, 0), np.int32)
    conditionals: Floats = np.zeros((0, 0))  # Summed over the sweeps, by batch and predictor.
    # By replica, sums over the rounds of its log posterior, and of the square of that.
    log_posteriors: Floats = np.zeros(0)
    log_posterior_squares: Floats = np.zeros(0)


def make_counts(n_temperatures: int) -> Floats:
    return np.zeros((n_temperatures, EXCHANGE + 1, N_COUNTS))


@kernel
def count_move(counts: Floats, outcome: Outcome) -> None:
    counts[TRIED] += 1
    counts[PROPOSED] += outcome.proposed
    counts[ACCEPTANCE] += outcome.acceptance
    counts[FLIPS] += outcome.flips


@kernel
def count_decision(counts: Floats, acceptance: float) -> None:
    """One that is no iteration of its own, such as an exchange."""
    counts[PROPOSED] += 1
    counts[ACCEPTANCE] += acceptance


def mean_acceptance(counts: Floats) -> Floats:
    """Of the proposals that offered a change. NaN where there were none."""
    with np.errstate(invalid="ignore"):
        return np.divide(counts[..., ACCEPTANCE], counts[..., PROPOSED])
