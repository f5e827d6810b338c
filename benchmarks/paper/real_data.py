"""The paper's effective sample sizes on Tecator, and its correlated problems."""

import numpy as np

from benchmarks.cases import real_cases, tecator
from benchmarks.measuring import Options, publish, timed
from benchmarks.paper.samplers import HammingBall, JiSchmidler, engine, posterior, repeat

DRAWS = 30_000
TEMPERATURES = 8
METHODS = {"ASI": "asi", "EIA": "eia", "add-delete-swap": "add_delete_swap"}


def run(options: Options) -> None:
    effective_sizes(options)
    correlated(options)


def effective_sizes(options: Options) -> None:
    """From the variance between stretches of one chain, which are far longer than its memory."""
    problem = posterior(tecator())
    rows = []
    for name, start, burn_in, published in (
        ("EIA", engine("eia", replicas=5), 10_000, 4015),
        ("EIA", engine("eia", replicas=5), 30_000, 4503),
        ("ASI", engine("asi", replicas=5), 10_000, 6673),
        ("ASI", engine("asi", replicas=5), 30_000, 6533),
        ("Add-delete-swap", engine("add_delete_swap", replicas=5), 10_000, 1555),
        ("Hamming ball", HammingBall, 10_000, 15_039),
    ):
        walk = start(problem, np.random.default_rng(0))
        chains = 1 if start is HammingBall else 5
        walk.tune(burn_in)
        stretches = [timed(walk.sample, DRAWS) for _ in range(3 if options.quick else 10)]
        means = np.array([each.value for each in stretches]) / DRAWS
        pip = means.mean(axis=0)
        size = float(np.median(pip * (1 - pip) / means.var(axis=0, ddof=1)))
        per_second = size / float(np.mean([each.cpu for each in stretches]))
        rows.append([name, f"{burn_in:,}", size / chains, f"{published:,}", per_second])
    header = ["sampler", "burn-in", "effective size", "in the paper", "effective size a second"]
    publish(options, "paper", "Effective sample sizes on Tecator", header, rows)


def correlated(options: Options) -> None:
    samplers = {"Hamming ball": HammingBall, "Ji and Schmidler": JiSchmidler}
    for name, method in METHODS.items():
        samplers[name] = engine(method)
        samplers[f"{name}, tempered"] = engine(method, temperatures=TEMPERATURES)
    cases = [case for case in real_cases(options.cases, options.only) if case.X.shape[1] < 200]
    problems = [posterior(case) for case in cases]
    rows = []
    for name, start in samplers.items():
        results = [repeat(start, each, 2 if options.quick else 6, 0.8) for each in problems]
        spreads = [np.std([run.pip for run in runs], axis=0, ddof=1).max() for runs in results]
        rows.append([name, *(f"{spread:.3f}" for spread in spreads)])
    header = ["sampler", *(case.name for case in cases)]
    publish(options, "paper", "Largest standard deviation of a PIP", header, rows)
