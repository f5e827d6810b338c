"""Choosing predictors: the likeliest models, and selections by inclusion probability."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Ints
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.options import require_between, require_count
from pymc_asi.compat import Result
from pymc_asi.results.convergence.estimates import batch_means, standard_error
from pymc_asi.results.stored.indicators import Names
from pymc_asi.results.stored.posterior import positions_of
from pymc_asi.results.stored.reading import Selection


class ModelTable(pd.DataFrame):
    """A data frame that prints each model's predictors in full."""

    @property
    def _constructor(self) -> type["ModelTable"]:
        return ModelTable

    def __repr__(self) -> str:
        return str(self.to_string(max_rows=pd.get_option("display.max_rows")))

    def _repr_html_(self) -> Any:
        with pd.option_context("display.max_colwidth", None):
            return super()._repr_html_()


def ranked_models(selection: Selection, n: int) -> tuple[list[Ints], np.ndarray]:
    """The `n` most often drawn models, and for each chain, draw and model whether it is that."""
    members = np.sort(selection.members, axis=-1)
    models, which, counts = np.unique(
        members.reshape(-1, members.shape[-1]), axis=0, return_inverse=True, return_counts=True
    )
    best = np.argsort(-counts, kind="stable")[:n]
    return [model[model >= 0] for model in models[best]], which.reshape(
        *members.shape[:2], 1
    ) == best


def top_models(idata: Result, n: int = 10, *, var_name: Names = None) -> pd.DataFrame:
    """The `n` likeliest models: `predictors`, `size`, `probability` and its `mcse`.

    Probabilities are shares of the draws, so they can't rank models that were drawn only a
    few times. Columns that are in every model are not listed.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> asi.top_models(idata, 1)["predictors"].tolist()
    [('a',)]
    """
    require_count("n", n)
    selection = Selection(idata, var_name)
    selection.warn_if_unreliable()
    models, drawn = ranked_models(selection, n)
    return ModelTable(
        {
            "predictors": [tuple(selection.names[model].tolist()) for model in models],
            "size": [len(model) for model in models],
            "probability": drawn.mean(axis=(0, 1)),
            "mcse": standard_error(batch_means(drawn, max(1, drawn.shape[1] // 64))),
        }
    )


def joint_inclusion(
    idata: Result, predictors: Any = None, *, var_name: Names = None
) -> pd.DataFrame:
    """The probability that both of two predictors are in, for all of them or for those named.

    The diagonal has the inclusion probabilities. An entry far below the product of its two shows
    predictors that stand in for each other, and one above it predictors that work together.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> print(asi.joint_inclusion(idata).loc["a", "b"] < 0.5)
    True
    """
    selection = Selection(idata, var_name)
    selection.warn_if_unreliable()
    at = positions_of(selection, "all" if predictors is None else predictors)
    cure = "Name the ones you want in `predictors`."
    require_memory(32.0 * len(at) ** 2, f"The pairs of {len(at):,} predictors", cure)
    members = selection.indicators()[:, at]
    pip = selection.pip[at]
    names = selection.names[at]
    shares = members.mean(axis=0)
    # The draws give the covariances. The inclusion probabilities are known better.
    both = (members.T @ members).toarray() / members.shape[0]
    both += (np.outer(pip, pip) - np.outer(shares, shares)) * (both > 0)
    both = both.clip((np.add.outer(pip, pip) - 1.0).clip(min=0.0), np.minimum.outer(pip, pip))
    np.fill_diagonal(both, pip)
    return pd.DataFrame(both, names, names)


def select(idata: Result, fdr: float | None = None, *, var_name: Names = None) -> list[Any]:
    """The names of the chosen predictors, likeliest first.

    By default, the median-probability model: those more likely in than out. With `fdr`, the
    longest list whose expected share of false discoveries is at most `fdr`. Columns that are
    in every model are not listed.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> asi.select(idata, fdr=0.05)
    ['a']
    """
    if fdr is not None:
        require_between("fdr", fdr, 0, 1)
    selection = Selection(idata, var_name)
    selection.warn_if_unreliable()
    order = np.argsort(-selection.pip, kind="stable")
    pip = selection.pip[order]
    rate = np.cumsum(1.0 - pip) / np.arange(1, len(pip) + 1)
    chosen = pip > 0.5 if fdr is None else (rate <= fdr) & (pip > 0)
    return list(selection.names[order[chosen]].tolist())
