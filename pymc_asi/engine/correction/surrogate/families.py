"""A family's surrogate: its parabolas, the likelihood that corrects them, and their revision."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from pymc_asi.arrays import NEVER, Floats, Halt, Ints, as_floats
from pymc_asi.engine import settings
from pymc_asi.engine.adaptation.costs import design_cost
from pymc_asi.engine.collapsed.draws import Draws
from pymc_asi.engine.collapsed.posterior.regression import Regression
from pymc_asi.engine.collapsed.posterior.target import Prior
from pymc_asi.engine.correction.likelihood.parts import Likelihood, make_form
from pymc_asi.engine.correction.surrogate.base import Surrogate
from pymc_asi.engine.correction.surrogate.bounds import Bounds
from pymc_asi.engine.correction.surrogate.expansion import ByRow, Expansion
from pymc_asi.engine.correction.surrogate.observations import Observations, padded
from pymc_asi.engine.correction.surrogate.whitening import Whitened, readable
from pymc_asi.engine.linalg.predictors import Predictors
from pymc_asi.engine.sampler import Sampler

LEAST_SPREAD = 1e-3  # Of η, in its unit. Differences over less would be rounding error.
LONGEST_STEP = 8.0  # Of an η that has no unit.
CACHED_ENTRIES = 2**17
SCOUTED_DRAWS = 128


class Shape(NamedTuple):
    """All that tells one of a problem's surrogates from another."""

    expansion: Expansion
    parameters: Floats  # The further ones, at which the parabolas are.
    axes: Floats  # See `Likelihood`.
    data: Floats | None = None  # Of observations that are refitted.
    bounds: Bounds | None = None  # For a subsample.


