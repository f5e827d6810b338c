"""One timed run of `pm.sample`. As a script, it takes whichever package it finds."""

import logging
import os
import pickle
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import numpy as np
import pymc as pm

import pymc_asi as asi


class Sampled(NamedTuple):
    pips: np.ndarray  # By chain, as `summary` gives them for that chain alone.
    seconds: float  # Of CPU time for one draw, tuning included and compiling left out.
    draws: int
    set_up: float  # Seconds to make the step, with PyTensor's cache filled.

    def cost(self, left_out: int | None = None) -> float:
        """The variance between chains, summed over the indicators, times a chain's time."""
        pips = self.pips if left_out is None else np.delete(self.pips, left_out, axis=0)
        return float(pips.var(axis=0, ddof=1).sum()) * self.seconds * self.draws

    def relative_error(self) -> float:
        """Of the cost, by the jackknife."""
        logs = np.log([self.cost(chain) for chain in range(len(self.pips))])
        return float(np.sqrt((len(logs) - 1) * logs.var()))


def sampled(model: pm.Model, ours: bool, draws: int, chains: int) -> Sampled:
    stamps: list[float] = []
    binary = [each for each in model.free_RVs if each.dtype.startswith("int")]
    with model, warnings.catch_warnings(action="ignore"):
        step = asi.ASIStep() if ours else pm.BinaryGibbsMetropolis(binary)
        began = time.process_time()
        if ours:
            asi.ASIStep()
        set_up = time.process_time() - began
        idata = pm.sample(
            draws, tune=draws, step=step, chains=chains, cores=1,
            random_seed=0, progressbar=False, compute_convergence_checks=False,
            callback=lambda **_: stamps.append(time.process_time()),
        )  # fmt: skip
        names = [name for name in idata.posterior if "gamma" in name]
        pips = [asi.summary(idata.sel(chain=[c]), names)["pip"] for c in range(chains)]
    return Sampled(np.array(pips), (stamps[-1] - stamps[0]) / len(stamps), draws, set_up)


def sampled_with(folder: Path, model: pm.Model, draws: int, chains: int) -> Sampled:
    """By the step of the package in this folder."""
    answer = subprocess.check_output(
        [sys.executable, __file__],
        input=cloudpickle.dumps((model, True, draws, chains)),
        env=os.environ | {"PYTHONPATH": str(folder)},
    )
    return Sampled(*pickle.loads(answer))


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    pickle.dump(tuple(sampled(*pickle.load(sys.stdin.buffer))), sys.stdout.buffer)
