"""z from the most exact of a file's statistics, given the digits to which each is printed."""

from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri_exp

from pymc_asi.arrays import Floats

STATISTICS = ("z", "chi_square", "beta", "odds_ratio", "se", "log_p", "p")
SAMPLED_ROWS = 1000
FLOAT_DIGITS = 17
EXACT_ENOUGH = 2e-3  # A share of z. Within it, a p-value from another test is not worth having.
UNDERFLOW = (299.0, 325.0)  # A -log10 p in this range is often a program's floor.


class Digits(NamedTuple):
    """A column is printed to so many decimals, or to so many significant digits."""

    decimals: int | None
    significant: int

    @classmethod
    def of(cls, texts: pd.Series) -> "Digits":
        """One number can't show them, since its last zeros may be left off."""
        numbers = texts[np.isfinite(pd.to_numeric(texts, errors="coerce").astype(float))]
        printed = [Decimal(text).as_tuple() for text in numbers]
        if not printed:
            return cls(None, FLOAT_DIGITS)
        decimals = np.array([-int(each.exponent) for each in printed])
        is_fixed = np.mean(decimals == decimals.max()) > 0.5
        significant = np.quantile([len(each.digits) for each in printed], 0.75, method="higher")
        return cls(int(decimals.max()) if is_fixed else None, int(significant))

    def range_of(self, values: Floats) -> Floats:
        """Three rows: the least that would be printed so, the value itself, and the most."""
        step = 10.0 ** (np.floor(np.log10(np.abs(values))) + 1 - self.significant)
        if self.decimals is not None:
            fixed = 10.0**-self.decimals
            has_exponent = (values != 0) & (np.abs(values) < 0.99 * fixed)
            step = np.where(has_exponent, step, fixed)
        return np.array([values - 0.5 * step, values, values + 0.5 * step])


def most_exact_z(
    texts: Mapping[str, pd.Series],
    digits: Mapping[str, Digits],
    numbers: Callable[[pd.Series], Floats],
) -> Floats:
    """A test statistic comes first, then beta / se, then the p-value.

    One that is printed coarsely is moved into the range that a finer one allows.
    """
    with np.errstate(all="ignore"):
        ranges = {role: digits[role].range_of(numbers(texts[role])) for role in digits}
        if "odds_ratio" in ranges:
            logs = np.log(ranges["odds_ratio"])
            beta = ranges.get("beta", logs)
            ranges["beta"] = np.where(np.isnan(beta), logs, beta)
        if "p" in ranges:
            ranges["p"] = _minus_logs(texts["p"], ranges["p"])

        size = np.full(len(next(iter(texts.values()))), np.nan)
        error = np.full(len(size), np.inf)
        for low, value, high in _sizes(ranges):
            first = np.isnan(size) & np.isfinite(value)
            finer = (high - low < error) & (error > EXACT_ENOUGH * np.maximum(size, 1.0))
            size = np.where(first, value, np.where(finer, size.clip(low, high), size))
            error = np.where(first | finer, high - low, error)

    sign = np.full(len(size), np.nan)
    for role in ("beta", "z"):
        if role in ranges:
            sign = np.where(np.isnan(ranges[role][1]), sign, np.sign(ranges[role][1]))
    return sign * size  # type: ignore[no-any-return]


def _minus_logs(texts: pd.Series, p: Floats) -> Floats:
    """To base 10, in rising order. 1e-400 is 0 as a float, so it is read from its text."""
    logs = -np.log10(p[::-1].clip(0.0, 1.0))
    tiny = np.flatnonzero(p[1] == 0.0)
    logs[:, tiny] = [-float(Decimal(text).log10()) for text in texts.iloc[tiny]]
    logs[2, (UNDERFLOW[0] < logs[1]) & (logs[1] < UNDERFLOW[1])] = np.inf
    return logs  # type: ignore[no-any-return]


def _sizes(ranges: Mapping[str, Floats]) -> Iterator[Floats]:
    """The range of |z| by each statistic."""

    def absolute(role: str) -> Floats:
        half = 0.5 * (ranges[role][2] - ranges[role][0])
        size = np.abs(ranges[role][1])
        return np.array([(size - half).clip(min=0.0), size, size + half])

    if "z" in ranges:
        yield absolute("z")
    if "chi_square" in ranges:
        yield np.sqrt(absolute("chi_square"))
    if "beta" in ranges and "se" in ranges:
        yield absolute("beta") / absolute("se")[::-1]
    if "log_p" in ranges:
        yield _two_sided_z(absolute("log_p"))
    if "p" in ranges:
        yield _two_sided_z(ranges["p"])


def _two_sided_z(minus_logs: Floats) -> Floats:
    return -ndtri_exp(-minus_logs * np.log(10.0) - np.log(2.0))  # type: ignore[no-any-return]
