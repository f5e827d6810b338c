"""Moves of random effects and their covariance. Each takes and leaves the rows at the point."""

import math

from numpy.random import Generator

from pymc_asi.engine.collapsed.moves.metropolis import acceptance_probability
from pymc_asi.engine.correction.joint import Joint, evaluate_point
from pymc_asi.engine.correction.likelihood.effects import groups_of, prior_band, set_precision
from pymc_asi.engine.correction.likelihood.rows import log_normaliser, sum_rows
from pymc_asi.engine.correction.moves.bands import (
    follow_parameters,
    go_to,
    standardise_effects,
    unstandardise_effects,
)
from pymc_asi.engine.correction.moves.parameters import log_parameter_prior
from pymc_asi.engine.correction.settings import (
    DIRECT_EFFECT_SHARE,
    DIRECT_GROUPS,
    EFFECT_WALK_SHARE,
    MOST_WHOLE_BLOCK,
)
from pymc_asi.engine.correction.steps import RIGHT_ANGLE
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import bactrian_step, log_uniform, standard_normal
from pymc_asi.engine.linalg.vectors import copy, fill


@routine
def move_effects(joint: Joint, term: int, rng: Generator) -> None:
    """Each block is accepted on its own, by its own rows.

    Where the rows' terms only approximate the likelihood, that then judges the sweep as a whole.
    The terms can shut out a tail that it allows, so some sweeps of a few blocks go to it directly.
    """
    likelihood = joint.likelihood
    terms = likelihood.effects.terms
    space = joint.rows.effects
    first, stop = groups_of(terms, term)
    share = 1.0  # Of the blocks, those that get a proposal.
    is_direct = False
    if not likelihood.rows.separable:
        share = min(1.0, 2.0 * rng.random() ** 2)
        is_direct = rng.random() < DIRECT_EFFECT_SHARE
    if is_direct:
        share = min(1.0, DIRECT_GROUPS * (_end_of_block(joint, first) - first) / (stop - first))

    standardise_effects(joint, term)
    for place in range(first, stop):
        if terms.blocks[place] == place:
            _propose_for_block(joint, term, place, rng.random() / share, rng)
    unstandardise_effects(joint, term)
    fill(space.gains[first:stop], 0.0)
    _add_to_gains(joint, term, -1.0)
    go_to(joint, term, space.proposed)
    _add_to_gains(joint, term, 1.0)

    expected = joint.point.head.log_likelihood  # What the sweep would bring, were the terms exact.
    for place in range(first, stop):
        if terms.blocks[place] == place:
            expected += _decide_on_block(joint, place, is_direct, rng)
    value = go_to(joint, term, space.proposed)
    if keeps_sweep(joint, value - expected, rng):
        joint.point.head.log_likelihood = value
    else:
        go_to(joint, term, space.saved)


@kernel
def _end_of_block(joint: Joint, first: int) -> int:
    blocks = joint.likelihood.effects.terms.blocks
    stop = first + 1
    while stop < len(blocks) and blocks[stop] == first:
        stop += 1
    return stop


@kernel
def _propose_for_block(joint: Joint, term: int, first: int, choice: float, rng: Generator) -> None:
    """By `choice`: a random walk if small, a draw from the parabolas up to 1, and else nothing."""
    space = joint.rows.effects
    stop = _end_of_block(joint, first)
    is_random_walk = choice < EFFECT_WALK_SHARE
    kept = 1.0  # Of the present standard values.
    step = 0.0
    if is_random_walk:  # On any scale up to the prior's, for a skewed posterior.
        prior = prior_band(joint.likelihood.effects.terms, space.matrices[0], term, first, 0)
        reach = 8.0 / (math.sqrt(prior) * space.factor[0, first, 0])
        step = 0.25 * reach ** (choice / EFFECT_WALK_SHARE) / math.sqrt(stop - first)
    elif choice < 1.0:
        kept = 0.0
        step = 1.0
        if stop - first > MOST_WHOLE_BLOCK and rng.random() < 0.5:
            angle = RIGHT_ANGLE * rng.random() ** 2
            kept = math.cos(angle)
            step = math.sin(angle)

    log_ratio = 0.0
    for k in range(len(space.standard)):
        standard = space.standard[k]
        for place in range(first, stop):
            proposed = kept * standard[place] + step * standard_normal(rng)
            log_ratio += _log_proposal_ratio(standard[place], proposed)
            standard[place] = proposed
    space.log_proposal_ratios[first] = 0.0 if is_random_walk else log_ratio


@routine
def _add_to_gains(joint: Joint, term: int, sign: float) -> None:
    """By group: its share of the log prior, and for the term's first grouping its rows' terms."""
    terms = joint.likelihood.effects.terms
    space = joint.rows.effects
    width = joint.likelihood.linear.width
    gains = space.gains
    first, stop = groups_of(terms, term)
    for group in range(first, stop):
        for at in range(group * width, (group + 1) * width):
            gains[group] += 0.5 * sign * space.values[at] * space.pulls[at]
    codes = terms.codes[terms.groupings[term]]
    by_row = joint.rows.outputs
    for i in range(len(codes)):
        gains[codes[i]] += sign * by_row[i]


