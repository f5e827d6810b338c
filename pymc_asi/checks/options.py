"""Checks of the samplers' options."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_asi.engine import Settings


def require_choice(argument: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{argument}` must be one of {list(choices)}, not {value!r}.")


def require_count(argument: str, value: Any, least: int = 1, also: str | None = "") -> None:
    """A whole number, or `also` if that is "auto" or None."""
    if also != "" and isinstance(value, str | None) and value == also:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        other = "" if also == "" else f", or {also!r}"
        raise ValueError(
            f"`{argument}` must be a whole number of at least {least}{other}, not {value!r}."
        )


def require_between(argument: str, value: Any, low: float, high: float) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        bounds = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise ValueError(f"`{argument}` must be a number {bounds}, not {value!r}.")


def checked(settings: Settings) -> Settings:
    require_choice("method", settings.method, Settings.METHODS)
    require_count("replicas", settings.replicas)
    require_count("temperatures", settings.temperatures, also="auto")
    require_between("target_accept", settings.target_accept, 0, 1)
    if not isinstance(settings.swaps, bool | np.bool_):
        raise ValueError(f"`swaps` must be True or False, not {settings.swaps!r}.")
    thresholds = settings.thresholds
    if np.shape(thresholds) != (2,) or not 0 < thresholds[0] <= thresholds[1] < 1:
        raise ValueError(
            f"`thresholds` must be (lower, upper) with 0 < lower <= upper < 1, not {thresholds!r}."
        )
    return settings


def read_seed(random_seed: Any) -> int:
    """A whole number that can be recorded, and that repeats the run."""
    if isinstance(random_seed, numbers.Integral):
        require_count("random_seed", random_seed, least=0)
        return int(random_seed)
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError) as error:
        raise TypeError("`random_seed` must be a whole number, a Generator or None.") from error
