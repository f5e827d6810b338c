"""Moves of the random intercepts and their sds. Each takes and leaves the rows at the point."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.metropolis import acceptance_probability
from pymc_asi.engine.correction.joint import Joint, evaluate_point
from pymc_asi.engine.correction.likelihood.parts import n_groupings
from pymc_asi.engine.correction.likelihood.rows import (
    add_to_groups,
    add_to_rows,
    effect_variance,
    effects_of,
    log_normaliser,
    sum_rows,
)
from pymc_asi.engine.correction.moves.parameters import log_parameter_prior
from pymc_asi.engine.correction.settings import (
    DIRECT_EFFECT_SHARE,
    DIRECT_GROUPS,
    EFFECT_WALK_SHARE,
)
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import bactrian_step, log_uniform, standard_normal
from pymc_asi.engine.linalg.vectors import copy, fill


@routine
def move_effects(joint: Joint, grouping: int, rng: Generator) -> None:
    """Each group is accepted on its own, by its own rows.

    Where the rows' terms only approximate the likelihood, that then judges the sweep as a whole.
    The terms can shut out a tail that it allows, so some sweeps of a few groups go to it directly.
    """
    likelihood = joint.likelihood
    rows = joint.rows
    space = rows.effects
    width = likelihood.linear.width
    first = likelihood.effects.starts[grouping]
    stop = likelihood.effects.starts[grouping + 1]
    share = 1.0  # Of the groups, those that get a proposal.
    is_direct = False
    if not likelihood.rows.separable:
        share = min(1.0, 2.0 * rng.random() ** 2)
        is_direct = rng.random() < DIRECT_EFFECT_SHARE
    if is_direct:
        share = min(1.0, DIRECT_GROUPS / (stop - first))

    _find_linear_terms(joint, grouping)
    variance = effect_variance(likelihood, joint.point.parameters, grouping)
    for group in range(first, stop):
        _propose_for_group(joint, group, variance, rng.random() / share, rng)

    # Add to each group's gain in log prior that of its rows' terms.
    codes = likelihood.effects.codes[grouping]
    add_to_groups(codes, rows.outputs, 1, -1.0, space.gains)
    _go_to(joint, grouping, space.proposed)
    add_to_groups(codes, rows.outputs, 1, 1.0, space.gains)

    expected = joint.point.head.log_likelihood  # What the sweep would bring, were the terms exact.
    for group in range(first, stop):
        if is_direct:
            expected -= space.log_proposal_ratios[group]
        elif _accepts(space.gains[group] + space.log_proposal_ratios[group], rng):
            expected += space.gains[group]
        else:
            copy(space.saved[group * width :], space.proposed[group * width :], width)
    value = _go_to(joint, grouping, space.proposed)
    if _keeps_sweep(joint, value - expected, rng):
        joint.point.head.log_likelihood = value
    else:
        _go_to(joint, grouping, space.saved)


@kernel
def _propose_for_group(
    joint: Joint, group: int, variance: float, choice: float, rng: Generator
) -> None:
    """By `choice`: a random walk if small, a draw from the parabolas up to 1, and else nothing."""
    space = joint.rows.effects
    width = joint.likelihood.linear.width
    gain = 0.0
    log_ratio = 0.0
    for at in range(group * width, (group + 1) * width):
        present = space.saved[at]
        sd = 1.0 / math.sqrt(joint.likelihood.effects.precisions[at] + 1.0 / variance)
        mean = space.linear_terms[at] * sd * sd
        noise = standard_normal(rng)
        proposed = present
        if choice < EFFECT_WALK_SHARE:  # On any scale up to the prior's, for a skewed posterior.
            reach = (8.0 * math.sqrt(variance) / sd) ** (choice / EFFECT_WALK_SHARE)
            proposed = present + 0.25 * sd * reach * noise
        elif choice < 1.0:
            proposed = mean + sd * noise
            log_ratio += _log_proposal_ratio((present - mean) / sd, noise)
        space.proposed[at] = proposed
        gain -= 0.5 * (proposed - present) * (proposed + present) / variance
    space.gains[group] = gain
    space.log_proposal_ratios[group] = log_ratio


@routine
def move_sd(joint: Joint, grouping: int, scale: float, rng: Generator) -> float:
    """Each effect keeps its quantile under the parabolas, so small groups don't hold the sd back.

    Returns the probability of acceptance.
    """
    likelihood = joint.likelihood
    head = joint.point.head
    parameters = joint.point.parameters
    space = joint.rows.effects
    which = likelihood.further.n_own + grouping
    old_sd = parameters[which]
    old_prior_precision = 1.0 / effect_variance(likelihood, parameters, grouping)
    log_ratio = -log_parameter_prior(likelihood.further, parameters)
    parameters[which] *= math.exp(scale * bactrian_step(rng))
    log_ratio += log_parameter_prior(likelihood.further, parameters)
    new_prior_precision = 1.0 / effect_variance(likelihood, parameters, grouping)

    _find_linear_terms(joint, grouping)
    first, stop = effects_of(likelihood, grouping)
    for at in range(first, stop):
        old = likelihood.effects.precisions[at] + old_prior_precision
        new = likelihood.effects.precisions[at] + new_prior_precision
        distance = space.saved[at] - space.linear_terms[at] / old
        space.proposed[at] = space.linear_terms[at] / new + math.sqrt(old / new) * distance
        log_ratio += _log_jacobian(old, new)

    value = _go_to(joint, grouping, space.proposed)
    normaliser = log_normaliser(likelihood, parameters)
    log_ratio += value - head.log_likelihood + (normaliser - head.log_normaliser)
    probability = acceptance_probability(log_ratio) if log_ratio < math.inf else 0.0
    if rng.random() < probability:
        head.log_likelihood = value
        head.log_normaliser = normaliser
    else:
        parameters[which] = old_sd
        _go_to(joint, grouping, space.saved)
    return probability


@routine
def trade_effects(joint: Joint, rng: Generator) -> None:
    """Add to one grouping's effects what is taken from another's, which leaves η as it is.

    The priors alone judge that, in each set of groups that rows connect, and it is drawn exactly.
    """
    space = joint.rows.effects
    pair = 0
    for one in range(n_groupings(joint.likelihood)):
        for other in range(one):
            fill(space.precisions, 0.0)
            fill(space.shifts, 0.0)
            _add_prior_of_shift(joint, pair, one, 1.0)
            _add_prior_of_shift(joint, pair, other, -1.0)
            for at in range(len(space.shifts)):
                precision = space.precisions[at]
                if precision > 0.0:
                    noise = standard_normal(rng) * math.sqrt(precision)
                    space.shifts[at] = (space.shifts[at] + noise) / precision
            _shift_effects(joint, pair, one, 1.0)
            _shift_effects(joint, pair, other, -1.0)
            pair += 1
    joint.point.head.log_likelihood = sum_rows(joint.likelihood, joint.point.parameters, joint.rows)


@routine
def _add_prior_of_shift(joint: Joint, pair: int, grouping: int, sign: float) -> None:
    """To each component's precision, and to its precision times its mean."""
    space = joint.rows.effects
    precision = 1.0 / effect_variance(joint.likelihood, joint.point.parameters, grouping)
    first, stop = effects_of(joint.likelihood, grouping)
    for at in range(first, stop):
        component = _component(joint, pair, at)
        space.precisions[component] += precision
        space.shifts[component] -= sign * precision * space.values[at]


