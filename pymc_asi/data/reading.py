"""A table goes one way: it is read, aligned, rid of some rows, coded, checked and scaled."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Matrix
from pymc_asi.checks.names import find, some
from pymc_asi.checks.notices import warn
from pymc_asi.checks.options import require_choice
from pymc_asi.data.aligning import (
    Aligned,
    Extras,
    given_by_row,
    named_columns,
    split_survival,
    values_by_row,
    with_named_columns,
)
from pymc_asi.data.coding import code_terms
from pymc_asi.data.formula.design import Formula, FormulaColumns
from pymc_asi.data.formula.functions import Survival
from pymc_asi.data.formula.heredity import Heredity, lower_terms
from pymc_asi.data.imputation import unknowns_in, with_holes
from pymc_asi.data.layout import Layout, dense, plain_layout, require_finite
from pymc_asi.data.random import covariance_of_rows, with_random_effects, with_strata
from pymc_asi.data.random_terms import intercepts, with_formulas_terms
from pymc_asi.data.regression import Data, always_names
from pymc_asi.data.roles import (
    forced_variables,
    group_labels,
    names_columns,
    treated_variables,
    with_lower_terms,
)
from pymc_asi.data.scaling import (
    Survey,
    is_rounding,
    require_moderate,
    survey,
    unit_of,
    unit_of_spread,
)
from pymc_asi.data.separation import warn_if_unbounded
from pymc_asi.engine import Predictors, Projection
from pymc_asi.families import NORMAL, Family, default_family
from pymc_asi.families.base import read_event, read_start, read_trials, taking
from pymc_asi.tables.frames import Table, read_table
from pymc_asi.tables.labels import Grouping, Labelling, labellings, names_among
from pymc_asi.tables.rows import Column, Rows

SURVEY_WEIGHTS = 5.0, 25.0  # Counts of rows seldom have a greater mean and a greater least value.


def read_data(
    X: Any,
    y: Any,
    extras: Extras,
    *,
    family: Family | None = NORMAL,
    link: str | None = None,
    standardize: bool,
    by_term: bool = False,
    heredity: Heredity = False,
    y_name: str = "y",
    missing: str | None = None,
    namespace: Mapping[str, Any] | None = None,
    full_rank: bool = False,
) -> Data:
    """X may be a formula, and y its table. With no word on `missing`, every row must stay.

    Without a `family` the response chooses one, which has this `link`. With `by_term`, each term
    is standardised as a whole: see `coding`. `full_rank` is for a slab under which a term with a
    redundant column can't enter.
    """
    given = _read(X, y, extras, y_name, namespace or {})
    rows = _without_incomplete_rows(given, missing)
    unknowns = None
    if missing == "impute":
        formula = given.formula
        names = None if formula is None else formula.predictors - formula.filled
        unknowns = unknowns_in(rows.table, names, "X" if formula is None else "table")
        rows = rows._replace(table=unknowns.filled)
    table = rows.table
    if given.formula is None:
        layout = plain_layout(rows.table, "X")
        layout = replace(layout, groups=group_labels(extras.groups, layout))
        log_jacobian = None
    else:
        rows, layout, log_jacobian = _from_formula(given, rows, family or NORMAL, full_rank)

    treated = treated_variables(extras.treatment, layout, given.n_rows)
    lower = lower_terms(layout.formula, heredity)
    forced = _forced(given, layout, treated, lower)
    layout = replace(layout, forced=forced, by_row=given_by_row(given.extras))
    family = family or default_family(rows.columns["y"], link)
    data = _scaled(rows, layout, family, standardize, lower, by_term and standardize)
    if not family.discrete:
        data = replace(data, log_jacobian=log_jacobian)
    if treated:
        data = replace(data, treatment=tuple(data.layout.among_forced(treated).tolist()))
    if given.formula is not None:
        used = [name for name in table.names or () if name in given.formula.predictors]
        data = replace(data, table=table.values[used])
    if unknowns is not None:
        data = with_holes(data, unknowns, namespace or {})
    return _with_groups(data, rows._replace(table=table), given, standardize)


class _Given(NamedTuple):
    """The user's arguments, read and aligned, with every row still there."""

    rows: Aligned
    extras: Extras
    formula: Formula | None
    labellings: dict[str, tuple[str, Labelling]]  # See `_labellings`.
    n_rows: int
    always_is_in_table: bool  # Whether `always` names columns, and is no table of its own.


