"""`fit` as it was at an earlier commit, in a process of its own."""

import io
import pickle
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.cases import Case
from benchmarks.measuring import (
    DefaultRun,
    Options,
    Run,
    cost,
    default_runs,
    geometric_mean,
    largest_error,
    print_table,
    seconds_to_precision,
)

# It uses the public interface alone. The first call compiles, and isn't timed.
SCRIPT = """
import pickle, sys, time, warnings
import numpy as np
import threadpoolctl
import pymc_asi as asi

threadpoolctl.threadpool_limits(1)
X, y, options, seeds = pickle.load(sys.stdin.buffer)
runs = []
for seed, more in [(0, {"max_time": 0.01, "draws": 1}), *((seed, {}) for seed in range(seeds))]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cpu, wall = time.process_time(), time.perf_counter()
        found = asi.fit(X, y, random_seed=seed, **options | more)["selection"]
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    warned = any(each.category is asi.ConvergenceWarning for each in caught)
    runs.append((found["pip"].values, cpu, found["mcse"].values, warned, wall))
pickle.dump(runs[1:], sys.stdout.buffer)
"""


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder in which `import pymc_asi` gives that commit's package."""
    command = ["git", "archive", commit, "pymc_asi"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def earlier_runs(folder: Path, case: Case, seeds: int, max_time: float) -> list[DefaultRun]:
    request = case.X, case.y, case.options | {"max_time": max_time, "cores": 1}, seeds
    answer = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], input=pickle.dumps(request), cwd=folder
    )
    return [DefaultRun(Run(pip, cpu), *rest) for pip, cpu, *rest in pickle.loads(answer)]


def compare_with_earlier(options: Options, cases: list[Case], seeds: int) -> None:
    """Printed, and never written to the docs."""
    if options.against is None:
        return
    rows = []
    with checked_out(options.against) as folder:
        for case in cases:
            now = default_runs(case, seeds, options.max_time, cores=1)
            then = earlier_runs(folder, case, seeds, options.earlier_limit or options.max_time)
            seconds = [float(np.mean([*map(seconds_to_precision, each)])) for each in (then, now)]
            costs = [cost([each.run for each in runs], case) for runs in (then, now)]
            warned = sum(each.warned for each in then)
            gains = (seconds[0] / seconds[1], costs[0] / costs[1])
            rows.append([case.name, largest_error(then, case), warned, *seconds, *gains])
    means = [geometric_mean([row[column] for row in rows]) for column in (-2, -1)]
    header = [
        "case",
        "its error",
        "its warnings",
        "its CPU s",
        "CPU s now",
        "gain",
        "in error² × time",
    ]
    print_table(
        f"Against {options.against}", header, [*rows, ["geometric mean", *[""] * 4, *means]]
    )
