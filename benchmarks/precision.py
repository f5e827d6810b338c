"""`fit` with its defaults on hard real data, beside the published ASI."""

import numpy as np

from benchmarks.cases import Case, real_cases
from benchmarks.earlier import compare_with_earlier
from benchmarks.engine_runs import sample_shares, start_sampler
from benchmarks.measuring import (
    Options,
    Run,
    cost,
    default_runs,
    geometric_mean,
    largest_error,
    publish,
    timed,
)
from pymc_asi.engine import Settings

PUBLISHED_ITERATIONS = 2**20


def run(options: Options) -> None:
    rows = []
    gains = []
    scores = []
    for case in real_cases(options.cases, options.only):
        runs = default_runs(case, options.seeds, options.max_time, cores=1)
        others = [Run(*timed(published, case, seed)[:2]) for seed in range(4 * options.seeds)]
        gains.append(cost(others, case) / cost([each.run for each in runs], case))
        error = largest_error(runs, case)
        if case.pip is not None and case.se is not None:
            middling = (case.pip > 0.05) & (case.pip < 0.95)
            for each in runs:
                errors = np.hypot(each.mcse, case.se)[middling]
                scores += list(np.abs(each.run.pip - case.pip)[middling] / errors)
        seconds = ", ".join(f"{each.run.seconds:.1f}" for each in runs)
        warned = sum(each.warned for each in runs)
        rows.append([case.name, "{} × {}".format(*case.X.shape), seconds, error, warned, gains[-1]])
    rows.append(["geometric mean", "", "", "", "", geometric_mean(gains)])
    header = [
        "case",
        "n × p",
        "CPU seconds",
        "largest error beyond 2 se",
        "warnings",
        "gain over published ASI",
    ]
    publish(options, "performance", "Time to ±0.01", header, rows)
    if scores:
        share = np.mean(np.array(scores) < 2.5)
        print(f"Within 2.5 combined standard errors: {share:.1%} of {len(scores)}.\n")
    compare_with_earlier(options, real_cases(options.cases, options.only), options.seeds)


def published(case: Case, seed: int) -> np.ndarray:
    """One chain of the paper's ASI, with the corrections, tuned for a tenth of its length."""
    sampler = start_sampler(case, Settings(swaps=False), seed)
    sampler.run(PUBLISHED_ITERATIONS // 10)
    sampler.stop_tuning()
    return sample_shares(sampler, PUBLISHED_ITERATIONS)