def _read(X: Any, y: Any, extras: Extras, y_name: str, namespace: Mapping[str, Any]) -> _Given:
    if not isinstance(X, str):
        y, extras = split_survival(y, extras)
    # Columns of the table that other arguments name. They are no predictors.
    named = list(named_columns(extras).values())
    naming_groups = names_among(extras.random) + names_among(extras.strata)
    if isinstance(X, str):
        formula = Formula(X, y, {*named, *naming_groups}, namespace)
        table = formula.table
        argument = "table"
    else:
        formula = None
        table = read_table(X, "X")
        argument = "X"
    if 0 in table.values.shape:
        raise ValueError(f"`{argument}` is empty: its shape is {table.values.shape}.")
    n_rows = table.values.shape[0]

    columns = values_by_row(with_named_columns(table, extras, argument))
    words = {"table": argument, "y": y_name}  # What messages call each.
    grouped = _labellings(extras, formula, table, argument)
    for key, (kind, labelling) in grouped.items():
        for at, values in enumerate(labelling.values):
            columns[f"{key} {at}"] = values
            words[f"{key} {at}"] = kind
    if extras.random_cov is not None:
        columns["place"] = np.arange(n_rows)

    if formula is None:
        labels = [name for _, labelling in grouped.values() for name in labelling.columns]
        taken = named + [name for name in labels if name in named + naming_groups]
        table = table.without(find(taken, pd.Index(table.names or [])))
        columns = {"y": y} | columns
    else:
        table = formula.used(table)
    always_is_in_table = names_columns(extras.always, *table.values.shape)
    rows = Aligned.of(table, columns, None if always_is_in_table else extras.always, words)
    return _Given(rows, extras, formula, grouped, n_rows, always_is_in_table)


def _without_incomplete_rows(given: _Given, missing: str | None) -> Aligned:
    if missing is None:
        return given.rows
    require_choice("missing", missing, ("error", "impute", "drop"))
    formula = given.formula
    table = given.rows.table
    allowed: set[Any] = set() if formula is None else set(formula.filled)
    if missing == "impute" and formula is not None:
        allowed |= formula.imputable
    elif missing == "impute":
        allowed.update(table.names or range(table.values.shape[1]))
    return given.rows.kept(missing != "error", allowed, "X" if formula is None else "table")


def _forced(
    given: _Given, layout: Layout, treated: Sequence[int], lower: Mapping[str, list[str]]
) -> list[int]:
    """The variables that are in every model."""
    forced = set(treated)
    if given.always_is_in_table:
        forced.update(forced_variables(given.extras.always, layout))
    whole = with_lower_terms(sorted(forced), lower, layout)
    if len(whole) == layout.n_variables:
        raise ValueError("`always` names every column of `X`, so there is nothing to select.")
    return whole


def _labellings(
    extras: Extras, formula: Formula | None, table: Table, argument: str
) -> dict[str, tuple[str, Labelling]]:
    """By a key of their own, each with its argument."""

    found = {
        f"random {at}": ("random", each)
        for at, each in enumerate(labellings(extras.random, table, "random", argument))
    }
    strata = labellings(extras.strata, table, "strata", argument)
    if formula is not None:
        for at, part in enumerate(formula.random):
            if part.groups:
                own = Labelling.of_columns(part.groups, table, "random", argument)
                found[f"part {at}"] = ("random", own)
        strata += [Labelling.of_columns(each, table, "strata", argument) for each in formula.strata]
    if strata:
        found["strata"] = ("strata", Labelling.crossed(strata))
    return found