@routine
def _shift_effects(joint: Joint, pair: int, grouping: int, sign: float) -> None:
    space = joint.rows.effects
    first, stop = effects_of(joint.likelihood, grouping)
    for at in range(first, stop):
        shift = sign * space.shifts[_component(joint, pair, at)]
        space.values[at] += shift
        joint.point.effect_noise[at] += shift


@kernel
def _component(joint: Joint, pair: int, effect: int) -> int:
    width = joint.likelihood.linear.width
    return joint.likelihood.effects.components[pair, effect // width] * width + effect % width  # type: ignore[no-any-return]


@routine
def keep_effects(joint: Joint) -> None:
    """After a change of the point that the effects were not to follow. It uses up the rows."""
    space = joint.rows.effects
    noise = joint.point.effect_noise
    copy(space.values, space.saved, len(noise))
    evaluate_point(joint)
    for at in range(len(noise)):
        noise[at] += space.saved[at] - space.values[at]


@kernel
def _log_proposal_ratio(present: float, proposed: float) -> float:
    return 0.5 * (proposed * proposed - present * present)


@kernel
def _log_jacobian(old_precision: float, new_precision: float) -> float:
    return 0.5 * math.log(old_precision / new_precision)


@kernel
def _accepts(log_ratio: float, rng: Generator) -> bool:
    """An overflow is refused."""
    return log_uniform(rng) < log_ratio < math.inf


@kernel
def _keeps_sweep(joint: Joint, shortfall: float, rng: Generator) -> bool:
    """`shortfall` is what the rows' terms miss of the change in the log likelihood."""
    return joint.likelihood.rows.separable or _accepts(shortfall, rng)


@routine
def _find_linear_terms(joint: Joint, grouping: int) -> None:
    """The slope of each effect's parabolas, were it 0. It also saves the effects."""
    effects = joint.likelihood.effects
    space = joint.rows.effects
    n = joint.likelihood.rows.n
    width = joint.likelihood.linear.width
    codes = effects.codes[grouping]
    terms = space.linear_terms
    first, stop = effects_of(joint.likelihood, grouping)
    for at in range(first, stop):
        space.saved[at] = space.values[at]
        terms[at] = effects.precisions[at] * space.values[at]
    for k in range(width):
        working = effects.working[k]
        weights = effects.weights[k]
        eta = joint.rows.eta[k * n :]
        for i in range(n):
            terms[codes[i] * width + k] += working[i] - weights[i] * eta[i]


@routine
def _go_to(joint: Joint, grouping: int, wanted: Floats) -> float:
    """Give one grouping these effects. Returns the log likelihood, with their log prior."""
    likelihood = joint.likelihood
    values = joint.rows.effects.values
    shifts = joint.rows.effects.shifts
    noise = joint.point.effect_noise
    first, stop = effects_of(likelihood, grouping)
    for at in range(first, stop):
        shifts[at] = wanted[at] - values[at]
        noise[at] += shifts[at]
        values[at] = wanted[at]
    add_to_rows(likelihood.effects.codes[grouping], shifts, likelihood.linear.width, joint.rows.eta)
    return sum_rows(likelihood, joint.point.parameters, joint.rows)
