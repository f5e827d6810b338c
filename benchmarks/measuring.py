"""Timing, the yardstick and tables."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pymc_asi as asi
from benchmarks.cases import Case


@dataclass(frozen=True)
class Options:
    quick: bool
    cases: Path | None
    only: tuple[str, ...]


class Timed(NamedTuple):
    value: Any
    cpu: float
    wall: float


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Timed:
    cpu, wall = time.process_time(), time.perf_counter()
    value = function(*arguments, **options)
    return Timed(value, time.process_time() - cpu, time.perf_counter() - wall)


class Run(NamedTuple):
    pip: np.ndarray
    seconds: float  # Of CPU time.


class Fitted(NamedTuple):
    pip: np.ndarray
    mcse: np.ndarray
    warned: bool
    idata: Any


def fit_case(case: Case, seed: int, **options: Any) -> Fitted:
    options = {"g": case.g, "h": case.h, "standardize": False, "progressbar": False} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = asi.fit(case.X, case.y, random_seed=seed, **options)
    warned = any(issubclass(each.category, asi.ConvergenceWarning) for each in caught)
    return Fitted(
        idata["selection"]["pip"].values, idata["selection"]["mcse"].values, warned, idata
    )


def squared_error(pips: Sequence[np.ndarray], case: Case) -> float:
    """The mean over runs of the squared error, summed over predictors.

    It is the variance between runs, or the error against the reference (less the reference's
    own) where that is larger: a stuck sampler has a small variance.
    """
    variance = float(np.var(pips, axis=0, ddof=1).sum())
    if case.pip is None or case.se is None:
        return variance
    error = np.square(np.array(pips) - case.pip).sum(axis=1).mean()
    return max(variance, float(error - 2.0 * np.square(case.se).sum()))


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)
    print(f"### {title}\n\n{table}\n", flush=True)
    return table
