"""Births and deaths of one predictor, while the other slopes stay (Green, 1995).

Where many classes are nearly separated, a subchain is dear and is seldom accepted. These moves need
no Cholesky factor. They take the likelihood's gradient where the chain is, and only its curvature
from the surrogate. That parabola judges a change first, and the likelihood is evaluated only if
the change passes (Christen and Fox, 2005).
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.trial import log_prior_change
from pymc_asi.engine.collapsed.posterior.constraints import is_allowed
from pymc_asi.engine.collapsed.posterior.factor import strike_off
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide
from pymc_asi.engine.collapsed.posterior.state import (
    columns_of,
    copy_model,
    local_scale_of,
    members_of,
)
from pymc_asi.engine.collapsed.proposals.candidates import (
    NO_CANDIDATE,
    Candidates,
    chance_of,
    draw_candidate,
)
from pymc_asi.engine.collapsed.proposals.change import flip_of
from pymc_asi.engine.collapsed.proposals.local_scales import (
    proposal_over_prior,
    propose_local_scale,
)
from pymc_asi.engine.correction.joint import (
    Joint,
    Proposal,
    accept,
    evaluate,
    evaluate_point,
    refactor,
    slopes_of,
)
from pymc_asi.engine.correction.likelihood.rows import gradient, read_column, row_slopes
from pymc_asi.engine.correction.settings import BIRTH_DEATH_TRIES
from pymc_asi.engine.jit import kernel, routine, view
from pymc_asi.engine.jit.variates import log_uniform, random_index, standard_normal
from pymc_asi.engine.linalg.design import width_of
from pymc_asi.engine.linalg.vectors import contains, copy, dot, index_of


class Flip(NamedTuple):
    predictor: int
    is_birth: bool
    local_scale: float
    variance: float  # Of its slab.
    first: int  # Its first column.
    width: int
    at: int  # The place of its first slope, in the model that has it.


@routine
def births_and_deaths(joint: Joint, candidates: Candidates, rng: Generator) -> None:
    """It leaves the replica with a diagonal factor."""
    state = joint.replica.state
    evaluate_point(joint)
    copy(_residuals(joint), joint.rows.residuals, len(joint.rows.residuals))
    for _ in range(BIRTH_DEATH_TRIES):
        predictor = draw_candidate(candidates, rng)
        if predictor == NO_CANDIDATE and state.head.n_members > 0:
            predictor = state.members[random_index(state.head.n_members, rng)]
        starts = joint.replica.target.design.starts
        if predictor != NO_CANDIDATE and not is_too_wide(starts, predictor):
            _try_flip(joint, _flip_of(joint, predictor, rng), candidates, rng)
    joint.point.head.is_diagonal = True
    refactor(joint, state.head.g)


@kernel
def _flip_of(joint: Joint, predictor: int, rng: Generator) -> Flip:
    state = joint.replica.state
    design = joint.replica.target.design
    is_birth = not contains(members_of(state), predictor)
    if is_birth:
        local_scale = propose_local_scale(joint.replica, predictor, rng)
    else:
        local_scale = local_scale_of(state, predictor)
    variance = state.head.g * local_scale
    first = design.starts[predictor]
    at = state.head.n_columns if is_birth else index_of(columns_of(state), first)
    return Flip(predictor, is_birth, local_scale, variance, first, width_of(design, predictor), at)


@kernel
def _try_flip(joint: Joint, flip: Flip, candidates: Candidates, rng: Generator) -> None:
    """Odds and Bayes factors are of the larger model over the smaller."""
    replica = joint.replica
    trial = replica.workspace.trial
    sign = 1.0 if flip.is_birth else -1.0
    change = flip_of(flip.predictor, not flip.is_birth, replica.workspace)
    log_odds = sign * log_prior_change(replica, change)
    log_odds += _log_death_over_birth(candidates, flip, replica.state.head.n_members)
    log_odds -= math.log(proposal_over_prior(replica, flip.predictor, flip.local_scale))

    # The slopes lie in the values of the larger model, and the pulls are the smaller one's.
    values = joint.space.proposed if flip.is_birth else joint.point.values
    slopes = slopes_of(joint, values)[flip.at : flip.at + flip.width]
    pulls = joint.space.force[: flip.width]
    _find_pulls(joint, flip, joint.rows.residuals, slopes, not flip.is_birth)
    log_factor = _log_bayes_factor(joint, flip, pulls)
    log_passing = min(0.0, sign * (log_odds + log_factor))
    if not (log_uniform(rng) < log_passing and _propose_model(joint, flip)):
        return

    # By Bayes's rule, the slab over the proposal is the Bayes factor over the parabola.
    log_slab_ratio = 0.0
    if flip.is_birth:
        _draw_slopes(joint, flip, pulls, slopes, rng)
        log_slab_ratio = log_factor - _parabola(joint, flip, pulls, slopes)
    value = evaluate(joint, trial, joint.space.proposed)
    residuals = _residuals(joint)
    _find_pulls(joint, flip, residuals, slopes, flip.is_birth)
    log_factor = _log_bayes_factor(joint, flip, pulls)
    if not flip.is_birth:
        log_slab_ratio = log_factor - _parabola(joint, flip, pulls, slopes)
    log_passing_back = min(0.0, -sign * (log_odds + log_factor))

    log_ratio = value - joint.point.head.log_likelihood + sign * (log_odds + log_slab_ratio)
    log_ratio += log_passing_back - log_passing
    if accept(joint, trial, Proposal(value, log_ratio), rng).accepted:
        copy_model(trial, replica.state)
        copy(residuals, joint.rows.residuals, len(residuals))


@kernel
def _log_death_over_birth(candidates: Candidates, flip: Flip, size: int) -> float:
    """Of the chances of proposing them. With no candidate, any member is chosen."""
    any_member = candidates.totals[0] / (size + int(flip.is_birth))
    return math.log1p(any_member / chance_of(candidates, flip.predictor))


@view
def _residuals(joint: Joint) -> Floats:
    """The rows' slopes as last evaluated. `gradient` takes out the flat columns' part."""
    gradient(joint.likelihood, joint.replica.state.columns[:0], joint.rows, joint.space.standard)
    return row_slopes(joint.likelihood, joint.rows)


@view
def _curvatures(joint: Joint, flip: Flip) -> Floats:
    return joint.replica.target.design.squared_norms[flip.first :]


@routine
def _find_pulls(joint: Joint, flip: Flip, residuals: Floats, slopes: Floats, is_in: bool) -> None:
    """Fill `space.force` with the parabola's gradient at slopes of 0."""
    likelihood = joint.likelihood
    curvatures = _curvatures(joint, flip)
    for i in range(flip.width):
        column, k = divmod(flip.first + i, likelihood.linear.width)
        values = read_column(likelihood, joint.rows, column)
        joint.space.force[i] = dot(values, residuals[k * len(values) :])
        if is_in:
            joint.space.force[i] += curvatures[i] * slopes[i]


