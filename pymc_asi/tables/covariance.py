"""A matrix with a row and a column for each case, such as their kinship."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_asi.arrays import Floats
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.names import find, some
from pymc_asi.tables.frames import index_of, to_pandas

ASYMMETRY = 1e-4  # Of the largest entry: rounding in a file.
DECOMPOSED_BYTES = 32.0  # For each entry: the matrix, its eigenvectors, and LAPACK's workspace.


def read_covariance(given: Any) -> tuple[Floats, pd.Index | None]:
    """With its labels, if it has any. Its columns are put in the order of its rows."""
    given = to_pandas(given, "random_cov")
    labels = None
    if np.ndim(given) == 2:
        what = f"Decomposing a `random_cov` of {np.shape(given)[0]:,} rows"
        cure = "Use fewer rows, or `random=` if they fall into groups."
        require_memory(DECOMPOSED_BYTES * np.prod(np.shape(given), dtype=float), what, cure)
    given = given.toarray() if sparse.issparse(given) else given
    if np.ndim(given) != 2 or len(set(np.shape(given))) != 1:
        raise ValueError(
            f"`random_cov` must be a square matrix, but its shape is {np.shape(given)}. If its "
            "first column has labels, read the file with `index_col=0`."
        )
    if isinstance(given, pd.DataFrame):
        index = None if isinstance(given.index, pd.RangeIndex) else index_of(given)
        columns = None if isinstance(given.columns, pd.RangeIndex) else given.columns
        labels = columns if index is None else index
        if labels is None:  # A default index is a set of labels like any other.
            labels = index_of(given)
        if labels is not None and not labels.is_unique:
            raise ValueError(
                f"`random_cov` repeats the label(s) {some(labels[labels.duplicated()].unique())}. "
                "Give each row its own, or pass `random_cov.to_numpy()` to match by position."
            )
        if index is not None and columns is not None:
            given = given.iloc[:, positions_in(columns, index, "columns", "its own rows")]
    try:
        matrix = np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError("`random_cov` must hold only numbers.") from error
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(
            f"`random_cov` has {matrix[row, column]} at [{row}, {column}]. Fill it in."
        )
    if (gaps := np.abs(matrix - matrix.T)).max() > ASYMMETRY * np.abs(matrix).max():
        row, column = divmod(int(gaps.argmax()), len(matrix))
        raise ValueError(
            f"`random_cov` must be symmetric, but has {matrix[row, column]:g} at [{row}, {column}] "
            f"and {matrix[column, row]:g} at [{column}, {row}]. If it is a triangle, fill it in."
        )
    return 0.5 * (matrix + matrix.T), labels


def positions_in(labels: pd.Index, wanted: pd.Index, part: str, whose: str) -> np.ndarray:
    at = find(wanted, labels)
    if (at < 0).any():
        raise ValueError(
            f"The {part} of `random_cov` lack the label(s) {some(wanted[at < 0])} of {whose}. Give "
            "them one index, or pass `random_cov.to_numpy()` to match by position."
        )
    return at


def is_numbered(labels: pd.Index) -> bool:
    """Whether each label is also its position."""
    return bool(labels.equals(pd.RangeIndex(len(labels))))


def unlabelled(whose: str) -> ValueError:
    return ValueError(
        f"`random_cov` has labels, but there are none on {whose} to match them with. Use a data "
        "frame with that index, or pass `random_cov.to_numpy()` to match by position."
    )
