"""From a matrix of predictors to the engine's targets, and from a model back to coefficients."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from pymc_asi.arrays import NEVER, Floats, Halt, Ints, as_floats, squared_norms
from pymc_asi.engine.collapsed.posterior.coefficients import draw_for_models
from pymc_asi.engine.collapsed.posterior.state import make_state
from pymc_asi.engine.collapsed.posterior.target import (
    Prior,
    Target,
    Totals,
    make_target,
    measure_columns,
)
from pymc_asi.engine.linalg.design import is_copied, is_packed, make_design, whole_gram_pays
from pymc_asi.engine.linalg.gram import fill_rows, fill_whole
from pymc_asi.engine.linalg.packed import pack, unpacked
from pymc_asi.engine.linalg.predictors import TRANSPOSED_ROWS, Predictors
from pymc_asi.engine.linalg.projection import NEGLIGIBLE_SPREAD, Projection
from pymc_asi.engine.linalg.source import NO_SOURCE, all_products, make_source

# A matrix with fewer entries is simply copied to float64, whatever its type.
SMALL_MATRIX = 2**18
# With weights that keep changing, the whole Gram matrix pays only up to this many columns.
REWEIGHTED_GRAM_COLUMNS = 128
# Up to this many, it is finished even if halted: the first draws would need most of it, row by row.
UNHALTED_GRAM_PREDICTORS = 256
CHEAP_GRAM = 2**28  # Multiplications: a twentieth of a second.


def _holds_whole_gram(n: int, width: int, reweighted: bool) -> bool:
    return width <= REWEIGHTED_GRAM_COLUMNS if reweighted else whole_gram_pays(width, n)


def is_table(n: int, width: int, reweighted: bool = False) -> bool:
    """Whether X'X is worked out at once, after which X isn't needed."""
    return _holds_whole_gram(n, width, reweighted) and n * width**2 <= CHEAP_GRAM


class Coefficients(NamedTuple):
    """Draws, one to a row. `columns` is padded with -1, and `slopes` there with 0."""

    columns: Ints
    slopes: Floats
    flat: Floats  # The intercept, then the coefficients of the columns that are always in.
    sigma: Floats

    @classmethod
    def drawn(
        cls, target: Target, members: Ints, g: Any, rng: Generator, local_scales: Any = 1.0
    ) -> "Coefficients":
        """An exact draw for each row of `members`, which is padded with -1. `flat` is left at 0."""
        members = np.require(members, np.int64, ["C", "W"])
        g = as_floats(g)
        widths = np.append(np.diff(target.design.starts), 0)
        widest = int(widths[members].sum(axis=1).max())
        columns = np.full((len(members), widest), -1)
        sigma = np.zeros(len(members))
        slopes = np.zeros(columns.shape)
        target = target.with_fixed(target.log_odds, 1.0)
        target.parameters.random_g = True  # Each draw brings its own.
        local_scales = np.zeros(members.shape) + local_scales
        models = members, local_scales, g
        draw_for_models(make_state(widest), target, models, (columns, slopes, sigma), rng)
        return cls(columns, slopes, np.zeros((len(members), 1)), sigma)


class Regression:
    """A linear model with fixed weights. Its targets share one design."""

    def __init__(
        self, predictors: Predictors, weights: Floats, reweighted: bool = False, halt: Halt = NEVER
    ) -> None:
        """`reweighted` says that the weights won't last, so nothing is worked out before use."""
        # PyMC 5 makes a literal float32, and each new type would compile the engine again.
        predictors = predictors._replace(
            centres=as_floats(predictors.centres),
            scales=as_floats(predictors.scales),
            starts=np.require(predictors.starts, np.int64, ["C", "W"]),
            always=as_floats(predictors.always),
        )
        weights = as_floats(weights)
        matrix = predictors.matrix
        n, width = matrix.shape
        self.predictors = predictors
        self.projection = Projection(weights, predictors.always, predictors.intercept)
        self.known_loadings = np.full((width, len(self.projection.basis)), np.nan)
        self._source = make_source(matrix, predictors.centres, predictors.scales)._replace(
            root_weights=self.projection.root_weights, basis=self.projection.basis_matrix()
        )

        # X is packed if it is large and can be. Else it is copied if that takes little more memory,
        # unless one read of it is enough.
        whole_gram = _holds_whole_gram(n, width, reweighted)
        table = is_table(n, width, reweighted)
        small = table or n * width <= SMALL_MATRIX
        packed = None
        if not (small or reweighted) and predictors.intercept and np.ptp(weights) == 0:
            packed = pack(matrix, self._source)
        self.lazy = reweighted and not whole_gram
        self._by_blocks = whole_gram and not (small or packed or sparse.issparse(matrix))
        copied = (predictors.is_plain or small) and not (self.lazy or self._by_blocks or packed)

        columns = np.zeros((0, n))
        if copied:
            columns = self.projection.apply(predictors.columns(slice(None)))
        self.design = make_design(
            packed[0] if packed else unpacked(),
            columns,
            NO_SOURCE if table else self._source,
            predictors.starts,
            cached_rows=width if whole_gram else 0,
        )
        if packed or copied:
            self.design.squared_norms[:] = packed[1] if packed else squared_norms(columns)

        if len(predictors.starts) - 1 <= UNHALTED_GRAM_PREDICTORS:
            halt = NEVER
        if table:
            fill_whole(self.design, [columns])
        elif self._by_blocks:
            self._fill_by_blocks(halt)
        elif whole_gram:
            fill_rows(self.design, np.arange(width), np.arange(width), halt)

    def projected_blocks(self, halt: Halt = NEVER) -> Iterator[tuple[slice, Floats]]:
        """Of a dense matrix, until halted: some rows, and their part of each projected column."""
        matrix = self.predictors.matrix
        source = self._source
        origin = as_floats(matrix[0]) if self.predictors.intercept else source.centres
        loadings = self._shifted_loadings
        step = max(TRANSPOSED_ROWS, 2**16 // len(origin))
        for rows in (slice(first, first + step) for first in range(0, len(matrix), step)):
            if halt[0]:
                return
            block = np.subtract(matrix[rows].T, origin[:, None], order="C")
            block *= source.scales[:, None]
            block *= source.root_weights[rows]
            for direction, along in zip(source.basis, loadings, strict=True):
                block -= along[:, None] * direction[rows]
            yield rows, block

    @cached_property
    def _shifted_loadings(self) -> Floats:
        """By flat column. Taking the first row off is exact for constants and for large shifts."""
        source = self._source
        if self.predictors.intercept:
            source = source._replace(centres=as_floats(self.predictors.matrix[0]))
        return np.array([all_products(source, each) for each in source.basis])

    def _fill_by_blocks(self, halt: Halt) -> None:
        """It needs no copy of X. If halted, it leaves the products to be worked out as needed."""
        design = self.design
        fill_whole(design, (block for _, block in self.projected_blocks(halt)))
        if halt[0]:
            design.slot_of[:] = -1
            design.slots["column"] = -1
            self._by_blocks = False
            return
        gram = design.gram_rows
        norms = design.squared_norms
        explained = norms <= NEGLIGIBLE_SPREAD**2 * np.square(self._shifted_loadings).sum(axis=0)
        gram[explained] = 0.0
        gram[:, explained] = 0.0
        norms[explained] = 0.0
        for q, direction in enumerate(self._source.basis):
            self.known_loadings[:, q] = all_products(self._source, direction)

    def loadings(self, columns: Ints) -> Floats:
        """Of each of these on the flat columns' basis."""
        new = np.unique(columns[np.isnan(self.known_loadings[columns]).any(axis=1)])
        step = max(1, 2**22 // len(self.projection.root_weights))
        for some in (new[first : first + step] for first in range(0, len(new), step)):
            self.known_loadings[some] = self.projection.loadings(self.predictors.columns(some))
        return self.known_loadings[columns]  # type: ignore[no-any-return]

    def target(self, response: Floats, prior: Prior, noise_variance: float | None = None) -> Target:
        """The posterior over models. Without `noise_variance`, σ² is integrated out."""
        return self.projected_target(self.projection.apply(response), prior, noise_variance)

    def projected_target(
        self, projected: Floats, prior: Prior, noise_variance: float | None
    ) -> Target:
        freedom = self.projection.degrees_of_freedom
        products = np.zeros(len(self.design.slot_of))
        totals = Totals(
            float(squared_norms(projected)), freedom, len(projected), noise_variance or 0.0
        )
        target = make_target(self.design, projected, products, totals, prior, self.lazy)
        if is_packed(self.design) or self._by_blocks:
            informative = self.design.squared_norms > 0
            target.response_products[:] = informative * all_products(self.design.source, projected)
        elif is_copied(self.design):
            np.einsum("ji,i->j", self.design.columns, projected, out=target.response_products)
        elif not self.lazy:
            measure_columns(target)
        return target

    def rescaled(self, factors: Floats) -> "Regression":
        """With each column times its factor. A table's cross products needn't be worked out."""
        predictors = self.predictors._replace(scales=self.predictors.scales * factors)
        if self.design.source is not NO_SOURCE:
            return Regression(predictors, np.square(self.projection.root_weights))
        other = copy.copy(self)
        gram = self.design.gram_rows * factors
        gram *= factors[:, None]
        other.predictors = predictors
        other.known_loadings = self.known_loadings * factors[:, None]
        other.design = self.design._replace(
            columns=self.design.columns * factors[:, None],
            gram_rows=gram,
            squared_norms=gram.diagonal().copy(),
        )
        return other

    def with_flat_part(self, response: Floats, drawn: Coefficients, rng: Generator) -> Coefficients:
        """Complete draws of the slopes with the intercept and the columns that are always in."""
        noise = rng.standard_normal((len(drawn.sigma), len(self.projection.basis)))
        noise *= drawn.sigma[:, None]
        return drawn._replace(flat=self.flat_part(response, drawn.columns, drawn.slopes, noise))

    def flat_part(self, response: Floats, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        """By draw, the flat coefficients that lie `noise` from their mean given the slopes."""
        draw, slot = np.nonzero(columns >= 0)
        parts = self.loadings(columns[draw, slot]).T * slopes[draw, slot]
        explained = np.transpose([np.bincount(draw, part, len(columns)) for part in parts])
        left = self.projection.loadings(response) - explained + noise
        return self.projection.flat_coefficients(left)
