"""From the surrogate's posterior to the true one.

A subchain of moves, each drawn at random, is reversible under the surrogate. So it can be accepted
as a whole by the change in the remainder, with one look at the rows, whatever the surrogate is.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine import settings
from pymc_asi.engine.collapsed.memory import ACCEPTANCE, PROPOSED, Ensemble
from pymc_asi.engine.collapsed.moves.metropolis import CORRECTION
from pymc_asi.engine.collapsed.moves.scales import move_g_with_slopes, move_scales_given_slopes
from pymc_asi.engine.collapsed.moves.swap import any_candidate, candidates_at
from pymc_asi.engine.collapsed.posterior.constraints import position
from pymc_asi.engine.collapsed.posterior.inverse import copy_swept
from pymc_asi.engine.collapsed.posterior.state import Scratch, State, copy_state, rebuild
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering
from pymc_asi.engine.collapsed.proposals.learning import step_size
from pymc_asi.engine.correction.likelihood.parts import note_rows, sum_rows
from pymc_asi.engine.correction.moves.column import move_column
from pymc_asi.engine.correction.moves.direct import flip_directly
from pymc_asi.engine.correction.moves.effects import (
    keep_effects,
    move_effects,
    move_sd,
    trade_effects,
)
from pymc_asi.engine.correction.moves.hamiltonian import jittered, move_coefficients
from pymc_asi.engine.correction.moves.parameters import move_parameters
from pymc_asi.engine.correction.points import (
    Points,
    accept,
    carry,
    is_subsampled,
    log_g_shift,
    measure,
    prepare,
)
from pymc_asi.engine.jit import Record, kernel, routine
from pymc_asi.engine.settings import SETTLED_AGE, WALK_ACCEPT

SUBCHAIN, ANGLE, SCALING, FURTHER = 0, 1, 2, 4  # Where each starts in `control.sizes`.
RIGHT_ANGLE = 0.5 * math.pi
LARGEST_STEP = 8.0  # Of a random walk on a logarithm.


@routine
def begin_subchain(
    points: Points, replica: int, state: State, target: Target, rng: Generator
) -> None:
    if target.parameters.scaled and not (
        target.parameters.random_g
        or (points.heads[replica].placed and points.heads[replica].measured)
    ):  # A replica that has been moved has the target's g, which is for the surrogate's σ.
        g = target.parameters.g * math.exp(log_g_shift(points, replica))
        rebuild(state, target, g, state)
    prepare(state, points, replica, rng)
    _copy_whole(state, points.spare)


@routine
def end_subchain(
    points: Points,
    replica: int,
    state: State,
    target: Target,
    ensemble: Ensemble,
    control: Record,
    counts: Floats,
    scratch: Scratch,
    rng: Generator,
) -> None:
    """Keep the subchain or undo it, and then move what it left alone."""
    accepted, probability = False, 1.0
    if _differ(points.spare, state):
        accepted, probability = correct(
            points, replica, points.spare, state, scratch.trial, target, rng
        )
        counts[0, CORRECTION, PROPOSED] += 1
        counts[0, CORRECTION, ACCEPTANCE] += probability
    if not accepted:
        _copy_whole(points.spare, state)
    _adapt(control, SUBCHAIN, probability - settings.SUBCHAIN_ACCEPT, control.longest_subchain)
    points.heads[replica].age += 1
    if points.likelihood.form.of_model:
        return

    candidates, tempering = (
        candidates_at(ensemble.candidates, 0),
        Tempering(1.0, ensemble.hot_log_odds),
    )
    if rng.random() < settings.DIRECT_CHANCE:
        predictor = any_candidate(candidates, rng)
        flip_directly(state, target, tempering, predictor, points, replica, scratch, rng)
    by_column = _reads_all_rows(points) and points.likelihood.form.by_column
    if by_column and rng.random() < settings.COLUMN_CHANCE:
        at_point = False
        for _ in range(settings.COLUMNS_AT_ONCE):
            predictor = any_candidate(candidates, rng)
            at_point = move_column(
                state, target, tempering, predictor, points, replica, at_point, scratch, rng
            )
        if at_point and len(points.likelihood.effects.codes):
            keep_effects(state, points, replica)
    if not _reads_all_rows(points) or rng.random() < settings.REFRESH_CHANCE:
        _refresh(points, replica, state, target, control, rng)
    has_scales = target.parameters.random_g or target.parameters.nu > 0.0
    if has_scales and rng.random() < settings.G_CHANCE:
        move_scales_given_slopes(state, target, points, replica, rng)
    if target.parameters.random_g and rng.random() < settings.SCALING_CHANCE:
        whole = rng.random() < 0.5
        scale = jittered(control.sizes[SCALING + whole], rng)
        probability = move_g_with_slopes(state, target, points, replica, scale, whole, rng)
        _adapt(control, SCALING + whole, probability - WALK_ACCEPT, LARGEST_STEP)


@routine
def correct(
    points: Points,
    replica: int,
    before: State,
    after: State,
    union: State,
    target: Target,
    rng: Generator,
) -> tuple[bool, float]:
    """Decide on a change of model that the surrogate has accepted."""
    if points.likelihood.form.of_model:
        value = measure(after, points, replica, points.values[replica])
        log_ratio = value - points.heads[replica].log_likelihood
    else:
        value, log_ratio = carry(before, after, union, target, points, replica, rng)
    return accept(points, replica, after.head.n_columns, value, log_ratio, rng)


@kernel
def _reads_all_rows(points: Points) -> bool:
    return bool(points.likelihood.form.n_rows) and not is_subsampled(points)


@kernel
def _refresh(
    points: Points, replica: int, state: State, target: Target, control: Record, rng: Generator
) -> None:
    """The coefficients, any random effects, and the further parameters."""
    angle, leapfrog_steps, wanted = control.sizes[ANGLE], 0, WALK_ACCEPT
    if _reads_all_rows(points):
        measure(state, points, replica, points.values[replica])
        if len(points.likelihood.effects.codes):
            _refresh_effects(points, replica, control, rng)
        if rng.random() < control.noting and points.heads[replica].age >= SETTLED_AGE:
            _take_notes(points, replica)
        _refresh_parameters(points, replica, state, target, control, rng)
        if rng.random() < settings.GRADIENT_FREE_SHARE:
            move_coefficients(state, points, replica, RIGHT_ANGLE * rng.random(), 0, rng)
            return
        leapfrog_steps, wanted = (
            min(round(RIGHT_ANGLE / angle), settings.MOST_LEAPFROG_STEPS),
            settings.HAMILTONIAN_ACCEPT,
        )
    probability = move_coefficients(
        state, points, replica, jittered(angle, rng), leapfrog_steps, rng
    )
    _adapt(control, ANGLE, probability - wanted, RIGHT_ANGLE)


@routine
def _refresh_effects(points: Points, replica: int, control: Record, rng: Generator) -> None:
    likelihood, starts = points.likelihood, points.likelihood.table_starts
    for grouping in range(len(likelihood.effects.codes)):
        move_effects(points, replica, grouping, rng)
        which = likelihood.form.n_own + grouping
        if starts[which] < starts[which + 1]:
            scale = jittered(control.sizes[FURTHER + which], rng)
            probability = move_sd(points, replica, grouping, scale, rng)
            _adapt(control, FURTHER + which, probability - WALK_ACCEPT, LARGEST_STEP)
    if len(likelihood.effects.components):
        trade_effects(points, replica, rng)


@routine
def _refresh_parameters(
    points: Points, replica: int, state: State, target: Target, control: Record, rng: Generator
) -> None:
    """It leaves the rows at the point."""
    likelihood, starts = points.likelihood, points.likelihood.table_starts
    for which in range(likelihood.form.n_own):
        if starts[which] < starts[which + 1]:
            scale = jittered(control.sizes[FURTHER + which], rng)
            probability = move_parameters(state, target, points, replica, which, scale, rng)
            _adapt(control, FURTHER + which, probability - WALK_ACCEPT, LARGEST_STEP)
    if len(likelihood.pulls):
        measure(state, points, replica, points.values[replica])
    elif starts[-1]:
        sum_rows(likelihood, points.parameters[replica], points.rows)


@routine
def _take_notes(points: Points, replica: int) -> None:
    """For the next surrogate."""
    note_rows(points.likelihood, points.rows, points.moments)
    logs, totals = points.saved, points.totals
    for a in range(len(totals)):
        logs[a] = math.log(points.parameters[replica, a - 1]) if a else 1.0
        for b in range(a + 1):
            totals[a, b] += logs[a] * logs[b]


@routine
def _adapt(control: Record, which: int, surplus: float, most: float) -> None:
    if control.adapting:
        control.updates[which] += 1
        size = control.sizes[which] * math.exp(step_size(control.updates[which]) * surplus)
        control.sizes[which] = min(max(size, 0.01 if which == SUBCHAIN else 1e-6), most)


@kernel
def _differ(one: State, other: State) -> bool:
    size = one.head.n_members
    for i in range(size if size == other.head.n_members else 0):
        if position(other.members[i:], size - i, one.members[i]) < 0 and (
            position(other.members, i, one.members[i]) < 0
        ):
            return True
    return bool(size != other.head.n_members)


@routine
def _copy_whole(source: State, out: State) -> None:
    copy_state(source, out)
    if source.head.swept:
        copy_swept(source.swept, out.swept, source.head.n_columns)
        out.head.swept = True
