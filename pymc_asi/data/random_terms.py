"""Random intercepts, slopes and walks, as the engine and a result need them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Ints
from pymc_asi.data.formula.design import Formula
from pymc_asi.data.formula.terms import RandomPart
from pymc_asi.engine import Term
from pymc_asi.tables.columns import as_numbers, not_finite
from pymc_asi.tables.frames import Table
from pymc_asi.tables.labels import Grouping


class RandomTerm(NamedTuple):
    """`groupings` has one for each of a group's effects. They differ only in their names.

    `about` is plain data, with which a result can treat new rows alike: see docs/results.md.
    """

    groupings: list[Grouping]
    term: Term
    about: dict[str, Any]

    @property
    def is_intercept(self) -> bool:
        return not self.about

    @property
    def has_intercept(self) -> bool:
        return self.is_intercept or self.about.get("intercept", False)


def intercepts(grouping: Grouping) -> RandomTerm:
    ones = np.ones((1, len(grouping.codes)))
    return RandomTerm([grouping], Term(grouping.codes, len(grouping.labels), ones), {})


def with_formulas_terms(
    given: list[RandomTerm],
    formula: Formula,
    groupings: list[Grouping | None],
    table: Table,
    standardize: bool,
) -> list[RandomTerm]:
    """`groupings` go with the formula's random parts."""
    terms = list(given)
    walks = []
    for part, grouping in zip(formula.random, groupings, strict=True):
        if part.time is not None:
            walks.append((part.time, grouping))
        elif grouping is not None and part.slopes:
            terms += _slopes(part, grouping, formula, table, standardize)
        elif grouping is not None:
            terms.append(intercepts(grouping))
    for time, subjects in walks:
        with_intercept = [term.groupings[0].name for term in terms if term.has_intercept]
        if subjects is not None and subjects.name not in with_intercept:  # Each has its own start.
            terms.append(intercepts(subjects))
        terms.append(_walk(time, subjects, table, standardize))
    return terms


def _slopes(
    part: RandomPart, grouping: Grouping, formula: Formula, table: Table, standardize: bool
) -> list[RandomTerm]:
    """One term if they are correlated, and else one for each.

    Only beside a correlated intercept can a column be centred without changing the model.
    """
    columns, _, evaluate = formula.columns_of(part.slopes, table, full_rank=True)
    if evaluate.recipe["levels"] and not part.has_intercept:
        raise ValueError(
            f"A random term for {grouping.name!r} has a factor and no intercept. Write "
            "(1 + factor | group), which is the same model."
        )
    values = np.array(columns.values.T)
    names = list(columns.names or ())
    for name, column in zip(names, values, strict=True):
        _require_varying_within(name, column, grouping)
    is_joint = part.has_intercept and part.is_correlated
    centres = values.mean(axis=1) * (standardize and is_joint)
    values -= centres[:, None]
    scales = np.sqrt(np.square(values).mean(axis=1)) if standardize else np.ones(len(names))
    values /= scales[:, None]

    def term_of(chosen: list[int], has_intercept: bool) -> RandomTerm:
        own = [grouping._replace(name=f"{names[at]} | {grouping.name}") for at in chosen]
        ones = np.ones((int(has_intercept), values.shape[1]))
        about = {
            "subject": grouping.name,
            "intercept": has_intercept,
            "recipe": evaluate.recipe,
            "slopes": chosen,
            "centres": centres[chosen].tolist(),
            "scales": scales[chosen].tolist(),
        }
        term = Term(grouping.codes, len(grouping.labels), np.vstack([ones, values[chosen]]))
        return RandomTerm([grouping, *own] if has_intercept else own, term, about)

    if part.is_correlated:
        return [term_of(list(range(len(names))), part.has_intercept)]
    apart = [term_of([at], False) for at in range(len(names))]
    return [intercepts(grouping), *apart] if part.has_intercept else apart


def _require_varying_within(name: str, column: Floats, grouping: Grouping) -> None:
    if is_constant_within(column, grouping.codes):
        raise ValueError(
            f"{name!r} doesn't vary within any group of {grouping.name!r}, so a group has no slope "
            f"of its own in it. Leave it out of the random term."
        )


def is_constant_within(values: np.ndarray, codes: Ints) -> np.ndarray:
    """Within every group, for each column of `values`."""
    some_row = np.zeros(codes.max() + 1, np.int64)
    some_row[codes] = np.arange(len(codes))
    return np.asarray((values[some_row[codes]] == values).all(axis=0))


def times_of(column: pd.Series, name: str, argument: str) -> Floats:
    """Dates count in days."""
    where = f"Column {name!r} of `{argument}`"
    if pd.api.types.infer_dtype(column).startswith("date"):
        dates = pd.to_datetime(column, utc=True)
        column = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    times = as_numbers(column, where)
    if times is None:
        raise TypeError(
            f"{where} holds labels, and `rw` needs times. Convert it with `pd.to_numeric` or "
            "`pd.to_datetime`."
        )
    if not np.isfinite(times).all():
        at = np.isfinite(times).argmin()
        raise not_finite(where, column.index[at], times[at])
    return times


def _walk(time: str, subjects: Grouping | None, table: Table, standardize: bool) -> RandomTerm:
    """A level for each distinct time of each subject. A walk's first is one usual step from 0."""
    times = times_of(table.values[time], time, "table")
    series = np.zeros(len(times), np.int64) if subjects is None else subjects.codes
    pairs, codes = np.unique(series + 1j * times, return_inverse=True)
    is_start = np.diff(pairs.real, prepend=-1.0) > 0
    steps = np.diff(pairs.imag, prepend=0.0)
    name = f"rw({time})" if subjects is None else f"rw({time} | {subjects.name})"
    if is_start.all():
        raise ValueError(f"In {name} no walk has two different times. Leave it out.")

    # Over a span of time, a walk's variance about its own mean is a sixth of that of its end.
    unit = steps[~is_start].sum() / is_start.sum() / 6.0 if standardize else 1.0
    labels = [f"{each:.12g}" for each in pairs.imag]
    if subjects is not None:
        labels = [f"{subjects.labels[int(s)]}:{t}" for s, t in zip(pairs.real, labels, strict=True)]
    grouping = Grouping(name, [] if subjects is None else subjects.columns, labels, codes)
    about = {
        "time": time,
        "unit": unit,
        "first_step": np.median(steps[~is_start]),
        "series": None if subjects is None else subjects.labels,
        "subject": None if subjects is None else subjects.name,
        "times": [each.tolist() for each in np.split(pairs.imag, np.flatnonzero(is_start)[1:])],
    }
    term = Term(codes, len(labels), np.ones((1, len(times))))
    return RandomTerm([grouping], walk_through(term, about), about)


def walk_through(term: Term, about: dict[str, Any]) -> Term:
    steps = [np.append(about["first_step"], np.diff(times)) for times in about["times"]]
    is_start = np.concatenate([np.arange(len(each)) == 0 for each in steps])
    return term._replace(steps=np.concatenate(steps) / about["unit"], is_start=is_start)
