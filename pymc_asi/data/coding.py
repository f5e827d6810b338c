"""Each term in a basis that doesn't depend on how the user wrote it.

A term's columns lose the intercept and the term's lower terms. The rest are made orthonormal, and
divided by the root of their number. So under the slab every term expects the same share of the
variance, whatever its width, its first level, its contrasts or its origin (Scheipl, 2011).
"""

from collections.abc import Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

from pymc_asi.arrays import Floats, Ints, Matrix
from pymc_asi.checks.memory import require_memory
from pymc_asi.data.layout import Layout, dense
from pymc_asi.engine import Predictors

# A direction with less than this share of its columns' size is rounding error.
RANK_TOLERANCE = 1e-11


class Coding(NamedTuple):
    """The user's columns are the candidates, and then the forced ones."""

    matrix: Matrix  # The candidates.
    centres: Floats  # Of the user's columns.
    weights: sparse.csc_array  # The user's columns, centred, times these are the coded ones.


class CodedColumns(NamedTuple):
    """Some coded columns: (values - centres) · scales."""

    values: Matrix
    centres: Floats
    scales: Floats
    sources: Ints  # The user's columns that they are made of.
    weights: Any  # By source and coded column.

    def columns(self) -> Floats:
        return (dense(self.values) - self.centres) * self.scales


def code_terms(
    plain: Predictors,
    forced: Floats,
    layout: Layout,
    lower_terms: Mapping[str, list[str]],
    shares: Floats,
) -> tuple[Predictors, Coding | None]:
    """`plain` has each column standardised, and `shares` each row's weight, with a sum of 1."""
    widths = np.diff(plain.starts)
    coded = widths > 1
    if lower_terms:
        coded |= layout.predictors.isin(list(lower_terms))
    if not coded.any():
        return plain, None
    if not sparse.issparse(plain.matrix):
        cure = "Pass standardize=False, which takes the columns as they are."
        require_memory(16.0 * np.prod(plain.matrix.shape), "X with its terms coded", cure)

    with threadpool_limits(1):  # BLAS's rounding depends on its threads.
        blocks = _blocks_of_terms(np.flatnonzero(coded), plain, forced, layout, lower_terms, shares)
    in_order = []
    for is_coded, run in groupby(range(len(coded)), coded.tolist().__getitem__):
        terms = list(run)
        if is_coded:
            in_order += [blocks[term] for term in terms]
        else:
            in_order.append(_as_they_are(plain, terms[0], terms[-1] + 1))
    widths[coded] = [len(blocks[term].scales) for term in np.flatnonzero(coded).tolist()]

    predictors = plain._replace(
        matrix=_side_by_side([block.values for block in in_order], sparse.issparse(plain.matrix)),
        centres=np.concatenate([block.centres for block in in_order]),
        scales=np.concatenate([block.scales for block in in_order]),
        starts=np.concatenate([[0], np.cumsum(widths)]),
        mapped=False,
    )
    centres = np.concatenate([plain.centres, np.einsum("i,ij->j", shares, forced)])
    return predictors, Coding(plain.matrix, centres, _all_weights(in_order, len(centres)))


def _blocks_of_terms(
    terms: Ints,
    plain: Predictors,
    forced: Floats,
    layout: Layout,
    lower_terms: Mapping[str, list[str]],
    shares: Floats,
) -> dict[int, CodedColumns]:
    names = layout.predictors
    forced_labels = layout.labels_of_columns[layout.owners < 0]
    blocks: dict[int, CodedColumns] = {}

    def block_named(label: str) -> CodedColumns:
        if label in names:
            term = names.get_loc(label)
            return blocks[term] if term in blocks else _as_they_are(plain, term, term + 1)
        own = np.flatnonzero(forced_labels == label)
        values = forced[:, own]
        scales = 1.0 / values.std(axis=0)
        return CodedColumns(
            values, shares @ values, scales, len(plain.scales) + own, np.diag(scales)
        )

    # A term has more lower terms than any of those has, so they are coded before it.
    for term in sorted(terms.tolist(), key=lambda each: len(lower_terms.get(names[each], ()))):
        own = _as_they_are(plain, term, term + 1)
        lower = [block_named(label) for label in lower_terms.get(names[term], ())]
        levels = None if lower else _by_level(own, shares)
        if levels is not None:
            blocks[term] = levels
        elif layout.formula is None and len(own.scales) >= len(shares) - 1:
            # Made orthonormal, a group that spans all the rows couldn't be told from the noise.
            factor = len(own.scales) ** -0.5
            blocks[term] = own._replace(scales=factor * own.scales, weights=factor * own.weights)
        else:
            blocks[term] = _orthonormal(own, lower, shares)
    return blocks


