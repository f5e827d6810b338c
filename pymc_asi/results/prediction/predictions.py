"""Model-averaged predictions for new rows."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.arrays import Floats, Ints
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
    unseen_cells,
)
from pymc_asi.data.layout import Layout, dense
from pymc_asi.families.base import Observed, read_trials, taking
from pymc_asi.results.prediction.cells import without_unseen_cells
from pymc_asi.results.prediction.fitted import (
    fitted_eta,
    further_parameters,
    in_blocks,
    require_room,
    sum_of,
)
from pymc_asi.results.prediction.imputation import impute
from pymc_asi.results.prediction.random_effects import NewRows, at_new_rows, new_groupings
from pymc_asi.results.stored.assembly import CLASS, plain_labels
from pymc_asi.results.stored.effects import (
    ByRow,
)
from pymc_asi.results.stored.imputation import variables_of
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.slices import SAMPLE
from pymc_asi.tables.frames import Table
from pymc_asi.tables.labels import match_labels
from pymc_asi.tables.rows import Rows

KINDS = ("mean", "observation", "linear", "survival")


def predictions(
    selection: Selection,
    X_new: Any,
    kind: str,
    extras: Extras,
    missing: str | None,
    context: Mapping[str, Any] | None,
    rng: np.random.Generator,
    times: Any = None,
    X: Any = None,
    members: Ints | None = None,
) -> xr.DataArray:
    """If all draws are of one model, `members` has it."""
    require_choice("kind", kind, KINDS)
    stored = selection.recovered
    missing = missing or ("impute" if variables_of(stored) else "error")
    require_choice("missing", missing, ("error", "impute", "drop"))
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
    require_room(
        selection,
        n * (1 if CLASS in stored.dims else max([1, *depth])),
        "Predict for fewer rows at a time.",
    )
    if n and lost.all():
        values = np.full((*selection.members.shape[:2], n, *depth), np.nan)
        return _by_new_row(stored, values, index, kind, last)
    if (formula := layout.read_formula) is not None:
        require_by_row(formula)
    imputed: ByRow | None = None
    if missing == "impute":
        table, imputed = impute(selection, layout, table, context, rng)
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
    further = further_parameters(selection)
    if kind != "linear":
        new = new._replace(strata=new_strata(stored, extras.strata, table, rows))
        fitted = partial(fitted_eta, selection, X, context)
        further = list(family.for_prediction(further, fitted, new, rng))
    given = NewRows(table, rows, context or {})
    effects = at_new_rows(stored, family.has_scale, given, extras.random, extras.random_cov, rng)
    if imputed is not None:
        effects = sum_of(effects, imputed)
    matrix = matrix[:, selection.used]
    values = in_blocks(worked_out, selection, matrix, always, offset, new, effects, further)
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


def new_strata(stored: xr.Dataset, given: Any, table: Table, rows: Rows) -> Ints:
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
