"""Threads, growth with n and p, and problems the size of a genome."""

import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np

import pymc_asi as asi
from benchmarks.cases import Case, genotypes, simulation, tecator
from benchmarks.engine_runs import start_sampler
from benchmarks.measuring import Options, fit_case, publish, timed
from pymc_asi.compat import groups_of
from pymc_asi.engine import Settings, warm_up
from pymc_asi.engine.linalg.gram import fill_rows


class Scan(NamedTuple):
    seconds: float
    peak_gb: float
    added_gb: float  # To the peak, by X and the fit.
    result_mb: float
    precision: float
    found: str
    warned: bool


def run(options: Options) -> None:
    rows = [two_threads(*each, options.seeds) for each in ((tecator(), 0.01), (tecator(), 0.0012))]
    rows += bandwidth()
    publish(options, "performance", "Threads and memory bandwidth", ["measure", "value"], rows)

    shapes = [(993, 7975), (9930, 7975), (993, 79_748)]
    shapes += [] if options.quick else [(1000, 100_000), (1000, 1_000_000)]
    scans = [in_fresh_process(scan, *shape) for shape in shapes]
    header = [
        "n × p",
        "seconds",
        "peak GB",
        "GB beyond imports",
        "result MB",
        "largest mcse",
        "signals in a set",
        "warned",
    ]
    table = [[f"{n:,} × {p:,}", *each] for (n, p), each in zip(shapes, scans, strict=True)]
    publish(options, "performance", "Simulated genotypes", header, table)


def two_threads(case: Case, precision: float, seeds: int) -> tuple[str, float]:
    """Whole calls of `fit`, which reads the data and builds the result on one thread."""
    seconds = np.zeros(2)
    for seed in range(seeds):
        seconds += [timed(fit_case, case, seed, cores=k, precision=precision).wall for k in (1, 2)]
    run = f"{case.name} to ±{precision:g} ({seconds[0] / seeds:.1f} s on one)"
    return f"Two threads against one, {run}", float(seconds[0] / seconds[1])


def bandwidth() -> list[tuple[str, float]]:
    """A pass that needs a new Gram row reads all of X. The yardstick is NumPy's `max` of it."""
    design = start_sampler(simulation(1000, 40_000, 2), Settings(), 0)._chain.cold.design
    first = np.zeros(1, np.int64)
    ours = min(timed(fill_rows, design, first, first).wall for _ in range(7))
    plain = min(timed(design.columns.view(np.int64).max).wall for _ in range(7))
    size = design.columns.nbytes / 1e9
    return [("A pass over X, GB/s", size / ours), ("A plain read of X, GB/s", size / plain)]


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *arguments).result()


def scan(n: int, p: int) -> Scan:
    warm_up((n, p))
    before = peak_gb()
    case, causal = genotypes(n, p)
    covariate = np.random.default_rng(1).standard_normal(n)
    case = case._replace(y=case.y + covariate)
    fitted, _, seconds = timed(fit_case, case, 0, g=None, always=covariate, standardize=True)
    peak = peak_gb()
    in_sets = {j for members in asi.credible_sets(fitted.idata)["predictors"] for j in members}
    size = sum(group.nbytes for group in groups_of(fitted.idata).values()) / 1e6
    found = f"{len(in_sets & set(causal))} of {len(causal)}"
    return Scan(seconds, peak, peak - before, size, float(fitted.mcse.max()), found, fitted.warned)


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9  # Linux counts in KiB.
