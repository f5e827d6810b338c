"""Agreement between runs on simulated data of the paper's PCR and SNP shapes, with its priors."""

import numpy as np

from benchmarks.cases import Case, genotypes, pcr_shape
from benchmarks.measuring import Options, publish
from benchmarks.paper.samplers import HammingBall, engine, lasso_model, posterior, repeat

RUNS = 3


def run(options: Options) -> None:
    rng = np.random.default_rng(0)
    seconds = 1.0 if options.quick else 5.0
    snps = genotypes(993, 79_748)[0]
    weight = rng.standard_normal(993)
    columns = [
        gaps(pcr_shape(), None, seconds),
        gaps(snps._replace(y=snps.y + weight, g=None), weight, seconds),
    ]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    header = ["sampler", "60 × 22,576", "993 × 79,748"]
    publish(options, "paper", "Largest gap between three runs", header, rows)


def gaps(case: Case, always: np.ndarray | None, seconds: float) -> dict[str, str]:
    def describe(pips: list[np.ndarray]) -> str:
        return f"{np.ptp(pips, axis=0).max():.3f}"

    problem = posterior(case, always, standardize=True)
    left = case.y if always is None else case.y - np.polyfit(always, case.y, 1)[0] * always
    samplers = {
        "ASI": engine("asi", replicas=5),
        "ASI, tempered": engine("asi", temperatures=4),
        "EIA": engine("eia", replicas=5, thresholds=(0.05, 0.23)),
        "Add-delete-swap": engine("add_delete_swap"),
        "The same, from the lasso": engine("add_delete_swap", start=lasso_model(case.X, left)),
        "Hamming ball": HammingBall,
    }
    return {
        name: describe([each.pip for each in repeat(start, problem, RUNS, seconds)])
        for name, start in samplers.items()
    }
