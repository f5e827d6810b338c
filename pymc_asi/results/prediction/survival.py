"""Scores of predicted risks against times that may be censored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats
from pymc_asi.data.aligning import Extras
from pymc_asi.data.formula.design import new_response
from pymc_asi.data.formula.functions import Survival
from pymc_asi.families.base import Observed, read_event, read_start
from pymc_asi.families.cox import Cox
from pymc_asi.results.prediction.predictions import new_strata, predictions
from pymc_asi.results.stored.reading import Selection
from pymc_asi.tables.rows import Rows


def concordance(rows: Observed, risk: Floats) -> float:
    """Harrell's: of the pairs in which one row fails while the other is still at risk."""
    n = len(risk)
    start = np.full(n, -np.inf) if rows.start is None else rows.start
    strata = np.broadcast_to(rows.strata, n)
    agreeing = 0.0
    pairs = 0.0
    for i in np.flatnonzero(rows.event):
        outlives = (rows.y > rows.y[i]) | ((rows.y == rows.y[i]) & (rows.event == 0))
        others = risk[outlives & (start < rows.y[i]) & (strata == strata[i])]
        agreeing += 0.5 * (len(others) + np.sign(risk[i] - others).sum())
        pairs += len(others)
    return agreeing / pairs if pairs else np.nan


def survival_scores(
    selection: Selection,
    X_new: Any,
    given: Mapping[str, Any],
    extras: Extras,
    context: Mapping[str, Any] | None,
    rng: np.random.Generator,
) -> pd.Series:
    """`given` has the new rows' "y", "event" and "start", each of which may be None."""
    family = selection.family
    if not isinstance(family, Cox):
        raise ValueError(
            f"`score_survival` is for family='cox', and this fit's is {family.name!r}. Use "
            "`recover(log_likelihood=True)` and LOO."
        )
    eta = predictions(selection, X_new, "linear", extras, None, context, rng)
    risk = eta.values.mean(axis=(0, 1))
    rows = _observed(selection, X_new, given, extras, context or {})
    if not rows.event.any():
        raise ValueError("`X_new` has no event, so there is nothing to score. Pass more rows.")
    fitted, null = (family.log_partial_likelihood(rows, each) for each in (risk, 0.0 * risk))
    scores = concordance(rows, risk), fitted, fitted - null
    return pd.Series(scores, ["concordance", "log_partial_likelihood", "gain"])


def _observed(
    selection: Selection,
    X_new: Any,
    given: Mapping[str, Any],
    extras: Extras,
    context: Mapping[str, Any],
) -> Observed:
    layout = selection.layout
    family = selection.family
    table = layout.new_table(X_new, "X_new")
    given = {name: each for name, each in given.items() if each is not None}
    if "y" not in given and layout.formula is None:
        raise ValueError("The fit had no formula, so the new rows need `y` and `event`.")
    if "y" not in given and layout.formula is not None:
        y = new_response(layout.formula, table, context)
        own = {"y": y.time, "event": y.event, "start": y.start} if type(y) is Survival else {"y": y}
        given = {name: each for name, each in own.items() if each is not None} | given
    if "event" not in given and (name := (layout.by_row or {}).get("event")):
        given["event"] = name

    rows = Rows(table.values.shape, table.row_index, "X_new")
    columns = {}
    for name, each in given.items():
        if isinstance(each, str):
            if table.names is None or each not in table.names:
                raise ValueError(f"`{name}` is {each!r}, which is no column of `X_new`. Add it.")
            each = table.column(table.names.index(each)).to_numpy()
        columns[name] = rows.column(each, name)
    ones = np.ones(rows.shape[0])
    y = family.read(columns["y"], ones)[0]
    event = read_event(columns.get("event"), family)
    strata = new_strata(selection.recovered, extras.strata, table, rows)
    return Observed(y, ones, ones, event, strata, read_start(columns.get("start"), y, family))
