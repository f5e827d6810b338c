"""Logistic and Poisson regression on up to a million rows, against one maximum-likelihood fit."""

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from benchmarks.cases import Case
from benchmarks.measuring import Options, fit_case, publish, timed
from benchmarks.scale import in_fresh_process, peak_gb

WIDTH = 50


def run(options: Options) -> None:
    sizes = (10**4, 10**5) if options.quick else (10**4, 10**5, 10**6)
    rows = [
        [family, f"{n:,}", *in_fresh_process(measure, family, n)]
        for family in ("bernoulli", "poisson")
        for n in sizes
    ]
    header = ["family", "n", "CPU seconds", "to Newton's method", "memory, to X's", "warned"]
    publish(options, "performance", "Many rows", header, rows)


def simulated(family: str, n: int) -> Case:
    """Five clear effects, and three that are in doubt whatever n is."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, WIDTH))
    eta = X[:, :8] @ [0.5, -0.4, 0.3, 0.2, -0.1, *np.array([6.0, 7.0, 8.0]) / np.sqrt(n)]
    y = rng.poisson(np.exp(eta - 1.5)) if family == "poisson" else rng.random(n) < expit(eta)
    return Case(family, X, y, None, None, standardize=True, family=family)


def measure(family: str, n: int) -> tuple[float, float, float | str, bool]:
    with threadpool_limits(1):
        fit_case(simulated(family, 100_000 if n < 10**6 else 20_000), 0)  # Which compiles.
        before = peak_gb()
        case = simulated(family, n)
        fitted, seconds, _ = timed(fit_case, case, 0, cores=1)
        memory = (peak_gb() - before) * 1e9 / case.X.nbytes if n >= 10**6 else ""
        return seconds, seconds / timed(newton, case).cpu, memory, fitted.warned


def newton(case: Case) -> np.ndarray:
    design = np.column_stack([np.ones(len(case.y)), case.X])
    slopes = np.zeros(WIDTH + 1)
    step = np.ones(1)
    slopes[0] = np.log(case.y.mean()) * (case.family == "poisson")
    while np.abs(step).max() > 1e-8:
        mean = np.exp(design @ slopes) if case.family == "poisson" else expit(design @ slopes)
        weights = mean if case.family == "poisson" else mean * (1.0 - mean)
        step = np.linalg.solve((design.T * weights) @ design, design.T @ (case.y - mean))
        slopes += step
    return slopes
