"""A spike-and-slab model as users write it, with and without `step=ASIStep()`."""

import numpy as np
import pymc as pm

import pymc_asi as asi
from benchmarks.cases import Case, tecator
from benchmarks.measuring import Options, publish


def spike_and_slab(case: Case) -> pm.Model:
    X = case.X - case.X.mean(axis=0)
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", case.y.std())
        gamma = pm.Bernoulli("gamma", case.h, shape=X.shape[1])
        beta = pm.Normal("beta", 0, np.sqrt(case.g) * sigma, shape=X.shape[1])
        alpha = pm.Normal("alpha", case.y.mean(), 10 * case.y.std())
        pm.Normal("y", alpha + pm.math.dot(X, gamma * beta), sigma, observed=case.y)
    return model


def chain_pips(
    case: Case, ours: bool, draws: int, chains: int = 4, seed: int = 0
) -> tuple[np.ndarray, float]:
    """Each chain's inclusion probabilities, and the seconds for one, compiling left out."""
    with spike_and_slab(case):
        idata = pm.sample(
            draws,
            tune=draws,
            step=asi.ASIStep() if ours else None,
            chains=chains,
            cores=1,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
        )
    seconds = idata.posterior.attrs["sampling_time"] / chains
    return idata.posterior["gamma"].mean("draw").values, seconds


def run(options: Options) -> None:
    rows = []
    costs = []
    for name, ours, draws in (
        ("`ASIStep()`", True, 1000),
        ("PyMC's defaults", False, 100 if options.quick else 500),
    ):
        pips, seconds = chain_pips(tecator(), ours, draws)
        costs.append(pips.var(axis=0, ddof=1).sum() * seconds)
        gap = float(np.ptp(pips, axis=0).max())
        rows.append([name, f"{draws} + {draws}", 4 * seconds, gap, float(costs[-1] / costs[0])])
    header = ["step", "tune + draws", "seconds", "largest gap between chains", "variance × time"]
    publish(options, "performance", "A hand-written model on Tecator", header, rows)
