"""The arrays that the compiled loop works on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_asi.engine.jit import Floats, Ints, Records, record_type
from pymc_asi.engine.moves.jumps import Atlas, Visits, make_visits
from pymc_asi.engine.moves.proposal import FlipProposal
from pymc_asi.engine.moves.splits import Splits
from pymc_asi.engine.moves.swaps import Rivals, Sightings, make_sightings
from pymc_asi.engine.posterior.pass_space import PassSpace
from pymc_asi.engine.posterior.state import Scratch, State

FLIP, SWAP, SPLIT, JUMP, EXCHANGE = range(5)
COUNTS = record_type(
    tried=np.float64,
    proposed=np.float64,  # Tries that offered a change.
    acceptance=np.float64,
    flips=np.float64,
    work=np.float64,  # Updates of a factor.
)
DRAW = record_type(iteration=np.int64, model_size=np.int64, g=np.float64, log_evidence=np.float64)
CONTROL = record_type(
    method=np.int64,
    target_accept=np.float64,
    lower_threshold=np.float64,
    upper_threshold=np.float64,
    iteration=np.int64,
    pass_period=np.int64,  # 0 for no passes.
    passes=np.int64,
    new_rows=np.int64,
    draw_period=np.int64,  # 0 for no draws.
    n_draws=np.int64,
    round_trips=np.int64,
    watched_rung=np.int64,
    room=np.int64,  # The most columns with which a walker may start a burst.
    adapting=np.bool_,
    targets_differ=np.bool_,
)


class Ensemble(NamedTuple):
    """The walkers of one chain. Rung 0 is the posterior; higher rungs are hotter."""

    states: State
    walker_at: Ints  # By rung and replica.
    heading: Ints  # By walker, to count round trips.
    tunings: Records  # By rung, as are the next two.
    proposals: FlipProposal
    estimates: NDArray[np.float32]  # Means of each conditional probability c, and of min(c, 1 - c).
    rivals: Rivals
    splits: Splits
    atlas: Atlas


class Tallies(NamedTuple):
    """What the loop counts, for adaptation and for results."""

    counts: Records  # By rung and kind of move.
    occupancy: Floats  # By replica and predictor, on the watched rung.
    levels: Floats  # By replica: the log posterior, summed over the iterations of tuning.
    conditionals: Floats  # Summed over the passes after tuning.
    draws: Records
    drawn_members: Ints
    sightings: Sightings
    visits: Visits


class Workspace(NamedTuple):
    scratch: Scratch
    space: PassSpace


def make_tallies(rungs: int, replicas: int, p: int) -> Tallies:
    return Tallies(
        counts=np.zeros((rungs, EXCHANGE + 1), COUNTS),
        occupancy=np.zeros((replicas, p)),
        levels=np.zeros(replicas),
        conditionals=np.zeros(p),
        draws=np.zeros(0, DRAW),
        drawn_members=np.zeros((0, 0), np.int64),
        sightings=make_sightings(0),
        visits=make_visits(0, 0),
    )


def mean_acceptance(counts: Records) -> Floats:
    """Of the proposals that offered a change. NaN where there were none."""
    with np.errstate(invalid="ignore"):
        return np.divide(counts["acceptance"], counts["proposed"])
