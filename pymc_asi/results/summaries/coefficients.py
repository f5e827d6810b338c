"""The means and intervals of coefficients, and their Monte Carlo errors."""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_asi.arrays import Floats
from pymc_asi.results.convergence.estimates import standard_error

BATCHES = 32  # In each chain.
ROUNDING = 1e-12


class Marginals:
    """Of each column of draws that some draw includes. Those are `columns`."""

    def __init__(self, slopes: sparse.csc_array, chains: int, interval: float = 0.95) -> None:
        """`slopes` has one chain's draws after another's, and stores only those that are in."""
        self.chains = chains
        self.draws = slopes.shape[0]
        self.levels = ((1.0 - interval) / 2, (1.0 + interval) / 2)
        self.columns = np.flatnonzero(np.diff(slopes.indptr))
        self.counts = np.diff(slopes.indptr)[self.columns]
        self._column = np.repeat(np.arange(len(self.columns)), self.counts)
        self._draw = slopes.indices
        self._slopes = slopes.data
        # Squares are taken in this unit, against overflow.
        self._unit = self._sums(np.abs(slopes.data)).clip(min=1e-300)
        self._scaled = slopes.data / self._unit[self._column]

    @cached_property
    def mean(self) -> Floats:
        """With 0 for each draw that leaves it out."""
        return self._sums(self._slopes) / self.draws

    @property
    def mean_if_in(self) -> Floats:
        return self.mean * self.draws / self.counts

    @property
    def sd(self) -> Floats:
        return self._unit * self._spread(self._scaled)

    def quantile(self, level: Floats | float) -> Floats:
        """Given inclusion."""
        ranks = np.cumsum(self.counts) - self.counts + np.clip(level, 0, 1) * (self.counts - 1)
        return np.interp(ranks, np.arange(len(self._ranked)), self._ranked) if len(ranks) else ranks

    @property
    def mcse_mean(self) -> Floats:
        return self._unit * self._error(self._scaled)

    @property
    def mcse_interval(self) -> Floats:
        """Of the less precise end: half the way between the quantiles one error either side."""
        errors = []
        for level in self.levels:
            step = self._error(self._surplus_below(level)) * self.draws / self.counts
            errors.append(0.5 * (self.quantile(level + step) - self.quantile(level - step)))
        return np.where(self.counts > 1, np.maximum(*errors), np.nan)

    @property
    def effective_draws(self) -> Floats:
        """For the mean or for either end of the interval, whichever has the fewest."""
        fewest = np.full(len(self.columns), float(self.draws))
        for values in (self._scaled, *map(self._surplus_below, self.levels)):
            error = self._error(values)
            varies = error > 0
            own = np.square(self._spread(values)[varies] / error[varies])
            fewest[varies] = np.minimum(fewest[varies], own)
        return fewest

    @cached_property
    def _ranked(self) -> Floats:
        parts = np.split(self._slopes, np.cumsum(self.counts)[:-1])
        return np.concatenate([np.sort(each) for each in parts])

    def _surplus_below(self, level: float) -> Floats:
        return (self._slopes <= self.quantile(level)[self._column]) - level

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self._column, values, len(self.columns)).astype(np.float64)

    def _spread(self, values: Floats) -> Floats:
        """The sd over all draws, of what is 0 where it isn't stored."""
        mean = self._sums(values) / self.draws
        squares = self._sums((values - mean[self._column]) ** 2)
        return np.sqrt((squares + (self.draws - self.counts) * mean**2) / self.draws)

    def _error(self, values: Floats) -> Floats:
        """Of the mean of the same, by batch means."""
        count = self.chains * min(BATCHES, self.draws // self.chains)
        width = len(self.columns)
        batch_of = np.arange(self.draws) * count // self.draws
        spread = self._spread(values)
        varies = spread > ROUNDING * self._sums(np.abs(values)) / self.draws
        sums = np.bincount(batch_of[self._draw] * width + self._column, values, count * width)
        means = sums.reshape(count, width) / np.bincount(batch_of)[:, None]
        means *= varies / np.where(varies, spread, 1.0)
        return spread * standard_error(means.reshape(self.chains, count // self.chains, width))
