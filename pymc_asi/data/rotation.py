"""A normal response with one random effect, turned so that its rows are independent.

The effect then integrates out, and its sd only changes the rows' weights. Rows that share an
eigenvalue matter only through their cross products, so a few stand for them all.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from threadpoolctl import threadpool_limits

from pymc_asi.arrays import Floats, Ints, as_floats
from pymc_asi.checks.memory import require_memory
from pymc_asi.data.layout import dense
from pymc_asi.engine import Draws, Predictors
from pymc_asi.families.base import Observed

READ_AT_ONCE = 2**18  # Entries.
NEGATIVE_SHARE = 0.01  # Of the mean eigenvalue. Rounding in a file, or missing calls, give less.
Data = Any  # Which holds a rotation.


@dataclass(frozen=True)
class Rotation:
    """A table has the columns of X as the model sees them, the flat ones, and y less `level`."""

    predictors: Predictors
    rows: Observed  # As `families.rotated` has them.
    level: float
    between: Floats  # The table on each of the effect's eigenvectors.
    eigenvalues: Floats
    back: Floats  # From those to the effects: a matrix, or a diagonal.
    variance: float = 1.0  # Of a typical effect about the effects' mean, at an sd of 1.

    @classmethod
    def of_grouping(cls, data: Data, codes: Ints) -> "Rotation":
        totals = np.bincount(codes, data.weights)
        tall = len(codes) > 2 * _width(data)
        _require_room(data, len(totals) + (_width(data) if tall else len(codes)))
        means = np.empty((len(totals), _width(data)))
        within = []
        gram = np.zeros((_width(data) * tall,) * 2)
        with threadpool_limits(1):  # BLAS's rounding depends on its threads.
            for rows, table in _by_whole_groups(data, codes):
                own = codes[rows] - codes[rows[0]]
                weights = data.weights[rows]
                shares = sparse.csr_array(
                    (weights / totals[codes[rows]], (own, np.arange(len(own))))
                )
                means[codes[rows[0]] : codes[rows[-1]] + 1] = found = shares @ table
                table -= found[own]
                table *= np.sqrt(weights)[:, None]
                if tall:
                    gram += table.T @ table
                else:
                    within.append(table)
            means *= np.sqrt(totals)[:, None]
            rest = _root(gram) if tall else np.vstack(within)
            return cls._of(data, means, totals, totals**-0.5, rest)

    @classmethod
    def of_covariance(cls, data: Data, covariance: Floats) -> "Rotation":
        n = len(covariance)
        roots = np.sqrt(data.weights)
        _require_room(data, n * (1 + 2 * n / _width(data)))
        with threadpool_limits(1):
            values, vectors = np.linalg.eigh(covariance * roots * roots[:, None])
            if values[0] < -NEGATIVE_SHARE * values.mean() or values[-1] <= 0:
                raise ValueError(
                    "`random_cov` must be a covariance matrix, but is indefinite: its eigenvalues "
                    f"run from {values[0]:.3g} to {values[-1]:.3g}. If it holds distances, turn "
                    "them into similarities, as with exp(-d). If it is an estimate, add "
                    f"{-values[0]:.2g} to its diagonal, or set its negative eigenvalues to 0."
                )
            variance = covariance.diagonal().mean() - covariance.mean()
            if variance <= 1e-12 * covariance.diagonal().mean():
                raise ValueError(
                    "`random_cov` is constant, so its effect is the intercept. Leave it out."
                )
            values[values < 1e-13 * values[-1]] = 0.0
            between = (vectors.T * roots) @ _table(data, slice(None))
            return cls._of(data, between, values, vectors.T / roots, between[:0], float(variance))

    @classmethod
    def _of(
        cls,
        data: Data,
        between: Floats,
        values: Floats,
        back: Floats,
        within: Floats,
        variance: float = 1.0,
    ) -> "Rotation":
        distinct, which, counts = np.unique(values, return_inverse=True, return_counts=True)
        few = counts[which] <= 2 * _width(data)
        left = len(data.y) - len(values)
        parts: list[tuple[Floats, Any, Any]] = [
            (between[few], few.sum(), values[few]),
            (within, left, 0.0),
        ]
        for at in np.flatnonzero(counts > 2 * _width(data)):
            own = between[which == at]
            parts.append((_root(own.T @ own), counts[at], distinct[at]))
        table = np.vstack([part[0] for part in parts])
        width = len(data.predictors.scales)
        counted = np.concatenate([np.full(len(t), count / max(len(t), 1)) for t, count, _ in parts])
        eigenvalues = np.concatenate([np.zeros(len(t)) + each for t, _, each in parts])
        predictors = Predictors(
            np.asfortranarray(table[:, :width]),
            np.zeros(width),
            np.ones(width),
            data.predictors.starts,
            as_floats(table[:, width:-1].T),
            intercept=False,
        )
        rows = Observed(table[:, -1].copy(), counted, eigenvalues)
        return cls(predictors, rows, _level(data), between, values, back, variance)

    def completed(self, draws: Draws, kept: int, rng: Generator) -> Draws:
        """With the intercept of y itself, and an exact draw of a block of `kept` effects."""
        count = len(draws.records)
        effects = np.zeros((count, kept))
        n_blocks = math.ceil(len(self.eigenvalues) / kept)
        draws.records["block"] = rng.permutation(count) % n_blocks
        for block in np.unique(draws.records["block"]):
            own = np.flatnonzero(draws.records["block"] == block)
            # A run that was cut short repeats its draws, and has no time for the repeats.
            _, firsts, copies = np.unique(
                draws.flat[own], return_index=True, return_inverse=True, axis=0
            )
            drawn = self._effects(draws, own[firsts], slice(block * kept, (block + 1) * kept), rng)
            effects[own, : drawn.shape[1]] = drawn[copies.ravel()]
        flat = draws.flat.copy()
        flat[:, :1] += self.level
        return draws._replace(flat=flat, effects=effects)

    def _effects(self, draws: Draws, chosen: Ints, which: slice, rng: Generator) -> Floats:
        table = self.between[which]
        width = len(self.predictors.scales)
        columns = draws.columns[chosen]
        held = columns >= 0
        used, where = np.unique(columns[held], return_inverse=True)
        entries = draws.slopes[chosen][held], (held.nonzero()[0], where)
        slopes = sparse.csr_array(entries, (len(chosen), len(used)))
        left = table[:, -1] - slopes @ table[:, used].T
        left -= np.einsum("dq,gq->dg", draws.flat[chosen], table[:, width:-1])

        sigma, sd = draws.parameters[chosen].T[:, :, None]
        kept_share = sd**2 * self.eigenvalues[which]
        kept_share /= 1.0 + kept_share
        left *= kept_share
        left += sigma * np.sqrt(kept_share) * rng.standard_normal(left.shape)
        if self.back.ndim == 1:
            return left * self.back[which]  # type: ignore[no-any-return]
        with threadpool_limits(1):  # In single precision it takes half the time.
            return left.astype(np.float32) @ self.back.astype(np.float32)  # type: ignore[no-any-return]


def _width(data: Data) -> int:
    return len(data.predictors.scales) + len(data.predictors.always) + 2


def _level(data: Data) -> float:
    return float(data.response.mean())


def _require_room(data: Data, rows: float) -> None:
    require_memory(32.0 * rows * _width(data), "X with its random effect", "Screen the columns.")


def _table(data: Data, rows: Ints | slice, y: Floats | None = None) -> Floats:
    predictors = data.predictors
    y = (data.response - _level(data) if y is None else y)[rows]
    table = np.ones((len(y), _width(data)))
    width = len(predictors.scales)
    np.subtract(dense(predictors.matrix[rows]), predictors.centres, out=table[:, :width])
    table[:, :width] *= predictors.scales
    table[:, width + 1 : -1] = predictors.always[:, rows].T
    table[:, -1] = y
    return table


def _by_whole_groups(data: Data, codes: Ints) -> Iterator[tuple[Ints, Floats]]:
    order = np.argsort(codes, kind="stable")
    y = data.response - _level(data)
    ordered = codes[order]
    step = max(READ_AT_ONCE // _width(data), _width(data))
    for rows in np.split(order, np.unique(np.searchsorted(ordered, ordered[::step]))[1:]):
        yield rows, _table(data, rows, y)


def _root(gram: Floats) -> Floats:
    """Rows that have these cross products."""
    norms = np.sqrt(gram.diagonal())
    safe = np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(gram / safe / safe[:, None])
    return np.sqrt(values.clip(min=0.0))[:, None] * vectors.T * norms  # type: ignore[no-any-return]
