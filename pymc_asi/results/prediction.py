"""Model-averaged predictions for new rows, and ArviZ's groups for the rows of the fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.engine import FAMILIES, Floats, Matrix, draw_response, log_likelihood, mean_response
from pymc_asi.inputs.frames import Table
from pymc_asi.inputs.gathering import Extras, with_named_columns
from pymc_asi.inputs.layout import dense
from pymc_asi.inputs.memory import require_memory
from pymc_asi.inputs.names import find, some
from pymc_asi.inputs.notices import warn
from pymc_asi.inputs.options import require_choice
from pymc_asi.inputs.rows import Rows
from pymc_asi.results.assembly import SAMPLE, plain_labels
from pymc_asi.results.reading import Selection

KINDS = ("mean", "observation", "linear")


def predictions(
    selection: Selection,
    X_new: Any,
    kind: str,
    extras: Extras,
    context: Mapping[str, Any] | None,
    rng: np.random.Generator,
) -> xr.DataArray:
    require_choice("kind", kind, KINDS)
    stored, layout = selection.recovered, selection.layout
    table = layout.new_table(X_new, "X_new")
    matrix, index = layout.read_new(table, "X_new", context), table.row_index
    rows, extras = Rows(matrix.shape, index, "X_new"), with_named_columns(table, extras, "X_new")
    _require_room(selection, matrix.shape[0], "Predict for fewer rows at a time.")
    matrix, forced = layout.split(matrix)
    always = np.hstack([forced, _new_always(selection, table, extras.always, rows)])
    used = np.flatnonzero(np.diff(selection.slopes().indptr))
    eta = _linear_predictor(selection, matrix[:, used], used, always)
    eta += _new_offset(stored, extras.offset, rows)

    family = stored.attrs["family"] if kind == "linear" else _known_family(stored)
    if kind == "observation":
        if stored["spread"].ndim == 3:
            raise ValueError("This model's noise differs by row, so it has none for a new row.")
        if extras.weights is None and family == "normal" and (stored["weights"] != 1).any():
            raise ValueError("The fit had `weights`, so a new observation needs `weights` too.")
        trials = rows.trials(extras.trials, family)
        spread = _spread(stored, rows.weights(extras.weights), trials)
        values = draw_response(family, eta, spread, rng)
    elif kind == "mean":
        values = mean_response(family, eta)
        if extras.trials is not None:
            values *= rows.trials(extras.trials, family)
    else:
        values = eta
    labels = np.arange(eta.shape[-1]) if index is None else plain_labels(index)
    coords: dict[str, Any] = {name: stored[name].values for name in SAMPLE} | {"row": labels}
    if index is not None and index.nlevels > 1:
        for level, name in enumerate(index.names):
            name = name if isinstance(name, str) and name not in coords else f"row_level_{level}"
            coords[name] = ("row", plain_labels(index.get_level_values(level)))
    return xr.DataArray(values, coords, (*SAMPLE, "row"), name=kind)


def pointwise_groups(
    selection: Selection,
    wanted: list[str],
    X: Any,
    context: Mapping[str, Any] | None,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """The `wanted` of "posterior_predictive" and "log_likelihood", named like the observed data."""
    stored = selection.recovered
    y, family = stored["y"].values, _known_family(stored)
    _require_room(selection, len(wanted) * len(y), "Thin the draws, or use `predict` on some rows.")
    used = np.flatnonzero(np.diff(selection.slopes().indptr))
    if X is not None:
        matrix = _fitted_rows(selection, X, context)[:, used]
    elif np.isin(used, stored["stored_column"]).all():
        matrix = stored["X"].sel(stored_column=used).values
    else:
        raise ValueError("X was too large to keep in the result. Pass it again, as `X=`.")
    always = stored["always_X"].values if "always_X" in stored else np.zeros((len(y), 0))
    eta = _linear_predictor(selection, matrix, used, always) + stored["offset"].values
    weights = stored["weights"].values
    spread = _spread(stored, weights, stored["trials"].values if "trials" in stored else 1.0)

    observed = selection.groups["observed_data"][stored.attrs["response"]]
    coords = {name: stored[name].values for name in SAMPLE} | dict(observed.coords)
    groups = {}
    for group in wanted:
        if group == "posterior_predictive":
            values = draw_response(family, eta, spread, rng)
        else:
            values = log_likelihood(family, y, eta, spread) * (
                1.0 if family == "normal" else weights
            )
        array = xr.DataArray(values, coords, (*SAMPLE, *observed.dims))
        groups[group] = selection.groups.get(group, xr.Dataset()).assign({observed.name: array})
    return groups


def _fitted_rows(selection: Selection, X: Any, context: Mapping[str, Any] | None) -> Matrix:
    """The fit's X from the user's, which may be in another order or have further rows."""
    stored, layout = selection.recovered, selection.layout
    table, n = layout.new_table(X, "X"), stored.sizes["row"]
    if "row_label" in stored and (table.row_index is not None or table.values.shape[0] != n):
        index = pd.RangeIndex(table.values.shape[0]) if table.row_index is None else table.row_index
        labels, wanted = pd.Index(plain_labels(index)), pd.Index(stored["row_label"].values)
        if labels.is_unique and wanted.isin(labels).all():
            at = labels.get_indexer(wanted)
            table = table.rows(at, index[at])
    matrix = layout.split(layout.read_new(table, "X", context))[0]
    Rows(matrix.shape, None).align(stored["y"].values, "y")
    if not np.allclose(
        dense(matrix[:, stored["stored_column"].values]), stored["X"].values, 1e-6, 0.0
    ):
        raise ValueError(
            "`X` is not the one that was fitted. Pass the same rows, with their index or in "
            "their order."
        )
    return matrix


def _known_family(stored: xr.Dataset) -> str:
    if stored.attrs["family"] not in FAMILIES:
        raise ValueError(
            "This model's likelihood is not one of `fit`'s families, so only kind='linear' can be "
            "predicted here. Use `pm.sample_posterior_predictive` and `pm.compute_log_likelihood`."
        )
    return str(stored.attrs["family"])


def _require_room(selection: Selection, rows: int, cure: str) -> None:
    draws = selection.recovered["intercept"].size
    require_memory(16.0 * draws * rows, f"{draws:,} draws for {rows:,} rows", cure)


def _linear_predictor(
    selection: Selection, matrix: Matrix, used: np.ndarray, always: Floats
) -> Floats:
    stored = selection.recovered
    eta = selection.slopes()[:, used].tocsr() @ dense(matrix).T
    eta = (
        eta.reshape(*stored["intercept"].shape, len(always)) + stored["intercept"].values[..., None]
    )
    if "always_slopes" in stored:
        eta += stored["always_slopes"].values @ always.T
    return np.asarray(eta)


def _spread(stored: xr.Dataset, weights: Floats, trials: Floats | float) -> Floats | float:
    if stored.attrs["family"] == "binomial":
        return trials
    spread = np.atleast_3d(stored["spread"].values)
    return spread / np.sqrt(weights) if stored.attrs["family"] == "normal" else spread


def _new_always(selection: Selection, table: Table, always: Any, rows: Rows) -> Floats:
    layout = selection.always_layout
    if not layout.n_variables:
        if always is not None:
            raise ValueError("The fit had no `always` array. Its named columns come from `X_new`.")
        return np.zeros((rows.shape[0], 0))
    if always is not None:
        always = (
            always if np.ndim(always) or rows.shape[0] > 1 or isinstance(always, dict) else [always]
        )
        given = layout.new_table(always, "always")
        aligned = (
            always if given.values.shape[0] == 1 == rows.shape[0] else rows.align(always, "always")
        )
        return dense(layout.read_new(layout.new_table(aligned, "always"), "always"))
    cure = "Pass its new rows, as `always=`."
    if (
        layout.names is None
        or table.names is None
        or (find(layout.names, pd.Index(table.names)) < 0).any()
    ):
        raise ValueError(f"The fit had an `always` array. {cure}")
    # A column keeps its name through np.log and the like, so the same name proves little.
    values = dense(layout.read_new(table, "X_new"))
    fitted = selection.recovered["always_X"].values[:, -values.shape[1] :]
    low, high, middle = fitted.min(axis=0), fitted.max(axis=0), np.median(values, axis=0)
    strange = (middle < low - 0.5 * (high - low)) | (middle > high + 0.5 * (high - low))
    strange |= layout.column_names.isin(selection.layout.variables)
    if strange.any():
        raise ValueError(
            f"The fit had an `always` array, and {some(layout.column_names[strange])} of `X_new` "
            f"may not be on its scale. {cure}"
        )
    if numeric := [name for i, name in enumerate(layout.names) if i not in layout.levels]:
        warn(
            f"`always` is taken from {some(numeric)} of `X_new`, as it stands. If the fit's was "
            "transformed, pass `always=`."
        )
    return values


def _new_offset(stored: xr.Dataset, offset: Any, rows: Rows) -> Floats:
    if offset is None and stored["offset"].any():
        raise ValueError(
            "The fit had an offset, so new rows need `offset=`: one number, one for each row, or "
            "draws by chain, draw and row."
        )
    if np.ndim(offset) < 2 or np.shape(offset)[1:] == (1,):
        return rows.offset(offset)
    if isinstance(offset, xr.DataArray):
        offset = np.atleast_3d(offset.transpose(*SAMPLE, ...).values)
    expected = (*stored["intercept"].shape, rows.shape[0])
    if np.shape(offset) not in (expected, (*expected[:2], 1)) or not np.isfinite(offset).all():
        raise ValueError(f"Draws of `offset` must be finite, with shape {expected}.")
    return np.asarray(offset)
