"""One term's random effects, given all else, as the parabolas have them.

That is a normal distribution with a band matrix LL' as its precision, and a mean of L⁻ᵀc. An effect
u has the standard value L'u - c. Each block of the term is independent of the others.
"""

import math

from pymc_asi.arrays import Floats
from pymc_asi.engine.correction.joint import Joint, log_unit_of_g
from pymc_asi.engine.correction.likelihood.effects import (
    add_to_rows,
    groups_of,
    prior_band,
    set_precision,
)
from pymc_asi.engine.correction.likelihood.rows import sum_rows
from pymc_asi.engine.jit import kernel, routine


@routine
def standardise_effects(joint: Joint, term: int) -> float:
    """It needs the rows at the point, and saves the effects. Returns the log of |L|."""
    _find_linear_terms(joint, term)
    log_determinant = factorise(joint, term)
    terms = joint.likelihood.effects.terms
    space = joint.rows.effects
    width = joint.likelihood.linear.width
    order = terms.order
    first, stop = groups_of(terms, term)
    for k in range(width):
        factor = space.factor[k]
        standard = space.standard[k]
        for place in range(first, stop):
            value = space.saved[order[place] * width + k]
            standard[place] = value / factor[place, 0] - space.centres[k, place]
            for below in range(1, _reach(joint, term, place) + 1):
                standard[place - below] += factor[place, below] * value
    return log_determinant


@routine
def unstandardise_effects(joint: Joint, term: int) -> None:
    """Into `proposed`. This uses up the standard values."""
    terms = joint.likelihood.effects.terms
    space = joint.rows.effects
    width = joint.likelihood.linear.width
    order = terms.order
    first, stop = groups_of(terms, term)
    for k in range(width):
        factor = space.factor[k]
        standard = space.standard[k]
        for place in range(stop - 1, first - 1, -1):
            value = (standard[place] + space.centres[k, place]) * factor[place, 0]
            space.proposed[order[place] * width + k] = value
            for below in range(1, _reach(joint, term, place) + 1):
                standard[place - below] -= factor[place, below] * value


@routine
def factorise(joint: Joint, term: int) -> float:
    """L, with reciprocals on its diagonal, and c, at the point's parameters. Returns log |L|."""
    likelihood = joint.likelihood
    terms = likelihood.effects.terms
    space = joint.rows.effects
    width = likelihood.linear.width
    set_precision(likelihood.further, terms, joint.point.parameters, term, space.matrices)
    precision = space.matrices[0]
    scale = math.exp(-log_unit_of_g(joint))  # The parabolas are for the surrogate's σ.
    first, stop = groups_of(terms, term)
    log_determinant = 0.0
    for k in range(width):
        bands = likelihood.effects.bands[k]
        factor = space.factor[k]
        centres = space.centres[k]
        for place in range(first, stop):
            reach = _reach(joint, term, place)
            left = scale * space.linear_terms[terms.order[place] * width + k]
            for below in range(reach, -1, -1):
                entry = scale * bands[place, below]
                entry += prior_band(terms, precision, term, place, below)
                for further in range(below + 1, reach + 1):
                    entry -= factor[place, further] * factor[place - below, further - below]
                if below:
                    factor[place, below] = entry * factor[place - below, 0]
                    left -= factor[place, below] * centres[place - below]
                else:
                    factor[place, 0] = 1.0 / math.sqrt(entry)
            centres[place] = left * factor[place, 0]
            log_determinant -= math.log(factor[place, 0])
    return log_determinant


@kernel
def _reach(joint: Joint, term: int, place: int) -> int:
    """The number of earlier places that the precision ties this one to."""
    terms = joint.likelihood.effects.terms
    earlier = place - terms.blocks[place]
    return min(earlier, 1) if terms.is_walk[term] else earlier  # type: ignore[no-any-return]


@kernel
def _find_linear_terms(joint: Joint, term: int) -> None:
    """The slope of the parabolas in each effect, were all of the term's effects 0."""
    effects = joint.likelihood.effects
    terms = effects.terms
    space = joint.rows.effects
    n = joint.likelihood.rows.n
    width = joint.likelihood.linear.width
    linear = space.linear_terms
    values = space.values
    first, stop = groups_of(terms, term)
    for k in range(width):
        for place in range(first, stop):
            own = terms.order[place] * width + k
            space.saved[own] = values[own]
            linear[own] = effects.bands[k, place, 0] * values[own]
            for below in range(1, _reach(joint, term, place) + 1):
                other = terms.order[place - below] * width + k
                linear[own] += effects.bands[k, place, below] * values[other]
                linear[other] += effects.bands[k, place, below] * values[own]

        working = effects.working[k]
        weights = effects.weights[k]
        eta = joint.rows.eta[k * n :]
        for grouping in range(terms.groupings[term], terms.groupings[term + 1]):
            codes = terms.codes[grouping]
            multipliers = terms.multipliers[grouping]
            for i in range(n):
                linear[codes[i] * width + k] += multipliers[i] * (working[i] - weights[i] * eta[i])


@routine
def go_to(joint: Joint, term: int, wanted: Floats) -> float:
    """Give one term these effects. Returns the log likelihood, with their log prior."""
    likelihood = joint.likelihood
    terms = likelihood.effects.terms
    width = likelihood.linear.width
    values = joint.rows.effects.values
    shifts = joint.rows.effects.shifts
    noise = joint.point.effect_noise
    first, stop = groups_of(terms, term)
    for at in range(first * width, stop * width):
        shifts[at] = wanted[at] - values[at]
        noise[at] += shifts[at]
        values[at] = wanted[at]
    for grouping in range(terms.groupings[term], terms.groupings[term + 1]):
        add_to_rows(terms, grouping, shifts, joint.rows.eta)
    return sum_rows(likelihood, joint.point.parameters, joint.rows)


@routine
def follow_parameters(joint: Joint, term: int, old_log_determinant: float) -> tuple[float, float]:
    """After `standardise_effects` and a change of the parameters, keep the standard values.

    Returns the new log likelihood, and the log of the Jacobian.
    """
    log_determinant = factorise(joint, term)
    if not math.isfinite(log_determinant):
        return -math.inf, 0.0
    unstandardise_effects(joint, term)
    value = go_to(joint, term, joint.rows.effects.proposed)
    return value, _log_jacobian(old_log_determinant, log_determinant)


@kernel
def _log_jacobian(old_log_determinant: float, log_determinant: float) -> float:
    return old_log_determinant - log_determinant
