"""Random intercepts in a surrogate. It is of what they leave of each column, at one sd for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_asi.arrays import Floats, Ints, as_floats
from pymc_asi.engine.correction.likelihood.parts import RandomEffects
from pymc_asi.engine.correction.surrogate.expansion import Expansion
from pymc_asi.engine.linalg.predictors import Predictors

SOLVED_AT_ONCE = 2**21  # Entries.
# Of conjugate gradients. They bear only on speed.
TOLERANCE = 1e-6
MOST_ROUNDS = 300
TRIED_LOG_SDS = np.arange(-8.0, 12.0, 0.25)


@dataclass(frozen=True)
class Groupings:
    """See `RandomEffects`. A draw keeps those of a block of `kept` groups, chosen at random."""

    codes: Ints
    starts: Ints
    kept: int

    @cached_property
    def components(self) -> Ints:
        size = int(self.starts[-1])
        ones = np.ones(self.codes.shape[1])
        pairs = [(one, other) for at, one in enumerate(self.codes) for other in self.codes[:at]]
        graphs = (sparse.csr_matrix((ones, pair), (size, size)) for pair in pairs)
        labels = [connected_components(each, directed=False)[1] for each in graphs]
        return np.array(labels, np.int64).reshape(len(pairs), size)

    def sums(self, by_row: Floats) -> Floats:
        """From linear predictor and row, to effect."""
        codes = self.codes.ravel()
        size = int(self.starts[-1])
        count = len(self.codes)
        return np.array([np.bincount(codes, np.tile(e, count), size) for e in by_row]).T.ravel()

    def by_row(self, effects: Floats) -> Floats:
        return effects.reshape(self.starts[-1], -1)[self.codes].sum(axis=0).T  # type: ignore[no-any-return]

    def best_sds(
        self, expansion: Expansion, effects: Floats, unit: float, tables: Sequence[Floats | None]
    ) -> Floats:
        """For each that has a prior, its mode under the parabolas, given the others' effects."""
        precisions = self.sums(np.einsum("kki->ki", expansion.weights))
        linear = self.sums(expansion.slopes) + precisions * effects
        best = np.ones(len(tables))
        for which, table in enumerate(tables):
            if table is not None:
                own = slice(*self.starts[which : which + 2] * len(expansion.slopes))
                logs = np.append(TRIED_LOG_SDS, table[0, table[1].argmax()])
                scores = 2.0 * np.interp(logs, table[0], table[1].clip(min=-1e300))
                for at, variance in enumerate(np.square(unit * np.exp(logs))):
                    growth = 1.0 + precisions[own] * variance
                    scores[at] += (variance * linear[own] ** 2 / growth - np.log(growth)).sum()
                best[which] = np.exp(logs[scores.argmax()])
        return best


class Elimination:
    """The whitened rows, and one more for each effect's prior, less their fit by the effects."""

    def __init__(
        self, groupings: Groupings, roots: Floats, sds: Floats, stacked: Predictors, y: Floats
    ) -> None:
        self.groupings = groupings
        width = len(roots)
        n = roots.shape[2]
        size = int(groupings.starts[-1]) * width
        row, effect, values = np.broadcast_arrays(
            np.arange(width * n).reshape(width, 1, n),
            groupings.codes[:, None, None] * width + np.arange(width)[:, None],
            roots,
        )
        design = sparse.csr_array((values.ravel(), (row.ravel(), effect.ravel())), (y.size, size))
        prior = sparse.diags_array(np.repeat(1.0 / sds, np.diff(groupings.starts) * width))
        self._design = sparse.vstack([design, prior], "csr")
        self._gram = sparse.csr_array(self._design.T @ self._design)
        self.of_columns, matrix = self._split(stacked.matrix.T)
        self.of_flat, flat = self._split(stacked.always)
        [self.of_response], [self.response] = self._split(y.reshape(1, -1))
        self.predictors = stacked._replace(matrix=matrix.T, always=flat)

    def _split(self, vectors: Floats) -> tuple[Floats, Floats]:
        """For each, the effects that fit it best, and what they leave."""
        rows, size = self._design.shape
        step = 1 + SOLVED_AT_ONCE // self._design.shape[0]
        fits = np.empty((len(vectors), size))
        left = np.zeros((len(vectors), rows), vectors.dtype)
        left[:, : vectors.shape[1]] = vectors
        for some in (slice(first, first + step) for first in range(0, len(vectors), step)):
            right = self._design.T @ as_floats(left[some].T)
            solved = _conjugate_gradients(self._gram.dot, self._gram.diagonal()[:, None], right)
            fits[some] = solved.T
            left[some] -= (self._design @ solved).T
        return fits, left

    def effects(
        self, expansion: Expansion, flat_coefficients: Floats, flat_mean: Floats
    ) -> RandomEffects:
        """`flat_coefficients` are those of each flat direction."""
        groupings = self.groupings
        weights = as_floats(np.einsum("kki->ki", expansion.weights))
        flat = np.einsum("qr,re->qe", flat_coefficients, self.of_flat)
        return RandomEffects(
            groupings.codes,
            groupings.starts,
            groupings.components,
            self.of_response - np.einsum("q,qe->e", flat_mean, flat),
            -np.vstack([flat, self.of_columns]),
            weights,
            as_floats(expansion.slopes + weights * expansion.centre),
            groupings.sums(weights),
            n_kept=int(groupings.kept) * len(weights),
        )

    def means(self, columns: Ints, slopes: Floats, flat: Floats, which: slice) -> Floats:
        """Of some effects, by draw. `columns` is padded with -1."""
        held = columns >= 0
        shape = (len(columns), len(self.of_columns))
        spread = sparse.csr_array((slopes[held], (np.nonzero(held)[0], columns[held])), shape)
        explained = spread @ self.of_columns[:, which]
        explained += np.einsum("dq,qe->de", flat, self.of_flat[:, which])
        return self.of_response[which] - explained  # type: ignore[no-any-return]


def _conjugate_gradients(
    times: Callable[[Floats], Floats], diagonal: Floats, right: Floats
) -> Floats:
    """For all columns at once, which SciPy's can't do. With one grouping a round is enough."""
    solution = np.zeros(right.shape)
    residual = right.copy()
    direction = right / diagonal
    first = size = np.einsum("ej,ej->j", residual, direction)
    for _ in range(MOST_ROUNDS):
        if (size <= TOLERANCE**2 * first).all():
            break
        product = times(direction)
        step = size / np.einsum("ej,ej->j", direction, product).clip(min=1e-300)
        solution += step * direction
        residual -= step * product
        before = size
        size = np.einsum("ej,ej->j", residual, residual / diagonal)
        direction = residual / diagonal + size / before.clip(min=1e-300) * direction
    return solution
