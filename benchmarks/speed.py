"""What compiling gains and what it costs."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pymc as pm

import pymc_asi as asi
from benchmarks.cases import Case, simulation
from benchmarks.earlier import checked_out
from benchmarks.engine_runs import start_sampler
from benchmarks.measuring import Options, publish, timed
from benchmarks.numpy_asi import NumpyASI
from pymc_asi.engine import Settings
from pymc_asi.engine.collapsed import chain as chain_module

START_UP = """
import time
import numpy as np
import pymc
X = np.random.default_rng(0).standard_normal((50, 10))
start = time.perf_counter()
import pymc_asi
from pymc_asi.fitting.driver import Driver
Driver.run = lambda _: exit(print(time.perf_counter() - start))
pymc_asi.fit(X, X[:, 0] + np.arange(50))
"""
FIRST_CALLS = """
import time
import numpy as np
import pymc_asi as asi
rng, options = np.random.default_rng(0), {"progressbar": False, "random_seed": 0}
X, noise = rng.standard_normal((100, 3000)), rng.standard_normal(100)
ld, z = np.corrcoef(rng.standard_normal((300, 1500))), rng.standard_normal(300)
for call in (
    lambda: asi.fit(X[:, :10], X[:, 0] + noise, **options),
    lambda: asi.fit(X, X[:, 0] + noise, **options),
    lambda: asi.fit(X[:, :10], X[:, 0] > noise, family="bernoulli", **options),
    lambda: asi.fine_map(z, ld, 1500, **options),
):
    start = time.perf_counter()
    call()
    print(time.perf_counter() - start)
"""


def run(options: Options) -> None:
    case = simulation(500, 5000, 3)
    engine, numpy = rates(case)
    rows: list[tuple[str, Any]] = [
        ("Engine, iterations a second", engine),
        ("NumPy, iterations a second", numpy),
        ("Ratio", engine / numpy),
        ("Share of `pm.sample`'s sampling time in the engine", engine_share(case)),
        ("Seconds from importing PyMC to sampling, cached", start_up()),
    ]
    if not options.quick:
        first, *others = seconds = first_calls()
        rows.append(("Seconds for a first call on a table, from an empty cache", first))
        rows.append(("Then for a wide X, a logistic fit and `fine_map` together", sum(others)))
        if options.against:
            with checked_out(options.against) as folder:
                then = first_calls(folder)
            print(f"First calls: {np.round(seconds, 1)} s, against {np.round(then, 1)} s")
    publish(options, "performance", "The engine", ["measure", "value"], rows)


def rates(case: Case) -> tuple[float, float]:
    """The paper's algorithm with one tuned proposal, in turns, so that noise falls on both."""
    sampler = start_sampler(case, Settings(swaps=False), seed=0)
    sampler.run(2**16)
    sampler.stop_tuning()
    chain = sampler._chain
    zeta = chain.proposals.tuning["zeta"][0]
    proposals = chain.proposals.flips
    rival = NumpyASI(case, zeta * proposals.add[0], zeta * proposals.drop[0])
    ours = theirs = 0.0
    for _ in range(5):
        ours += timed(chain.run, 1_000_000).cpu
        theirs += timed(rival.run, chain.members().copy(), 20_000, chain.rng).cpu
    return 5_000_000 / ours, 100_000 / theirs


def engine_share(case: Case) -> float:
    inside = 0.0
    advance = chain_module.advance

    def clocked(*arguments: Any) -> bool:
        nonlocal inside
        start = time.perf_counter()
        done = advance(*arguments)
        inside += time.perf_counter() - start
        return done

    with pm.Model(), patch.object(chain_module, "advance", clocked):
        gamma = pm.Bernoulli("gamma", case.h, shape=case.X.shape[1], dtype="int8")
        asi.MarginalLinear("y", case.X, gamma, g=case.g, observed=case.y)
        idata = pm.sample(
            step=asi.ASIStep(), cores=1, progressbar=False, compute_convergence_checks=False
        )
    assert np.all(idata.posterior["gamma"].mean(("chain", "draw"))[:10] > 0.9)
    return float(inside / idata.posterior.attrs["sampling_time"])


def first_calls(folder: Path | None = None) -> list[float]:
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        printed = subprocess.check_output(
            [sys.executable, "-c", FIRST_CALLS], env=environment, cwd=folder
        )
    return list(map(float, printed.split()))


def start_up() -> float:
    return float(subprocess.check_output([sys.executable, "-c", START_UP]))
