"""The compiled loop: moves for every walker, then exchanges, passes and adaptation."""

from numpy.random import Generator

from pymc_asi.engine.chain.ensemble import (
    EXCHANGE,
    FLIP,
    JUMP,
    SPLIT,
    SWAP,
    Ensemble,
    Tallies,
    Workspace,
)
from pymc_asi.engine.chain.tempering import exchange_probability, log_transfer_ratio
from pymc_asi.engine.jit import Ints, Record, Records, entry, kernel, routine
from pymc_asi.engine.matrix.design import cache_rows, has_room
from pymc_asi.engine.moves.adaptation import (
    ADD_DELETE_SWAP,
    ASI,
    EIA,
    adapt_g_scale,
    adapt_individually,
    adapt_zeta,
    average_conditionals,
    set_asi_proposal,
)
from pymc_asi.engine.moves.jumps import note_visit, propose_jump
from pymc_asi.engine.moves.moves import (
    acceptance_probability,
    decide,
    move_g,
    propose_add_delete_swap,
    propose_flips,
)
from pymc_asi.engine.moves.proposal import proposal_at
from pymc_asi.engine.moves.splits import propose_split
from pymc_asi.engine.moves.swaps import propose_swap
from pymc_asi.engine.posterior.conditionals import conditional_pass
from pymc_asi.engine.posterior.state import (
    Scratch,
    State,
    add_predictor,
    build,
    copy_state,
    log_prior,
    members_of,
    score,
    state_at,
)
from pymc_asi.engine.posterior.target import Target, measure_all

# Periods, in iterations. All are multiples of BURST, the period of exchanges.
BURST = 8
# A move of g factors the model afresh, so the larger the model, the rarer it is.
SMALL_MODEL, G_PERIOD = 12, 32
LARGE_MODEL, LONG_G_PERIOD = 40, 128
REFACTOR_PERIOD = 4096

HEADING_HOT, HEADING_COLD = 1, 2


@entry
def advance(
    ensemble: Ensemble,
    cold: Target,
    hot: Target,
    control: Record,
    tallies: Tallies,
    work: Workspace,
    until: int,
    rng: Generator,
) -> None:
    """Run up to iteration `until`, or stop early for want of room.

    A pass needs room in the cache for the Gram rows of a whole model.
    """
    n_rungs, n_replicas = ensemble.walker_at.shape
    while control.iteration < until:
        start = control.iteration
        count = min(until, start - start % BURST + BURST) - start
        passing = control.pass_period > 0 and start % control.pass_period == 0
        for head in ensemble.states.head:
            if head.n_columns > control.room or (
                passing and not has_room(cold.design, head.n_columns)
            ):
                return
        for rung in range(n_rungs):
            target = cold if rung == 0 else hot
            if passing and (control.adapting or rung == 0):
                _learn_from_pass(ensemble, rung, target, control, tallies, work, rng)
            for replica in range(n_replicas):
                _burst(ensemble, rung, replica, target, control, tallies, work.scratch, count, rng)
        control.iteration += count
        if n_rungs > 1 and control.iteration % BURST == 0:
            _exchange(ensemble, cold, hot, control, tallies.counts, work.scratch.trial, rng)
        if control.draw_period > 0 and control.iteration % control.draw_period == 0:
            _keep_draw(ensemble, control, tallies)


@kernel
def _keep_draw(ensemble: Ensemble, control: Record, tallies: Tallies) -> None:
    state = state_at(ensemble.states, ensemble.walker_at[0, 0])
    draw = tallies.draws[control.n_draws]
    draw.iteration, draw.g = control.iteration, state.head.g
    draw.model_size, draw.log_evidence = state.head.n_members, state.head.log_evidence
    for i in range(state.head.n_members):
        tallies.drawn_members[control.n_draws, i] = state.members[i]
    control.n_draws += 1


