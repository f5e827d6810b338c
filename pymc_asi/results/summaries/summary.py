"""The table of inclusion probabilities and coefficients."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import logit

from pymc_asi.arrays import Floats
from pymc_asi.checks.options import require_between
from pymc_asi.compat import Result
from pymc_asi.data.regression import always_names
from pymc_asi.results.stored.assembly import CLASS
from pymc_asi.results.stored.indicators import Names
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.summaries.coefficients import Marginals

COEFFICIENT_COLUMNS = [
    "mean", "sd", "mean_if_in", "lower_if_in", "upper_if_in", "mcse_mean", "mcse_interval",
]  # fmt: skip
IF_IN = np.isin(COEFFICIENT_COLUMNS, ["mean", "sd", "mcse_mean"], invert=True)


def summary(
    idata: Result,
    var_name: Names = None,
    *,
    interval: float = 0.95,
    by_column: bool = False,
    bayes_factors: bool = False,
) -> pd.DataFrame:
    """One row for each predictor, in input order. Warns if the run can't be trusted.

    Parameters
    ----------
    idata
        A result of `pm.sample`, `fit` or `recover`.
    var_name
        The indicator variable, or a list of them. By default "gamma", or else all of them.
    interval
        The probability between `lower_if_in` and `upper_if_in`, with equal tails.
    by_column
        One row for each column instead: every dummy of a factor, every column of a group, and
        every `always` column. Where each class has its own coefficients, one for each class too.
    bayes_factors
        Add `bayes_factor`: the posterior odds of inclusion over the prior odds. It is infinite
        where `pip` is 1 to rounding, and NaN where the prior left no choice.

    Returns
    -------
    pandas.DataFrame
        `pip`, the posterior inclusion probability; `mcse`, its Monte Carlo error; and `r_hat`.
        Where the result has coefficients, also their model-averaged `mean` and `sd`, and their
        mean and interval given inclusion. `mcse_mean` is the Monte Carlo error of `mean`, and
        `mcse_interval` that of the interval's less precise end. All of these are NaN for a
        predictor of several coefficients, and those given inclusion for one that no draw includes.
        After `fit(treatment=)`, also `treatment_pip`: the probability of being in the treatment's
        own model.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> asi.summary(idata).loc[["a"], ["pip", "mean"]].round()
               pip  mean
    predictor
    a          1.0   2.0
    """
    require_between("interval", interval, 0, 1)
    selection = Selection(idata, var_name)
    selection.warn_if_unreliable()
    estimates = selection.estimates
    values = {"pip": selection.pip, "mcse": estimates.mcse, "r_hat": estimates.r_hat}
    table = pd.DataFrame(values, index=selection.names)
    if bayes_factors:
        table["bayes_factor"] = _bayes_factors(selection)
    if selection.stored is None and not by_column:
        return table

    by_class = [_by_column(selection, table, at, interval) for at in range(len(selection.slopes()))]
    if by_column:
        return _one_row_a_column(selection, by_class)
    return _one_row_a_predictor(selection, by_class)


def _one_row_a_column(selection: Selection, by_class: list[pd.DataFrame]) -> pd.DataFrame:
    """And a class, if there are several."""
    layout = selection.layout
    stored = selection.recovered
    extra = always_names(layout, selection.always_layout)[int((layout.owners < 0).sum()) :]
    index = layout.shown(pd.Index([*layout.column_names, *extra], name="column"))
    if CLASS not in stored.dims:
        return by_class[0].set_axis(index)
    pairs = pd.MultiIndex.from_product(
        [index.to_flat_index(), stored[CLASS].values], names=["column", CLASS]
    )
    return pd.concat(by_class).sort_index(kind="stable").set_axis(pairs)


def _one_row_a_predictor(selection: Selection, by_class: list[pd.DataFrame]) -> pd.DataFrame:
    """One that has several coefficients shows none."""
    layout = selection.layout
    stored = selection.recovered
    rows = by_class[0].iloc[: len(layout.owners)]
    labels = layout.labels_of_columns if layout.forced else selection.labels[layout.owners]
    if layout.indicators is not None:  # Its forced columns have no label of the same kind.
        pairs = zip(layout.owners, layout.variables, strict=True)
        labels = pd.Index([selection.labels[at] if at >= 0 else f"always[{n}]" for at, n in pairs])
    rows.index = labels.rename("predictor")
    several = rows.index.duplicated(keep=False) | (CLASS in stored.dims)
    if several.any():
        rows.loc[several, COEFFICIENT_COLUMNS] = np.nan
    rows = rows[~rows.index.duplicated()]
    if layout.indicators is not None:
        rows = rows.loc[[*selection.labels, *labels[layout.forced]]]
    rows = rows.set_axis(layout.shown(rows.index))
    if "spike" in stored.attrs and selection.always_layout.names:  # A hand-written model's.
        parts = [each.iloc[len(layout.owners) :] for each in by_class]
        # Of several classes, each such column has its coefficient in one.
        always = parts[0].assign(
            **{n: sum(each[n] for each in parts) for n in ("mean", "sd", "mcse_mean")}
        )
        for each in parts[1:]:
            always = always.fillna(each)
        names = pd.Index(selection.always_layout.names, name=rows.index.name)
        rows = pd.concat([rows, always.set_axis(names)])
    if "treatment_pip" in stored:
        rows["treatment_pip"] = pd.Series(stored["treatment_pip"].values, selection.names)
    return rows


def _bayes_factors(selection: Selection) -> Floats:
    if selection.stored is None:
        raise ValueError(
            "Bayes factors need the prior, which a result of `pm.sample` doesn't hold. Add it with "
            "`idata = pymc_asi.recover(idata, model=model)`."
        )
    prior = selection.stored["prior_pip"].values
    if np.isnan(prior).all():
        raise ValueError(
            "The prior odds are unknown, since the model's prior is improper or has a `Potential` "
            "in it. Sample the model without its likelihood to find them."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = np.exp(logit(selection.pip.clip(0.0, 1.0)) - logit(prior))
    return np.where((prior > 0) & (prior < 1), factors, np.nan)


def _by_column(selection: Selection, table: pd.DataFrame, at: int, interval: float) -> pd.DataFrame:
    """With the coefficients of one class, or the only ones."""
    layout = selection.layout
    stored = selection.recovered
    slopes = selection.slopes()[at]
    chains = selection.members.shape[0]
    described = _describe(slopes, chains, interval)
    if stored.attrs.get("spike"):  # Effects that are out are small, and not 0.
        included = sparse.csc_array(slopes * selection.indicators())
        described[:, IF_IN] = _describe(included, chains, interval)[:, IF_IN]
    if "always_slopes" in stored:
        flat = selection.by_class("always_slopes")[at].reshape(slopes.shape[0], -1)
        described = np.vstack([described, _describe(sparse.csc_array(flat), chains, interval)])
    # The rows below are X's columns in input order, then the `always` array's.
    n_own = len(layout.owners)
    n_all = len(described)
    input_position = np.concatenate(
        [layout.order, np.flatnonzero(layout.owners < 0), np.arange(n_own, n_all)]
    )
    owners = np.concatenate([layout.owners, np.full(n_all - n_own, -1)])
    of_always = [1.0, 0.0, 1.0, np.nan][: table.shape[1]]
    estimates = np.vstack([table.to_numpy(), of_always])[owners]
    values = np.hstack([estimates, described[np.argsort(input_position)]])
    return pd.DataFrame(values, columns=[*table.columns, *COEFFICIENT_COLUMNS])


def _describe(slopes: sparse.csc_array, chains: int, interval: float) -> np.ndarray:
    """`COEFFICIENT_COLUMNS` for each column of draws, in which only the included are stored."""
    found = Marginals(slopes, chains, interval)
    ends = map(found.quantile, found.levels)
    values = [found.mean, found.sd, found.mean_if_in, *ends, found.mcse_mean, found.mcse_interval]
    out = np.tile(np.where(IF_IN, np.nan, 0.0), (slopes.shape[1], 1))
    out[found.columns] = np.transpose(values)
    return out
