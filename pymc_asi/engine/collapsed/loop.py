"""The compiled loop. In each round: perhaps a sweep, moves for every replica, then exchanges."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.draws import keep_draw
from pymc_asi.engine.collapsed.exchange import offer_exchanges
from pymc_asi.engine.collapsed.memory import Memory, replica_at, target_at
from pymc_asi.engine.collapsed.moves.asi import set_asi_proposal
from pymc_asi.engine.collapsed.moves.eia import start_eia_proposal
from pymc_asi.engine.collapsed.moves.scales import has_scales, move_scales
from pymc_asi.engine.collapsed.moves.table import INDEX, make_move
from pymc_asi.engine.collapsed.posterior.conditionals import sweep
from pymc_asi.engine.collapsed.posterior.constraints import prune
from pymc_asi.engine.collapsed.posterior.factor import build, log_posterior, rebuild
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.slab import draw_local_scale
from pymc_asi.engine.collapsed.posterior.state import columns_of, copy_state, members_of, state_at
from pymc_asi.engine.collapsed.posterior.target import measure_column
from pymc_asi.engine.collapsed.proposals.candidates import set_candidates
from pymc_asi.engine.collapsed.proposals.learning import average_sweep, count_sweep, sweep_scale
from pymc_asi.engine.collapsed.proposals.local_scales import (
    log_proposal_over_prior,
    note_local_scales,
)
from pymc_asi.engine.collapsed.proposals.modes import note_visit
from pymc_asi.engine.collapsed.proposals.tuned import Proposals, proposals_at
from pymc_asi.engine.collapsed.tallies import COLD_END, HOT_END, count_move
from pymc_asi.engine.jit import Record, entry, kernel, routine
from pymc_asi.engine.linalg.gram import cache_rows, can_cache
from pymc_asi.engine.linalg.vectors import add_multiple, contains, copy
from pymc_asi.engine.settings import (
    MOST_TURNOVERS_IN_A_SWEEP,
    ROUND_LENGTH,
    SCALE_MOVES_PER_TURNOVER,
    turnover,
)

REFACTOR_PERIOD = 4096  # Iterations, after which a factor is worked out afresh.
ASI = INDEX["asi"]
EIA = INDEX["eia"]
SWAP = INDEX["swap"]

_turnover = kernel(turnover)


@entry
def advance(memory: Memory, rng: Generator) -> bool:
    """Run up to `control.until`, or until halted. False if it stopped for want of memory."""
    return _run(memory, rng)


@routine
def _run(memory: Memory, rng: Generator) -> bool:
    n_temperatures, n_replicas = memory.ladder.state_index.shape
    while can_start_round(memory):
        keep_draw_if_due(memory, rng)
        if is_finished(memory):
            return True
        for temperature in range(n_temperatures):
            update_proposals(memory, temperature, rng)
            for index in range(n_replicas):
                update_replica(memory, temperature, index, rng)
        memory.control.iteration += round_length(memory.control)
        if is_time_to_exchange(memory):
            for index in range(n_replicas):
                offer_exchanges(memory, index, first_to_exchange(memory.control), rng)
    return False


# Where the chain is in its run.


@kernel
def round_length(control: Record) -> int:
    """A round is cut short at the end of a run, and the next run completes it."""
    return min(control.until - control.iteration, ROUND_LENGTH - control.iteration % ROUND_LENGTH)  # type: ignore[no-any-return]


@kernel
def is_finished(memory: Memory) -> bool:
    control = memory.control
    return bool(control.iteration == control.until or memory.halt[0] or control.impossible)


@kernel
def is_time_to_exchange(memory: Memory) -> bool:
    return bool(len(memory.ladder.powers) > 1 and memory.control.iteration % ROUND_LENGTH == 0)


@kernel
def first_to_exchange(control: Record) -> int:
    return control.iteration // ROUND_LENGTH % 2  # type: ignore[no-any-return]


@kernel
def is_time_to_sweep(memory: Memory) -> bool:
    control = memory.control
    if control.sweep_period == 0 or control.iteration % control.sweep_period:
        return False
    # Tuning learns nothing from the start itself.
    return bool(control.iteration > 0 or not memory.proposals.tuning[0].adapting)


@kernel
def _batch(control: Record) -> int:
    return (control.iteration - control.origin) // control.batch_length  # type: ignore[no-any-return]


# The start of a round.


@routine
def can_start_round(memory: Memory) -> bool:
    """Factor any replica that has been moved. False if one needs more memory than it has."""
    n_temperatures, n_replicas = memory.ladder.state_index.shape
    sweeping = is_time_to_sweep(memory)
    for temperature in range(n_temperatures):
        for index in range(n_replicas):
            head = memory.states.head[memory.ladder.state_index[temperature, index]]
            if not head.has_factor and not _factor(replica_at(memory, temperature, index)):
                memory.control.impossible = True
            if head.n_columns > memory.control.reserved:
                return False
            if sweeping and not can_cache(memory.cold.design, head.n_columns):
                return False
    return True


@routine
def _factor(replica: Replica) -> bool:
    """Leave out what breaks a rule or makes the rank deficient. False if that is always in."""
    state = replica.state
    target = replica.target
    while True:
        size = prune(target.constraints, members_of(state), state.local_scales)
        wanted = replica.workspace.members[:size]
        copy(state.members, wanted, size)
        if build(state, target, wanted, state.local_scales, state.head.g):
            return True
        for i in range(size):
            if target.log_odds[wanted[i]] == math.inf and not contains(
                members_of(state), wanted[i]
            ):
                return False


@routine
def keep_draw_if_due(memory: Memory, rng: Generator) -> bool:
    """Of the first replica. Returns whether it kept one."""
    trace = memory.trace
    iteration = memory.control.iteration
    if iteration < trace.schedule.next or trace.schedule.count == len(trace.draws.records):
        return False
    first = state_at(memory.states, memory.ladder.state_index[0, 0])
    keep_draw(trace, iteration, first, memory.cold.parameters, rng)
    return True


# The proposals of one temperature.


@routine
def update_proposals(memory: Memory, temperature: int, rng: Generator) -> None:
    """After tuning only the coldest temperature sweeps, for the estimates of the PIPs."""
    proposals = proposals_at(memory.proposals, temperature)
    wants_sweep = proposals.tuning.adapting or temperature == 0
    if wants_sweep and is_time_to_sweep(memory) and not memory.halt[0]:
        _make_sweep(memory, temperature, proposals, rng)
    if proposals.tuning.stale:
        set_proposals(proposals, memory.cold_shares)


@kernel
def _make_sweep(memory: Memory, temperature: int, proposals: Proposals, rng: Generator) -> None:
    """The replicas take turns."""
    control = memory.control
    tuning = proposals.tuning
    target = target_at(memory, temperature)
    index = control.iteration // control.sweep_period % memory.ladder.state_index.shape[1]
    replica = replica_at(memory, temperature, index)
    if target.parameters.lazy:
        for column in range(len(target.response_products)):
            measure_column(target, column)
    control.sweeps += 1
    control.new_gram_rows += cache_rows(target.design, columns_of(replica.state))

    # Wide blocks are dear, so they are scored in the first sweep, the second, the fourth and so on.
    scores_wide = tuning.adapting and _is_power_of_two(tuning.sweeps + 1)
    sweep(replica, memory.sweep_space, draw_local_scale(target.parameters, rng), scores_wide)
    conditionals = memory.sweep_space.probabilities
    if tuning.adapting:
        count_sweep(tuning)
        most = MOST_TURNOVERS_IN_A_SWEEP * _turnover(replica.state.head.n_members)
        scale = sweep_scale(conditionals, most)
        average_sweep(proposals.pips, conditionals, scale, tuning.sweeps)
        average_sweep(proposals.candidate_pips, conditionals, scale, tuning.sweeps)
    if len(memory.tallies.conditionals):
        add_multiple(memory.tallies.conditionals[_batch(control)], 1.0, conditionals)


@kernel
def _is_power_of_two(number: int) -> bool:
    return number & (number - 1) == 0


@routine
def set_proposals(proposals: Proposals, shares: Floats) -> None:
    """From the estimates, for the moves that are in use."""
    tuning = proposals.tuning
    if shares[ASI] > 0.0:
        set_asi_proposal(proposals.flips, tuning, proposals.pips)
    if shares[EIA] > 0.0 and tuning.sweeps == 0 and tuning.flip_updates == 0:
        start_eia_proposal(proposals.flips, tuning, proposals.pips)
    if shares[SWAP] > 0.0:
        set_candidates(
            proposals.candidates,
            proposals.candidate_pips,
            proposals.error_weights,
            tuning.no_candidate_share,
        )
    tuning.stale = False


# One replica's part of a round.


@routine
def update_replica(memory: Memory, temperature: int, index: int, rng: Generator) -> None:
    replica = replica_at(memory, temperature, index)
    moves = round_length(memory.control) * memory.control.moves_per_iteration
    make_moves(memory, replica, temperature, math.ceil(moves), rng)
    perhaps_move_scales(memory, replica, temperature, rng)
    finish_replica(memory, replica, temperature, index)


@routine
def make_moves(
    memory: Memory, replica: Replica, temperature: int, count: int, rng: Generator
) -> None:
    """Each is drawn at random from the table."""
    if memory.halt[0]:
        return
    proposals = proposals_at(memory.proposals, temperature)
    shares = memory.hot_shares if temperature else memory.cold_shares
    counts = memory.tallies.counts[temperature]
    for _ in range(count):
        move = _choose_move(shares, rng.random())
        count_move(counts[move], make_move(move, replica, proposals, rng))


@kernel
def _choose_move(shares: Floats, level: float) -> int:
    chosen = 0
    for move in range(len(shares)):
        if shares[move] > 0.0:  # So that rounding can't choose one that is not in use.
            chosen = move
            level -= shares[move]
            if level < 0.0:
                break
    return chosen


@routine
def perhaps_move_scales(memory: Memory, replica: Replica, temperature: int, rng: Generator) -> None:
    if has_scales(replica.target) and rng.random() < chance_of_scales(memory.control, replica):
        move_scales(replica, memory.proposals.tuning[temperature], rng)


@kernel
def chance_of_scales(control: Record, replica: Replica) -> float:
    """That a round ends with their move. It may depend on the model, which that leaves alone."""
    if round_length(control) < ROUND_LENGTH:  # A caller who asks for so little must see g move.
        return 1.0
    head = replica.state.head
    size = max(head.n_members, head.n_columns / 4)  # A new factor costs about k/3 additions.
    moves: float = max(ROUND_LENGTH * control.moves_per_iteration, 2.0)
    return SCALE_MOVES_PER_TURNOVER * moves / _turnover(size)


@routine
def finish_replica(memory: Memory, replica: Replica, temperature: int, index: int) -> None:
    """Tally where it is, and now and then rid its factor of rounding errors."""
    control = memory.control
    tallies = memory.tallies
    state = replica.state
    members = members_of(state)
    end = HOT_END if temperature else COLD_END
    is_at_an_end = temperature == 0 or temperature == len(memory.ladder.powers) - 1
    if is_at_an_end and end < len(tallies.occupancy):
        occupancy = tallies.occupancy[end, index, _batch(control)]
        for i in range(len(members)):
            occupancy[members[i]] += 1

    if len(memory.visits.models) or len(tallies.log_posteriors):
        value = log_posterior(state, replica.target)
        if len(memory.visits.models):
            weight = value - log_proposal_over_prior(replica, state)
            note_visit(memory.visits, memory.proposals.table, members, weight)
            if temperature == 0 and replica.target.parameters.nu > 0.0:
                note_local_scales(memory.mean_log_scales, state)
        if len(tallies.log_posteriors):
            tallies.log_posteriors[index] += value
            tallies.log_posterior_squares[index] += value * value

    trial = replica.workspace.trial
    is_due = (control.iteration + round_length(control)) % REFACTOR_PERIOD == 0
    if is_due and rebuild(state, replica.target, state.head.g, trial):
        copy_state(trial, state)
