"""The one runner. Each suite prints Markdown tables."""

import argparse
import logging
import os
import platform
import warnings
from importlib import import_module
from pathlib import Path

import pymc as pm
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Options
from pymc_asi.engine import warm_up

SUITES = {
    "speed": "the engine against NumPy, its share of pm.sample, compiling and start-up",
    "tables": "ordinary tables under the default priors",
    "families": "binary and count tables, millipede's selectors, and case-control genotypes",
    "references": "both kinds of table against the answers of a separate sampler",
    "many_rows": "logistic and Poisson regression on a million rows, against Newton's method",
    "responses": "times, orders, heavy tails and groups: real tables, BMA, and large problems",
    "dependence": "noise among grouped rows and series, and a treatment's coverage",
    "likelihood_check": "what the check catches, whether its advice works, and its false alarms",
    "incomplete": "imputing missing predictors, against dropping their rows",
    "slopes": "random slopes against lme4, and the cost of more groups",
    "forms": "eight forms of hand-written model, against PyMC's default samplers",
    "gallery": "models that are more than a plain regression, against the same",
    "published": "five models from the literature, each from many seeds, against the same",
    "heredity": "what constraints cost",
    "fine_mapping": "summary statistics: calibration and mishaps, against SuSiE, and a large locus",
    "scorecard": "how well the default prior selects and predicts, beside others and the lasso",
    "wide": "tables with more predictors than rows, against the cross-validated lasso",
    "diffuse": "a random g and h, with thousands of predictors more than rows",
    "little_information": "few events and rare columns, each beside an easy neighbour",
    "named_priors": "what the choices of g that papers name cost",
    "sensitivity": "PIPs under other priors, against separate fits",
    "ablation": "what each mechanism of the sampler is worth",
    "deadline": "how closely `max_time` is kept",
    "precision": "time to the default precision, and efficiency against the published ASI",
    "hand_written": "a hand-written Tecator model, against PyMC's default samplers",
    "prediction": "Tecator predictions against the lasso and ridge",
    "scale": "threads, growth in n and p, and genome-sized problems",
    "peers": "against millipede, particles, PyMC's default samplers and BMS",
    "paper": "the paper's experiments and baselines",
}


def main() -> None:
    listing = "\n".join(f"  {name:20}{about}" for name, about in SUITES.items())
    parser = argparse.ArgumentParser(
        epilog=f"suites:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suites", nargs="+", choices=SUITES, metavar="suite")
    parser.add_argument("--quick", action="store_true", help="fewer and shorter runs")
    parser.add_argument(
        "--cases",
        type=Path,
        help="a folder of further cases: .npz files with X, y, g, h and, if known, pip and se",
    )
    parser.add_argument("--only", nargs="+", default=[], help="the names of the cases to run")
    parser.add_argument(
        "--references",
        type=Path,
        help="a folder of answers for the tables: TABLE.csv, with the columns name, pip and se",
    )
    parser.add_argument("--against", metavar="COMMIT", help="run an earlier commit as well")
    parser.add_argument("--max-time", type=float, help="seconds for one call of `fit`")
    parser.add_argument("--earlier-max-time", type=float, help="the same for the earlier commit")
    parser.add_argument(
        "--genotypes", type=Path, nargs="+", default=[], help="real loci: .npz files with X"
    )
    parser.add_argument("--write", action="store_true", help="update the docs' tables and figure")
    arguments = parser.parse_args()

    os.environ["OMP_NUM_THREADS"] = "1"  # For the peers, which load their libraries later.
    warm_up(corrected=True)
    warm_up((10, 10_000))
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="pytensor")
    print(f"Python {platform.python_version()}, PyMC {pm.__version__}, {platform.machine()}\n")
    options = Options(
        arguments.quick,
        arguments.cases,
        tuple(arguments.only),
        arguments.write,
        arguments.against,
        arguments.references,
        arguments.max_time,
        arguments.earlier_max_time,
        tuple(arguments.genotypes),
    )
    with threadpool_limits(1):
        for suite in arguments.suites:
            module = f"{suite}.suite" if (Path(__file__).parent / suite).is_dir() else suite
            import_module(f"benchmarks.{module}").run(options)


if __name__ == "__main__":
    main()
