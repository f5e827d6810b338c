"""Random effects in a surrogate. It is of what they leave of each column, at one covariance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_asi.arrays import Floats, Ints, as_floats
from pymc_asi.engine.correction.likelihood.effects import groups_of, set_precision
from pymc_asi.engine.correction.likelihood.parts import (
    FurtherParameters,
    RandomEffects,
    RandomTerms,
)
from pymc_asi.engine.correction.likelihood.space import MOST_CORRELATED
from pymc_asi.engine.correction.surrogate.expansion import Expansion
from pymc_asi.engine.linalg.predictors import Predictors

SOLVED_AT_ONCE = 2**21  # Entries.
# Of conjugate gradients. They bear only on speed.
TOLERANCE = 1e-6
MOST_ROUNDS = 300
TRIED_LOG_SDS = np.arange(-8.0, 12.0, 0.25)


@dataclass(frozen=True)
class Groupings:
    """A draw keeps the effects of `kept` groups in a row, which are chosen at random."""

    terms: RandomTerms
    kept: int

    @property
    def n_parameters(self) -> int:
        return len(self.terms.codes) + int(self.terms.correlations[-1])

    def sums(self, by_row: Floats, power: int = 1) -> Floats:
        """From linear predictor and row, to effect, with a power of the multipliers."""
        codes = self.terms.codes.ravel()
        size = int(self.terms.starts[-1])
        multipliers = self.terms.multipliers**power
        sums = [np.bincount(codes, (multipliers * each).ravel(), size) for each in by_row]
        return np.array(sums).T.ravel()

    def by_row(self, effects: Floats) -> Floats:
        terms = self.terms
        return np.einsum(
            "fik,fi->ki", effects.reshape(terms.starts[-1], -1)[terms.codes], terms.multipliers
        )  # type: ignore[no-any-return]

    def bands(self, weights: Floats) -> Floats:
        """As in `RandomEffects`."""
        terms = self.terms
        size = len(terms.order)
        places = np.argsort(terms.order)
        depth = max(int(np.diff(terms.groupings).max()), 1 + int(terms.is_walk.any()))
        bands = np.zeros((len(weights), size, depth))
        for first, stop in pairwise(terms.groupings):
            for b, a in combinations_with_replacement(range(first, stop), 2):
                products = weights * terms.multipliers[a] * terms.multipliers[b]
                for k, each in enumerate(products):
                    bands[k, :, a - b] += np.bincount(places[terms.codes[a]], each, size)
        return bands

    def prior_root(self, parameters: Floats, unit: float, width: int) -> sparse.csr_array:
        """R, for which the effects' prior precision is R'R. `parameters` are the terms' own."""
        terms = self.terms
        further = FurtherParameters()
        matrices = np.zeros((3, MOST_CORRELATED, MOST_CORRELATED))
        roots = []
        for term, size in enumerate(np.diff(terms.groupings)):
            set_precision(further, terms, parameters, term, matrices)
            first, stop = groups_of(terms, term)
            steps = sparse.eye_array((stop - first) // size)
            if terms.is_walk[term]:
                follows = terms.blocks[first + 1 : stop] != np.arange(first + 1, stop)
                steps = steps - sparse.diags_array(1.0 * follows, offsets=-1)
                steps = sparse.diags_array(np.sqrt(terms.links[first:stop])) @ steps
            roots.append(sparse.kron(np.tril(matrices[2, :size, :size]) / unit, steps))
        return sparse.csr_array(sparse.kron(sparse.block_diag(roots), sparse.eye_array(width)))

    def best_sds(
        self, expansion: Expansion, effects: Floats, unit: float, tables: Sequence[Floats | None]
    ) -> Floats:
        """For each that has a prior, its mode under the parabolas, given the others' effects.

        Correlations are left out of account. A walk's is NaN, as is one that is fixed.
        """
        terms = self.terms
        precisions = self.sums(np.einsum("kki->ki", expansion.weights), power=2)
        linear = self.sums(expansion.slopes) + precisions * effects
        is_walk = np.repeat(terms.is_walk, np.diff(terms.groupings))
        best = np.full(len(is_walk), np.nan)
        for which, table in enumerate(tables[: len(is_walk)]):
            if table is not None and not is_walk[which]:
                own = slice(*terms.starts[which : which + 2] * len(expansion.slopes))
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
        self,
        groupings: Groupings,
        roots: Floats,
        prior_root: sparse.csr_array,
        stacked: Predictors,
        y: Floats,
    ) -> None:
        self.groupings = groupings
        terms = groupings.terms
        width = len(roots)
        n = roots.shape[2]
        size = int(terms.starts[-1]) * width
        row, effect, values = np.broadcast_arrays(
            np.arange(width * n).reshape(width, 1, n),
            terms.codes[:, None, None] * width + np.arange(width)[:, None],
            terms.multipliers[:, None, None] * roots,
        )
        design = sparse.csr_array((values.ravel(), (row.ravel(), effect.ravel())), (y.size, size))
        self._design = sparse.vstack([design, prior_root], "csr")
        self._gram = sparse.csr_array(self._design.T @ self._design)
        self._within_blocks = _solver_within_blocks(self._gram, terms, width)
        self.of_columns, matrix = self._split(stacked.matrix.T)
        self.of_flat, flat = self._split(stacked.always)
        [self.of_response], [self.response] = self._split(y.reshape(1, -1))
        self.predictors = stacked._replace(matrix=matrix.T, always=flat)
        del self._within_blocks  # Which can't be pickled.

    def _split(self, vectors: Floats) -> tuple[Floats, Floats]:
        """For each, the effects that fit it best, and what they leave."""
        rows, size = self._design.shape
        step = 1 + SOLVED_AT_ONCE // self._design.shape[0]
        fits = np.empty((len(vectors), size))
        left = np.zeros((len(vectors), rows), vectors.dtype)
        left[:, : vectors.shape[1]] = vectors
        for some in (slice(first, first + step) for first in range(0, len(vectors), step)):
            right = self._design.T @ as_floats(left[some].T)
            solved = _conjugate_gradients(self._gram.dot, self._within_blocks, right)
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
            groupings.terms,
            self.of_response - np.einsum("q,qe->e", flat_mean, flat),
            -np.vstack([flat, self.of_columns]),
            weights,
            as_floats(expansion.slopes + weights * expansion.centre),
            groupings.bands(weights),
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


