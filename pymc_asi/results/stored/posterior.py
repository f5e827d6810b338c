"""Dense draws for ArviZ, made from a result's lists of members."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.arrays import Ints
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.names import find
from pymc_asi.results.stored.assembly import CLASS
from pymc_asi.results.stored.effects import dense_effects
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.slices import SAMPLE

# A dense variable covers every predictor while it stays within this, and else the likeliest.
DENSE_BYTES = 32e6


def column_dim_note(column_dim: str | None) -> dict[str, Any]:
    if column_dim is None:
        return {}
    if not isinstance(column_dim, str) or column_dim in (
        *SAMPLE,
        "",
        "always",
        "beta",
        "gamma",
        "g",
        "h",
        "intercept",
    ):
        raise ValueError(
            "`column_dim` must be a name that the result doesn't use, such as 'term', not "
            f"{column_dim!r}."
        )
    return {"column_dim": column_dim}


def likeliest(selection: Selection, bytes_each: int) -> Ints:
    draws = selection.members[..., 0].size
    most = max(1, int(DENSE_BYTES / (draws * bytes_each)))
    if most >= len(selection.names):
        return np.arange(len(selection.names))
    return np.sort(np.argsort(-selection.pip, kind="stable")[: min(most, 1000)])


def dense_indicators(selection: Selection) -> xr.DataArray:
    which = likeliest(selection, 1)
    values = selection.indicators()[:, which].astype(np.int8).toarray(order="C")
    return _by_draw(selection, values, "predictor", selection.labels[which])


def dense_coefficients(
    selection: Selection, indicators: xr.DataArray, predictors: Any = None
) -> dict[str, xr.DataArray]:
    """`beta` shares the indicators' dimension where it has the same labels."""
    stored = selection.recovered
    layout = selection.layout
    slopes = selection.slopes()
    if predictors is None:
        which = likeliest(selection, 8 * len(slopes))
    else:
        which = positions_of(selection, predictors)
    columns = np.flatnonzero(np.isin(layout.owners[layout.order], which))
    require_memory(
        8.0 * stored["intercept"].size * len(columns),
        f"Dense coefficients for {len(columns):,} columns",
        "Name the ones you want in `predictors`. `summary` and `predict` cover all without them.",
    )
    labels = layout.column_names[layout.order[columns]]
    if len(layout.order) == len(selection.names) and layout.names is None:
        labels = selection.labels[columns]
    dim = str(indicators.dims[-1])
    shared = indicators.ndim == 3 and indicators[dim].values.tolist() == labels.tolist()
    chosen = stored.attrs.get("column_dim", dim if shared else "term")
    if chosen in (*SAMPLE, "always", *stored["intercept"].dims) or (chosen == dim and not shared):
        raise ValueError(f"`column_dim` can't be {chosen!r}, which has other labels. Try 'term'.")
    parts = [
        _by_draw(selection, each[:, columns].toarray(order="C"), chosen, labels) for each in slopes
    ]
    variables = {"beta": parts[0]}
    if CLASS in stored.dims:
        variables["beta"] = xr.concat(parts, stored[CLASS]).transpose(..., CLASS)
    if "y" in stored and selection.family.has_intercept:  # Summary statistics have no intercept.
        variables["intercept"] = stored["intercept"]
    if "always_slopes" in stored:
        variables["beta_always"] = stored["always_slopes"]
    further = {name: each for name, each in selection.parameters.items() if "row" not in each.dims}
    return variables | further | dense_effects(stored)


def positions_of(selection: Selection, predictors: Any) -> Ints:
    if isinstance(predictors, str) and predictors == "all":
        return np.arange(len(selection.names))
    names = [predictors] if np.isscalar(predictors) else list(predictors)
    at = (find if selection.stored is None else selection.layout.find)(names, selection.labels)
    if (at < 0).any():
        raise ValueError(f"`predictors` names {names[at.argmin()]!r}, which the result lacks.")
    return at


def _by_draw(selection: Selection, values: np.ndarray, dim: str, labels: pd.Index) -> xr.DataArray:
    coords = {name: selection.recovered[name].values for name in SAMPLE} | {dim: labels.to_numpy()}
    shape = (*selection.members.shape[:2], len(labels))
    return xr.DataArray(np.ascontiguousarray(values).reshape(shape), coords, (*SAMPLE, dim))