class FamilySurrogate(Surrogate):
    def __init__(
        self,
        predictors: Predictors,
        observations: Observations,
        prior: Prior,
        shape: Shape | None = None,
        earlier: "FamilySurrogate | None" = None,
        halt: Halt = NEVER,
    ) -> None:
        """It shares the cross products of an `earlier` one that has the same weights."""
        self.predictors, self.observations, self.prior = predictors, observations, prior
        self.shape = shape or self._shape_at(observations.start, observations.parameters)
        expansion, self.parameters, _, data, bounds = self.shape
        self.observations = observations if data is None else replace(observations, data=data)
        self.centre, self.unit = expansion.centre, observations.unit(self.parameters)
        self.longest_step = np.inf if observations.scaled else LONGEST_STEP
        copying = bounds is None  # A subsample reads X where it lies.
        shared = earlier.readable if earlier and copying else None
        self.readable: tuple[Any, Floats] = shared or readable(predictors, copying)
        given = predictors, expansion, observations.offset
        if observations.groupings is None:
            same = earlier and np.array_equal(earlier.shape.expansion.weights, expansion.weights)
            whitened = Whitened.plain(
                *given, earlier.regression if earlier and same else None, halt
            )
        else:
            sds = self.unit * self.parameters[observations.n_own :]
            whitened = Whitened.grouped(*given, observations.groupings, sds, halt)
        self.regression: Regression = whitened.regression
        self.response, self.elimination = whitened.response, whitened.elimination
        scaled = replace(prior, slab=prior.slab.times(self.unit**2))
        self.target = self.regression.target(self.response, scaled, noise_variance=1.0)
        self.target.parameters.scaled = observations.scaled
        self.likelihood = self._likelihood(whitened)
        if bounds is not None:
            subsample = bounds.subsample(*self._parts(), self.target.response_products)
            self.likelihood = self.likelihood._replace(subsample=subsample)

    def _likelihood(self, whitened: Whitened) -> Likelihood:
        observations, (width, n), flat = self.observations, self.centre.shape, whitened.flat_mean
        groupings, separable = observations.groupings, observations.refit is None
        form = make_form(
            **dict(zip(("address", "normaliser"), observations.addresses(), strict=True)),
            n_flat=len(flat),
            n_rows=n,
            n_linear=width,
            n_own=observations.n_own,
            n_kept=0 if groupings is None else groupings.kept * width,
            scaled=observations.scaled,
            separable=separable,
            by_column=separable and width == 1 and self.predictors.intercept,
        )
        base = np.einsum("q,qki->ki", flat, whitened.directions)
        tables = [np.zeros((2, 0)) if each is None else each for each in observations.tables]
        return Likelihood(
            form,
            observations.data,
            observations.distinct,
            source=self.readable[0],
            columns=self.readable[1],
            base=as_floats(base + observations.offset).ravel(),
            flat_mean=flat,
            directions=as_floats(whitened.directions.reshape(len(flat), -1)),
            loadings=as_floats(whitened.loadings.reshape(len(flat), -1)),
            centre=as_floats(self.centre).ravel(),
            parameters=padded(self.parameters, len(whitened.effects.base)),
            tables=as_floats(np.hstack([np.zeros((2, 0)), *tables])),
            table_starts=np.cumsum([0, *(each.shape[1] for each in tables)], dtype=np.int64),
            axes=as_floats(self.shape.axes),
            pulls=observations.pulls(self.centre, self.parameters, self.shape.axes),
            effects=whitened.effects,
        )

    def with_shape(self, shape: Shape, halt: Halt = NEVER) -> Self:
        """Itself, if it has that shape."""
        pairs = zip((*shape[0], shape[1]), (*self.shape[0], self.shape[1]), strict=True)
        alike = (shape.bounds is None) == (self.shape.bounds is None)
        if alike and all(np.array_equal(*pair) for pair in pairs):
            return self
        return type(self)(self.predictors, self.observations, self.prior, shape, self, halt)

    def by_row(self, eta: Floats) -> Floats:
        return self.observations.by_row(eta, self.parameters)

    def completed(self, draws: Draws) -> Draws:
        """With values in place of noise, which means nothing to the next surrogate."""
        columns, slopes, kept = draws.columns, draws.slopes, draws.effects.shape[1]
        flat = self.regression.flat_part(self.response, columns, slopes, draws.flat)
        if not self.prior.slab.has_random_g:  # Else its rounding would pass for a drift.
            draws.records["g"] = self.prior.slab.g
        elif self.observations.scaled:
            draws.records["g"] /= draws.parameters[:, 0] ** 2
        if self.elimination is not None:
            for block in np.unique(draws.records["block"]):
                own, which = (
                    draws.records["block"] == block,
                    slice(block * kept, (block + 1) * kept),
                )
                means = self.elimination.means(columns[own], slopes[own], flat[own], which)
                draws.effects[own, : means.shape[1]] += means
        return draws._replace(flat=flat)

    def noise_from(self, old: Self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        """That which keeps the flat coefficients and the effects of a point of `old`."""
        likelihood, (before, effects) = (
            self.likelihood,
            np.split(noise, [self.likelihood.form.n_flat]),
        )
        eta = old._without_effects(columns, slopes, before).ravel()
        after = np.einsum("qi,i->q", likelihood.loadings, eta - likelihood.base)
        effects = effects + old._mean_effects(columns, slopes, before)
        return np.concatenate([after, effects - self._mean_effects(columns, slopes, after)])

    def eta(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        eta, groupings = self._without_effects(columns, slopes, noise), self.observations.groupings
        if groupings is not None:
            eta += groupings.by_row(self._mean_effects(columns, slopes, noise))
        return eta

    def _mean_effects(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        if self.elimination is None:
            return np.zeros(0)
        flat = self.regression.flat_part(self.response, columns[None], slopes[None], noise[None])
        return self.elimination.means(columns[None], slopes[None], flat, slice(None))[0]  # type: ignore[no-any-return]

    def _without_effects(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        likelihood, width = self.likelihood, len(self.centre)
        copied, which = self.readable[1], columns[::width] // width
        total, step = np.zeros(self.centre.shape), 1 + CACHED_ENTRIES // self.centre.shape[1]
        for some in (slice(first, first + step) for first in range(0, len(which), step)):
            own = copied[which[some]] if len(copied) else self.predictors.columns(which[some])
            total += np.einsum("jk,ji->ki", slopes.reshape(-1, width)[some], own)
        eta = total.ravel()
        flat = noise - np.einsum("qi,i->q", likelihood.loadings, eta)
        eta += likelihood.base + np.einsum("q,qi->i", flat, likelihood.directions)
        return eta.reshape(self.centre.shape)

    def moved_to(self, centre: Floats, columns: Ints, slopes: Floats, halt: Halt) -> Self:
        shape, observations = self._shape_at(centre, self.parameters), self.observations
        if observations.groupings is not None:
            effects = self._mean_effects(columns, slopes, np.zeros(self.likelihood.form.n_flat))
            own, unit = observations.n_own, observations.unit(shape.parameters)
            tables, sds = observations.tables[own:], shape.parameters[own:]
            best = observations.groupings.best_sds(shape.expansion, effects, unit, tables)
            sds[:] = np.where(observations.free[own:], best, sds)
        cheap = self._with_cheap_weights(shape.expansion, settings.NEWTON_WORK)
        return self.with_shape(shape._replace(expansion=cheap), halt)

    def subsampled(self, scout: Sampler, halt: Halt = NEVER) -> Self:
        """Where it pays, one that reads few rows, and is not revised. `scout` has approached it."""
        n, matrix = self.centre.shape[1], self.predictors.matrix
        if (
            n < settings.MANY_ROWS
            or not self.likelihood.form.by_column
            or self.observations.free.any()
            or self.elimination is not None
            or sparse.issparse(matrix)
            or self.target.design.slot_of.min() < 0
            or Bounds.are_hopeless(self.shape.expansion.weights, matrix.shape[1])
        ):
            return self
        exact = self.with_shape(self._shape_at(self.centre, self.parameters), halt)
        if not halt[0]:
            scout.retarget(exact.target)
            draws = scout.draw(SCOUTED_DRAWS, settings.NEWTON_MOVES // settings.NEWTON_DRAWS, halt)
        if halt[0]:
            return self
        slopes, flat = (
            np.zeros((SCOUTED_DRAWS, matrix.shape[1] + 1)),
            len(self.likelihood.directions),
        )
        np.put_along_axis(slopes, draws.columns, draws.slopes, axis=1)
        mean, points = slopes[:, :-1].mean(axis=0), np.pad(slopes[:, :-1], [(0, 0), (flat, 0)])
        eta = exact.eta(np.flatnonzero(mean), mean[mean != 0], np.zeros(flat))
        bounds = Bounds.around(points, eta, *exact._parts(), settings.SUBSAMPLED_SHARE * n, halt)
        return exact.with_shape(exact.shape._replace(bounds=bounds))

    def _parts(self) -> tuple[ByRow, Expansion, Regression, Likelihood]:
        return self.by_row, self.shape.expansion, self.regression, self.likelihood

    def revised(self, samplers: Sequence[Sampler], iterations: int, halt: Halt) -> Self:
        """For a window of this length, from where the samplers have been since the last one."""
        totals, moments = (
            np.sum(each, axis=0) for each in zip(*(s.row_sums() for s in samplers), strict=True)
        )
        if (count := totals[0, 0]) < settings.ROW_SAMPLES[0]:
            return self
        observations, means = self.observations, moments / count
        parameters = np.where(observations.free, np.exp(totals[1:, 0] / count), self.parameters)
        by_row = partial(observations.by_row, parameters=parameters)
        expansion = Expansion.fitted(by_row, self.centre, means, LEAST_SPREAD * self.unit)
        work, data = sum(sampler.work(iterations) for sampler in samplers), None
        if observations.refit is not None:  # About the log of the mean of exp η, near enough.
            lift = 0.5 * (means[1] - means[0] ** 2).clip(0.0, 2.0)
            data = observations.refitted(expansion.centre + lift).data
        axes = _axes(
            totals / count, observations.free[: observations.n_own] & (not observations.scaled)
        )
        cheap = self._with_cheap_weights(expansion, work / 4)
        return self.with_shape(Shape(cheap, parameters, axes, data), halt)

    def _shape_at(self, centre: Floats, parameters: Floats) -> Shape:
        observations = self.observations.refitted(centre)
        best = observations.best_parameters(centre, parameters)
        by_row, spread = partial(observations.by_row, parameters=best), observations.unit(best)
        expansion = Expansion.about(by_row, centre, LEAST_SPREAD * spread)
        data = None if observations.refit is None else observations.data
        return Shape(expansion, best, np.eye(observations.n_own), data)

    def _with_cheap_weights(self, expansion: Expansion, work: float) -> Expansion:
        """With the old weights, or equal ones, if new cross products aren't worth their cost."""
        design, wanted = self.target.design, expansion.weights
        packed, shape = len(design.packed.sums) > 0, self.regression.predictors.matrix.shape
        cost = design_cost(shape[0], shape[1], bool(design.slot_of.min() >= 0))
        if self.elimination is not None or (not packed and cost < work):
            return expansion
        choices = [self.shape[0].weights] + [np.full(wanted.shape, wanted.mean())] * packed
        for weights in choices:
            gaps = np.square(weights - wanted).sum(axis=(0, 1)) / np.trace(weights + wanted)
            if 2.0 * gaps.sum() < settings.WEIGHT_MISFIT**2 * np.trace(wanted).sum():
                return expansion._replace(weights=weights)
        return expansion


def _axes(products: Floats, free: np.ndarray) -> Floats:
    """From the mean cross products of 1 and the logs. Each has a 1 in its own place."""
    own = slice(1, 1 + len(free))
    lower = np.tril(products[own, own] - np.outer(products[own, 0], products[own, 0]))
    covariance = (lower + np.tril(lower, -1).T) * np.outer(free, free)
    covariance += np.diag(0.01 * np.abs(covariance.diagonal()) + 1e-9)
    root = np.linalg.cholesky(covariance)
    return np.round(root / root.diagonal(), 6).T  # LAPACK's rounding is not the same everywhere.
