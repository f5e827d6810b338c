"""The paper's Table 1: ASI and EIA against add-delete-swap, on simulated data."""

import numpy as np

from benchmarks.cases import simulation
from benchmarks.measuring import Options, Run, default_runs, publish, rounded
from benchmarks.paper.samplers import engine, posterior, repeat, run_counted

EQUAL_ITERATIONS = 40_000
SNRS = (0.5, 1, 2, 3)
COLUMNS = (("eia", 5), ("eia", 25), ("asi", 5), ("asi", 25))
# The paper's ratios, by column and SNR.
PUBLISHED = {
    (500, 500): [
        (4.9, 1.8, 5.5, 5.1), (1.2, 1.5, 2.4, 2.3),
        (1.7, 21.3, 31.8, 7.5), (2.0, 36.0, 42.7, 12.6),
    ],
    (1000, 500): [
        (5.9, 16.3, 7.7, 4.2), (1.6, 80.7, 4.4, 1.8),
        (41.9, 2.1, 16.9, 12.0), (32.8, 34.0, 27.9, 14.4),
    ],
    (500, 5000): [
        (8.7, 2.2, 718.0, 81.5), (7.1, 2.9, 2267.2, 147.2),
        (29.9, 126.9, 2053.1, 2271.3), (53.5, 353.3, 12319.5, 7612.3),
    ],
    (1000, 5000): [
        (2.2, 2.2, 9167.2, 11.3), (5.6, 2.5, 15960.7, 199.8),
        (15.4, 37.0, 4423.1, 30.8), (54.9, 53.4, 11558.2, 736.4),
    ],
}  # fmt: skip


def run(options: Options) -> None:
    runs = 3 if options.quick else 8
    rows = []
    short_rows = []
    for (n, p), published in PUBLISHED.items():
        for at, snr in enumerate(SNRS):
            if options.quick and (n, snr) != (500, 2):
                continue
            case = simulation(n, p, snr)
            problem = posterior(case)
            baseline = repeat(engine("add_delete_swap"), problem, runs, 1.0 if p > 500 else 0.3)
            row = [f"{n} × {p}", snr]
            for (method, replicas), theirs in zip(COLUMNS, published, strict=True):
                ours = repeat(engine(method, replicas=replicas), problem, runs, 0.3)
                row.append(f"{rounded(ratio(ours, baseline))} ({rounded(theirs[at])})")
            default = [each.run for each in default_runs(case, runs, cores=1)]
            rows.append([*row, ratio(default, baseline), ratio(default, baseline, summed=True)])
            answer = np.mean([each.pip for each in default], axis=0)
            short = [
                [
                    run_counted(engine(method), problem, seed, EQUAL_ITERATIONS)
                    for seed in range(runs)
                ]
                for method in ("asi", "add_delete_swap")
            ]
            short_rows.append([*row[:2], *at_equal_iterations(short, answer)])
    names = [f"{method.upper()}, {replicas}" for method, replicas in COLUMNS]
    header = ["n × p", "SNR", *names, "`fit`", "`fit`, summed"]
    publish(options, "paper", "Gain over add-delete-swap", header, rows)
    header = ["n × p", "SNR", "ASI's error", "add-delete-swap's", "gain", "gain, summed"]
    publish(options, "paper", "At equal iterations", header, short_rows)


def at_equal_iterations(pair: list[list[Run]], answer: np.ndarray) -> list[str | float]:
    """Each one's median largest error, and the gain in squared error: the median, and summed."""
    errors = np.array([[run.pip - answer for run in runs] for runs in pair])
    ours, theirs = np.square(errors).mean(axis=1) + 1e-300
    largest = [f"{each:.3f}" for each in np.median(np.abs(errors).max(axis=2), axis=1)]
    return [*largest, float(np.median(theirs / ours)), float(theirs.sum() / ours.sum())]


def ratio(runs: list[Run], baseline: list[Run], summed: bool = False) -> float:
    """Of variance × time: the median over predictors, or with the variances `summed`."""
    ours, theirs = (
        np.var([run.pip for run in each], axis=0, ddof=1) * np.median([run.seconds for run in each])
        for each in (runs, baseline)
    )
    if summed:
        return float(theirs.sum() / ours.sum())
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nanmedian(theirs / ours))