def _as_they_are(plain: Predictors, first: int, stop: int) -> CodedColumns:
    """The standardised columns of a run of terms."""
    own = slice(plain.starts[first], plain.starts[stop])
    scales = plain.scales[own]
    sources = np.arange(own.start, own.stop)
    weights = sparse.diags_array(scales) if len(scales) > 1 else scales[None]
    return CodedColumns(plain.matrix[:, own], plain.centres[own], scales, sources, weights)


def level_codes(values: Matrix, scales: Floats) -> tuple[Ints, Ints]:
    """The first row of each distinct kind, in order, and each row's kind."""
    mixture = np.random.default_rng(0).uniform(1.0, 2.0, len(scales)) * scales
    if sparse.issparse(values):
        keys = values @ mixture
    else:  # Column by column, so that equal rows round alike.
        keys = sum(factor * column for factor, column in zip(mixture, values.T, strict=True))
    _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
    return np.sort(firsts), np.argsort(np.argsort(firsts))[codes]


def _by_level(own: CodedColumns, shares: Floats) -> CodedColumns | None:
    """A dummy for every level, if the columns are a factor's under any contrasts.

    Over the root of its level's share, that has the same prior as an orthonormal basis. And it
    stays a dummy, which the engine can pack, and can move by the few rows of a rare level.
    """
    firsts, codes = level_codes(own.values, own.scales)
    count = len(firsts)
    if not 2 < count <= len(own.scales) + 1:
        return None
    levels = dense(own.values[firsts]) * own.scales
    differences = levels[1:] - levels[0]
    identity = np.eye(count - 1)
    solved, _, rank, _ = linalg.lstsq(differences, identity, RANK_TOLERANCE, lapack_driver="gelsy")
    totals = np.bincount(codes, shares)
    if rank < count - 1 or not totals.all():
        return None
    weights = np.column_stack([-solved.sum(axis=1), solved])
    weights[np.abs(weights) < 1e-14 * np.abs(weights).max(axis=1, keepdims=True)] = 0.0
    scales = (totals * (count - 1)) ** -0.5
    dummies = sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    return CodedColumns(
        dummies, totals, scales, own.sources, weights * own.scales[:, None] * scales
    )


def _orthonormal(own: CodedColumns, lower: list[CodedColumns], shares: Floats) -> CodedColumns:
    values = dense(own.values)
    sizes = np.abs(values).max(axis=0).clip(min=1e-300)  # Rounding errors are relative to these.
    left = (values - own.centres) / sizes
    roots = np.sqrt(shares)[:, None]
    sources = np.unique(np.concatenate([block.sources for block in [own, *lower]]))
    weights = _on(sources, own._replace(weights=np.diag(1.0 / sizes)))
    if lower:
        basis = np.hstack([block.columns() for block in lower])
        fit = np.linalg.lstsq(roots * basis, roots * left, RANK_TOLERANCE)[0]
        left -= basis @ fit
        weights -= np.hstack([_on(sources, block) for block in lower]) @ fit

    _, spreads, axes = np.linalg.svd(roots * left, full_matrices=False)
    stored_as_float32 = own.values.dtype == np.float32
    kept = spreads > (1e-6 if stored_as_float32 else RANK_TOLERANCE)
    turn = axes[kept].T / (spreads[kept] * np.sqrt(kept.sum()))
    if not kept.any():  # It adds nothing to its lower terms, and keeps one column of zeros.
        turn = np.zeros((len(sizes), 1))
    width = turn.shape[1]
    return CodedColumns(left @ turn, np.zeros(width), np.ones(width), sources, weights @ turn)


def _on(sources: Ints, block: CodedColumns) -> Floats:
    """A block's weights, with a row for each of these sources."""
    weights = np.zeros((len(sources), len(block.scales)))
    weights[np.searchsorted(sources, block.sources)] = dense(block.weights)
    return weights


def _side_by_side(parts: list[Matrix], as_sparse: bool) -> Matrix:
    if as_sparse:
        return sparse.hstack([sparse.csc_array(each, dtype=np.float64) for each in parts], "csc")
    out = np.empty((parts[0].shape[0], sum(each.shape[1] for each in parts)), order="F")
    first = 0
    for each in parts:
        out[:, first : first + each.shape[1]] = dense(each)
        first += each.shape[1]
    return out


def _all_weights(blocks: list[CodedColumns], n_sources: int) -> sparse.csc_array:
    rows = []
    columns = []
    values = []
    first = 0
    for block in blocks:
        entries = sparse.coo_array(block.weights)
        rows.append(block.sources[entries.row])
        columns.append(first + entries.col)
        values.append(entries.data)
        first += len(block.scales)
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csc_array((np.concatenate(values), places), (n_sources, first))
