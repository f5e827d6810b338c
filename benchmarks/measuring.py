"""Timing, the yardstick and tables."""

import re
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import pymc_asi as asi
from benchmarks.cases import Case

LONGEST_CHARGE = 1800.0
DOCS = Path(__file__).parents[1] / "docs"


@dataclass(frozen=True)
class Options:
    quick: bool
    cases: Path | None
    only: tuple[str, ...]
    write: bool
    against: str | None = None
    references: Path | None = None
    limit: float | None = None
    earlier_limit: float | None = None
    genotypes: tuple[Path, ...] = ()

    @property
    def seeds(self) -> int:
        return 2 if self.quick else 3

    @property
    def max_time(self) -> float:
        return self.limit or (20 if self.quick else 600)


class Timed(NamedTuple):
    value: Any
    cpu: float
    wall: float


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Timed:
    cpu = time.process_time()
    wall = time.perf_counter()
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
    options = case.options | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = asi.fit(case.X, case.y, random_seed=seed, **options)
    warned = any(issubclass(each.category, asi.ConvergenceWarning) for each in caught)
    return Fitted(
        idata["selection"]["pip"].values, idata["selection"]["mcse"].values, warned, idata
    )


class DefaultRun(NamedTuple):
    run: Run
    mcse: np.ndarray
    warned: bool
    wall: float


_default_runs: dict[tuple[Any, ...], DefaultRun] = {}


def default_runs(case: Case, seeds: int, max_time: float = 600, **options: Any) -> list[DefaultRun]:
    """Whole calls of `fit`, remembered so that two suites needn't both make them."""
    call = case.name, np.asarray(case.y).tobytes(), max_time, str(case.options | options)
    keys = [(*call, seed) for seed in range(seeds)]
    for seed, key in enumerate(keys):
        if key not in _default_runs:
            fitted, cpu, wall = timed(fit_case, case, seed, max_time=max_time, **options)
            _default_runs[key] = DefaultRun(Run(fitted.pip, cpu), fitted.mcse, fitted.warned, wall)
    return [_default_runs[key] for key in keys]


def seconds_to_precision(run: DefaultRun) -> float:
    """CPU time to ±0.01. A run that was cut short is charged what its error implies."""
    implied = run.run.seconds * max(1.0, run.mcse.max() / 0.01) ** 2
    return float(max(run.run.seconds, min(implied, LONGEST_CHARGE)))


def largest_error(runs: Sequence[DefaultRun], case: Case) -> str:
    """Against the reference, less twice its standard error."""
    if case.pip is None or case.se is None:
        return "no reference"
    return f"{np.nanmax(np.abs([each.run.pip for each in runs] - case.pip) - 2 * case.se):.3f}"


def cost(runs: Sequence[Run], case: Case) -> float:
    """The yardstick: squared error × CPU time."""
    seconds = float(np.mean([run.seconds for run in runs]))
    return squared_error([run.pip for run in runs], case) * seconds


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


def rounded(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join(f"| {' | '.join(map(rounded, line))} |" for line in lines)
    print(f"\n### {title}\n\n{table}\n", flush=True)
    return table


def publish(
    options: Options, page: str, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    """Print a table and, if asked, put it in the docs below the comment that holds its title."""
    table = print_table(title, header, rows)
    if options.write:
        path = DOCS / f"{page}.md"
        marker = f"<!-- {title} -->\n"
        before, after = path.read_text(encoding="utf-8").split(marker)
        after = re.sub(r"\A\n?(\|.*\n)+", "", after)
        path.write_text(f"{before}{marker}\n{table}\n{after}", encoding="utf-8")
