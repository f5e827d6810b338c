"""The compiled loop for other likelihoods: the collapsed one, with its cold replicas corrected."""

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.exchange import (
    exchange_states,
    log_target_ratio,
    log_tempering_ratio,
    offer_exchanges,
)
from pymc_asi.engine.collapsed.loop import (
    can_start_round,
    finish_replica,
    first_to_exchange,
    is_finished,
    is_time_to_exchange,
    is_time_to_sweep,
    keep_draw_if_due,
    perhaps_move_scales,
    round_length,
    update_proposals,
    update_replica,
)
from pymc_asi.engine.collapsed.memory import Memory, replica_at
from pymc_asi.engine.collapsed.moves.metropolis import acceptance_probability
from pymc_asi.engine.collapsed.proposals.tuned import proposals_at
from pymc_asi.engine.collapsed.tallies import EXCHANGE, count_decision
from pymc_asi.engine.correction.joint import (
    Joint,
    complete_factor,
    correct,
    evaluate_point,
    prepare,
)
from pymc_asi.engine.correction.likelihood.parts import OF_MODEL, has_holes
from pymc_asi.engine.correction.memory import Correction, joint_at
from pymc_asi.engine.correction.moves.birth_death import births_and_deaths
from pymc_asi.engine.correction.points import point_at
from pymc_asi.engine.correction.refresh import flip_where_misjudged, refresh
from pymc_asi.engine.correction.subchain import run_subchain
from pymc_asi.engine.jit import entry, kernel, routine
from pymc_asi.engine.jit.variates import random_index
from pymc_asi.engine.linalg.vectors import copy


@entry
def advance_corrected(memory: Memory, correction: Correction, rng: Generator) -> bool:
    """Run up to `control.until`, or until halted. False if it stopped for want of memory."""
    return _run(memory, correction, rng)


@routine
def _run(memory: Memory, correction: Correction, rng: Generator) -> bool:
    n_temperatures, n_replicas = memory.ladder.state_index.shape
    n_corrected = correction.subchains.n_corrected
    while can_start_round(memory):
        if keep_draw_if_due(memory, rng):
            _keep_point(memory, correction, rng)
        if is_finished(memory):
            return True
        if is_time_to_sweep(memory):
            for index in range(n_corrected):
                complete_factor(joint_at(memory, correction, index))
        for temperature in range(n_temperatures):
            update_proposals(memory, temperature, rng)
            for index in range(n_replicas):
                if temperature == 0 and index < n_corrected:
                    _update_corrected(memory, correction, index, rng)
                else:
                    update_replica(memory, temperature, index, rng)
        memory.control.iteration += round_length(memory.control)
        if is_time_to_exchange(memory):
            for index in range(n_replicas):
                first = first_to_exchange(memory.control)
                if first == 0 and index < n_corrected:
                    _offer_coldest_exchange(memory, correction, index, rng)
                    first = 2
                offer_exchanges(memory, index, first, rng)
    return False


@routine
def _update_corrected(memory: Memory, correction: Correction, index: int, rng: Generator) -> None:
    joint = joint_at(memory, correction, index)
    proposals = proposals_at(memory.proposals, 0)
    prepare(joint, rng)
    joint.point.head.age += 1
    if correction.likelihood.kind == OF_MODEL:  # The slopes stay integrated out.
        run_subchain(memory, correction, joint, rng)
        perhaps_move_scales(memory, joint.replica, 0, rng)
    else:
        if rng.random() < correction.subchains.birth_death_chance:
            births_and_deaths(joint, proposals.candidates, rng)
        else:
            complete_factor(joint)
            run_subchain(memory, correction, joint, rng)
            flip_where_misjudged(joint, proposals.candidates, rng)
        refresh(memory, correction, joint, rng)
    finish_replica(memory, joint.replica, 0, index)


@routine
def _offer_coldest_exchange(
    memory: Memory, correction: Correction, index: int, rng: Generator
) -> None:
    """One that the surrogate accepts is then corrected, as a subchain is.

    Slopes can be carried from model to model only at one g, so each temperature keeps its own.
    """
    joint = joint_at(memory, correction, index)
    complete_factor(joint)
    colder = joint.replica
    hotter = replica_at(memory, 1, index)
    cold_head = colder.state.head
    hot_head = hotter.state.head
    log_ratio = log_tempering_ratio(colder, hotter)
    log_ratio += log_target_ratio(colder, hotter, hot_head.g)
    log_ratio += log_target_ratio(hotter, colder, cold_head.g)
    arriving = colder.workspace.trial
    probability = acceptance_probability(log_ratio)
    count_decision(memory.tallies.counts[0, EXCHANGE], probability)
    if rng.random() < probability and correct(joint, colder.state, arriving, rng).accepted:
        exchange_states(memory, 0, index)
        cold_head.g, hot_head.g = hot_head.g, cold_head.g
        cold_head.has_factor = False
        hot_head.has_factor = False


@routine
def _keep_point(memory: Memory, correction: Correction, rng: Generator) -> None:
    """In the draw that has just been kept. Until it is placed, the surrogate's slopes stay."""
    draws = memory.trace.draws
    at = memory.trace.schedule.count - 1
    record = draws.records[at]
    point = point_at(correction.points, 0)
    record.log_likelihood = point.head.log_likelihood + point.head.log_normaliser
    copy(point.parameters, draws.parameters[at], draws.parameters.shape[1])

    block_size = draws.effects.shape[1]
    n_effects = len(point.effect_noise)
    if block_size < n_effects:
        record.block = random_index((n_effects + block_size - 1) // block_size, rng)
    block = point.effect_noise[record.block * block_size :][:block_size]
    copy(block, draws.effects[at], len(block))

    if point.head.placed:
        n_flat = correction.likelihood.n_flat
        n_columns = memory.states.head[memory.ladder.state_index[0, 0]].n_columns
        copy(point.values, draws.flat[at], n_flat)
        copy(point.values[n_flat:], draws.slopes[at], n_columns)
        if has_holes(correction.likelihood):
            _keep_imputed(joint_at(memory, correction, 0), draws.imputed[at])


@kernel
def _keep_imputed(joint: Joint, out: Floats) -> None:
    evaluate_point(joint)
    rows = joint.likelihood.holes.copula.rows
    for k in range(joint.likelihood.linear.width):
        for i in range(len(rows)):
            out[k * len(rows) + i] = joint.rows.holes.eta[k * joint.likelihood.rows.n + rows[i]]
