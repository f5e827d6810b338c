"""The columns that a formula's terms are made of, which `effects` changes one at a time."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.checks.names import decoded, encoded

MOST_CELLS = 2**21  # Of a larger table, evenly spaced rows are kept.


def with_table(stored: xr.Dataset, frame: pd.DataFrame) -> xr.Dataset:
    """Labels are held as their places in a list."""
    rows = np.arange(0, len(frame), max(1, math.ceil(frame.size / MOST_CELLS)))
    values = np.empty((len(rows), frame.shape[1]))
    about: dict[Any, Any] = {}
    for at, (name, column) in enumerate(frame.iloc[rows].items()):
        about[name] = None
        if column.dtype.kind in "iuf":
            values[:, at] = column.to_numpy(np.float64, na_value=np.nan)
            continue
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        codes, labels = column.factorize(sort=is_categorical)
        values[:, at] = codes
        ordered = column.cat.ordered if is_categorical else None
        about[name] = {"labels": list(map(encoded, labels.tolist())), "ordered": ordered}
    stored = stored.assign(table=(("table_row", "table_column"), values))
    return stored.assign_coords(table_row=rows).assign_attrs(table_columns=json.dumps(about))


def table_of(stored: xr.Dataset) -> pd.DataFrame:
    """Its index has the rows' positions in the fit."""
    columns = {}
    about = json.loads(stored.attrs["table_columns"])
    for (name, own), values in zip(about.items(), stored["table"].values.T, strict=True):
        columns[name] = values
        if own is not None:
            labels = list(map(decoded, own["labels"]))
            column = pd.Categorical.from_codes(values.astype(int), labels, bool(own["ordered"]))
            columns[name] = np.asarray(column) if own["ordered"] is None else column
    return pd.DataFrame(columns, stored["table_row"].values)