def _solver_within_blocks(
    gram: sparse.csr_array, terms: RandomTerms, width: int
) -> Callable[[Floats], Floats]:
    """It leaves out what ties two blocks, or two linear predictors."""
    if (terms.blocks == np.arange(len(terms.blocks))).all():
        diagonal = gram.diagonal()[:, None]
        return lambda right: right / diagonal
    blocks = (terms.blocks[np.argsort(terms.order), None] * width + np.arange(width)).ravel()
    entries = gram.tocoo()
    own = blocks[entries.row] == blocks[entries.col]
    within = sparse.csc_array((entries.data[own], (entries.row[own], entries.col[own])), gram.shape)
    return splu(within).solve  # type: ignore[no-any-return]


def _conjugate_gradients(
    times: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], right: Floats
) -> Floats:
    """For all columns at once, which SciPy's can't do. With one term a round is enough."""
    solution = np.zeros(right.shape)
    residual = right.copy()
    direction = precondition(right)
    first = size = np.einsum("ej,ej->j", residual, direction)
    for _ in range(MOST_ROUNDS):
        if (size <= TOLERANCE**2 * first).all():
            break
        product = times(direction)
        step = size / np.einsum("ej,ej->j", direction, product).clip(min=1e-300)
        solution += step * direction
        residual -= step * product
        before = size
        guess = precondition(residual)
        size = np.einsum("ej,ej->j", residual, guess)
        direction = guess + size / before.clip(min=1e-300) * direction
    return solution
