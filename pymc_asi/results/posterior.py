"""Dense draws for ArviZ, made from a result's lists of members."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.engine import Ints
from pymc_asi.inputs.data import some
from pymc_asi.results.assembly import SAMPLE
from pymc_asi.results.memory import require_memory
from pymc_asi.results.reading import Selection

# A dense variable covers every predictor while it stays within this, and else the likeliest.
DENSE_BYTES = 32e6
SPREAD_NAMES = {"normal": "sigma", "negative_binomial": "dispersion"}


def likeliest(selection: Selection, bytes_each: int) -> Ints:
    draws = selection.members[..., 0].size
    room = max(1, int(DENSE_BYTES / (draws * bytes_each)))
    if room >= len(selection.names):
        return np.arange(len(selection.names))
    return np.sort(np.argsort(-selection.pip, kind="stable")[: min(room, 1000)])


def dense_indicators(selection: Selection) -> xr.DataArray:
    which = likeliest(selection, 1)
    values = selection.indicators()[:, which].astype(np.int8).toarray(order="C")
    return _by_draw(selection, values, "predictor", selection.names[which])


def dense_coefficients(
    selection: Selection, indicators: xr.DataArray, predictors: Any = None
) -> dict[str, xr.DataArray]:
    """`beta` shares the indicators' dimension where it has the same labels."""
    stored, layout = selection.recovered, selection.layout
    which = likeliest(selection, 8) if predictors is None else _positions(selection, predictors)
    columns = np.flatnonzero(np.isin(layout.owners[layout.order], which))
    require_memory(
        8.0 * stored["intercept"].size * len(columns),
        f"Dense coefficients for {len(columns):,} columns",
        "Name the ones you want in `predictors`. `summary` and `predict` cover all without them.",
    )
    labels = layout.column_names[layout.order[columns]]
    if len(layout.order) == len(selection.names) and layout.names is None:
        labels = selection.names[columns]
    dim = str(indicators.dims[-1])
    shared = indicators.ndim == 3 and indicators[dim].values.tolist() == labels.tolist()
    values = selection.slopes()[:, columns].toarray(order="C")
    variables = {
        "beta": _by_draw(selection, values, dim if shared else "column", labels),
        "intercept": stored["intercept"],
    }
    if "always_slopes" in stored:
        variables["beta_always"] = stored["always_slopes"]
    if stored.attrs["family"] in SPREAD_NAMES and stored["spread"].ndim == 2:
        variables[SPREAD_NAMES[stored.attrs["family"]]] = stored["spread"]
    return variables


def _positions(selection: Selection, predictors: Any) -> Ints:
    if isinstance(predictors, str) and predictors == "all":
        return np.arange(len(selection.names))
    names = pd.Index([predictors] if np.isscalar(predictors) else list(predictors))
    at = selection.names.get_indexer(names)
    if (at < 0).any():
        raise ValueError(f"`predictors` names {some(names[at < 0])}, which the result lacks.")
    return at


def _by_draw(selection: Selection, values: np.ndarray, dim: str, labels: pd.Index) -> xr.DataArray:
    coords = {name: selection.recovered[name].values for name in SAMPLE} | {dim: labels.to_numpy()}
    shape = (*selection.members.shape[:2], len(labels))
    return xr.DataArray(np.ascontiguousarray(values).reshape(shape), coords, (*SAMPLE, dim))
