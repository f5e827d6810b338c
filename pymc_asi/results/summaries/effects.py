"""What a change in one column of the table does, through all the terms that it enters."""

import json
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import nearest
from pymc_asi.checks.options import require_between, require_choice
from pymc_asi.compat import Result
from pymc_asi.results.prediction.changes import Column, changeable_columns
from pymc_asi.results.prediction.fitted import (
    as_fitted,
    fitted_eta,
    further_parameters,
    in_blocks,
    observed_in,
    of_block,
)
from pymc_asi.results.stored.assembly import CLASS
from pymc_asi.results.stored.reading import Selection

SCALES = ("link", "ratio", "response")
MOST_ROWS = 500  # Over which a change on the response's scale is averaged.
MOST_VALUES = 1000


def effects(
    idata: Result,
    predictor: Any,
    values: Any = None,
    *,
    scale: str = "link",
    interval: float = 0.95,
    X: Any = None,
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The change that each value of a predictor makes, from the first of them.

    Every fitted row is given the value, and keeps its other predictors. The change is averaged over
    the rows and over the models, so it is 0 in the draws that leave the predictor out.

    Parameters
    ----------
    idata
        A result of `fit`.
    predictor
        A column of the table, whichever terms it enters.
    values
        Numbers or levels. By default every level, or for a number its 5th, 25th, 50th, 75th and
        95th percentiles.
    scale
        "link" for the linear predictor. "ratio" for its exponential: a ratio of odds, hazards,
        rates or, for the Weibull, of times. "response" for the mean, which for classes is each
        one's probability, and for Cox's model stops at the longest follow-up.
    interval
        The probability between `lower` and `upper`.
    X
        The fit's predictors again, if they were too large to store.
    context
        As for `predict`.

    Returns
    -------
    pandas.DataFrame
        `mean`, `median`, `lower` and `upper`, with a row for each value, and for any class.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> asi.effects(idata, "a", [0, 1, 2])["mean"].round().tolist()
    [0.0, 2.0, 4.0]
    """
    selection = Selection(idata)
    selection.warn_if_unreliable()
    column = find_column(selection, predictor, X, context)
    values = column.usual_values() if values is None else column.checked(values)
    return effect_table(selection, column, values, scale, interval, X, context)


def find_column(
    selection: Selection, name: Any, X: Any, context: Mapping[str, Any] | None
) -> Column:
    names, read = changeable_columns(selection, X, context)
    for at, each in enumerate(names):
        if each == name or str(each) == str(name):
            return read(at)
    cure = nearest(name, names) or " Name a column of the table, and not a term."
    raise ValueError(f"`predictor` is {name!r}, which is no column of the fit.{cure}")


def effect_table(
    selection: Selection,
    column: Column,
    values: list[Any],
    scale: str,
    interval: float,
    X: Any,
    context: Mapping[str, Any] | None,
) -> pd.DataFrame:
    require_choice("scale", scale, SCALES)
    require_between("interval", interval, 0, 1)
    if not 0 < len(values) <= MOST_VALUES:
        raise ValueError(f"`values` must have from 1 to {MOST_VALUES:,} entries.")
    family = selection.family
    if scale == "ratio" and family.link in ("identity", "probit"):
        raise ValueError(
            f"scale='ratio' needs a log or logit link, and this fit's is {family.link!r}. Use "
            "scale='link' or 'response'."
        )
    if scale == "response":
        draws = np.array(list(_mean_responses(selection, column, values, X, context)))
    else:
        draws = np.array([_mean_link(selection, column, value) for value in values])
    draws -= draws[0]  # By value, draw and class.
    if scale != "response":  # Classes are compared with the first.
        draws = draws[..., 1:] - draws[..., :1] if draws.shape[2] > 1 else draws
    if scale == "ratio":
        draws = np.exp(draws)

    index = pd.Index(values, name=column.name, tupleize_cols=False)
    if draws.shape[2] > 1 or CLASS in selection.recovered.dims:
        classes = json.loads(selection.recovered.attrs["classes"])[-draws.shape[2] :]
        index = pd.MultiIndex.from_product([index, pd.Index(classes, name=CLASS)])
    levels = [0.5, (1.0 - interval) / 2, (1.0 + interval) / 2]
    summaries = [draws.mean(axis=1), *np.quantile(draws, levels, axis=1)]
    names = ["mean", "median", "lower", "upper"]
    return pd.DataFrame(dict(zip(names, map(np.ravel, summaries), strict=True)), index)


def _mean_link(selection: Selection, column: Column, value: Any) -> Floats:
    """By draw and class."""
    return np.asarray((column.coefficients @ column.at(value).mean(axis=0)).T)


def _mean_responses(
    selection: Selection,
    column: Column,
    values: list[Any],
    X: Any,
    context: Mapping[str, Any] | None,
) -> Iterator[Floats]:
    """For each value, by draw and class. Each row keeps its own random effects."""
    family = selection.family
    matrix, always, offset, observed, by_row = as_fitted(selection, X, context)
    places = np.unique(np.linspace(0, len(column.rows) - 1, MOST_ROWS).astype(np.int64))
    rows: Ints = column.rows[places]
    own = observed_in(observed, rows)._replace(trials=np.ones(1))
    eta = in_blocks(
        lambda eta, *_: eta,
        selection,
        matrix[rows],
        always[rows],
        of_block(offset, rows),
        own,
        lambda block: by_row(rows[block]),
        [],
    )
    further = further_parameters(selection)
    fitted = partial(fitted_eta, selection, X, context)
    further = list(family.for_prediction(further, fitted, own, np.random.default_rng(0)))
    weights = np.ones(len(rows)) if family.precision_weights else own.weights * np.ones(len(rows))
    for value in values:
        change = column.coefficients @ (column.at(value) - column.fitted)[places].T
        means = family.expected(own, eta + np.moveaxis(change, 0, -1).reshape(eta.shape), further)
        yield np.average(means, 2, weights).reshape(change.shape[1], -1)
