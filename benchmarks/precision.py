"""`fit` with its defaults on hard real data, beside the published ASI."""

import numpy as np

from benchmarks.cases import Case, real_cases
from benchmarks.engine_runs import start_sampler
from benchmarks.measuring import Options, Run, cost, default_runs, geometric_mean, publish, timed
from pymc_asi.engine.chain.chain import Settings

PUBLISHED_ITERATIONS = 2**20


def run(options: Options) -> None:
    rows, gains, scores = [], [], []
    for case in real_cases(options.cases, options.only):
        runs = default_runs(case, options.seeds, options.max_time)
        pips = [each.run.pip for each in runs]
        others = [Run(*timed(published, case, seed)[:2]) for seed in range(4 * options.seeds)]
        gains.append(cost(others, case) / cost([each.run for each in runs], case))
        error: float | str = "no reference"
        if case.pip is not None and case.se is not None:
            error = f"{(np.abs(pips - case.pip) - 2 * case.se).max():.3f}"
            middling = (case.pip > 0.05) & (case.pip < 0.95)
            for each in runs:
                errors = np.hypot(each.mcse, case.se)[middling]
                scores += list(np.abs(each.run.pip - case.pip)[middling] / errors)
        seconds = ", ".join(f"{each.wall:.1f}" for each in runs)
        warned = sum(each.warned for each in runs)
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
    publish(options, "performance", "Time to ±0.01", header, rows)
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
