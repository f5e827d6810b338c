"""Any kind of table as either a numeric matrix or a pandas frame, with its names and index."""

from collections.abc import Collection, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_asi.arrays import STORED_TYPES, Matrix
from pymc_asi.checks.names import encoded


class Table(NamedTuple):
    """`values` is a frame only if some column must be read on its own."""

    values: Matrix | pd.DataFrame
    names: list[Any] | None
    row_index: pd.Index | None
    given: Mapping[str, Any] = MappingProxyType({})  # The names that weren't text, by their text.

    def column(self, at: int) -> pd.Series:
        is_frame = isinstance(self.values, pd.DataFrame)
        series = pd.Series(self.values.iloc[:, at] if is_frame else self.values[:, at])  # type: ignore[union-attr]
        return _unindexed(series) if self.row_index is None else series.set_axis(self.row_index)

    def columns(self, at: Any) -> "Table":
        values = (
            self.values.iloc[:, at] if isinstance(self.values, pd.DataFrame) else self.values[:, at]
        )
        return self._replace(values=values, names=self.names and [self.names[i] for i in at])

    def without(self, at: Any) -> "Table":
        return self.columns(np.delete(np.arange(self.values.shape[1]), at)) if len(at) else self

    def rows(self, which: np.ndarray, index: pd.Index | None) -> "Table":
        """`which` is a mask or positions."""
        if isinstance(self.values, pd.DataFrame):
            values = self.values.iloc[which]
            return self._replace(
                values=values if index is None else values.set_axis(index), row_index=index
            )
        values = self.values[which]
        return self._replace(
            values=values if sparse.issparse(values) else np.asarray(values), row_index=index
        )


def read_new_table(rows: Any, names: Collection[Any], argument: str, keep_types: bool) -> Table:
    """One row may come as a Series or a dict, by the `names` of its columns."""
    if isinstance(rows, dict) and not any(map(np.ndim, rows.values())):
        rows = {name: [value] for name, value in rows.items()}
    elif isinstance(rows, pd.Series) and str(rows.name) not in map(str, names):
        labelled = set(map(str, rows.index)) & set(map(str, names))
        if labelled and (len(names) > 1 or not isinstance(rows.index, pd.RangeIndex)):
            rows = pd.DataFrame(
                {name: [value] for name, value in rows.items()},
                [0 if rows.name is None else rows.name],
            )
    return read_table(rows, argument, keep_types)


def read_table(table: Any, argument: str, keep_types: bool = False) -> Table:
    table = to_pandas(table, argument)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if isinstance(table, pd.DataFrame):
        return _from_frame(table, argument, keep_types)
    if sparse.issparse(table):
        return Table(_from_sparse(table, argument), None, None)
    if np.ma.isMaskedArray(table):
        table = np.ma.filled(table.astype(float), np.nan)
    try:
        array = table if isinstance(table, np.memmap) else np.asarray(table)
    except ValueError as error:
        raise ValueError(f"The rows of `{argument}` differ in length.") from error
    if array.dtype.names:
        return _from_frame(pd.DataFrame(array), argument)._replace(row_index=None)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"`{argument}` must have rows and columns, but its shape is {array.shape}. "
            "Pass a 2-D array or a data frame."
        )
    array = array[:, None] if array.ndim == 1 else array
    if array.dtype.kind not in "biuf":
        return Table(pd.DataFrame(array), None, None)
    return Table(_stored(array), None, None)


def to_pandas(value: Any, argument: str) -> Any:
    """Labelled containers as their pandas equals. Anything else is returned as it is."""
    if isinstance(value, xr.Dataset):
        if len(value.sizes) != 1:
            raise ValueError(f"The dataset `{argument}` must have one dimension: the rows.")
        value = value.to_dataarray().T
    if isinstance(value, xr.DataArray):
        if value.ndim not in (1, 2):
            return value.values
        converted = value.to_pandas()
        if value.ndim == 2 and value.dims[1] not in value.coords:
            return value.values if value.dims[0] not in value.coords else converted
        return converted if value.dims[0] in value.coords else _unindexed(converted)
    if isinstance(value, dict):
        return _unindexed(pd.DataFrame(value))
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        return value
    wrapped = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _unindexed(_series(wrapped))
    if isinstance(wrapped, nw.DataFrame):
        return _unindexed(pd.DataFrame({name: _series(wrapped[name]) for name in wrapped.columns}))
    return value


def index_of(value: pd.DataFrame | pd.Series) -> pd.Index | None:
    return None if value.index.name is _NO_INDEX else value.index


_NO_INDEX = object()


def _unindexed(value: Any) -> Any:
    """Mark an index that the user didn't give, so that nothing is aligned by it."""
    value.index = value.index.rename(_NO_INDEX)
    return value


def _series(series: nw.Series[Any]) -> pd.Series:
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        return pd.Series(series.to_numpy(), name=series.name)
    values = pd.Series(series.to_list(), name=series.name)
    if series.dtype == nw.Enum:
        levels = series.cat.get_categories().to_list()
        return values.astype(pd.CategoricalDtype(levels, ordered=True))
    return values.astype("category") if series.dtype == nw.Categorical else values


def _from_frame(frame: pd.DataFrame, argument: str, keep_types: bool = False) -> Table:
    names = frame.columns.tolist()
    given = {}
    if not pd.api.types.is_integer_dtype(frame.columns):
        given = {str(name): encoded(name) for name in names if not isinstance(name, str)}
        names = [str(name) for name in names]
    repeated = pd.Index(names).duplicated()
    if repeated.any():
        raise ValueError(
            f"`{argument}` has repeated column names: {names[repeated.argmax()]!r} stands more "
            "than once. Rename or drop the duplicates."
        )
    plain = all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(frame.dtypes))
    if plain and len(names) and not keep_types:
        common = np.result_type(*set(frame.dtypes))
        return Table(_stored(frame.to_numpy(dtype=common)), names, index_of(frame), given)
    return Table(frame, names, index_of(frame), given)


def _stored_type(values: np.ndarray) -> np.dtype[Any]:
    """The narrowest type that the engine reads and that holds the values exactly."""
    if values.dtype in STORED_TYPES:
        return values.dtype
    small = (
        values.dtype.kind in "biu" and values.size and values.min() >= -128 and values.max() < 128
    )
    return np.dtype(np.int8 if small else np.float64)


def _stored(array: np.ndarray) -> Matrix:
    dtype = _stored_type(array)
    if dtype != array.dtype:
        same_bytes = dtype.itemsize == array.dtype.itemsize == 1
        array = array.view(dtype) if same_bytes else array.astype(dtype)
    if array.flags.c_contiguous or array.flags.f_contiguous:
        return array
    return np.asfortranarray(array)


def _from_sparse(matrix: Any, argument: str) -> Matrix:
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"`{argument}` must hold real numbers, not {matrix.dtype}.")
    matrix = sparse.csc_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix.astype(_stored_type(matrix.data), copy=False)