def _with_groups(data: Data, rows: Aligned, given: _Given, standardize: bool) -> Data:
    """With any strata and random effects. `rows` has the user's own table."""
    covariance = None
    if given.extras.random_cov is not None:
        kept = rows.columns["place"].series.to_numpy()
        index = None if given.rows.table.row_index is None else data.row_index
        covariance = covariance_of_rows(given.extras.random_cov, index, kept, given.n_rows)
    groupings = {}
    for key, (_, labelling) in given.labellings.items():
        columns = [rows.columns[f"{key} {at}"] for at in range(len(labelling.values))]
        groupings[key] = Grouping.of(labelling, columns)
    if "strata" in groupings:
        data = with_strata(data, groupings["strata"])

    terms = list(given.extras.random_terms)
    terms += [intercepts(each) for key, each in groupings.items() if key.startswith("random")]
    if given.formula is not None:
        subjects = [groupings.get(f"part {at}") for at in range(len(given.formula.random))]
        terms = with_formulas_terms(terms, given.formula, subjects, rows.table, standardize)
    has_effects = bool(terms) or covariance is not None
    if data.family.has_scale and (has_effects or not data.conjugate):
        spread = unit_of_spread(data.y / data.unit - data.offset / data.unit)
        data = replace(data, unit=spread * data.unit)
    return with_random_effects(data, terms, covariance) if has_effects else data


def second_argument(X: Any, y: Any, data: Any) -> Any:
    """y, or the table of a formula, which may also come as `data`."""
    if data is not None and (y is not None or not isinstance(X, str)):
        raise TypeError("`data` is the table of a formula. Pass (formula, data=table), or (X, y).")
    if y is None and data is None:
        needed = "its table, as `data=`" if isinstance(X, str) else "the response, `y`"
        raise TypeError(f"After the first argument comes {needed}.")
    return y if data is None else data


def _from_formula(
    given: _Given, rows: Aligned, family: Family, full_rank: bool
) -> tuple[Aligned, Layout, Floats | None]:
    """The formula's columns, their layout, and the log Jacobian of any transform of y."""
    assert given.formula is not None
    if given.extras.groups is not None:
        raise ValueError("`groups` doesn't apply to a formula, in which each term is a group.")
    design = given.formula.materialised(rows.table, full_rank)
    columns = rows.columns | _left_side(design, rows, family)
    layout = Layout(
        len(design.owners), design.columns.names, groups=design.owners, formula=design.recipe
    )
    return Aligned(design.columns, rows.always, columns), layout, design.log_jacobian


def _left_side(design: FormulaColumns, aligned: Aligned, family: Family) -> dict[str, Column]:
    """The response, any offset, the trials of `cbind`, and the event of `Surv`."""
    rows = Rows(design.columns.values.shape, design.columns.row_index, "table")
    given = aligned.columns
    found = {"y": design.response}
    if design.offset is not None:
        found["offset"] = design.offset + (given["offset"].numbers() if "offset" in given else 0.0)
    if isinstance(design.response, Survival):
        if "event" in given:
            raise ValueError("The formula's `Surv` has the events. Leave `event` out.")
        found |= {"y": design.response.time, "event": design.response.event}
        if design.response.start is not None:
            found["start"] = design.response.start
    elif np.shape(design.response)[1:] == (2,):
        if not family.has_trials or "trials" in given:
            raise ValueError(
                "A response of two columns is successes and failures. It needs "
                f"{taking(lambda each: each.has_trials)}, and no `trials`. For several responses, "
                "fit each."
            )
        pair = np.asarray(design.response).T
        hits, misses = (rows.column(each, "cbind").counts("Correct it.") for each in pair)
        found |= {"y": hits, "trials": hits + misses}
    return {name: rows.column(values, name) for name, values in found.items()}


