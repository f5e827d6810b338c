"""Moves of the random intercepts and their sds. Each takes and leaves the rows at the point."""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.metropolis import acceptance_probability, bactrian_step
from pymc_asi.engine.collapsed.posterior.state import State
from pymc_asi.engine.correction.likelihood.effects import (
    FIRST_SUMS,
    SAVED,
    SECOND_SUMS,
    VALUES,
    WANTED,
    add_to_groups,
    add_to_rows,
)
from pymc_asi.engine.correction.likelihood.parts import effect_variance, log_normaliser, sum_rows
from pymc_asi.engine.correction.moves.parameters import log_parameter_prior
from pymc_asi.engine.correction.points import Points, measure
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.external import MOST_PARAMETERS
from pymc_asi.engine.jit.variates import standard_normal
from pymc_asi.engine.linalg.source import copy
from pymc_asi.engine.settings import DIRECT_EFFECT_SHARE, DIRECT_GROUPS, EFFECT_WALK_SHARE


@routine
def move_effects(points: Points, replica: int, grouping: int, rng: Generator) -> None:
    """Each group is accepted on its own, by its own rows.

    Where the rows' terms only approximate the likelihood, that then judges the sweep as a whole.
    The terms can shut out a tail that it allows, so some sweeps of a few groups go to it directly.
    """
    likelihood, rows, head = points.likelihood, points.rows, points.heads[replica]
    effects, width, room = likelihood.effects, likelihood.form.n_linear, rows.effects
    saved, wanted, gains, ratios = room[SAVED], room[WANTED], room[FIRST_SUMS], room[SECOND_SUMS]
    variance = effect_variance(likelihood, points.parameters[replica], grouping)
    first, stop = effects.starts[grouping], effects.starts[grouping + 1]
    share = 1.0 if likelihood.form.separable else 2.0 * rng.random() ** 2
    direct = not likelihood.form.separable and rng.random() < DIRECT_EFFECT_SHARE
    share = min(1.0, DIRECT_GROUPS / (stop - first)) if direct else share
    _find_linear_terms(points, grouping)
    for group in range(first, stop):
        choice, gain, ratio = rng.random() / min(share, 1.0), 0.0, 0.0
        for at in range(group * width, (group + 1) * width):
            sd, present = 1.0 / math.sqrt(effects.precisions[at] + 1.0 / variance), saved[at]
            mean, noise = wanted[at] * sd * sd, standard_normal(rng)
            if choice < EFFECT_WALK_SHARE:  # On any scale up to the prior's, for a skewed one.
                reach = (8.0 * math.sqrt(variance) / sd) ** (choice / EFFECT_WALK_SHARE)
                wanted[at] = present + 0.25 * sd * reach * noise
            elif choice < 1.0:
                wanted[at] = mean + sd * noise
                ratio += _log_proposal_ratio((present - mean) / sd, noise)
            else:
                wanted[at] = present
            gain -= 0.5 * (wanted[at] - present) * (wanted[at] + present) / variance
        gains[group], ratios[group] = gain, ratio

    add_to_groups(effects.codes[grouping], rows.outputs, 1, -1.0, gains)
    _go_to(points, replica, grouping, wanted)
    add_to_groups(effects.codes[grouping], rows.outputs, 1, 1.0, gains)
    expected = head.log_likelihood
    for group in range(first, stop):
        if direct:
            expected -= ratios[group]
        elif math.log(1.0 - rng.random()) < gains[group] + ratios[group] < math.inf:
            expected += gains[group]
        else:
            copy(saved[group * width :], wanted[group * width :], width)
    value = _go_to(points, replica, grouping, wanted)
    if likelihood.form.separable or _judge_sweep(value - expected, rng):
        head.log_likelihood = value
    else:
        _go_to(points, replica, grouping, saved)


@routine
def move_sd(points: Points, replica: int, grouping: int, scale: float, rng: Generator) -> float:
    """Each effect keeps its quantile under the parabolas, so small groups don't hold the sd back.

    Returns the probability of acceptance.
    """
    likelihood, head, values = points.likelihood, points.heads[replica], points.parameters[replica]
    effects, width, room = likelihood.effects, likelihood.form.n_linear, points.rows.effects
    which, saved, wanted = likelihood.form.n_own + grouping, room[SAVED], room[WANTED]
    present, before = values[which], 1.0 / effect_variance(likelihood, values, grouping)
    log_ratio = -log_parameter_prior(likelihood, values)
    values[which] *= math.exp(scale * bactrian_step(rng))
    log_ratio += log_parameter_prior(likelihood, values)
    after = 1.0 / effect_variance(likelihood, values, grouping)
    _find_linear_terms(points, grouping)
    for at in range(effects.starts[grouping] * width, effects.starts[grouping + 1] * width):
        old, new = effects.precisions[at] + before, effects.precisions[at] + after
        wanted[at] = wanted[at] / new + math.sqrt(old / new) * (saved[at] - wanted[at] / old)
        log_ratio += _log_jacobian(old, new)
    value, rest = _go_to(points, replica, grouping, wanted), log_normaliser(likelihood, values)
    log_ratio += value - head.log_likelihood + (rest - head.log_normaliser)
    probability = acceptance_probability(log_ratio) if log_ratio < math.inf else 0.0
    if rng.random() < probability:
        head.log_likelihood, head.log_normaliser = value, rest
    else:
        values[which] = present
        _go_to(points, replica, grouping, saved)
    return probability


