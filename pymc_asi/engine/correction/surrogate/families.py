"""A family's surrogate: its parabolas, the likelihood that corrects them, and their revision."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints, as_floats
from pymc_asi.engine.collapsed.draws import Draws
from pymc_asi.engine.collapsed.posterior.regression import Regression
from pymc_asi.engine.collapsed.posterior.target import Prior
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.likelihood.parts import (
    OF_ROWS,
    OF_SUBSAMPLE,
    FurtherParameters,
    Holes,
    Likelihood,
    LinearPredictors,
    RowTerms,
)
from pymc_asi.engine.correction.sampler import CorrectedSampler
from pymc_asi.engine.correction.surrogate.base import Aim, Surrogate
from pymc_asi.engine.correction.surrogate.bounds import Approximation, Bounds
from pymc_asi.engine.correction.surrogate.expansion import ByRow, Expansion
from pymc_asi.engine.correction.surrogate.observations import Observations, padded
from pymc_asi.engine.correction.surrogate.whitening import Readable, Whitened, readable
from pymc_asi.engine.linalg.design import is_packed
from pymc_asi.engine.linalg.predictors import Predictors

LEAST_SPREAD = 1e-3  # Of η, in its unit. Differences over less would be rounding error.
LONGEST_STEP = 8.0  # Of an η that has no unit.
CACHED_ENTRIES = 2**17


class Shape(NamedTuple):
    """All that tells one of a problem's surrogates from another."""

    expansion: Expansion
    parameters: Floats  # The further ones, at which the parabolas are.
    axes: Floats  # As in `FurtherParameters`.
    data: Floats | None = None  # Of observations that are refitted.
    bounds: Bounds | None = None  # For a subsample.
    imputed: Floats | float = 0.0  # What missing predictors add to η, as a rule.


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
        self.predictors = predictors
        self.observations = observations
        self.prior = prior
        self.shape = shape or self.shape_at(observations.start, observations.parameters)
        if self.shape.data is not None:
            self.observations = replace(observations, data=self.shape.data)
        self.parameters = self.shape.parameters
        self.centre = self.shape.expansion.centre
        self.unit = observations.unit(self.parameters)
        self.longest_step = np.inf if observations.scaled else LONGEST_STEP

        bounds = self.shape.bounds
        if earlier is not None and bounds is None:
            self.readable: Readable = earlier.readable
        else:  # A subsample reads X where it lies.
            self.readable = readable(predictors, copying=bounds is None)
        whitened = self._whitened(earlier, halt)
        self.regression: Regression = whitened.regression
        self.response = whitened.response
        self.elimination = whitened.elimination

        scaled = replace(prior, slab=prior.slab.times(self.unit**2))
        self.target = self.regression.target(self.response, scaled, noise_variance=1.0)
        self.target.parameters.scaled = observations.scaled
        self.likelihood = self._likelihood(whitened)
        if bounds is not None:
            subsample = bounds.subsample(self.approximation(), self.target.response_products)
            self.likelihood = self.likelihood._replace(kind=OF_SUBSAMPLE, subsample=subsample)

    def _whitened(self, earlier: "FamilySurrogate | None", halt: Halt) -> Whitened:
        observations = self.observations
        expansion = self.shape.expansion
        offset = observations.offset + self.shape.imputed
        if (groupings := observations.groupings) is not None:
            own = self.parameters[observations.n_own :]
            root = groupings.prior_root(own, self.unit, len(self.centre))
            return Whitened.grouped(self.predictors, expansion, offset, groupings, root, halt)
        regression = None
        if earlier and np.array_equal(earlier.shape.expansion.weights, expansion.weights):
            regression = earlier.regression
        return Whitened.plain(self.predictors, expansion, offset, regression, halt)

    def _likelihood(self, whitened: Whitened) -> Likelihood:
        observations = self.observations
        width, n = self.centre.shape
        n_flat = len(whitened.flat_mean)
        address, normaliser = observations.addresses()
        separable = observations.refit is None
        by_column = separable and width == 1 and bool(self.predictors.intercept)
        by_column &= observations.holes is None
        base = np.einsum("q,qki->ki", whitened.flat_mean, whitened.directions) + observations.offset
        linear = LinearPredictors(
            width=width,
            source=self.readable.source,
            columns=self.readable.columns,
            base=as_floats(base).ravel(),
            flat_mean=whitened.flat_mean,
            directions=as_floats(whitened.directions.reshape(n_flat, -1)),
            loadings=as_floats(whitened.loadings.reshape(n_flat, -1)),
            centre=as_floats(self.centre).ravel(),
        )
        tables = [np.zeros((2, 0)) if each is None else each for each in observations.tables]
        further = FurtherParameters(
            n_own=observations.n_own,
            scaled=observations.scaled,
            usual=padded(self.parameters),
            tables=as_floats(np.hstack([np.zeros((2, 0)), *tables])),
            table_starts=np.cumsum([0, *(each.shape[1] for each in tables)], dtype=np.int64),
            normaliser=normaliser,
            normaliser_data=observations.distinct,
            axes=as_floats(self.shape.axes),
            pulls=observations.pulls(self.centre, self.parameters, self.shape.axes),
            pivot=self._pivot(linear),
        )
        rows = RowTerms(n, observations.data, separable, by_column)
        holes = self._holes(whitened.directions)
        return Likelihood(
            OF_ROWS, address, n_flat, rows, linear, further, whitened.effects, holes=holes
        )

    def _pivot(self, linear: LinearPredictors) -> Floats:
        """The observations' own, as nearly as the flat columns can follow it."""
        if self.observations.pivot is None:
            return np.zeros(0)
        noise = np.einsum("qi,i->q", linear.loadings, self.observations.pivot - linear.base)
        return linear.base + np.einsum("q,qi->i", noise, linear.directions)  # type: ignore[no-any-return]

    def _holes(self, directions: Floats) -> Holes:
        """With each forced column's coefficient in these flat directions."""
        holes = self.observations.holes
        if holes is None:
            return Holes()
        always = self.predictors.always
        flat = np.vstack([np.ones(directions.shape[2]), always])
        sizes = np.abs(flat).max(axis=1, keepdims=True)
        flat /= sizes
        products = np.einsum("ri,qki->rkq", flat, directions)
        solved = np.linalg.solve(
            np.einsum("ri,si->rs", flat, flat), products.reshape(len(flat), -1)
        )
        forced = as_floats((solved / sizes).reshape(products.shape)[1:])
        return holes._replace(entries=holes.entries._replace(forced=forced))

    def with_shape(self, shape: Shape, halt: Halt = NEVER) -> Self:
        """Itself, if it has that shape."""
        own = self.shape
        if (
            (shape.bounds is None) == (own.bounds is None)
            and np.array_equal(shape.parameters, own.parameters)
            and all(map(np.array_equal, shape.expansion, own.expansion))
        ):
            return self
        return type(self)(self.predictors, self.observations, self.prior, shape, self, halt)

    def by_row(self, eta: Floats) -> Floats:
        return self.observations.by_row(eta, self.parameters)

    def working_response(self) -> tuple[Floats, Floats]:
        """And its weights, as in Newton's method. By linear predictor and row."""
        centre, slopes, weights = Expansion.about(
            self.by_row, self.centre, LEAST_SPREAD * self.unit
        )
        weights = np.einsum("kki->ki", weights)
        offset = self.observations.offset + self.shape.imputed
        return centre + slopes / weights - offset, weights

    def completed(self, draws: Draws) -> Draws:
        """With values in place of noise, which means nothing to the next surrogate."""
        columns = draws.columns
        slopes = draws.slopes
        kept = draws.effects.shape[1]
        flat = self.regression.flat_part(self.response, columns, slopes, draws.flat)
        if not self.prior.slab.has_random_g:  # Else its rounding would pass for a drift.
            draws.records["g"] = self.prior.slab.g
        elif self.observations.scaled:
            draws.records["g"] /= draws.parameters[:, 0] ** 2
        if self.elimination is not None:
            for block in np.unique(draws.records["block"]):
                own = draws.records["block"] == block
                which = slice(block * kept, (block + 1) * kept)
                means = self.elimination.means(columns[own], slopes[own], flat[own], which)
                draws.effects[own, : means.shape[1]] += means
        return draws._replace(flat=flat)

    def noise_from(self, old: Self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        """That which keeps the flat coefficients and the effects of a point of `old`."""
        linear = self.likelihood.linear
        before, effects = np.split(noise, [self.likelihood.n_flat])
        eta = old._without_effects(columns, slopes, before).ravel()
        after = np.einsum("qi,i->q", linear.loadings, eta - linear.base)
        effects = effects + old._mean_effects(columns, slopes, before)
        return np.concatenate([after, effects - self._mean_effects(columns, slopes, after)])

    def eta(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        eta = self._without_effects(columns, slopes, noise)
        groupings = self.observations.groupings
        if groupings is not None:
            eta += groupings.by_row(self._mean_effects(columns, slopes, noise))
        return eta

    def _mean_effects(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        if self.elimination is None:
            return np.zeros(0)
        flat = self.regression.flat_part(self.response, columns[None], slopes[None], noise[None])
        return self.elimination.means(columns[None], slopes[None], flat, slice(None))[0]  # type: ignore[no-any-return]

    def _without_effects(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        linear = self.likelihood.linear
        width = len(self.centre)
        copied = self.readable.columns
        which = columns[::width] // width
        total = np.zeros(self.centre.shape)
        step = 1 + CACHED_ENTRIES // self.centre.shape[1]
        for some in (slice(first, first + step) for first in range(0, len(which), step)):
            own = copied[which[some]] if len(copied) else self.predictors.columns(which[some])
            total += np.einsum("jk,ji->ki", slopes.reshape(-1, width)[some], own)
        eta = total.ravel()
        flat = noise - np.einsum("qi,i->q", linear.loadings, eta)
        eta += linear.base + np.einsum("q,qi->i", flat, linear.directions)
        return eta.reshape(self.centre.shape)

    def moved_to(self, centre: Floats, aim: Aim, halt: Halt) -> Self:
        shape = self.shape_at(centre, self.parameters, self._scatter(aim))
        observations = self.observations
        if observations.groupings is not None:
            effects = self._mean_effects(aim.columns, aim.slopes, np.zeros(self.likelihood.n_flat))
            own = observations.n_own
            unit = observations.unit(shape.parameters)
            tables = observations.tables[own:]
            best = observations.groupings.best_sds(shape.expansion, effects, unit, tables)
            sds = shape.parameters[own : own + len(best)]
            sds[:] = np.where(np.isnan(best), sds, best)
        cheap = self._with_cheap_weights(shape.expansion, settings.NEWTON_NANOSECONDS)
        return self.with_shape(shape._replace(expansion=cheap), halt)

    def _scatter(self, aim: Aim) -> Floats | float:
        """The last draw's η less the mean's.

        A mean over many models fits better than any of them. A σ that suited it would let more
        predictors in, and on a wide table each step would shrink it further.
        """
        if not self.observations.free[: self.observations.n_own].any():
            return 0.0
        noise = np.zeros(self.likelihood.n_flat)
        return self.eta(*aim.last_draw.mean_slopes(), noise) - aim.eta

    def approximation(self) -> Approximation:
        return Approximation(
            self.by_row, self.shape.expansion, self.regression, self.likelihood.linear
        )

    def is_outgrown(self, samplers: Sequence[CorrectedSampler]) -> bool:
        """Whether the samplers' further parameters have left those that it was made for."""
        sums = np.sum([sampler.notes.parameters for sampler in samplers], axis=0)
        if sums[0, 0] < settings.FEWEST_NOTES:  # The first sds of random effects are only a guess.
            return self.elimination is not None
        moments = sums / sums[0, 0]
        means = moments[1:, 0]
        sds = np.sqrt((moments.diagonal()[1:] - means**2).clip(min=0.0))
        is_far = np.abs(means - np.log(self.parameters)) > sds + settings.PARAMETER_SLACK
        return bool((is_far & self.observations.free).any())

    def revised(self, samplers: Sequence[CorrectedSampler], iterations: int, halt: Halt) -> Self:
        """For a window of this length, from where the samplers have been since the last one."""
        count = sum(sampler.notes.n_points for sampler in samplers)
        if count < settings.FEWEST_NOTES:
            return self
        of_rows = np.sum([sampler.notes.rows for sampler in samplers], axis=0) / count
        of_logs = np.sum([sampler.notes.parameters for sampler in samplers], axis=0) / count
        observations = self.observations
        parameters = np.where(observations.free, np.exp(of_logs[1:, 0]), self.parameters)
        # The notes are under the old scale, so the parabolas are fitted there and then rescaled.
        noted = np.append(self.unit, parameters[1:]) if observations.scaled else parameters
        by_row = partial(observations.by_row, parameters=noted)
        expansion = Expansion.fitted(by_row, self.centre, of_rows, LEAST_SPREAD * self.unit)
        variances = of_rows[1] - of_rows[0] ** 2  # If there is one linear predictor.
        if len(self.centre) == 1:
            expansion = expansion.steadied(by_row, variances[None], LEAST_SPREAD * self.unit)
        expansion = self._capped(expansion, by_row)
        expansion = expansion.times((self.unit / observations.unit(parameters)) ** 2)

        data = None
        if observations.refit is not None:  # About the log of the mean of exp η, near enough.
            data = observations.refitted(expansion.centre + 0.5 * variances.clip(0.0, 2.0)).data
        # A scale follows the other parameters by a rule of its own, so those keep plain axes.
        correlated = observations.free[: observations.n_own] & (not observations.scaled)
        work = sum(sampler.work(iterations) for sampler in samplers)
        cheap = self._with_cheap_weights(expansion, work / 4)
        shape = Shape(cheap, parameters, _axes(of_logs, correlated), data)
        if observations.holes is not None:
            imputed = np.sum([sampler.notes.imputed for sampler in samplers], axis=0) / count
            shape = shape._replace(imputed=imputed.reshape(self.centre.shape))
        return self.with_shape(shape, halt)

    def shape_at(self, centre: Floats, parameters: Floats, scatter: Floats | float = 0.0) -> Shape:
        observations = self.observations.refitted(centre)
        best = observations.best_parameters(centre + scatter, parameters)
        by_row = partial(observations.by_row, parameters=best)
        spread = observations.unit(best)
        expansion = Expansion.about(by_row, centre, LEAST_SPREAD * spread)
        expansion = self._capped(expansion, by_row)
        data = None if observations.refit is None else observations.data
        return Shape(expansion, best, np.eye(observations.n_own), data)

    def _capped(self, expansion: Expansion, by_row: ByRow) -> Expansion:
        """A family with a scale has terms of at most 0, which they reach at a residual of 0."""
        return expansion.capped(by_row) if self.observations.scaled else expansion

    def _with_cheap_weights(self, expansion: Expansion, work: float) -> Expansion:
        """With the old weights, or equal ones, if new cross products aren't worth their cost."""
        design = self.target.design
        wanted = expansion.weights
        n, width = self.regression.predictors.matrix.shape
        cost = n * width * (12.0 + (0.08 * width if design.has_all_rows else 8.0))
        if self.elimination is not None or (cost < work and not is_packed(design)):
            return expansion
        choices = [self.shape.expansion.weights]
        if is_packed(design):  # It stays so only under equal weights.
            choices.append(np.full(wanted.shape, wanted.mean()))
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