@routine
def _log_bayes_factor(joint: Joint, flip: Flip, pulls: Floats) -> float:
    """Under the parabola."""
    curvatures = _curvatures(joint, flip)
    total = 0.0
    for i in range(flip.width):
        growth = 1.0 + flip.variance * curvatures[i]
        total += flip.variance * pulls[i] ** 2 / growth - math.log(growth)
    return 0.5 * total


@kernel
def _draw_slopes(joint: Joint, flip: Flip, pulls: Floats, out: Floats, rng: Generator) -> None:
    """From the slab times the parabola."""
    curvatures = _curvatures(joint, flip)
    for i in range(flip.width):
        precision = curvatures[i] + 1.0 / flip.variance
        out[i] = (pulls[i] + math.sqrt(precision) * standard_normal(rng)) / precision


@routine
def _parabola(joint: Joint, flip: Flip, pulls: Floats, slopes: Floats) -> float:
    """Its height at these slopes, over that at 0."""
    curvatures = _curvatures(joint, flip)
    total = 0.0
    for i in range(flip.width):
        total += slopes[i] * (pulls[i] - 0.5 * curvatures[i] * slopes[i])
    return total


@kernel
def _propose_model(joint: Joint, flip: Flip) -> bool:
    """In the workspace's `trial`, with the values that stay. False if there is no such model."""
    trial = joint.replica.workspace.trial
    head = trial.head
    copy_model(joint.replica.state, trial)
    copy(joint.point.values, joint.space.proposed, joint.likelihood.n_flat + head.n_columns)
    if flip.is_birth:
        if head.n_columns + flip.width > len(trial.columns):
            return False
        trial.members[head.n_members] = flip.predictor
        trial.local_scales[head.n_members] = flip.local_scale
        for i in range(flip.width):
            trial.columns[flip.at + i] = flip.first + i
        head.n_members += 1
        head.n_columns += flip.width
    else:
        strike_off(trial, joint.replica.target, flip.predictor)
        head.n_columns -= flip.width
        slopes = slopes_of(joint, joint.space.proposed)
        for i in range(flip.at, head.n_columns):
            trial.columns[i] = trial.columns[i + flip.width]
            slopes[i] = slopes[i + flip.width]
    return is_allowed(joint.replica.target.constraints, members_of(trial))
