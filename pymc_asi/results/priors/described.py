"""The priors of a result that has them only in words, as formats 1 and 2 do."""

import re
from typing import Any

import numpy as np
from scipy.special import logit

from pymc_asi.data.formula.heredity import Heredity, lower_terms
from pymc_asi.data.priors.constraints import read_constraints
from pymc_asi.data.priors.densities import Positive, tabulate
from pymc_asi.data.priors.inclusion import EACH_OWN
from pymc_asi.data.priors.slabs import half_cauchy
from pymc_asi.results.stored.reading import Selection


def positive_described(name: str, text: str) -> Positive:
    """A number, or one of the two defaults of format 1, which kept no tables."""
    if text == "HalfCauchy(1)":
        return half_cauchy()
    if text == "Gamma(2, rate=0.1)":
        return Positive(1.0, tabulate(lambda value: np.log(value) - 0.1 * value), text)
    try:
        return Positive(float(text), None, text)
    except ValueError:
        raise _not_kept(f"the prior of `{name}`, {text}") from None


def model_prior_described(selection: Selection, described: dict[str, str]) -> dict[str, Any]:
    """What later formats keep as `model_prior`, and the `log_odds`."""
    layout = selection.layout
    chances = selection.recovered["prior_pip"].values
    h = described["h"]
    constraints = described.get("constraints", "")
    if "requires" in constraints or (constraints and h == EACH_OWN):
        raise _not_kept("`requires`" if "requires" in constraints else "each predictor's `h`")

    beta = re.fullmatch(r"Beta\((.*), (.*)\)", h)
    if beta or constraints:  # The chances then show only which columns are constant.
        log_odds = np.where(chances > 0, 0.0 if beta else logit(float(h)), -np.inf)
    else:
        log_odds = logit(chances)
    heredity: Heredity = "powers" if "powers" in constraints else "heredity" in constraints
    ties = read_constraints(lower_terms(layout.formula, heredity), None, None, layout, log_odds)
    requiring = np.flatnonzero(ties.requiring(len(chances))).tolist()
    most = re.search(r"max_size=(\d+)", constraints)
    return {
        "log_odds": log_odds,
        "beta": beta and [float(each) for each in beta.groups()],
        "max_size": most and int(most[1]),
        "requires": [[j, ties.ancestors(j).tolist()] for j in requiring],
    }


def _not_kept(what: str) -> ValueError:
    return ValueError(
        f"`idata` is from an earlier version, which didn't keep {what}. Fit it again."
    )
