"""After a subchain, moves of all that it leaves alone, and of what a surrogate may misjudge."""

from numpy.random import Generator

from pymc_asi.engine.collapsed.loop import chance_of_scales
from pymc_asi.engine.collapsed.memory import Memory
from pymc_asi.engine.collapsed.moves.scales import has_scales
from pymc_asi.engine.collapsed.proposals.candidates import Candidates, any_candidate
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.joint import Joint, evaluate_point
from pymc_asi.engine.correction.likelihood.effects import first_correlation
from pymc_asi.engine.correction.likelihood.parts import (
    OF_ROWS,
    has_holes,
    is_random,
    n_groupings,
    n_terms,
)
from pymc_asi.engine.correction.likelihood.rows import sum_rows
from pymc_asi.engine.correction.likelihood.subsample import has_rare_rows
from pymc_asi.engine.correction.memory import Correction
from pymc_asi.engine.correction.moves.column import move_column
from pymc_asi.engine.correction.moves.direct import flip_directly
from pymc_asi.engine.correction.moves.effects import (
    keep_effects,
    move_covariance,
    move_effects,
    trade_effects,
)
from pymc_asi.engine.correction.moves.hamiltonian import move_coefficients
from pymc_asi.engine.correction.moves.holes import move_holes
from pymc_asi.engine.correction.moves.parameters import move_parameters, move_shape
from pymc_asi.engine.correction.moves.scales import move_g_with_slopes, move_scales_given_slopes
from pymc_asi.engine.correction.notes import take_notes
from pymc_asi.engine.correction.steps import RIGHT_ANGLE, adapt, jittered
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.settings import WALK_ACCEPT


@routine
def flip_where_misjudged(joint: Joint, candidates: Candidates, rng: Generator) -> None:
    likelihood = joint.likelihood
    if has_rare_rows(likelihood.subsample):  # These stand in for the moves of a rare column.
        for _ in range(settings.SUBSAMPLED_DIRECT_FLIPS):
            flip_directly(joint, any_candidate(candidates, rng), rng)
    elif rng.random() < settings.DIRECT_CHANCE:
        flip_directly(joint, any_candidate(candidates, rng), rng)
    if (
        likelihood.kind == OF_ROWS
        and likelihood.rows.by_column
        and rng.random() < settings.COLUMN_CHANCE
    ):
        _move_columns(joint, candidates, rng)


@routine
def refresh(memory: Memory, correction: Correction, joint: Joint, rng: Generator) -> None:
    adapting = memory.proposals.tuning[0].adapting
    is_diagonal = joint.point.head.is_diagonal  # Then a new factor costs little.
    target = joint.replica.target
    reads_all_rows = joint.likelihood.kind == OF_ROWS
    if not reads_all_rows:
        _rotate(joint, correction, adapting, rng)
    elif is_diagonal or rng.random() < correction.subchains.refresh_chance:
        # Each of these leaves the rows at the point, for the next.
        evaluate_point(joint)
        if has_holes(joint.likelihood):
            move_holes(joint, rng)
        _move_random_effects(joint, correction, adapting, rng)
        is_noted = rng.random() < correction.subchains.noted_share
        if is_noted and joint.point.head.age >= settings.SETTLED_AGE:
            take_notes(joint, correction.notes)
        _move_own_parameters(joint, correction, adapting, rng)
        _follow_gradient(joint, correction, adapting, rng)

    chance = 1.0 if is_diagonal else chance_of_scales(memory.control, joint.replica)
    if has_scales(target) and rng.random() < chance:
        move_scales_given_slopes(joint, rng)
    if target.parameters.random_g and rng.random() < min(chance, settings.G_WITH_SLOPES_CHANCE):
        with_flat = rng.random() < 0.5
        step = correction.steps.g_with_all if with_flat else correction.steps.g_with_slopes
        probability = move_g_with_slopes(joint, jittered(step, rng), with_flat, rng)
        if adapting:
            adapt(step, probability - WALK_ACCEPT)


@kernel
def _move_columns(joint: Joint, candidates: Candidates, rng: Generator) -> None:
    rows_are_at_point = False
    for _ in range(settings.COLUMNS_AT_ONCE):
        predictor = any_candidate(candidates, rng)
        rows_are_at_point |= move_column(joint, predictor, rows_are_at_point, rng)
    if rows_are_at_point and n_groupings(joint.likelihood):
        keep_effects(joint)


@kernel
def _rotate(joint: Joint, correction: Correction, adapting: bool, rng: Generator) -> None:
    """New coefficients, where the likelihood has no gradient."""
    angle = correction.steps.angle
    probability = move_coefficients(joint, jittered(angle, rng), 0, rng)
    if adapting:
        adapt(angle, probability - WALK_ACCEPT)


@kernel
def _follow_gradient(joint: Joint, correction: Correction, adapting: bool, rng: Generator) -> None:
    """New coefficients, by about a quarter turn."""
    if rng.random() < settings.GRADIENT_FREE_SHARE:
        move_coefficients(joint, RIGHT_ANGLE * rng.random(), 0, rng)
        return
    if joint.point.head.is_diagonal:  # The slopes' correlations are then left to the path.
        angle = correction.steps.diagonal_angle
        leapfrog_steps = settings.DIAGONAL_LEAPFROG_STEPS
    else:
        angle = correction.steps.angle
        leapfrog_steps = min(round(RIGHT_ANGLE / angle["size"]), settings.MOST_LEAPFROG_STEPS)
    probability = move_coefficients(joint, jittered(angle, rng), leapfrog_steps, rng)
    if adapting:
        adapt(angle, probability - settings.HAMILTONIAN_ACCEPT)


@kernel
def _move_random_effects(
    joint: Joint, correction: Correction, adapting: bool, rng: Generator
) -> None:
    likelihood = joint.likelihood
    further = likelihood.further
    terms = likelihood.effects.terms
    for term in range(n_terms(likelihood)):
        move_effects(joint, term, rng)
        for which in range(further.n_own, len(further.table_starts) - 1):
            is_sd = terms.groupings[term] <= which - further.n_own < terms.groupings[term + 1]
            first = first_correlation(further, terms, term)
            is_correlation = first <= which < first_correlation(further, terms, term + 1)
            if (is_sd or is_correlation) and is_random(further, which):
                step = correction.steps.parameters[which]
                probability = move_covariance(joint, term, which, jittered(step, rng), rng)
                if adapting:
                    adapt(step, probability - WALK_ACCEPT)
    trade_effects(joint, rng)


@kernel
def _move_own_parameters(
    joint: Joint, correction: Correction, adapting: bool, rng: Generator
) -> None:
    further = joint.likelihood.further
    for which in range(further.n_own):
        if is_random(further, which):
            step = correction.steps.parameters[which]
            probability = move_parameters(joint, which, jittered(step, rng), rng)
            if adapting:
                adapt(step, probability - WALK_ACCEPT)

    if len(further.pivot) and is_random(further, 0):
        step = correction.steps.shape
        probability = move_shape(joint, jittered(step, rng), rng)
        if adapting:
            adapt(step, probability - WALK_ACCEPT)

    # A rejected proposal, or the notes, may have left the rows elsewhere.
    if len(further.pulls):
        evaluate_point(joint)
    elif further.tables.shape[1]:
        sum_rows(joint.likelihood, joint.point.parameters, joint.rows)
