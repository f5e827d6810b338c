"""The random effects' prior, and their way into the rows. `RandomTerms` explains the layout."""

import math

from pymc_asi.arrays import Floats
from pymc_asi.engine.correction.likelihood.parts import (
    FurtherParameters,
    Likelihood,
    RandomTerms,
    n_terms,
)
from pymc_asi.engine.correction.likelihood.space import EffectSpace
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.vectors import add_multiple, dot, fill


@kernel
def groups_of(terms: RandomTerms, term: int) -> tuple[int, int]:
    """Their range, which is also that of their places."""
    return terms.starts[terms.groupings[term]], terms.starts[terms.groupings[term + 1]]


@kernel
def effect_sd(further: FurtherParameters, parameters: Floats, grouping: int) -> float:
    unit = parameters[0] if further.scaled else 1.0
    return unit * parameters[further.n_own + grouping]  # type: ignore[no-any-return]


@kernel
def first_correlation(further: FurtherParameters, terms: RandomTerms, term: int) -> int:
    """Its place among the parameters."""
    return further.n_own + len(terms.codes) + terms.correlations[term]  # type: ignore[no-any-return]


@routine
def set_precision(
    further: FurtherParameters, terms: RandomTerms, parameters: Floats, term: int, matrices: Floats
) -> None:
    """Of a block of slopes, or of a walk's step in unit time. It is the first of the `matrices`.

    The partial correlations give the factor of the covariance (Lewandowski et al., 2009).
    """
    first = terms.groupings[term]
    size = terms.groupings[term + 1] - first
    precision = matrices[0]
    factor = matrices[1]
    inverse = matrices[2]
    at = first_correlation(further, terms, term)
    for a in range(size):
        left = effect_sd(further, parameters, first + a)
        for b in range(a):
            correlation = (parameters[at] - 1.0) / (parameters[at] + 1.0)
            factor[a, b] = correlation * left
            left *= math.sqrt(1.0 - correlation * correlation)
            at += 1
        inverse[a, a] = 1.0 / left
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total += factor[a, c] * inverse[c, b]
            inverse[a, b] = -total / left
    for a in range(size):
        for b in range(size):
            total = 0.0
            for c in range(max(a, b), size):
                total += inverse[c, a] * inverse[c, b]
            precision[a, b] = total


@kernel
def prior_band(terms: RandomTerms, precision: Floats, term: int, place: int, below: int) -> float:
    """An entry of the term's prior precision, so far `below` the diagonal, and within its block."""
    if not terms.is_walk[term]:
        a = place - terms.blocks[place]
        return precision[a, a - below]  # type: ignore[no-any-return]
    link = terms.links[place]
    if below:
        return -precision[0, 0] * link  # type: ignore[no-any-return]
    if place + 1 < len(terms.blocks) and terms.blocks[place + 1] == terms.blocks[place]:
        link += terms.links[place + 1]
    return precision[0, 0] * link  # type: ignore[no-any-return]


@routine
def log_effect_prior(likelihood: Likelihood, parameters: Floats, space: EffectSpace) -> float:
    """Of `space.values`, without its normaliser. It sets their `pulls`."""
    terms = likelihood.effects.terms
    width = likelihood.linear.width
    fill(space.pulls, 0.0)
    for term in range(n_terms(likelihood)):
        set_precision(likelihood.further, terms, parameters, term, space.matrices)
        if terms.is_walk[term]:
            _pull_walks(terms, term, width, space)
            continue
        first = terms.groupings[term]
        for a in range(first, terms.groupings[term + 1]):
            pulls = space.pulls[terms.starts[a] * width : terms.starts[a + 1] * width]
            for b in range(first, terms.groupings[term + 1]):
                precision = space.matrices[0, a - first, b - first]
                add_multiple(pulls, -precision, space.values[terms.starts[b] * width :])
    return 0.5 * dot(space.values, space.pulls)


@kernel
def _pull_walks(terms: RandomTerms, term: int, width: int, space: EffectSpace) -> None:
    values = space.values
    pulls = space.pulls
    first, stop = groups_of(terms, term)
    for group in range(first, stop):
        precision = space.matrices[0, 0, 0] * terms.links[group]
        for at in range(group * width, (group + 1) * width):
            if terms.blocks[group] == group:
                pulls[at] -= precision * values[at]
            else:
                tension = precision * (values[at] - values[at - width])
                pulls[at] -= tension
                pulls[at - width] += tension


@kernel
def log_effect_normaliser(likelihood: Likelihood, parameters: Floats) -> float:
    terms = likelihood.effects.terms
    further = likelihood.further
    total = 0.0
    for term in range(n_terms(likelihood)):
        log_volume = 0.0
        for grouping in range(terms.groupings[term], terms.groupings[term + 1]):
            log_volume += math.log(effect_sd(further, parameters, grouping))
        first = first_correlation(further, terms, term)
        for at in range(first, first_correlation(further, terms, term + 1)):
            log_volume += math.log(2.0 * math.sqrt(parameters[at]) / (1.0 + parameters[at]))
        grouping = terms.groupings[term]
        total -= (terms.starts[grouping + 1] - terms.starts[grouping]) * log_volume
    return likelihood.linear.width * total


@routine
def add_to_rows(terms: RandomTerms, grouping: int, by_effect: Floats, eta: Floats) -> None:
    codes = terms.codes[grouping]
    multipliers = terms.multipliers[grouping]
    width = len(eta) // len(codes)
    for k in range(width):
        own = eta[k * len(codes) :]
        for i in range(len(codes)):
            own[i] += multipliers[i] * by_effect[codes[i] * width + k]


@routine
def add_to_groups(terms: RandomTerms, grouping: int, by_row: Floats, sums: Floats) -> None:
    """The transpose of `add_to_rows`."""
    codes = terms.codes[grouping]
    multipliers = terms.multipliers[grouping]
    width = len(by_row) // len(codes)
    for k in range(width):
        own = by_row[k * len(codes) :]
        for i in range(len(codes)):
            sums[codes[i] * width + k] += multipliers[i] * own[i]
