"""Model-averaged predictions for new rows, and ArviZ's groups for the rows of the fit."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.arrays import Floats, Ints, Matrix
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.names import find, some
from pymc_asi.checks.notices import warn
from pymc_asi.checks.options import require_choice
from pymc_asi.data.aligning import (
    Extras,
    incomplete_rows,
    named_columns,
    with_named_columns,
)
from pymc_asi.data.formula.design import (
    new_offset,
    require_by_row,
    transformed_response,
    unseen_cells,
)
from pymc_asi.data.layout import Layout, dense
from pymc_asi.families.base import Observed, read_trials, taking
from pymc_asi.results.prediction.cells import without_unseen_cells
from pymc_asi.results.stored.assembly import CLASS, plain_labels
from pymc_asi.results.stored.effects import (
    ByRow,
    at_fitted_rows,
    at_new_rows,
    is_whole,
    new_groupings,
)
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.slices import SAMPLE
from pymc_asi.tables.frames import Table
from pymc_asi.tables.labels import match_labels
from pymc_asi.tables.rows import Rows

KINDS = ("mean", "observation", "linear", "survival")
BLOCK_CELLS = 2**19


def predictions(
    selection: Selection,
    X_new: Any,
    kind: str,
    extras: Extras,
    missing: str,
    context: Mapping[str, Any] | None,
    rng: np.random.Generator,
    times: Any = None,
    X: Any = None,
    members: Ints | None = None,
) -> xr.DataArray:
    """If all draws are of one model, `members` has it."""
    require_choice("kind", kind, KINDS)
    require_choice("missing", missing, ("error", "drop"))
    stored = selection.recovered
    layout = selection.layout
    if members is not None:
        layout = replace(layout, read_for=members.tolist())
    table = layout.new_table(X_new, "X_new")
    last = _last_axis(selection, kind, times)
    extras = _with_fits_columns(selection, table, extras, kind)
    index = table.row_index
    n = table.values.shape[0]
    lost = _incomplete(selection, layout, table, extras) if missing == "drop" else np.zeros(n, bool)
    if lost.any():  # A complete row takes their place, so that all else stays in line.
        table = table.rows(np.where(lost, lost.argmin(), np.arange(n)), index)
    depth = [len(labels) for labels in last.values()]
    _require_room(
        selection,
        n * (1 if CLASS in stored.dims else max([1, *depth])),
        "Predict for fewer rows at a time.",
    )
    if n and lost.all():
        values = np.full((*selection.members.shape[:2], n, *depth), np.nan)
        return _by_new_row(stored, values, index, kind, last)
    if (formula := layout.read_formula) is not None:
        require_by_row(formula)
    matrix = layout.read_new(table, "X_new", context)
    rows = Rows(matrix.shape, index, "X_new")
    extras = with_named_columns(table, extras, "X_new")
    matrix, forced = layout.split(matrix)
    if formula is not None:
        unseen = unseen_cells(formula, table, context or {})
        matrix = without_unseen_cells(selection, matrix, forced, unseen)
    always = np.hstack([forced, _new_always(selection, table, extras, rows)])
    offset = _new_offset(selection, extras.offset, rows)
    if layout.formula and (own := new_offset(layout.formula, table, context or {})) is not None:
        offset = offset + own

    family = selection.family

    def worked_out(eta: Floats, own: Observed, parameters: list[Floats]) -> Any:
        if kind == "observation":
            return family.draw(own, eta, parameters, rng)
        if kind == "mean" and not stored.attrs.get("linear_mean"):
            return family.expected(own, eta, parameters)
        if kind == "survival":
            return family.survival(own, eta, parameters, last["time"])
        return eta

    new = _weights_and_trials(selection, extras, rows, kind)
    further = _further(selection)
    if kind != "linear":
        new = new._replace(strata=_new_strata(stored, extras.strata, table, rows))
        fitted = partial(_fitted_eta, selection, X, context)
        further = list(family.for_prediction(further, fitted, new, rng))
    effects = at_new_rows(
        stored, family.has_scale, table, rows, extras.random, extras.random_cov, rng
    )
    matrix = matrix[:, selection.used]
    values = _in_blocks(worked_out, selection, matrix, always, offset, new, effects, further)
    if kind == "observation" and (CLASS in stored.dims or family.parameter_dim != "row"):
        values = _own_classes(stored)[values]
    if lost.any():
        values = values.astype(object if values.dtype == object else np.float64, copy=False)
        values[:, :, lost] = np.nan
    return _by_new_row(stored, values, index, kind, last)


def _own_classes(stored: xr.Dataset) -> np.ndarray:
    """As y had them: numbers, or else labels."""
    labels = np.array(json.loads(stored.attrs["classes"]), object)
    numbers = pd.to_numeric(labels, errors="coerce")
    return numbers if list(map(str, numbers.tolist())) == labels.tolist() else labels  # type: ignore[no-any-return]


def _last_axis(selection: Selection, kind: str, times: Any) -> dict[str, np.ndarray]:
    """Its name and labels, if the answer has one after the rows."""
    stored = selection.recovered
    family = selection.family
    if kind == "survival" and not family.has_event:
        raise ValueError(f"kind='survival' applies only to {taking(lambda each: each.has_event)}.")
    if (kind == "survival") != (times is not None):
        raise ValueError("kind='survival' and `times` go together: the times to be outlived.")
    if kind == "survival":
        column = Rows((np.size(times), 1), None).column(np.ravel(times), "times")
        column.require(column.numbers() >= 0, "can't be negative", "Correct it.")
        return {"time": column.numbers()}
    if CLASS in stored.dims and kind != "observation":
        return {CLASS: stored[CLASS].values}
    if family.parameter_dim != "row" and kind == "mean":
        return {CLASS: np.array(json.loads(stored.attrs["classes"]), object)}
    return {}


def _new_strata(stored: xr.Dataset, given: Any, table: Table, rows: Rows) -> Ints:
    if "stratum" not in stored:
        if given is not None:
            raise ValueError("The fit had no `strata`. Leave it out.")
        return np.zeros(1, np.int64)
    about = json.loads(stored.attrs["stratified"])
    known = pd.Index(stored["stratum_label"].values)
    [new] = new_groupings(about, given, "strata", table, rows)
    if new is None:
        raise ValueError(
            f"The fit had the strata {about[0]['name']!r}, so new rows need `strata=`."
        )
    if ((at := match_labels(new, known)) < 0).any():
        raise ValueError(
            f"`strata` has {new.labels[at.argmin()]!r}, for which the fit has no baseline. It had "
            f"{some(known, 20)}."
        )
    return at[new.codes]


def _weights_and_trials(selection: Selection, extras: Extras, rows: Rows, kind: str) -> Observed:
    """Of the new rows, where this kind of prediction depends on them."""
    family = selection.family
    n = rows.shape[0]
    weights = np.ones(n)
    trials = np.ones(n)
    if kind == "observation":
        if any("row" in each.dims for each in selection.parameters.values()):
            raise ValueError("This model's noise differs by row, so it has none for a new row.")
        if extras.weights is not None:
            weights = rows.column(extras.weights, "weights").weights()
        elif family.precision_weights and (selection.recovered["weights"] != 1).any():
            raise ValueError("The fit had `weights`, so a new observation needs `weights` too.")
    if kind == "observation" or (kind == "mean" and extras.trials is not None):
        given = None if extras.trials is None else rows.column(extras.trials, "trials")
        trials = read_trials(given, family, n)
    return Observed(np.zeros(n), weights, trials)


def _with_fits_columns(selection: Selection, table: Table, extras: Extras, kind: str) -> Extras:
    """What the fit took from a column comes from that column again, unless it is given."""
    named = selection.layout.by_row or {}
    needed = ["offset"]
    if kind == "observation":
        needed.append("trials")
        if selection.family.precision_weights:
            needed.append("weights")
    columns = [str(name) for name in table.names or ()]
    for argument in needed:
        if getattr(extras, argument) is None and named.get(argument) in columns:
            extras = replace(extras, **{argument: named[argument]})
    return extras


def _incomplete(selection: Selection, layout: Layout, table: Table, extras: Extras) -> np.ndarray:
    if layout.names is None:
        return incomplete_rows(table, None)
    names, filled = layout.needed()
    more = [*named_columns(extras).values(), *(selection.always_layout.names or ())]
    return incomplete_rows(table, [*(name for name in names if name not in filled), *more])


def _by_new_row(
    stored: xr.Dataset,
    values: np.ndarray,
    index: pd.Index | None,
    kind: str,
    last: dict[str, np.ndarray],
) -> xr.DataArray:
    labels = np.arange(values.shape[2]) if index is None else plain_labels(index)
    coords: dict[str, Any] = {name: stored[name].values for name in SAMPLE} | {"row": labels}
    if index is not None and index.nlevels > 1:
        for level, name in enumerate(index.names):
            name = name if isinstance(name, str) and name not in coords else f"row_level_{level}"
            coords[name] = ("row", plain_labels(index.get_level_values(level)))
    return xr.DataArray(values, coords | last, (*SAMPLE, "row", *last), name=kind)


def pointwise_groups(
    selection: Selection,
    wanted: list[str],
    X: Any,
    context: Mapping[str, Any] | None,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """The `wanted` of "posterior_predictive" and "log_likelihood", named like the observed data."""
    stored = selection.recovered
    family = selection.family
    cure = "Thin the draws, or use `predict` on some rows."
    _require_room(selection, len(wanted) * stored.sizes["row"], cure)
    given = _as_fitted(selection, X, context)
    fitted = partial(_fitted_eta, selection, X, context)
    functions = {
        "posterior_predictive": lambda eta, own, further: family.draw(own, eta, further, rng),
        "log_likelihood": lambda eta, own, further: family.log_density(own, eta, further),
    }
    observed = selection.groups["observed_data"][stored.attrs["response"]]
    groups = {}
    if "method" in stored.attrs and "row_label" in stored:  # Format 2 numbered `fit`'s rows anew.
        observed = observed.assign_coords(row=stored["row_label"].values)
        groups["observed_data"] = selection.groups["observed_data"].assign_coords(observed.coords)
    coords = {name: stored[name].values for name in SAMPLE} | dict(observed.coords)
    for group in wanted:
        further = _further(selection)
        if group == "posterior_predictive":
            further = list(family.for_prediction(further, fitted, given[-2], rng))
        values = _in_blocks(functions[group], selection, *given, further)
        if group == "log_likelihood" and "log_jacobian" in stored:
            rows = given[-2]  # A censored time has a probability, which needs no Jacobian.
            counts = rows.event * (1.0 if family.precision_weights else rows.weights)
            values += counts * stored["log_jacobian"].values
        array = xr.DataArray(values, coords, (*SAMPLE, *observed.dims))
        before = selection.groups.get(group, xr.Dataset())
        groups[group] = before.drop_vars(
            [observed.name, *groups.get("observed_data", xr.Dataset()).coords], errors="ignore"
        ).assign({observed.name: array})
    if "log_likelihood" in wanted and not is_whole(stored):
        warn(
            "There are so many groups that each draw kept the effects of only some, and borrows "
            "the rest. So LOO has fewer distinct draws than it thinks, and its errors are larger."
        )
    formula = selection.layout.formula
    transformed = formula and not family.discrete and transformed_response(formula)
    if transformed and "log_likelihood" in wanted and "log_jacobian" not in stored:
        warn(
            f"The log likelihood is that of {transformed!r}, so compare it only with fits of the "
            "same response. It has no Jacobian: the transform isn't smooth and monotone at every "
            "row, or the result is of format 3 or earlier."
        )
    return groups


def _further(selection: Selection) -> list[Any]:
    return [np.atleast_3d(each.values) for each in selection.parameters.values()]


def _as_fitted(
    selection: Selection, X: Any, context: Mapping[str, Any] | None
) -> tuple[Matrix, Floats, Floats, Observed, ByRow]:
    """For `_in_blocks`."""
    stored = selection.recovered
    used = selection.used
    y = selection.recovered["y"].values
    if X is not None:
        matrix = fitted_rows(selection, X, context)[:, used]
    elif np.isin(used, stored["stored_column"]).all():
        matrix = stored["X"].sel(stored_column=used).values
    else:
        raise ValueError("X was too large to keep in the result. Pass it again, as `X=`.")
    always = stored["always_X"].values if "always_X" in stored else np.zeros((len(y), 0))
    fields = {"trials": "trials", "event": "event", "strata": "stratum"}
    rows = Observed(y, stored["weights"].values, np.ones(len(y)))._replace(
        **{field: stored[name].values for field, name in fields.items() if name in stored}
    )
    return matrix, always, stored["offset"].values, rows, at_fitted_rows(stored)


def _fitted_eta(
    selection: Selection, X: Any, context: Mapping[str, Any] | None
) -> tuple[Observed, Floats]:
    _require_room(selection, 4 * selection.recovered.sizes["row"], "Thin the draws.")
    given = _as_fitted(selection, X, context)
    return given[-2], _in_blocks(lambda eta, *_: eta, selection, *given, [])


def fitted_rows(selection: Selection, X: Any, context: Mapping[str, Any] | None) -> Matrix:
    """The fit's X from the user's, which may be in another order or have further rows."""
    stored = selection.recovered
    layout = selection.layout
    table = layout.new_table(X, "X")
    n = stored.sizes["row"]
    if "row_label" in stored and (table.row_index is not None or table.values.shape[0] != n):
        index = pd.RangeIndex(table.values.shape[0]) if table.row_index is None else table.row_index
        labels = pd.Index(plain_labels(index))
        wanted = pd.Index(stored["row_label"].values)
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


def _require_room(selection: Selection, rows: int, cure: str) -> None:
    draws = selection.recovered["intercept"].size  # For each class.
    require_memory(8.0 * draws * rows, f"{draws:,} draws for {rows:,} rows", cure)


def _in_blocks(
    function: Callable[[Floats, Observed, list[Floats]], Any],
    selection: Selection,
    matrix: Matrix,
    always: Floats,
    offset: Floats,
    rows: Observed,
    effects: ByRow,
    further: list[Any],
) -> np.ndarray:
    """A function of η, the rows and the further parameters, with nothing of its size beside it.

    `matrix` has the columns that some draw uses.
    """
    stored = selection.recovered
    n = len(always)
    values = None
    slopes = [each[:, selection.used].tocsr() for each in selection.slopes()]
    by_row = selection.family.parameter_dim == "row"
    intercepts = selection.by_class("intercept")
    step = max(1, BLOCK_CELLS // stored["intercept"].size)
    for block in (slice(first, first + step) for first in range(0, max(n, 1), step)):
        columns = dense(matrix[block]).T
        flat = always[block].T
        eta = np.array([each @ columns for each in slopes]).reshape(
            *intercepts.shape, flat.shape[1]
        )
        eta += intercepts[..., None] + _of_block(offset, block) + effects(block)
        if "always_slopes" in stored:
            eta += selection.by_class("always_slopes") @ flat
        eta = np.moveaxis(eta, 0, -1) if CLASS in stored.dims else eta[0]
        own = Observed._make(_of_block(each, block) for each in rows)
        part = function(eta, own, [_of_block(each, block) if by_row else each for each in further])
        if values is None:
            values = np.empty((*part.shape[:2], n, *part.shape[3:]), part.dtype)
        values[:, :, block] = part
    return np.asarray(values)


def _of_block(values: Any, block: slice) -> Any:
    """The last axis is the rows, or of length 1 for all."""
    return values if np.shape(values)[-1:] in ((), (1,)) else values[..., block]


def _new_always(selection: Selection, table: Table, extras: Extras, rows: Rows) -> Floats:
    layout = selection.always_layout
    always = extras.always
    if always is None and extras.offset is not None and "spike" in selection.recovered.attrs:
        # For a hand-written model, `offset` without `always` is the sum of all other terms.
        if layout.names and selection.recovered["offset"].values.any():
            warn(
                f"`offset` is taken to include the terms of {some(layout.names)}. If it doesn't, "
                "pass their columns as `always=`."
            )
        return np.zeros((rows.shape[0], layout.n_variables))
    if not layout.n_variables:
        if always is not None:
            raise ValueError("The fit had no `always` array. Its named columns come from `X_new`.")
        return np.zeros((rows.shape[0], 0))
    if always is not None:
        is_one_row = rows.shape[0] == 1
        if is_one_row and not np.ndim(always) and not isinstance(always, dict):
            always = [always]
        if layout.new_table(always, "always").values.shape[0] != 1 or not is_one_row:
            always = rows.align(always, "always")
        return dense(layout.read_new(layout.new_table(always, "always"), "always"))
    return _always_from_table(selection, table)


def _always_from_table(selection: Selection, table: Table) -> Floats:
    """The fit's `always` was a table of its own, whose columns may be among the new rows'."""
    layout = selection.always_layout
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
    low = fitted.min(axis=0)
    high = fitted.max(axis=0)
    middle = np.median(values, axis=0)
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


def _new_offset(selection: Selection, offset: Any, rows: Rows) -> Floats:
    """Beside any that the formula works out."""
    stored = selection.recovered
    layout = selection.layout
    in_formula = bool(layout.formula and layout.formula.get("offsets"))
    given = "offset" in (layout.by_row or ()) if in_formula else stored["offset"].values.any()
    if offset is None and given:
        name = (layout.by_row or {}).get("offset")
        raise ValueError(
            f"The fit had an offset, so new rows need {f'the column {name!r}, or ' if name else ''}"
            "`offset=`: one number, one for each row, or draws by chain, draw and row."
        )
    if offset is not None and CLASS in stored.dims:
        raise ValueError(f"family={selection.family.name!r} takes no offset. Leave it out.")
    if offset is not None and in_formula and not given:
        raise ValueError("The formula works its offset out from `X_new`. Leave `offset` out.")
    if np.ndim(offset) < 2 or np.shape(offset)[1:] == (1,):
        return rows.column(0.0 if offset is None else offset, "offset").numbers()
    if isinstance(offset, xr.DataArray):
        offset = np.atleast_3d(offset.transpose(*SAMPLE, ...).values)
    expected = (*selection.members.shape[:2], rows.shape[0])
    if np.shape(offset) not in (expected, (*expected[:2], 1)) or not np.isfinite(offset).all():
        raise ValueError(f"Draws of `offset` must be finite, with shape {expected}.")
    return np.asarray(offset)
