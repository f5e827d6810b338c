"""What holds a run back, and what would help."""

import math

import numpy as np
import pandas as pd

from pymc_asi.engine import Draws
from pymc_asi.fitting.driver import Driver
from pymc_asi.fitting.problem import RunSettings
from pymc_asi.fitting.record import RunOutcome
from pymc_asi.results.stored.assembly import spread_out

MANY_COLUMNS = 64  # In the mean model.
POOR_ACCEPTANCE = 0.5  # Of subchains, which tuning shortens until more are accepted.
NOTABLE_CORRELATION = 0.5  # Between two indicators.
# An indicator is slow if its error is so many times that of independent draws, and near the worst.
SLOW_ERROR = 2.0
MANY_SLOW = 4
SPARE_TIME = 1.5  # Errors from a short run tend to be too small.


def advice(driver: Driver, outcome: RunOutcome, names: pd.Index) -> str:
    """It ends any warning about convergence."""
    estimates = outcome.estimates
    precision = driver.settings.precision
    sentences = []
    if driver.stopped and precision:
        are_precise = estimates.mcse.max() <= precision and not estimates.disagreeing.any()
        if are_precise and not outcome.from_tuning:
            return (
                "The inclusion probabilities are precise, but not yet the coefficients or the "
                "other parameters. For those, try a larger `max_time`."
            )
        sentences = [_obstacle(driver, outcome, names), _outlook(driver, outcome)]
    if tries := _other_settings(driver.settings, bool(sentences)):
        sentences.append(f"Try {', '.join(tries)}.")
    return " ".join(["Don't rely on these probabilities yet.", *filter(None, sentences)])


def _other_settings(settings: RunSettings, has_outlook: bool) -> list[str]:
    tries = []
    if not has_outlook:
        tries.append("a larger `max_time`" if settings.precision else "`precision=0.01`")
    if not settings.sampler.swaps:
        tries.append("`swaps=True`")
    if settings.sampler.temperatures != "auto":
        tries.append("`temperatures='auto'`")
    if settings.tune is not None:
        tries.append("`tune=None`")
    return tries


def _outlook(driver: Driver, outcome: RunOutcome) -> str:
    if outcome.from_tuning or outcome.estimates.disagreeing.any():
        stage = "It was still tuning" if outcome.from_tuning else "The chains had yet to mix"
        return f"{stage}, so try several times the `max_time`."
    error = float(outcome.estimates.mcse.max())
    needed = SPARE_TIME * driver.seconds * (error / (driver.settings.precision or 1.0)) ** 2
    return (
        f"At this pace, `max_time={_rounded_up(needed):g}` would be enough, or "
        f"`precision={_rounded_up(error):g}` in the same time."
    )


def _rounded_up(value: float) -> float:
    """To one significant digit."""
    unit = 10.0 ** math.floor(math.log10(max(value, 1e-6)))
    return math.ceil(value / unit) * unit


def _obstacle(driver: Driver, outcome: RunOutcome, names: pd.Index) -> str:
    """The first that the draws show, with its cure. A few draws show nothing."""
    kept = outcome.kept
    if len(np.unique(kept.records["iteration"])) < 32:
        return ""
    acceptance = driver.subchain_acceptance
    columns = float((kept.columns >= 0).sum(axis=1).mean())
    if acceptance < POOR_ACCEPTANCE:
        return (
            f"It is slow because the likelihood is far from normal, so only {acceptance:.0%} of "
            "the proposed models are kept. That comes of very few events, or of a response that "
            "the predictors fit very well, as when they separate its classes. A small fixed `g` "
            "helps, such as 0.1, and so do fewer classes."
        )
    if columns > MANY_COLUMNS:
        return (
            f"It is slow because the models hold about {columns:.0f} columns, and a move costs the "
            "square of that. Put the predictors that are sure to be in under `always`, or set "
            "`max_size`."
        )
    if _count_slow(outcome) >= MANY_SLOW:
        return (
            "It is slow because quite different sets of predictors fit about equally well, and a "
            "chain stays long with each. A small fixed `g`, such as 0.1, makes it easier to pass "
            "between them."
        )
    worst = int(outcome.estimates.mcse.argmax())
    partner, correlation = _most_correlated(kept, worst, len(names))
    if abs(correlation) > NOTABLE_CORRELATION:
        first, second = names[[worst, partner]].tolist()
        how = "come and go together" if correlation > 0 else "take each other's place"
        return (
            f"It is slow because {first!r} and {second!r} {how}. If they measure one thing, "
            "keep one of them, or join them by `groups`."
        )
    return "Nothing holds it back but the number of predictors that are in doubt."


def _count_slow(outcome: RunOutcome) -> int:
    pip = outcome.estimates.pip
    mcse = outcome.estimates.mcse
    if_independent = np.sqrt((pip * (1.0 - pip)).clip(min=0.0) / len(outcome.kept.records))
    return int(np.count_nonzero((mcse > SLOW_ERROR * if_independent) & (mcse > 0.5 * mcse.max())))


def _most_correlated(kept: Draws, predictor: int, p: int) -> tuple[int, float]:
    """The other indicator that is so with this one, and their correlation."""
    indicators = spread_out(kept.members, np.ones(kept.members.shape), p)
    own = (kept.members == predictor).any(axis=1)
    means = indicators.mean(axis=0)
    covariances = own @ indicators / len(own) - own.mean() * means
    correlations = covariances / np.sqrt(own.var() * means * (1.0 - means) + 1e-12)
    correlations[predictor] = 0.0
    partner = int(np.abs(correlations).argmax())
    return partner, float(correlations[partner])
