"""`fit` on binary and count responses."""

import time

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit
from sklearn.preprocessing import scale

import pymc_asi as asi
from benchmarks.cases import Case, genotypes
from benchmarks.measuring import Options, Run, cost, fit_case, geometric_mean, publish, timed
from benchmarks.peers.runners import MILLIPEDE
from benchmarks.scale import in_fresh_process, peak_gb, two_threads
from benchmarks.tables import Table, report, table_cases
from pymc_asi.engine import warm_up


def binary(source: str, response: str, *without: str) -> Table:
    return Table(source, response, False, without, "bernoulli")


def counted(source: str, response: str, *without: str) -> Table:
    return Table(source, response, False, without, "negative_binomial")


AGES = [f"{night}fatal{band}" for band in ("1517", "1820", "2124") for night in ("", "n")]
TABLES = {
    "breast_cancer": binary("dslabs/brca", "y"),
    "alzheimer": binary("modeldata/ad_data", "Class"),
    "parkinson": binary("modeldata/pd_speech", "class"),
    "spam": binary("openintro/email", "spam", "time"),
    "caravan": binary("ISLR/Caravan", "Purchase"),
    "lending": binary("modeldata/lending_club", "Class"),
    "visits": counted("AER/NMES1988", "visits"),
    "arrests": counted("wooldridge/crime1", "narr86", "nfarr86", "nparr86"),
    "fatalities": counted("AER/Fatalities", "fatal", "nfatal", "sfatal", "afatal", *AGES),
}
# These played no part in the sampler's design.
FURTHER_TABLES = {
    "resignations": binary("modeldata/attrition", "Attrition"),
    "segmentation": binary("modeldata/cells", "class", "case"),
    "mortgages": binary("AER/HMDA", "deny"),
    "churn": binary("modeldata/mlc_churn", "churn"),
    "strokes": binary("modeldata/ischemic_stroke", "stroke"),
    "consultations": counted("AER/DoctorVisits", "visits"),
    "boat_trips": counted("AER/RecreationDemand", "trips"),
}
# Of the prior that millipede and we share.
G = 1.0
EXPECTED_SIZE = 5.0


def run(options: Options) -> None:
    for title, tables in (
        ("Binary and count tables", TABLES),
        ("Further binary and count tables", FURTHER_TABLES),
    ):
        if cases := table_cases(options, tables):
            report(options, title, cases, options.seeds)
    if MILLIPEDE.installed and (not options.only or "millipede" in options.only):
        against_millipede(options)
    if not options.only or "case_control" in options.only:
        rows = [
            [family, *in_fresh_process(case_control, family)] for family in ("normal", "bernoulli")
        ]
        header = ["family", "CPU seconds", "peak GB", "signals in a set", "warned"]
        publish(options, "performance", "Case-control genotypes", header, rows)
    if not options.only or "threads" in options.only:
        speedups = [
            two_threads(case, 0.005, options.seeds)
            for case in cases_named(options, "alzheimer", "visits")
        ]
        publish(options, "performance", "Threads in other families", ["measure", "value"], speedups)


def cases_named(options: Options, *names: str) -> list[Case]:
    chosen = {name: TABLES[name] for name in names}
    return table_cases(Options(options.quick, None, (), False), chosen)


def case_control(family: str, n: int = 2000, p: int = 100_000) -> tuple[float, float, str, bool]:
    warm_up((n, p), corrected=True)
    case, causal = genotypes(n, p, 5)
    eta = scale(case.X[:, causal].astype(float)) @ np.linspace(0.35, 0.55, 5)
    y = np.random.default_rng(1).random(n) < expit(eta)
    case = case._replace(y=y * 1.0, g=None, h=None, standardize=True, family=family)
    fitted, seconds, _ = timed(fit_case, case, 0, cores=1)
    in_sets = {j for members in asi.credible_sets(fitted.idata)["predictors"] for j in members}
    return seconds, peak_gb(), f"{len(in_sets & set(causal))} of 5", fitted.warned


def against_millipede(options: Options) -> None:
    """Factors are dummies, each with its own indicator, as millipede has no groups."""
    cases = cases_named(options, "breast_cancer", "alzheimer", "arrests")
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 5000))
    y = rng.random(500) < expit(X[:, :5] @ np.linspace(0.4, 1.2, 5))
    cases.append(Case("simulated 500 × 5000", X, y * 1, None, None, family="bernoulli"))
    rows = []
    seeds = range(2 if options.quick else 4)
    for case in cases:
        X = scale(pd.get_dummies(pd.DataFrame(case.X), drop_first=True).to_numpy(float))
        case = case._replace(X=X, g=G, h=EXPECTED_SIZE / X.shape[1], standardize=False)
        # Its prior on the dispersion is even in the logarithm.
        flat = {"dispersion": pm.LogNormal.dist(0, 20)} if case.family != "bernoulli" else {}
        ours = [timed(fit_case, case, seed, cores=1, **flat) for seed in seeds]
        runs = [Run(each.value.pip, each.cpu) for each in ours]
        theirs = [millipede(case, seed, 4.0 if options.quick else 8.0) for seed in seeds]
        gap = np.abs(
            np.mean([r.pip for r in runs], axis=0) - np.mean([r.pip for r in theirs], axis=0)
        )
        rows.append([case.name, float(gap.max()), cost(theirs, case) / cost(runs, case)])
    rows.append(["geometric mean", "", geometric_mean([row[-1] for row in rows])])
    header = ["case", "largest gap between the two answers", "its error² × time, to ours"]
    publish(options, "performance", "Against millipede's selectors", header, rows)


def millipede(case: Case, seed: int, seconds: float) -> Run:
    """The sampler behind its binomial and negative binomial selectors. A fifth is burn-in."""
    import torch
    from millipede import CountLikelihoodSampler

    torch.set_num_threads(1)
    X = torch.from_numpy(case.X)
    y = torch.from_numpy(np.asarray(case.y, float))
    family = (
        {"TC": torch.ones_like(y)}
        if case.family == "bernoulli"
        else {"psi0": float(np.log(case.y.mean()))}
    )
    sampler = CountLikelihoodSampler(
        X, y, S=EXPECTED_SIZE, tau=1 / G, tau_intercept=1e-8, verbose_constructor=False, **family
    )
    start = time.process_time()
    total = 0.0
    weight = 0.0
    with torch.inference_mode():
        for _, sample in sampler.mcmc_chain(T_burnin=200, T=10**9, seed=seed):
            spent = time.process_time() - start
            if spent > seconds / 5:
                total = total + sample.weight * sample.pip
                weight = weight + sample.weight
            if spent > seconds:
                break
    return Run(np.asarray(total / weight), spent)
