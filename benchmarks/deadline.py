"""How long `fit` takes when it is given `max_time`, and a precision that it can't reach."""

import numpy as np

from benchmarks.cases import Case, genotypes, simulation
from benchmarks.measuring import Options, fit_case, publish, rounded, timed
from benchmarks.tables import TABLES, load

LIMITS = (0.5, 3.0)


def run(options: Options) -> None:
    rng = np.random.default_rng(0)
    tall = Case("simulation", rng.standard_normal((20_000, 1000)), rng.random(20_000), None, None)
    cases = [load("ames", TABLES["ames"]), simulation(500, 5000, 2), tall]
    cases.append(genotypes(1000, 100_000)[0]._replace(name="genotypes"))
    rows = []
    for case in cases:
        ranks = case.y.argsort().argsort() / len(case.y)
        responses = {
            "normal": case.y,
            "bernoulli": ranks > 0.7,
            "negative_binomial": 50 * ranks**4 // 1,
        }
        for family, y in responses.items():
            settings = {"family": family, "precision": 1e-6}
            fit_case(case._replace(y=y), 0, max_time=1e-3, **settings)  # Compiling isn't timed.
            walls = [
                timed(fit_case, case._replace(y=y), 0, max_time=limit, **settings).wall
                for limit in LIMITS
            ]
            shape = "{:,} × {:,}".format(*case.X.shape)
            rows.append([f"{case.name.split()[0]}, {shape}", family, *walls])
            print(*map(rounded, rows[-1]), flush=True)
    header = ["case", "family", *(f"given {limit:g} s" for limit in LIMITS)]
    publish(options, "performance", "Seconds taken under max_time", header, rows)
