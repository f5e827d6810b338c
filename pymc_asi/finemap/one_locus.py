"""`fine_map`: `fit` for z-scores and an LD matrix."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import xarray as xr
from pytensor.graph import Variable
from scipy.special import expit, logit

from pymc_asi.arrays import Floats, Matrix
from pymc_asi.checks.names import is_labelled, some
from pymc_asi.checks.notices import warn
from pymc_asi.checks.options import read_seed, require_between
from pymc_asi.compat import Result
from pymc_asi.data.priors.densities import Positive, tabulate
from pymc_asi.data.priors.dilution import log_dilution
from pymc_asi.data.priors.inclusion import ALMOST_SURE, shifted_to_size
from pymc_asi.data.priors.reading import PriorChoice, Priors, read_priors
from pymc_asi.engine import Prior
from pymc_asi.finemap.errors import CAUSE_VARIANCE
from pymc_asi.finemap.locus import Locus, read_locus
from pymc_asi.finemap.summaries import read_summaries
from pymc_asi.fitting.again import run_again
from pymc_asi.fitting.clock import Clock
from pymc_asi.fitting.fit import run_to_result
from pymc_asi.fitting.problem import RunSettings
from pymc_asi.results.priors.fitted import FittedPrior
from pymc_asi.results.stored.format import GROUP
from pymc_asi.results.stored.reading import Selection

EXPECTED_SIZE = 2.0
# n·g is the variance that a cause adds to its z-score. By default it is inverse gamma.
SIGNAL_SHAPE = 1.0
MOST_CAUSES = 30  # By default.
LEAST_RESIDUAL = 0.02  # Of the trait's variance. A locus that explains more is a mismatch.


def fine_map(
    z: Any,
    ld: Any,
    n: Any,
    *,
    panel_size: int | None = None,
    g: Any = None,
    h: Any = None,
    prior_weights: Any = None,
    expected_size: float | None = None,
    max_size: int | None = None,
    check: bool = True,
    missing: str = "error",
    method: str = "asi",
    replicas: int = 1,
    temperatures: int | Literal["auto"] = "auto",
    swaps: bool = True,
    precision: float | None = 0.01,
    max_time: float | None = 600,
    chains: int = 4,
    draws: int = 1000,
    tune: int | None = None,
    cores: int | None = None,
    random_seed: int | np.random.Generator | None = None,
    progressbar: bool = True,
    executor: Any = None,
) -> Result:
    """Find the causal variants of a locus from its summary statistics.

    It allows for the errors that it finds in `z` and `ld`: see `check_ld`. Where it finds none, the
    posterior is that of `fit` on the genotypes, under the same prior.

    Parameters
    ----------
    z
        Each variant's beta / se, from a regression on it alone.
    ld
        Their signed correlations, for the same alleles. An array of float32 or float64, or a
        memory map, is read in place. Where both are labelled they are matched by name, and the
        result is in the order of `ld`.
    n
        The number of people behind `z`, or one for each variant, as in a meta-analysis. For a
        binary trait, cases and controls together.
    panel_size
        Says that `ld` comes from that many other people, and allows for its errors.
    g
        The prior variance of a standardised effect: a number or a distribution. By default n·g,
        which is what a cause adds to the variance of its z-score, is InverseGamma(1, 20).
    h, expected_size
        As for `fit`. By default two causes are expected.
    prior_weights
        In place of `h`, a relative weight for each variant, as SuSiE and PolyFun have them. The
        prior odds are in proportion to them, and scaled to `expected_size`.
    max_size
        The most causes. By default 30, or no limit under your own `h`.
    check
        Compare `z` with `ld`, as `check_ld` does, and allow for what that finds. False takes both
        as they are, unless `panel_size` is given.
    missing
        "error", or "drop" to leave out the variants with NaN in `z`, `n` or `ld`.
    method, replicas, temperatures, swaps, precision, max_time, chains, draws, tune, cores
        As for `fit`.
    random_seed, progressbar, executor
        As for `fit`.

    Returns
    -------
    A result like `fit`'s. See `credible_sets` and `plot_locus`. Its `selection` group marks the
    variants that were `flipped` or `set_aside`.

    Warns
    -----
    MismatchWarning
        If a variant was turned or set aside, or `ld` fits `z` very badly.
    ConvergenceWarning
        If the sampler's answer can't be trusted.

    Examples
    --------
    Of 20 linked variants, number 5 is the cause:

    >>> import numpy as np
    >>> import pymc_asi as asi
    >>> ld = 0.8 ** np.abs(np.subtract.outer(range(20), range(20)))
    >>> z = 8 * ld[5]
    >>> locus = asi.fine_map(z, ld, 5000, random_seed=1, progressbar=False)
    >>> asi.credible_sets(locus)["predictors"].tolist()
    [(5,)]
    """
    arguments = dict(locals())
    result = map_locus(arguments, Clock(max_time), read_seed(random_seed))
    Selection(result).warn_if_unreliable()
    return result


def map_locus(arguments: Mapping[str, Any], clock: Clock, seed: int) -> Result:
    """For `fine_map`'s arguments."""
    settings = RunSettings.among(arguments)
    locus = read_locus(*(arguments[name] for name in ("z", "ld", "n", "missing")))
    h, size = _inclusion(
        locus, *(arguments[name] for name in ("h", "prior_weights", "expected_size"))
    )
    g = _default_g(locus.n) if arguments["g"] is None else arguments["g"]
    data = read_summaries(locus, arguments["panel_size"], arguments["check"])
    if arguments["prior_weights"] is not None:
        h = expit(logit(h) + log_dilution(data))
    size_of_panel = arguments["panel_size"] and float(arguments["panel_size"])
    trust = json.dumps({"panel_size": size_of_panel, "check": bool(arguments["check"])})
    most = arguments["max_size"]
    if most is None and arguments["h"] is None:
        most = MOST_CAUSES
    priors = read_priors(PriorChoice(g, h, size, max_size=most), data)
    result = run_to_result(data, priors, settings, clock, seed, {"trust": trust})
    stored = result[GROUP]
    if too_good := _too_good(stored, most if arguments["max_size"] is None else None):
        stored.attrs["doubts"] = f"{too_good} {stored.attrs['doubts']}".strip()
    return result