def _scaled(
    rows: Aligned,
    layout: Layout,
    family: Family,
    standardize: bool,
    lower: Mapping[str, list[str]],
    by_term: bool,
) -> Data:
    table, flat, columns = rows
    n = rows.table.values.shape[0]
    trials = read_trials(columns.get("trials"), family, n)
    event = read_event(columns.get("event"), family)
    y, classes = family.read(columns["y"], trials)
    weights = columns["weights"].weights() if "weights" in columns else np.ones(n)
    offset = columns["offset"].numbers() if "offset" in columns else np.zeros(n)
    if offset.any() and not family.has_offset:
        raise ValueError(
            f"family={family.name!r} takes no offset: one that all classes share changes nothing. "
            "Put that column in `always`."
        )

    matrix, always = layout.split(_coded(table, layout, "X"))
    always_layout = Layout(0)
    if flat is not None:
        always_layout = plain_layout(flat, "always")
        always = np.hstack([always, dense(_coded(flat, always_layout, "always"))])
    require_moderate(always, "always")
    always_centres = always.mean(axis=0)
    centred = np.ascontiguousarray((always - always_centres).T)
    centred[is_rounding(always.std(axis=0), always_centres)] = 0.0

    counts = None if family.precision_weights else weights * trials
    found = survey(matrix, counts, y / unit_of(y), centred)
    scales = 1.0 / np.where(standardize & (found.spreads > 0), found.spreads, 1.0)
    seen = (found.spreads * scales)[found.spreads > 0]
    mapped = isinstance(matrix, np.memmap)
    predictors = Predictors(matrix, found.centres, scales, layout.starts, centred, mapped=mapped)
    constant = np.add.reduceat(found.spreads, layout.starts[:-1]) == 0
    data = Data(
        layout=layout,
        always_layout=always_layout,
        predictors=predictors,
        always_centres=always_centres,
        constant=constant,
        y=y,
        weights=weights,
        offset=offset,
        trials=trials,
        event=event,
        start=read_start(columns.get("start"), y, family),
        family=family,
        classes=tuple(classes),
        row_index=table.row_index,
        unit=unit_of(y, offset) if family.has_scale else 1.0,
        spreads=(seen.min(), seen.max()) if len(seen) else (1.0, 1.0),
        lower_terms=lower,
    )

    y_name = columns["y"].argument
    _check_flat_part(data, y_name)
    _warn_of_strays(layout, found, y_name)
    if counts is not None:
        _warn_of_a_surveys_weights(weights)
    if by_term:
        shares = np.full(n, 1.0 / n) if counts is None else counts / counts.sum()
        data = _coded_by_term(data, always, shares)
    return replace(data, unbounded=warn_if_unbounded(data, always, y_name))


def _coded_by_term(data: Data, always: Floats, shares: Floats) -> Data:
    """`shares` weigh the rows. A term that is left with no column counts as constant."""
    predictors, coding = code_terms(data.predictors, always, data.layout, data.lower_terms, shares)
    if coding is None:
        return data
    used = np.add.reduceat(np.diff(coding.weights.indptr), predictors.starts[:-1]) > 0
    return replace(data, predictors=predictors, coding=coding, constant=data.constant | ~used)


def _coded(table: Table, layout: Layout, argument: str) -> Matrix:
    matrix = layout.expand(table, argument)
    require_finite(matrix, layout.column_names, table.row_index, argument)
    return matrix


def _warn_of_a_surveys_weights(weights: Floats) -> None:
    mean, least = SURVEY_WEIGHTS
    if not 1 / mean <= weights.mean() <= mean and ((weights % 1).any() or weights.min() > least):
        warn(
            f"In this family a row counts as `weights` rows, so the fit takes {len(weights):,} "
            f"rows for {weights.sum():,.4g}. If they are a survey's, divide them by their mean."
        )


def _warn_of_strays(layout: Layout, found: Survey, y_name: str) -> None:
    columns = layout.column_names[layout.order]
    if found.copies_y.any():
        warn(
            f"`X` holds `{y_name}` itself, as {some(columns[found.copies_y])}. Unless that is "
            "meant, drop it."
        )
    repeated = np.logical_and.reduceat(found.repeats_always, layout.starts[:-1])
    if repeated.any():
        warn(
            f"`always` already holds {some(layout.predictors[repeated])} of `X`, whose inclusion "
            "probability is then only its prior. Name it in `always` instead, or drop it from `X`."
        )
    if pd.api.types.is_integer_dtype(columns):
        return
    names = columns[columns.str.fullmatch(r"(Unnamed: \d+)?")]
    if len(names):
        warn(
            f"`X` has the column {some(names)}, which is how a file's row numbers are read. Drop "
            "it, or read the file with `index_col=0`."
        )


def _check_flat_part(data: Data, y_name: str) -> None:
    projection = Projection(data.weights * data.trials, data.predictors.always)
    if projection.redundant:
        name = always_names(data.layout, data.always_layout)[projection.redundant[0]]
        raise ValueError(
            f"The `always` column {name!r} is constant, or a combination of those before it. "
            "Drop it: the intercept is in every model already."
        )
    if data.family.has_scale and not projection.apply(data.response).any():
        raise ValueError(
            f"The intercept, `always` and `offset` explain `{y_name}` exactly, so nothing is "
            "left to select for. Drop some of them, or add rows."
        )
