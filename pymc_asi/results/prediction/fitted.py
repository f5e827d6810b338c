"""Functions of η by draw and row, and ArviZ's groups for the rows of the fit."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.arrays import Floats, Matrix
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.notices import warn
from pymc_asi.data.formula.design import (
    transformed_response,
)
from pymc_asi.data.layout import dense
from pymc_asi.families.base import Observed
from pymc_asi.results.stored.assembly import CLASS, plain_labels
from pymc_asi.results.stored.effects import (
    ByRow,
    at_fitted_rows,
    is_whole,
)
from pymc_asi.results.stored.imputation import at_rows
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.stored.slices import SAMPLE
from pymc_asi.tables.rows import Rows

BLOCK_CELLS = 2**19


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
    require_room(selection, len(wanted) * stored.sizes["row"], cure)
    given = as_fitted(selection, X, context)
    fitted = partial(fitted_eta, selection, X, context)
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
        further = further_parameters(selection)
        if group == "posterior_predictive":
            further = list(family.for_prediction(further, fitted, given[-2], rng))
        values = in_blocks(functions[group], selection, *given, further)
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


def further_parameters(selection: Selection) -> list[Any]:
    return [np.atleast_3d(each.values) for each in selection.parameters.values()]


def as_fitted(
    selection: Selection, X: Any, context: Mapping[str, Any] | None
) -> tuple[Matrix, Floats, Floats, Observed, ByRow]:
    """For `in_blocks`."""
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
    fields = {"trials": "trials", "event": "event", "strata": "stratum", "start": "start"}
    rows = Observed(y, stored["weights"].values, np.ones(len(y)))._replace(
        **{field: stored[name].values for field, name in fields.items() if name in stored}
    )
    effects = at_fitted_rows(stored)
    if "imputed" in stored:
        positions = stored["incomplete_position"].values
        effects = sum_of(
            effects, partial(at_rows, selection.by_class("imputed"), positions, len(y))
        )
    return matrix, always, stored["offset"].values, rows, effects


def sum_of(one: ByRow, other: ByRow) -> ByRow:
    return lambda block: one(block) + other(block)


def fitted_eta(
    selection: Selection, X: Any, context: Mapping[str, Any] | None
) -> tuple[Observed, Floats]:
    require_room(selection, 4 * selection.recovered.sizes["row"], "Thin the draws.")
    given = as_fitted(selection, X, context)
    return given[-2], in_blocks(lambda eta, *_: eta, selection, *given, [])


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


def require_room(selection: Selection, rows: int, cure: str) -> None:
    draws = selection.recovered["intercept"].size  # For each class.
    require_memory(8.0 * draws * rows, f"{draws:,} draws for {rows:,} rows", cure)


def in_blocks(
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
        eta += intercepts[..., None] + of_block(offset, block) + effects(block)
        if "always_slopes" in stored:
            eta += selection.by_class("always_slopes") @ flat
        eta = np.moveaxis(eta, 0, -1) if CLASS in stored.dims else eta[0]
        own = observed_in(rows, block)
        part = function(eta, own, [of_block(each, block) if by_row else each for each in further])
        if values is None:
            values = np.empty((*part.shape[:2], n, *part.shape[3:]), part.dtype)
        values[:, :, block] = part
    return np.asarray(values)


def observed_in(rows: Observed, block: Any) -> Observed:
    return Observed._make(of_block(each, block) for each in rows)


def of_block(values: Any, block: Any) -> Any:
    """The last axis is the rows, or of length 1 for all."""
    return values if np.shape(values)[-1:] in ((), (1,)) else values[..., block]
