"""The arrays that the compiled loop works on. `Chain` owns them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_asi.arrays import Floats, Halt, Ints
from pymc_asi.engine.collapsed.draws import Trace
from pymc_asi.engine.collapsed.posterior.conditionals import SweepSpace
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.state import State, Workspace, state_at
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.collapsed.proposals.modes import Visits
from pymc_asi.engine.collapsed.proposals.tuned import Proposals
from pymc_asi.engine.collapsed.tallies import Tallies
from pymc_asi.engine.jit import Record, kernel, record_type, view
from pymc_asi.engine.jit.lending import lend, lent_by_python

CONTROL = record_type(
    iteration=np.int64,
    until=np.int64,
    moves_per_iteration=np.float64,
    # Since the tallies began.
    origin=np.int64,  # The iteration at which they did.
    batch_length=np.int64,
    sweeps=np.int64,
    new_gram_rows=np.int64,  # That the sweeps had to work out.
    sweep_period=np.int64,  # 0 for no sweeps.
    round_trips=np.int64,
    reserved=np.int64,  # The most columns with which a replica may start a round.
    targets_differ=np.bool_,  # See `Chain.retarget`.
    impossible=np.bool_,  # A replica couldn't hold all the predictors that are always in.
)


class Ladder(NamedTuple):
    """Which state is at which temperature. Temperature 0 is the posterior, and 1 is hotter."""

    powers: Floats  # By temperature.
    hot_log_odds: NDArray[np.float32]  # By predictor. See `Replica`.
    state_index: Ints  # By temperature and replica. An exchange swaps two of these.
    heading: Ints  # By state, the end of the ladder that it is bound for.


@lent_by_python
class Memory(NamedTuple):
    control: Record
    halt: Halt
    cold: Target  # Of temperature 0.
    hot: Target  # Of the others. It is usually the same.
    cold_shares: Floats  # Of each move, likewise.
    hot_shares: Floats
    states: State
    ladder: Ladder
    proposals: Proposals
    typical_scales: NDArray[np.float32]
    mean_log_scales: NDArray[np.float32]  # By predictor, from which those are revised.
    tallies: Tallies
    visits: Visits
    trace: Trace
    workspace: Workspace
    sweep_space: SweepSpace


@kernel
def target_at(memory: Memory, temperature: int) -> Target:
    return memory.hot if temperature else memory.cold


@view
def replica_at(memory: Memory, temperature: int, index: int) -> Replica:
    return lend(
        Replica(
            state_at(memory.states, memory.ladder.state_index[temperature, index]),
            target_at(memory, temperature),
            memory.ladder.powers[temperature],
            memory.ladder.hot_log_odds,
            memory.typical_scales,
            target_at(memory, temperature).parameters.random_g,
            memory.workspace,
        )
    )