def _inclusion(locus: Locus, h: Any, weights: Any, size: float | None) -> tuple[Any, float | None]:
    """`h` for the variants that are kept, or else the expected size."""
    given = locus.given
    p = len(locus.z)
    if h is not None and weights is not None:
        raise ValueError("`h` and `prior_weights` both set each variant's prior. Pass only one.")
    if h is None:
        size = min(EXPECTED_SIZE, p / 2) if size is None and weights is None else size
        if weights is None:
            return None, size
        return _scaled(given.values_of(weights, "prior_weights")[given.kept], size, locus), None
    if is_labelled(h) or (not isinstance(h, Variable) and np.size(h) > 1):
        h = given.values_of(h, "h")[given.kept]
        advice = (
            "`h` holds probabilities, and 1 forces a variant in. For relative weights, as SuSiE "
            "has them, pass `prior_weights`."
        )
        if h.max() > 1 or np.count_nonzero(h == 1) > MOST_CAUSES:
            raise ValueError(advice)
        if h.min() == 1:
            warn(advice)
    return h, size


def _scaled(weights: Floats, size: float | None, locus: Locus) -> Floats:
    """Probabilities that sum to `size`, with odds in proportion to the weights."""
    if not (fine := (weights >= 0) & (weights < np.inf)).all() or not weights.any():
        raise ValueError(
            f"`prior_weights` is {weights[fine.argmin()]:g} for variant "
            f"{some(locus.layout.variables[[fine.argmin()]])}. They must be finite, none negative "
            "and some positive. Give a variant that has none the least of the others."
        )
    count = int(np.count_nonzero(weights))
    size = min(EXPECTED_SIZE, count / 2) if size is None else size
    require_between("expected_size", size, 0, count)
    with np.errstate(divide="ignore"):
        return np.minimum(expit(shifted_to_size(np.log(weights), size)), ALMOST_SURE)  # type: ignore[no-any-return]


def _too_good(stored: xr.Dataset, most: int | None) -> str:
    sizes = (stored["members"].values >= 0).sum(axis=-1)
    perfect = np.median(stored["spread"].values) ** 2 < LEAST_RESIDUAL
    if stored.sizes["predictor"] <= sizes.max() or not (perfect or (sizes == most).mean() > 0.2):
        return ""
    what = "explain nearly all of the trait" if perfect else f"need {most} causes or more"
    return (
        f"`z` and `ld` {what}, which is more likely a mismatch. Check `n` and the alleles, and "
        "see `check_ld`. If there really are so many causes, pass `max_size`."
    )


@lru_cache(maxsize=64)
def _default_g(n: int) -> Positive:
    scale = CAUSE_VARIANCE / n
    table = tabulate(lambda g: -(SIGNAL_SHAPE + 1.0) * np.log(g) - scale / g, scale)
    return Positive(scale, table, f"InverseGamma({SIGNAL_SHAPE:g}, {scale:g})")


def fine_map_again(fitted: FittedPrior, ld: Matrix, prior: Prior, seed: int) -> Result:
    stored = fitted.stored
    locus = read_locus(stored["z"].values, ld, stored["n"].values)
    data = read_summaries(locus, **json.loads(stored.attrs["trust"]))
    return run_again(fitted, data, Priors(prior, {}, {}), seed)
