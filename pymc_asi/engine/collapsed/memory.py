"""The arrays that the compiled loop works on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.moves.metropolis import EXCHANGE
from pymc_asi.engine.collapsed.moves.swap import Candidates
from pymc_asi.engine.collapsed.posterior.state import State
from pymc_asi.engine.collapsed.proposals.flips import FlipProposal
from pymc_asi.engine.collapsed.proposals.learning import Estimates
from pymc_asi.engine.collapsed.proposals.modes import ModeTable
from pymc_asi.engine.jit import Records, record_type
from pymc_asi.engine.jit.external import MOST_PARAMETERS

TRIED, PROPOSED, ACCEPTANCE, FLIPS = range(4)  # PROPOSED: tries that offered a change.
CONTROL = record_type(
    method=np.int64,
    target_accept=np.float64,
    lower_threshold=np.float64,
    upper_threshold=np.float64,
    swap_share=np.float64,  # With the jumps.
    idle_share=np.float64,  # Of the swaps.
    jump_share=np.float64,  # On the coldest temperature: the table's weights suit no other.
    scoped_share=np.float64,  # Of the jumps.
    iteration=np.int64,
    until=np.int64,
    origin=np.int64,  # The iteration at which the tallies began.
    batch_length=np.int64,
    pass_period=np.int64,  # 0 for no passes.
    passes=np.int64,
    new_rows=np.int64,
    round_trips=np.int64,
    room=np.int64,  # The most columns with which a replica may start a block.
    corrected=np.int64,  # The first so many replicas follow the true likelihood, if there is one.
    # The moves in an iteration, and step sizes: see `correction`. Then their adaptations.
    sizes=(np.float64, 4 + MOST_PARAMETERS),
    updates=(np.int64, 4 + MOST_PARAMETERS),
    longest_subchain=np.float64,
    noting=np.float64,  # The share of new coefficients that count towards the next surrogate.
    adapting=np.bool_,
    replacing=np.bool_,  # In tuning, passes score replacements too.
    targets_differ=np.bool_,
    impossible=np.bool_,  # A replica couldn't hold all the predictors that are always in.
)


class Ensemble(NamedTuple):
    """The replicas of one chain. Temperature 0 is the posterior; higher temperatures are hotter."""

    states: State
    state_index: Ints  # By temperature and replica.
    heading: Ints  # By state, to count round trips.
    tunings: Records  # By temperature, as are the next three.
    estimates: Estimates
    proposals: FlipProposal
    candidates: Candidates
    hot_log_odds: NDArray[np.float32]  # By predictor. See `Tempering`.
    table: ModeTable
    focus: NDArray[np.float32]  # These two are a `Focus`. Without one, they are empty.
    scoped_table: ModeTable


class Tallies(NamedTuple):
    """What the loop counts. It skips an array that is empty."""

    counts: Floats  # By temperature, kind of move, and TRIED to FLIPS.
    # Blocks that ended with a predictor in, by end of the ladder, replica, batch and predictor.
    occupancy: NDArray[np.int32]
    conditionals: Floats  # Summed over the passes after tuning, by batch and predictor.
    levels: Floats  # By replica, sums over blocks of the log posterior and of its square.


def make_tallies(n_temperatures: int) -> Tallies:
    """With nothing but the counts."""
    return Tallies(
        counts=np.zeros((n_temperatures, EXCHANGE + 1, FLIPS + 1)),
        occupancy=np.zeros((0, 0, 0, 0), np.int32),
        conditionals=np.zeros((0, 0)),
        levels=np.zeros((0, 2)),
    )


def mean_acceptance(counts: Floats) -> Floats:
    """Of the proposals that offered a change. NaN where there were none."""
    with np.errstate(invalid="ignore"):
        return np.divide(counts[..., ACCEPTANCE], counts[..., PROPOSED])