@kernel
def _decide_on_block(joint: Joint, first: int, is_direct: bool, rng: Generator) -> float:
    """Returns what the whole likelihood is then expected to gain."""
    space = joint.rows.effects
    order = joint.likelihood.effects.terms.order
    width = joint.likelihood.linear.width
    log_proposal_ratio: float = space.log_proposal_ratios[first]
    if is_direct:
        return -log_proposal_ratio
    stop = _end_of_block(joint, first)
    gain = 0.0
    for place in range(first, stop):
        gain += space.gains[order[place]]
    if accepts(gain + log_proposal_ratio, rng):
        return gain
    for place in range(first, stop):
        at = order[place] * width
        copy(space.saved[at:], space.proposed[at:], width)
    return 0.0


@routine
def move_covariance(joint: Joint, term: int, which: int, scale: float, rng: Generator) -> float:
    """One of a term's sds or correlations. Returns the probability of acceptance.

    The effects keep their standard values, so small groups don't hold the parameter back.
    """
    likelihood = joint.likelihood
    head = joint.point.head
    parameters = joint.point.parameters
    log_determinant = standardise_effects(joint, term)
    old = parameters[which]
    log_ratio = -log_parameter_prior(likelihood.further, parameters)
    parameters[which] *= math.exp(scale * bactrian_step(rng))
    log_ratio += log_parameter_prior(likelihood.further, parameters)

    value, log_jacobian = follow_parameters(joint, term, log_determinant)
    normaliser = log_normaliser(likelihood, parameters)
    log_ratio += log_jacobian + (value - head.log_likelihood) + (normaliser - head.log_normaliser)
    probability = acceptance_probability(log_ratio) if log_ratio < math.inf else 0.0
    if rng.random() < probability:
        head.log_likelihood = value
        head.log_normaliser = normaliser
    else:
        parameters[which] = old
        go_to(joint, term, joint.rows.effects.saved)
    return probability


@routine
def trade_effects(joint: Joint, rng: Generator) -> None:
    """Add to one grouping's effects what is taken from another's, which leaves η as it is.

    The priors alone judge that, in each set of groups that rows connect, and it is drawn exactly.
    """
    likelihood = joint.likelihood
    pairs = likelihood.effects.terms.pairs
    space = joint.rows.effects
    for pair in range(len(pairs)):
        fill(space.precisions, 0.0)
        fill(space.shifts, 0.0)
        _add_prior_of_shift(joint, pair, pairs[pair, 0], 1.0)
        _add_prior_of_shift(joint, pair, pairs[pair, 1], -1.0)
        for at in range(len(space.shifts)):
            precision = space.precisions[at]
            if precision > 0.0:
                noise = standard_normal(rng) * math.sqrt(precision)
                space.shifts[at] = (space.shifts[at] + noise) / precision
        _shift_effects(joint, pair, pairs[pair, 0], 1.0)
        _shift_effects(joint, pair, pairs[pair, 1], -1.0)
        joint.point.head.log_likelihood = sum_rows(likelihood, joint.point.parameters, joint.rows)


@routine
def _add_prior_of_shift(joint: Joint, pair: int, term: int, sign: float) -> None:
    """To each component's precision, and to its precision times its mean.

    The shift is of the term's first grouping. Of a walk it changes only the start.
    """
    likelihood = joint.likelihood
    terms = likelihood.effects.terms
    space = joint.rows.effects
    width = likelihood.linear.width
    set_precision(likelihood.further, terms, joint.point.parameters, term, space.matrices)
    grouping = terms.groupings[term]
    for group in range(terms.starts[grouping], terms.starts[grouping + 1]):
        precision = space.matrices[0, 0, 0]
        if terms.is_walk[term]:
            precision *= terms.links[group] * (terms.blocks[group] == group)
        for k in range(width):
            component = terms.components[pair, group] * width + k
            space.precisions[component] += precision
            space.shifts[component] += sign * space.pulls[group * width + k]


@routine
def _shift_effects(joint: Joint, pair: int, term: int, sign: float) -> None:
    terms = joint.likelihood.effects.terms
    space = joint.rows.effects
    width = joint.likelihood.linear.width
    grouping = terms.groupings[term]
    for group in range(terms.starts[grouping], terms.starts[grouping + 1]):
        for k in range(width):
            shift = sign * space.shifts[terms.components[pair, group] * width + k]
            space.values[group * width + k] += shift
            joint.point.effect_noise[group * width + k] += shift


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
def accepts(log_ratio: float, rng: Generator) -> bool:
    """An overflow is refused."""
    return log_uniform(rng) < log_ratio < math.inf


@kernel
def keeps_sweep(joint: Joint, shortfall: float, rng: Generator) -> bool:
    """`shortfall` is what the rows' terms miss of the change in the log likelihood."""
    return joint.likelihood.rows.separable or accepts(shortfall, rng)
