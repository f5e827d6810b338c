"""Other tools, each set to sample our posterior. Every one takes a case, a seed and seconds.

Their set-up (X'X, compiling, starting R) is left out of their time, which favours them.
"""

import contextlib
import io
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.cases import Case
from benchmarks.hand_written import chain_pips
from benchmarks.measuring import Run, timed

Runner = Callable[[int, float], Run]


class Peer(NamedTuple):
    name: str
    installed: bool
    prepare: Callable[[Case], Runner]
    most_predictors: float = np.inf  # Beyond it, one run takes far longer than its share.


def without_intercept(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """X and y in n - 1 rows, by the reflection that takes the constant column to the first."""
    both = np.column_stack([case.X, case.y])
    normal = np.ones(len(both))
    normal[0] += np.sqrt(len(both))
    both -= np.outer(normal, 2 * (normal @ both) / (normal @ normal))
    return np.ascontiguousarray(both[1:, :-1]), both[1:, -1].copy()


def millipede(case: Case, explore: float = 1.0) -> Runner:
    """The sampler without its selector class, which would also draw coefficients at every step."""
    import torch
    from millipede import NormalLikelihoodSampler

    torch.set_num_threads(1)
    X, y = map(torch.from_numpy, without_intercept(case))
    prior = {"S": float(case.h * X.shape[1]), "tau": 1 / case.g, "include_intercept": False}
    sampler = NormalLikelihoodSampler(
        X, y, **prior, precompute_XX=True, verbose_constructor=False, explore=explore
    )

    def run(seed: int, seconds: float) -> Run:
        start = time.process_time()
        total = 0.0
        weight = 0.0
        with torch.inference_mode():
            for _, sample in sampler.mcmc_chain(T_burnin=0, T=10**9, seed=seed):
                spent = time.process_time() - start
                if spent > seconds / 10:
                    total = total + sample.weight * sample.pip
                    weight = weight + sample.weight
                if spent > seconds:
                    break
        return Run(np.asarray(total / weight), spent)

    return run


def particles(case: Case, chains: int = 1000) -> Runner:
    """Waste-free SMC. Its length can't be cut short, so a first run measures its pace."""
    import numba
    from particles import SMC, binary_smc, distributions, smc_samplers

    numba.set_num_threads(1)
    prior = distributions.IID(binary_smc.Bernoulli(case.h), case.X.shape[1])
    model = binary_smc.BayesianVS(
        without_intercept(case), prior, nu=0.0, lamb=0.0, iv2=1 / case.g, jitted=True
    )

    def sample(seed: int, length: int) -> np.ndarray:
        np.random.seed(seed)  # noqa: NPY002 (the only generator that it uses)
        move = smc_samplers.MCMCSequenceWF(binary_smc.BinaryMetropolis(), length)
        smc = SMC(fk=smc_samplers.AdaptiveTempering(model, True, length, move), N=chains)
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            smc.run()
        return np.asarray(smc.W @ smc.X.theta)

    model.loglik(prior.rvs(2))
    pace = timed(sample, 0, 10).cpu / 10

    def run(seed: int, seconds: float) -> Run:
        return Run(*timed(sample, seed, max(10, int(seconds / pace)))[:2])

    return run


def pymc_defaults(case: Case) -> Runner:
    """Its priors on σ and the intercept are proper, so its posterior is only close to ours."""
    pace = chain_pips(case, ours=False, draws=20, chains=1)[1] / 20

    def run(seed: int, seconds: float) -> Run:
        pips, spent = chain_pips(case, False, max(20, int(seconds / pace)), chains=1, seed=seed)
        return Run(pips[0], spent)

    return run


BMS_SCRIPT = """
arguments <- commandArgs(TRUE); number <- as.numeric(arguments[3:8])
data <- matrix(readBin(arguments[1], "double", number[1] * (number[2] + 1)), number[1])
set.seed(number[5])
fit <- BMS::bms(
    data, burn = number[6] %/% 10, iter = number[6], nmodel = 0, mcmc = arguments[2],
    g = number[3], mprior = "fixed", mprior.size = number[4], start.value = 0,
    user.int = FALSE, g.stats = FALSE
)
cat(as.numeric(fit$info$timed, units = "secs"), coef(fit, order.by.pip = FALSE)[, "PIP"])
"""


def bms(case: Case, moves: str = "bd") -> Runner:
    """It has only Zellner's slab. The time is its own reading of its sampling loop."""

    def sample(seed: int, iterations: int) -> Run:
        numbers = (*case.X.shape, case.g, case.h * case.X.shape[1], seed, iterations)
        with tempfile.TemporaryDirectory() as folder:
            script = Path(folder, "run.R")
            data = Path(folder, "data")
            script.write_text(BMS_SCRIPT)
            np.vstack([case.y, case.X.T]).tofile(data)
            command = ["Rscript", script, data, moves, *map(str, numbers)]
            printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        spent, *pip = map(float, printed.split())
        return Run(np.array(pip), spent)

    pace = sample(0, 10_000).seconds / 10_000
    return lambda seed, seconds: sample(seed, int(seconds / pace))


def _has_bms() -> bool:
    command = ["Rscript", "-e", "library(BMS)"]
    return bool(shutil.which("Rscript")) and not subprocess.call(command, stderr=subprocess.DEVNULL)


MILLIPEDE = Peer("millipede", bool(find_spec("millipede") and find_spec("torch")), millipede)
PARTICLES = Peer("particles", bool(find_spec("particles")), particles, most_predictors=200)
PYMC = Peer("PyMC's defaults", True, pymc_defaults, most_predictors=200)
BMS = Peer("BMS", _has_bms(), bms)
