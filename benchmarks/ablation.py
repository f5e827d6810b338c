"""CPU time to ±0.01 with mechanisms turned off, as a multiple of that with all of them."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import families, responses, tables
from benchmarks.cases import Case, real_cases
from benchmarks.measuring import (
    DefaultRun,
    Options,
    Run,
    fit_case,
    geometric_mean,
    largest_error,
    publish,
    rounded,
    seconds_to_precision,
    timed,
)
from benchmarks.tables import table_cases
from pymc_asi.engine import Sampler, settings
from pymc_asi.engine.adaptation import tuner
from pymc_asi.results.convergence import estimates as diagnostics

WRONG = 0.04  # An error beyond this, with no warning, is marked.
Switch = Callable[[], AbstractContextManager[Any]]


def changed(**values: Any) -> Switch:
    return partial(patch.multiple, settings, **values)


def estimating(by_counts: bool) -> Switch:
    return partial(patch.object, diagnostics, "_weight_of_counts", lambda *_: float(by_counts))


def without(owner: Any, method: str) -> Switch:
    return partial(patch.object, owner, method, lambda *_: None)


SWITCHES: dict[str, Switch] = {
    "swaps": changed(FLIPS_PER_TURNOVER=1e9),
    "the paper's flips": changed(FLIPS_PER_TURNOVER=0.0),
    "jumps": changed(JUMP_SHARE=0.0),
    "restarts": without(tuner, "Restarts"),
    "revising in the sample": without(Sampler, "revise"),
    "weights by error": without(Sampler, "weigh_candidates"),
    "the ladder": changed(PATIENCE=1e18, DEEPENING=1.0),
    "conditionals as estimates": estimating(by_counts=True),
    "counts as estimates": estimating(by_counts=False),
}
# One mechanism may make up for another, so some are also turned off together.
VARIANTS = [
    *((name,) for name in SWITCHES),
    ("revising in the sample", "weights by error"),
]


def cases_of(options: Options) -> list[Case]:
    """Normal, wide, binary and grouped."""
    cases = real_cases(options.cases, options.only)
    cases += table_cases(options, tables.TABLES | tables.FURTHER_TABLES | families.TABLES)
    chosen = [name for name in responses.TABLES if not options.only or name in options.only]
    return cases + [responses.load(name, responses.TABLES[name]) for name in chosen]


def run(options: Options) -> None:
    cases = cases_of(options)
    seconds = []
    ratios: dict[tuple[str, ...], list[float]] = {variant: [] for variant in VARIANTS}
    cells: dict[tuple[str, ...], list[str]] = {variant: [] for variant in VARIANTS}
    for case in cases:
        seconds.append(measure(case, options, ())[0])
        for variant in VARIANTS:
            spent, mark = measure(case, options, variant)
            ratio = spent / seconds[-1]
            ratios[variant].append(ratio)
            cells[variant].append(rounded(float(f"{ratio:.2g}")) + mark)
        print(case.name, rounded(seconds[-1]), *(each[-1] for each in cells.values()), flush=True)
    rows = [[" and ".join(each), *cells[each], geometric_mean(ratios[each])] for each in VARIANTS]
    header = ["without", *(case.name for case in cases), "geometric mean"]
    publish(
        options, "method/tuning", "Ablation", header, [["nothing (seconds)", *seconds, ""], *rows]
    )


def measure(case: Case, options: Options, turned_off: tuple[str, ...]) -> tuple[float, str]:
    """Seeds until they have taken half of `max_time`, or there have been eight."""
    runs: list[DefaultRun] = []
    while len(runs) < 8 and sum(each.wall for each in runs) < options.max_time / 2:
        with ExitStack() as switches:
            for name in turned_off:
                switches.enter_context(SWITCHES[name]())
            fitted, cpu, wall = timed(fit_case, case, len(runs), max_time=options.max_time, cores=1)
        runs.append(DefaultRun(Run(fitted.pip, cpu), fitted.mcse, fitted.warned, wall))
    trusted = [each for each in runs if not each.warned]
    wrong = trusted and case.pip is not None and float(largest_error(trusted, case)) > WRONG
    mark = "!" if wrong else "*" if len(trusted) < len(runs) else ""
    return float(np.mean([*map(seconds_to_precision, runs)])), mark
