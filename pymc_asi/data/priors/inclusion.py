"""The prior on which predictors are in: h, or the expected size."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable
from scipy.optimize import brentq
from scipy.special import betainc, betaincinv, expit, logit

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import is_labelled, some
from pymc_asi.checks.notices import warn
from pymc_asi.checks.options import require_between
from pymc_asi.data.priors.densities import parameters_of, require_standalone
from pymc_asi.data.regression import Data
from pymc_asi.engine import Prior

USUAL_SIZE = 5.0
FEW_EXPECTED = 0.1
ALMOST_SURE = 1.0 - 1e-6  # So that a constraint, or a duplicate, can still put one out.
EACH_OWN = "one for each predictor"


def prior_log_odds(h: Any, names: pd.Index) -> Floats:
    """From one probability, or one for each of `names`."""
    try:
        probabilities = np.asarray(h, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`h` must be a number, one number for each predictor or pm.Beta.dist(a, b), not {h!r}."
        ) from error
    if probabilities.shape not in ((), (1,), (len(names),)):
        raise ValueError(
            f"`h` has shape {probabilities.shape}, but there are {len(names)} predictors. "
            "Give one probability, or one for each predictor."
        )
    fine = np.ravel((probabilities >= 0) & (probabilities <= 1))
    if not fine.all():
        at = int(fine.argmin())
        whose = f" for {some(names[at : at + 1])}" if len(fine) > 1 else ""
        raise ValueError(
            f"`h` must be a probability between 0 and 1, but is {probabilities.flat[at]:g}{whose}."
        )
    return np.array(np.broadcast_to(logit(probabilities), len(names)))


def read_h(
    h: Any, expected_size: float | None, data: Data
) -> tuple[Floats, tuple[float, float] | None, str]:
    names = data.layout.predictors
    if h is not None and expected_size is not None:
        raise ValueError("`h` and `expected_size` both set the prior on size. Pass only one.")
    if h is None and expected_size is None:  # The default waits for the constraints.
        return np.zeros(len(names)), None, ""
    if expected_size is not None:
        a, b = beta_of_size(expected_size, int((~data.constant).sum()))
    elif isinstance(h, Variable):
        require_standalone(h, "h")
        if not isinstance(h.owner.op, pm.Beta) or h.ndim:
            raise TypeError(
                "The only distribution that `h` takes here is a scalar pm.Beta.dist(a, b). "
                "For any other, write the model in PyMC with MarginalLinear."
            )
        a, b = parameters_of(h)
        if not (0 < a < np.inf and 0 < b < np.inf):
            raise ValueError(f"The Beta prior of `h` needs positive parameters, not {a}, {b}.")
    else:
        log_odds = prior_log_odds(_by_predictor(h, data), names)
        if np.size(h) > 1 or isinstance(h, Mapping):
            _warn_if_few(expit(log_odds).sum())
        return log_odds, None, repr(float(h)) if np.isscalar(h) else EACH_OWN  # type: ignore[arg-type]
    return np.zeros(len(names)), (a, b), f"Beta({a:g}, {b:g})"


def with_default_h(prior: Prior) -> tuple[Prior, str]:
    """Cut off at ½, so that a predictor is selected only if the data speak for it."""
    prior = replace(prior, truncated=True)
    p = max(1, int(prior.plain.sum()))
    a, b = beta_of_size(min(USUAL_SIZE, p / 2), p)
    return replace(prior, beta=(a, b)), f"Beta({a:g}, {b:g}) up to 0.5"


def beta_of_size(size: float, p: int) -> tuple[float, float]:
    require_between("expected_size", size, 0, p)
    return 1.0, (p - size) / size


def shifted_to_size(log_odds: Floats, size: float) -> Floats:
    """By one amount for all, so that the probabilities sum to `size`."""
    free = log_odds[np.isfinite(log_odds)]
    even = logit((size - (log_odds == np.inf).sum()) / len(free))
    ends = even - free.max() - 1.0, even - free.min() + 1.0
    return log_odds + brentq(lambda shift: expit(log_odds + shift).sum() - size, *ends)  # type: ignore[no-any-return]


def raised(prior: Prior, pips: Floats, n: int) -> Prior:
    """A predictor is in if it is in another model, and otherwise has its usual chance.

    n rows that say nothing for a predictor divide its odds by about √n, which is given back first.
    """
    pips = expit(logit(pips.clip(0.0, 1.0)) + 0.5 * np.log(n))
    chances = np.minimum(pips + (1.0 - pips) * prior.inclusion(), ALMOST_SURE)
    log_odds = np.where(np.isfinite(prior.log_odds), logit(chances), prior.log_odds)
    return replace(prior, log_odds=log_odds, beta=None, truncated=False)


def _warn_if_few(expected: float) -> None:
    if 0 < expected < FEW_EXPECTED:
        warn(
            f"`h` sums to {expected:.2g}, so the prior expects only that many predictors in the "
            "model, and hides all but the strongest. If these are relative weights, such as "
            "heritabilities, scale them to sum to the number that you expect. `fine_map` does "
            "that for `prior_weights`."
        )


def _by_predictor(h: Any, data: Data) -> Any:
    """Match labelled probabilities by name, and drop those of the forced columns."""
    names = data.layout.predictors
    everyone = data.layout.labels.unique()
    if is_labelled(h):
        h = dict(h)
        values = np.full(len(names) + 1, np.nan, object)
        at = data.layout.find(h, names)
        values[at] = list(h.values())
        if (absent := ~np.isin(np.arange(len(names)), at)).any():
            raise ValueError(f"`h` has no entry for {some(names[absent])}. Add one.")
        return values[:-1]
    if len(everyone) > len(names) and np.shape(h) == (len(everyone),):
        return np.asarray(h)[everyone.isin(names)]
    return h


def draw_h(prior: Prior, members: Ints, rng: np.random.Generator) -> Floats:
    """Given each row of members, which is padded with -1."""
    assert prior.beta is not None
    plain = prior.plain
    sizes = np.append(plain, False)[members].sum(axis=-1)
    p = int(plain.sum())
    if not prior.truncated:
        return expit(draw_h_log_odds(prior.beta, sizes, p, rng))  # type: ignore[no-any-return]
    a = prior.beta[0] + sizes
    b = prior.beta[1] + p - sizes
    uniform = 1.0 - rng.random(sizes.shape)
    below_half = betainc(a, b, 0.5)
    # Where nearly all of the mass is cut off, the rest falls away from ½ exponentially.
    near_half = 0.5 + 0.5 * np.log(uniform) / (a - b).clip(min=1.0)
    return np.where(below_half > 1e-280, betaincinv(a, b, uniform * below_half), near_half)


def draw_h_log_odds(
    beta: tuple[float, float], size: int | Ints, p: int, rng: np.random.Generator
) -> Floats:
    """logit(h) given the model's size. Drawn in logs, since a small shape would underflow."""
    first, second = (
        np.log(rng.standard_gamma(shape + 1.0))
        - rng.standard_exponential(np.shape(size) or None) / shape
        for shape in (beta[0] + size, beta[1] + p - size)
    )
    return first - second
