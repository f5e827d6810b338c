"""`fit` with its defaults on hard real data, beside the published ASI."""

import numpy as np

from benchmarks.cases import Case, real_cases
from benchmarks.engine_runs import start_sampler
from benchmarks.measuring import (
    Options,
    fit_case,
    geometric_mean,
    print_table,
    squared_error,
    timed,
)
from pymc_asi.engine.chain import Settings

PUBLISHED_ITERATIONS = 2**20


def run(options: Options) -> None:
    rows, gains, scores = [], [], []
    for case in real_cases(options.cases, options.only):
        seeds = range(2 if options.quick else 3)
        runs = [
            timed(fit_case, case, seed, max_time=60 if options.quick else 600) for seed in seeds
        ]
        pips = [each.value.pip for each in runs]
        ours = squared_error(pips, case) * np.mean([each.cpu for each in runs])
        others = [timed(published, case, seed) for seed in range(3 if options.quick else 6)]
        theirs = squared_error([each.value for each in others], case)
        gains.append(float(theirs * np.mean([each.cpu for each in others]) / ours))
        error: float | str = "no reference"
        if case.pip is not None and case.se is not None:
            error = float((np.abs(pips - case.pip) - 2 * case.se).max())
            middling = (case.pip > 0.05) & (case.pip < 0.95)
            for fitted, _, _ in runs:
                errors = np.hypot(fitted.mcse, case.se)[middling]
                scores += list(np.abs(fitted.pip - case.pip)[middling] / errors)
        seconds = ", ".join(f"{each.wall:.1f}" for each in runs)
        warned = sum(each.value.warned for each in runs)
        rows.append([case.name, "{} × {}".format(*case.X.shape), seconds, error, warned, gains[-1]])
    rows.append(["geometric mean", "", "", "", "", geometric_mean(gains)])
    header = [
        "case",
        "n × p",
        "seconds",
        "largest error beyond 2 se",
        "warnings",
        "gain over published ASI",
    ]
    print_table("Time to ±0.01", header, rows)
    if scores:
        share = np.mean(np.array(scores) < 2.5)
        print(f"Within 2.5 combined standard errors: {share:.1%} of {len(scores)}.\n")


def published(case: Case, seed: int) -> np.ndarray:
    """One chain of the paper's ASI, with the corrections, tuned for a tenth of its length."""
    sampler = start_sampler(case, Settings(swaps=False), seed)
    sampler.run(PUBLISHED_ITERATIONS // 10)
    sampler.stop_tuning()
    sampler.run(PUBLISHED_ITERATIONS)
    return np.asarray(sampler.chain.tallies.occupancy[0] / PUBLISHED_ITERATIONS)