@routine
def _burst(
    ensemble: Ensemble,
    rung: int,
    replica: int,
    target: Target,
    control: Record,
    tallies: Tallies,
    scratch: Scratch,
    count: int,
    rng: Generator,
) -> None:
    """`count` iterations of one walker."""
    state = state_at(ensemble.states, ensemble.walker_at[rung, replica])
    tuning, proposal = ensemble.tunings[rung], proposal_at(ensemble.proposals, rung)
    p, moved = len(target.log_odds), False
    for _ in range(count):
        members, choice = members_of(state), rng.random()
        if choice < tuning.swap_share:
            kind, change = SWAP, propose_swap(members, ensemble.rivals, scratch, rng)
        elif choice < tuning.swap_share + tuning.split_share:
            kind, change = SPLIT, propose_split(members, ensemble.splits, scratch, rng)
        elif choice < tuning.swap_share + tuning.split_share + tuning.jump_share:
            kind, change = JUMP, propose_jump(members, ensemble.atlas, scratch, rng)
        elif control.method == ADD_DELETE_SWAP:
            kind, change = FLIP, propose_add_delete_swap(members, p, scratch, rng)
        else:
            kind, change = FLIP, propose_flips(members, proposal, tuning.zeta, scratch, rng)
        counts, flips = tallies.counts[rung, kind], change.n_drops + change.n_adds
        counts.tried += 1
        if flips:
            acceptance, accepted = decide(state, target, tuning.temperature, change, scratch, rng)
            moved |= accepted
            counts.proposed += 1
            counts.acceptance += acceptance
            counts.flips += flips * accepted
            counts.work += flips + 1
            if control.adapting and kind == FLIP and control.method == ASI:
                adapt_zeta(tuning, p, acceptance, control.target_accept)
            elif control.adapting and kind == FLIP and control.method == EIA:
                drops, adds = scratch.drops[: change.n_drops], scratch.adds[: change.n_adds]
                thresholds = (control.lower_threshold, control.upper_threshold)
                adapt_individually(proposal, tuning, drops, adds, acceptance, thresholds)
        if rung == control.watched_rung:
            for predictor in members_of(state):
                tallies.occupancy[replica, predictor] += 1.0

    members, end = members_of(state), control.iteration + count
    noting = (moved or rung == 0) and len(tallies.visits.entries) > 0
    if noting or control.adapting:
        level = state.head.log_evidence + log_prior(target, members)
        if noting:
            note_visit(tallies.visits, ensemble.atlas, members, level, int(rung == 0))
        if rung == 0:
            tallies.levels[replica] += count * level
    period = G_PERIOD if state.head.n_columns <= LARGE_MODEL else LONG_G_PERIOD
    g_due = end % period == 0 or count < BURST or state.head.n_columns <= SMALL_MODEL
    if target.parameters.random_g and g_due:
        acceptance = move_g(state, target, tuning.temperature, tuning.g_scale, scratch.trial, rng)
        if control.adapting:
            adapt_g_scale(tuning, acceptance)
    if end % REFACTOR_PERIOD == 0:
        _refactor(state, target, scratch.trial)


@routine
def _refactor(state: State, target: Target, trial: State) -> None:
    if build(trial, target, members_of(state), state.head.g):
        copy_state(trial, state)


@routine
def _learn_from_pass(
    ensemble: Ensemble,
    rung: int,
    target: Target,
    control: Record,
    tallies: Tallies,
    work: Workspace,
    rng: Generator,
) -> None:
    """One pass over all predictors. The replicas take turns."""
    replica = control.iteration // control.pass_period % ensemble.walker_at.shape[1]
    state = state_at(ensemble.states, ensemble.walker_at[rung, replica])
    tuning, space = ensemble.tunings[rung], work.space
    control.passes += 1
    columns = state.columns[: state.head.n_columns]
    if target.parameters.lazy:
        measure_all(target)
    control.new_rows += cache_rows(target.design, columns)
    conditional_pass(state, target, tuning.temperature, space, work.scratch, tallies.sightings, rng)
    if not control.adapting:
        for j in range(len(space.probabilities)):
            tallies.conditionals[j] += space.probabilities[j]
    elif control.method == ASI:
        average_conditionals(ensemble.estimates[rung], tuning, space.probabilities)
        set_asi_proposal(proposal_at(ensemble.proposals, rung), tuning, ensemble.estimates[rung])


@routine
def _exchange(
    ensemble: Ensemble,
    cold: Target,
    hot: Target,
    control: Record,
    counts: Records,
    trial: State,
    rng: Generator,
) -> None:
    """Offer exchanges to the even pairs of rungs, or to the odd pairs: they take turns."""
    walker_at, heading = ensemble.walker_at, ensemble.heading
    n_rungs, n_replicas = walker_at.shape
    for replica in range(n_replicas):
        for rung in range(control.iteration // BURST % 2, n_rungs - 1, 2):
            lower, upper = walker_at[rung, replica], walker_at[rung + 1, replica]
            colder, hotter = state_at(ensemble.states, lower), state_at(ensemble.states, upper)
            t_cold = ensemble.tunings[rung].temperature
            t_hot = ensemble.tunings[rung + 1].temperature
            crossing = rung == 0 and control.targets_differ
            if crossing:
                probability = acceptance_probability(
                    log_transfer_ratio(colder, cold, t_cold, hot, t_hot, trial)
                    + log_transfer_ratio(hotter, hot, t_hot, cold, t_cold, trial)
                )
            else:
                probability = exchange_probability(colder, hotter, t_cold - t_hot)
            counts[rung, EXCHANGE].proposed += 1
            counts[rung, EXCHANGE].acceptance += probability
            if rng.random() < probability:
                walker_at[rung, replica], walker_at[rung + 1, replica] = upper, lower
                if crossing:
                    _refactor(colder, hot, trial)
                    _refactor(hotter, cold, trial)
        coldest, hottest = walker_at[0, replica], walker_at[n_rungs - 1, replica]
        if heading[coldest] == HEADING_COLD:
            control.round_trips += 1
        heading[coldest] = HEADING_HOT
        if heading[hottest] == HEADING_HOT:
            heading[hottest] = HEADING_COLD


@entry
def place(states: State, walker: int, target: Target, members: Ints, g: float) -> None:
    """Put a walker at a model, leaving out any member that would make its rank deficient."""
    state = state_at(states, walker)
    build(state, target, members[:0], g)
    for predictor in members:
        width = state.head.n_columns
        if not add_predictor(state, target, predictor):
            state.head.n_columns = width
    score(state, target.parameters)
