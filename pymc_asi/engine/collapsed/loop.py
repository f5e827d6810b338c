"""The compiled loop: passes, then moves for every replica, then exchanges."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats, Halt
from pymc_asi.engine.collapsed.draws import Trace, keep_if_due
from pymc_asi.engine.collapsed.memory import ACCEPTANCE, FLIPS, PROPOSED, TRIED, Ensemble, Tallies
from pymc_asi.engine.collapsed.moves.add_delete_swap import propose_add_delete_swap
from pymc_asi.engine.collapsed.moves.asi import adapt_zeta, set_asi_proposal
from pymc_asi.engine.collapsed.moves.eia import adapt_individually, start_eia_proposal
from pymc_asi.engine.collapsed.moves.exchange import exchange
from pymc_asi.engine.collapsed.moves.metropolis import FLIP, decide
from pymc_asi.engine.collapsed.moves.relatives import propose_relatives
from pymc_asi.engine.collapsed.moves.scales import adapt_g_scale, move_g, move_scales
from pymc_asi.engine.collapsed.moves.swap import any_candidate, candidates_at, set_candidates, swap
from pymc_asi.engine.collapsed.posterior.conditionals import conditional_pass
from pymc_asi.engine.collapsed.posterior.constraints import position, prune
from pymc_asi.engine.collapsed.posterior.pass_space import PassSpace
from pymc_asi.engine.collapsed.posterior.slab import draw_local_scale
from pymc_asi.engine.collapsed.posterior.state import (
    Scratch,
    State,
    build,
    copy_state,
    log_posterior,
    members_of,
    rebuild,
    state_at,
)
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering, measure_column
from pymc_asi.engine.collapsed.proposals.flips import proposal_at, propose_flips
from pymc_asi.engine.collapsed.proposals.learning import PIPS, PROPOSAL_WEIGHTS, average_pass
from pymc_asi.engine.collapsed.proposals.modes import Visits, note_visit, propose_jump
from pymc_asi.engine.correction.points import Points
from pymc_asi.engine.correction.subchain import SUBCHAIN, begin_subchain, end_subchain
from pymc_asi.engine.jit import Record, entry, kernel, routine
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.design import cache_rows, has_room
from pymc_asi.engine.settings import (
    ADD_DELETE_SWAP,
    ASI,
    BLOCK_LENGTH,
    EIA,
    G_MOVES_PER_SPAN,
    LOCAL_SCALES_SHARE,
    RELATIVES_SHARE,
    span,
)

REFACTOR_PERIOD = 4096

_span = kernel(span)


@entry
def advance(
    ensemble: Ensemble,
    cold: Target,
    hot: Target,
    points: Points,
    control: Record,
    tallies: Tallies,
    visits: Visits,
    trace: Trace,
    scratch: Scratch,
    space: PassSpace,
    halt: Halt,
    rng: Generator,
) -> bool:
    """Run up to `control.until`, or until halted. False if it stopped for want of room."""
    return _run(
        lend(ensemble), lend(cold), lend(hot), lend(points), control, lend(tallies), lend(visits),
        lend(trace), lend(scratch), lend(space), halt, rng,
    )  # fmt: skip


@routine
def _run(
    ensemble: Ensemble,
    cold: Target,
    hot: Target,
    points: Points,
    control: Record,
    tallies: Tallies,
    visits: Visits,
    trace: Trace,
    scratch: Scratch,
    space: PassSpace,
    halt: Halt,
    rng: Generator,
) -> bool:
    n_temperatures, n_replicas = ensemble.state_index.shape
    while True:
        start, period = control.iteration, control.pass_period
        count = min(control.until, start - start % BLOCK_LENGTH + BLOCK_LENGTH) - start
        # No pass learns from the start itself.
        passing = period > 0 and start % period == 0 and (start > 0 or not control.adapting)
        for temperature in range(n_temperatures):
            for replica in range(n_replicas):
                state = state_at(ensemble.states, ensemble.state_index[temperature, replica])
                if not state.head.factored:
                    control.impossible |= not _factor(
                        state, cold if temperature == 0 else hot, scratch
                    )
                k = state.head.n_columns
                if k > control.room or (passing and not has_room(cold.design, k)):
                    return False
        first = state_at(ensemble.states, ensemble.state_index[0, 0])
        keep_if_due(trace, start, first, points, cold.parameters, rng)
        if count == 0 or halt[0] or control.impossible:
            return True

        batch = (start - control.origin) // control.batch_length
        for temperature in range(n_temperatures):
            target = cold if temperature == 0 else hot
            if passing and (control.adapting or temperature == 0) and not halt[0]:
                _make_pass(ensemble, temperature, target, control, space, scratch, rng)
                if len(tallies.conditionals):
                    _add(tallies.conditionals[batch], space.probabilities)
            if ensemble.tunings[temperature].stale:
                _set_proposals(ensemble, temperature, control)
            for replica in range(n_replicas):
                state = state_at(ensemble.states, ensemble.state_index[temperature, replica])
                counts, moves = tallies.counts, count * control.sizes[SUBCHAIN]
                corrected = temperature == 0 and replica < control.corrected
                if corrected:
                    begin_subchain(points, replica, state, target, rng)
                    moves = math.ceil(2.0 * moves * (1.0 - rng.random()))
                if not halt[0]:
                    _make_moves(
                        state,
                        ensemble,
                        temperature,
                        target,
                        control,
                        counts,
                        scratch,
                        math.ceil(moves),
                        target.parameters.random_g and not corrected,
                        rng,
                    )
                if corrected:
                    end_subchain(
                        points, replica, state, target, ensemble, control, counts, scratch, rng
                    )
                if points.likelihood.form.of_model or not corrected:
                    tuning = ensemble.tunings[temperature]
                    _move_slab(state, target, tuning, control, scratch, count, rng)
                members = members_of(state)
                if len(tallies.occupancy) > min(temperature, 1) and (
                    temperature == 0 or temperature == n_temperatures - 1
                ):
                    for i in range(len(members)):
                        tallies.occupancy[min(temperature, 1), replica, batch, members[i]] += 1
                if len(visits.models) or len(tallies.levels):
                    level = log_posterior(state, target)
                    if len(visits.models):
                        note_visit(visits, ensemble.table.keys, members, level)
                    if len(tallies.levels):
                        tallies.levels[replica, 0] += level
                        tallies.levels[replica, 1] += level * level
                due = (start + count) % REFACTOR_PERIOD == 0
                if due and rebuild(state, target, state.head.g, scratch.trial):
                    copy_state(scratch.trial, state)
        control.iteration += count
        if n_temperatures > 1 and control.iteration % BLOCK_LENGTH == 0:
            odd = control.iteration // BLOCK_LENGTH % 2
            exchange(ensemble, cold, hot, points, control, tallies.counts, odd, scratch.trial, rng)


@routine
def _make_moves(
    state: State,
    ensemble: Ensemble,
    temperature: int,
    target: Target,
    control: Record,
    counts: Floats,
    scratch: Scratch,
    count: int,
    with_g: bool,
    rng: Generator,
) -> None:
    """`count` moves of one replica."""
    tuning, p = ensemble.tunings[temperature], len(target.log_odds)
    proposal, candidates = (
        proposal_at(ensemble.proposals, temperature),
        candidates_at(ensemble.candidates, temperature),
    )
    tempering, jump_share = (
        Tempering(tuning.power, ensemble.hot_log_odds),
        control.jump_share * (temperature == 0),
    )
    relatives_share = RELATIVES_SHARE * (len(target.constraints.relatives) > 0)
    for _ in range(count):
        members, choice, acceptance, flips = members_of(state), rng.random(), -1.0, 0
        if choice < jump_share * control.scoped_share:
            change = propose_jump(members, ensemble.scoped_table, scratch, rng)
        elif choice < jump_share:
            change = propose_jump(members, ensemble.table, scratch, rng)
        elif choice < jump_share + relatives_share:
            anyone = any_candidate(candidates, rng)
            change = propose_relatives(members, anyone, target.constraints, scratch, rng)
        elif choice < control.swap_share:
            change, acceptance, flips = swap(state, target, tempering, candidates, scratch, rng)
        elif control.method == ADD_DELETE_SWAP:
            change = propose_add_delete_swap(members, p, scratch, rng)
        else:
            change = propose_flips(members, proposal, tuning.zeta, scratch, rng)
        if change.n_drops + change.n_adds:
            acceptance, flips = decide(state, target, tempering, change, with_g, scratch, rng)
        kind = change.kind
        counts[temperature, kind, TRIED] += 1
        if acceptance < 0.0:  # Nothing was proposed.
            continue
        counts[temperature, kind, PROPOSED] += 1
        counts[temperature, kind, ACCEPTANCE] += acceptance
        counts[temperature, kind, FLIPS] += flips
        if control.adapting and kind == FLIP and control.method == ASI:
            adapt_zeta(tuning, p, acceptance, control.target_accept)
        elif control.adapting and kind == FLIP and control.method == EIA:
            drops, adds = scratch.drops[: change.n_drops], scratch.adds[: change.n_adds]
            thresholds = (control.lower_threshold, control.upper_threshold)
            adapt_individually(proposal, tuning, drops, adds, acceptance, thresholds)


@routine
def _move_slab(
    state: State,
    target: Target,
    tuning: Record,
    control: Record,
    scratch: Scratch,
    count: int,
    rng: Generator,
) -> None:
    """Perhaps. The chance may depend on the model, as the move leaves that alone."""
    random_g, student = target.parameters.random_g, target.parameters.nu > 0.0
    if not (random_g or student):
        return
    size = max(state.head.n_members, state.head.n_columns / 4)  # A factor costs k/3 additions.
    chance = G_MOVES_PER_SPAN * BLOCK_LENGTH * control.sizes[SUBCHAIN] / _span(size)
    if count == BLOCK_LENGTH and rng.random() >= chance:
        return
    if student and (not random_g or rng.random() < LOCAL_SCALES_SHARE):
        move_scales(state, target, tuning.power, scratch, rng)
    else:
        acceptance = move_g(state, target, tuning.power, tuning.g_scale, scratch.trial, rng)
        if control.adapting:
            adapt_g_scale(tuning, acceptance)


@routine
def _factor(state: State, target: Target, scratch: Scratch) -> bool:
    """Leave out what breaks a rule or makes the rank deficient. False if that is always in."""
    while True:
        wanted = scratch.adds[: prune(target.constraints, members_of(state), state.local_scales)]
        for i in range(len(wanted)):
            wanted[i] = state.members[i]
        if build(state, target, wanted, state.local_scales, state.head.g):
            return True
        for i in range(len(wanted)):
            left_out = position(state.members, state.head.n_members, wanted[i]) < 0
            if left_out and target.log_odds[wanted[i]] == math.inf:
                return False


@routine
def _make_pass(
    ensemble: Ensemble,
    temperature: int,
    target: Target,
    control: Record,
    space: PassSpace,
    scratch: Scratch,
    rng: Generator,
) -> None:
    """The replicas take turns."""
    replica = control.iteration // control.pass_period % ensemble.state_index.shape[1]
    state = state_at(ensemble.states, ensemble.state_index[temperature, replica])
    tuning = ensemble.tunings[temperature]
    for column in range(len(target.response_products) if target.parameters.lazy else 0):
        measure_column(target, column)
    control.passes += 1
    control.new_rows += cache_rows(target.design, state.columns[: state.head.n_columns])
    tempering = Tempering(tuning.power, ensemble.hot_log_odds)
    replacing = control.adapting and control.replacing
    searching = control.adapting and tuning.passes & (tuning.passes + 1) == 0  # Ever more seldom.
    local_scale = draw_local_scale(target.parameters, rng)
    conditional_pass(state, target, tempering, space, scratch, replacing, searching, local_scale)
    if control.adapting:
        average_pass(ensemble.estimates[temperature], tuning, space.probabilities, space.shares)


@routine
def _set_proposals(ensemble: Ensemble, temperature: int, control: Record) -> None:
    tuning, estimates = ensemble.tunings[temperature], ensemble.estimates[temperature]
    if control.method == ASI:
        set_asi_proposal(proposal_at(ensemble.proposals, temperature), tuning, estimates[PIPS])
    elif control.method == EIA and tuning.passes == tuning.flip_updates == 0:
        start_eia_proposal(proposal_at(ensemble.proposals, temperature), tuning, estimates[PIPS])
    if control.swap_share > 0.0:
        set_candidates(
            candidates_at(ensemble.candidates, temperature),
            estimates[PROPOSAL_WEIGHTS],
            ensemble.focus,
            control.idle_share,
        )
    tuning.stale = False


@routine
def _add(total: Floats, values: Floats) -> None:
    for j in range(len(total)):
        total[j] += values[j]
