"""Where a few rows hold all that is known of some parameter, beside an easy neighbour."""

import numpy as np
from scipy.special import expit

from benchmarks.cases import Case, default_case
from benchmarks.measuring import Options, default_runs, publish, seconds_to_precision


def few_events(family: str) -> Case:
    """Five in 200 rows. The rest are censored at one time."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 6))
    times = rng.weibull(1.5, 200) * np.exp(-0.5 * X[:, 0])
    end = np.sort(times)[4:6].mean()
    name = f"{family}, 5 events in 200 rows"
    return default_case(name, X, times.clip(max=end), family, event=times < end)


def logistic(n: int, p: int, ones: tuple[int, ...] = ()) -> Case:
    """The last columns have so many ones, and are otherwise 0."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    for column, count in enumerate(ones, p - len(ones)):
        X[:, column] = 0.0
        X[rng.choice(n, count, replace=False), column] = 1.0
    y = rng.random(n) < expit(0.5 * X[:, 0] - 0.02 * X[:, 1] + 0.5 * X[:, -1] - 1.0)
    name = f"logistic, {n:,} × {p}" + (f", with {', '.join(map(str, ones))} ones" if ones else "")
    return default_case(name, X, y, "bernoulli")


def run(options: Options) -> None:
    pairs = [
        (few_events("weibull"), few_events("cox")),
        (logistic(60_000, 6, (1, 8, 60)), logistic(100_000, 50)),
    ]
    rows = []
    for hard, easy in pairs:
        runs = [
            default_runs(case, options.seeds, options.max_time, cores=1) for case in (hard, easy)
        ]
        own, other = (float(np.mean([*map(seconds_to_precision, each)])) for each in runs)
        warned = sum(each.warned for each in runs[0])
        rows.append([hard.name, own, warned, easy.name, other, own / other])
    header = ["case", "CPU seconds", "warnings", "against", "its seconds", "ratio"]
    publish(options, "performance", "Little information", header, rows)