@routine
def trade_effects(points: Points, replica: int, rng: Generator) -> None:
    """Add to one grouping's effects what is taken from another's, which leaves η as it is.

    The priors alone judge that, in each set of groups that rows connect, and it is drawn exactly.
    """
    likelihood, values, room = points.likelihood, points.parameters[replica], points.rows.effects
    effects, width, pair = likelihood.effects, likelihood.form.n_linear, 0
    precisions, shifts, starts = room[FIRST_SUMS], room[SECOND_SUMS], effects.starts
    for one in range(len(effects.codes)):
        for other in range(one):
            for at in range(len(shifts)):
                precisions[at] = shifts[at] = 0.0
            for turn in range(4):  # Sum over each of the two, and then shift each.
                grouping, sign = (other, -1.0) if turn % 2 else (one, 1.0)
                precision = 1.0 / effect_variance(likelihood, values, grouping)
                for at in range(len(shifts) if turn == 2 else 0):
                    if precisions[at] > 0.0:
                        noise = standard_normal(rng) * math.sqrt(precisions[at])
                        shifts[at] = (shifts[at] + noise) / precisions[at]
                for at in range(starts[grouping] * width, starts[grouping + 1] * width):
                    component = effects.components[pair, at // width] * width + at % width
                    if turn < 2:
                        precisions[component] += precision
                        shifts[component] -= sign * precision * room[VALUES, at]
                    else:
                        room[VALUES, at] += sign * shifts[component]
                        values[MOST_PARAMETERS + at] += sign * shifts[component]
            pair += 1
    points.heads[replica].log_likelihood = sum_rows(likelihood, values, points.rows)


@routine
def keep_effects(state: State, points: Points, replica: int) -> None:
    """After a change of the point that the effects were not to follow. It uses up the rows."""
    room, noise = points.rows.effects, points.parameters[replica, MOST_PARAMETERS:]
    copy(room[VALUES], room[SAVED], len(noise))
    measure(state, points, replica, points.values[replica])
    for at in range(len(noise)):
        noise[at] += room[SAVED, at] - room[VALUES, at]


@kernel
def _log_proposal_ratio(present: float, proposed: float) -> float:
    return 0.5 * (proposed * proposed - present * present)


@kernel
def _log_jacobian(old_precision: float, new_precision: float) -> float:
    return 0.5 * math.log(old_precision / new_precision)


@kernel
def _judge_sweep(log_ratio: float, rng: Generator) -> bool:
    return math.log(1.0 - rng.random()) < log_ratio < math.inf


@routine
def _find_linear_terms(points: Points, grouping: int) -> None:
    """Save the effects, and put in WANTED the slope of each one's parabolas, were it 0."""
    effects, room, n = points.likelihood.effects, points.rows.effects, points.likelihood.form.n_rows
    width, codes, sums = len(effects.weights), effects.codes[grouping], room[WANTED]
    for at in range(effects.starts[grouping] * width, effects.starts[grouping + 1] * width):
        room[SAVED, at], sums[at] = room[VALUES, at], effects.precisions[at] * room[VALUES, at]
    for k in range(width):
        working, weights, eta = effects.working[k], effects.weights[k], points.rows.eta[k * n :]
        for i in range(n):
            sums[codes[i] * width + k] += working[i] - weights[i] * eta[i]


@routine
def _go_to(points: Points, replica: int, grouping: int, wanted: Floats) -> float:
    """Give one grouping these effects. Returns the log likelihood, with their log prior."""
    likelihood, rows, values = points.likelihood, points.rows, points.parameters[replica]
    effects, width, present = likelihood.effects, likelihood.form.n_linear, rows.effects[VALUES]
    first, stop = effects.starts[grouping] * width, effects.starts[grouping + 1] * width
    for at in range(first, stop):
        present[at] = wanted[at] - present[at]
        values[MOST_PARAMETERS + at] += present[at]
    add_to_rows(effects.codes[grouping], present, width, rows.eta)
    copy(wanted[first:], present[first:], stop - first)
    return sum_rows(likelihood, values, rows)
