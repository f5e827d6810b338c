"""Gibbs steps for the predictors' own model, which the response doesn't enter (Hoff, 2007).

The latent variables and a constant 1 are taken to be jointly normal with mean 0, which gives each
a mean of its own. Their precision has a Wishart prior, about independence.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.correction.likelihood.parts import Copula
from pymc_asi.engine.correction.likelihood.space import HoleSpace
from pymc_asi.engine.correction.points import Point
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.variates import chi_square, log_uniform, standard_normal
from pymc_asi.engine.linalg.triangular import row_start, solve_lower, solve_transposed
from pymc_asi.engine.linalg.vectors import add_multiple, dot, fill, first_above

PRIOR_ROWS = 3.0  # What the prior is worth.


@routine
def move_copula(copula: Copula, point: Point, space: HoleSpace, rng: Generator) -> None:
    _draw_precision(point, space, rng)
    for latent in range(len(copula.owners)):
        _move_observed(copula, point, latent, space.means, rng)


@kernel
def level_of(copula: Copula, latents: Floats, variable: int, row: int) -> int:
    first = copula.starts[variable]
    stop = copula.starts[variable + 1]
    if stop - first == 1:  # The last cut is infinite.
        cuts = copula.cuts[copula.cut_starts[variable] : copula.cut_starts[variable + 1]]
        return first_above(cuts, latents[first, row])
    level = 0
    largest = 0.0
    for latent in range(first, stop):
        if latents[latent, row] > largest:
            level = 1 + latent - first
            largest = latents[latent, row]
    return level


@kernel
def _draw_precision(point: Point, space: HoleSpace, rng: Generator) -> None:
    """By Bartlett's decomposition."""
    latents = point.latents
    size, n = latents.shape
    factor = space.factor
    for a in range(size):
        row = factor[row_start(a) :]
        for b in range(a + 1):
            row[b] = dot(latents[a], latents[b])
        solve_lower(factor, row[:a])
        row[a] = 1.0 / math.sqrt(PRIOR_ROWS + row[a] - dot(row[:a], row))
        fill(point.precision[a], 0.0)

    column = space.column
    for a in range(size):
        fill(column[:a], 0.0)
        column[a] = math.sqrt(chi_square(_degrees_of_freedom(n, size) - a, rng))
        for b in range(a + 1, size):
            column[b] = standard_normal(rng)
        solve_transposed(factor, column)
        for b in range(size):
            add_multiple(point.precision[b], column[b], column)


@kernel
def _degrees_of_freedom(n: int, size: int) -> float:
    """With these, the prior mean of the latent variables' covariance is the identity."""
    return n + size + PRIOR_ROWS


@kernel
def _move_observed(
    copula: Copula, point: Point, latent: int, pulls: Floats, rng: Generator
) -> None:
    """Within the bounds that each observed value sets, by a slice sampler."""
    variable = copula.owners[latent]
    observed = copula.observed[variable]
    lower = copula.lower[latent]
    upper = copula.upper[latent]
    values = point.latents[latent]
    precisions = point.precision[latent]
    is_factor = copula.starts[variable + 1] - copula.starts[variable] > 1
    fill(pulls, 0.0)
    for other in range(len(precisions)):
        add_multiple(pulls, precisions[other], point.latents[other])

    variance = 1.0 / precisions[latent]
    for row in range(len(values)):
        low = lower[row]
        high = upper[row]
        if observed[row] < 0 or low == high:
            continue
        if is_factor:
            low, high = _bounds_in_factor(copula, point.latents, latent, row)
        distance = variance * pulls[row]
        mean = values[row] - distance
        reach = math.sqrt(distance * distance - 2.0 * variance * log_uniform(rng))
        low = max(low, mean - reach)
        values[row] = low + (min(high, mean + reach) - low) * rng.random()


@kernel
def _bounds_in_factor(
    copula: Copula, latents: Floats, latent: int, row: int
) -> tuple[float, float]:
    variable = copula.owners[latent]
    first = copula.starts[variable]
    winner = first + copula.observed[variable, row] - 1
    if latent != winner:
        return -math.inf, latents[winner, row] if winner >= first else 0.0
    low = 0.0
    for other in range(first, copula.starts[variable + 1]):
        if other != latent:
            low = max(low, latents[other, row])
    return low, math.inf
