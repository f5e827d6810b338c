"""Turning a family's surrogate into one whose likelihood reads few of very many rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import sparse

from pymc_asi.arrays import Floats, Halt, as_floats
from pymc_asi.engine.collapsed.draws import Draws
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.likelihood.subsample import has_rare_rows
from pymc_asi.engine.correction.sampler import CorrectedSampler
from pymc_asi.engine.correction.surrogate.bounds import Bounds
from pymc_asi.engine.correction.surrogate.expansion import Expansion
from pymc_asi.engine.correction.surrogate.families import LEAST_SPREAD, FamilySurrogate, Shape
from pymc_asi.engine.sampler import Sampler
from pymc_asi.engine.settings import ROUND_LENGTH, Settings

SCOUTED_DRAWS = 128


def subsampled(
    surrogate: FamilySurrogate, scout: Sampler, rng: Generator, halt: Halt
) -> FamilySurrogate:
    """Where it pays, one that reads few rows, and is not revised. `scout` has approached it."""
    if not _may_pay(surrogate):
        return surrogate
    shape = surrogate.shape_at(surrogate.centre, surrogate.parameters)
    surrogate = _bounded(surrogate, shape, scout, halt)
    for _ in range(settings.MOST_PILOTS):
        draws = _draws_if_poor(surrogate, rng, halt)
        if draws is None:
            break
        shape = shape._replace(expansion=_refitted(surrogate, draws))
        surrogate = _bounded(surrogate, shape, scout, halt)
    return surrogate


def _may_pay(surrogate: FamilySurrogate) -> bool:
    matrix = surrogate.predictors.matrix
    return not (
        surrogate.centre.shape[1] < settings.MANY_ROWS
        or not surrogate.likelihood.rows.by_column
        or surrogate.observations.free.any()
        or surrogate.elimination is not None
        or sparse.issparse(matrix)
        or not surrogate.target.design.has_all_rows
        or Bounds.are_hopeless(surrogate.shape.expansion.weights, matrix.shape[1])
    )


def _bounded(
    surrogate: FamilySurrogate, shape: Shape, scout: Sampler, halt: Halt
) -> FamilySurrogate:
    """Of this shape, with bounds for a subsample if they are small enough."""
    n, width = surrogate.predictors.matrix.shape
    exact = surrogate.with_shape(shape, halt)
    if not halt[0]:
        scout.retarget(exact.target)
        draws = scout.draw(SCOUTED_DRAWS, settings.NEWTON_MOVES // settings.NEWTON_DRAWS, halt)
    if halt[0]:
        return surrogate
    n_flat = surrogate.likelihood.n_flat
    slopes = draws.dense_slopes(width)
    mean = slopes.mean(axis=0)
    eta = exact.eta(np.flatnonzero(mean), mean[mean != 0], np.zeros(n_flat))
    points = np.pad(slopes, [(0, 0), (n_flat, 0)])
    bounds = Bounds.around(points, eta, exact.approximation(), settings.SUBSAMPLED_SHARE * n, halt)
    return exact.with_shape(exact.shape._replace(bounds=bounds))


def _draws_if_poor(surrogate: FamilySurrogate, rng: Generator, halt: Halt) -> Draws | None:
    """Of a pilot run. Under a rare column, η can go far from where Newton's method ended."""
    if not has_rare_rows(surrogate.likelihood.subsample):
        return None
    pilot = CorrectedSampler(surrogate.target, surrogate.likelihood, Settings(restarts=False), rng)
    pilot.run(settings.NEWTON_MOVES, halt)
    pilot.stop_tuning()
    draws = pilot.draw(settings.PILOT_DRAWS, ROUND_LENGTH, halt)
    proposed, accepted, _ = pilot.subchain_counts()
    return None if halt[0] or accepted >= settings.PILOT_ACCEPT * proposed else draws


def _refitted(surrogate: FamilySurrogate, draws: Draws) -> Expansion:
    """With the parabolas of the rows that are always read fitted to these draws."""
    rows = surrogate.likelihood.subsample.always
    observations = surrogate.observations
    few = replace(observations, data=as_floats(observations.data[:, rows]))
    by_row = partial(few.by_row, parameters=surrogate.parameters)
    fitted = Expansion.through(by_row, _eta_where_always_read(surrogate, draws), LEAST_SPREAD)
    expansion = Expansion._make(each.copy() for each in surrogate.shape.expansion)
    for whole, part in zip(expansion, fitted, strict=True):
        whole[..., rows] = part
    return expansion


def _eta_where_always_read(surrogate: FamilySurrogate, draws: Draws) -> Floats:
    """By draw and row."""
    predictors = surrogate.predictors
    linear = surrogate.likelihood.linear
    subsample = surrogate.likelihood.subsample
    rows = subsample.always
    slopes = draws.dense_slopes(len(predictors.scales))
    columns = (predictors.matrix[rows] - predictors.centres) * predictors.scales
    shifts = draws.flat - np.einsum("dj,qj->dq", slopes, subsample.loadings)
    eta: Floats = linear.base[rows] + np.einsum("dj,ij->di", slopes, columns)
    eta += np.einsum("dq,qi->di", shifts, linear.directions[:, rows])
    return eta
