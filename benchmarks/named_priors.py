"""What the choices of g that papers name cost, beside the default prior."""

import numpy as np

import pymc_asi as asi
from benchmarks.measuring import Options, publish, timed
from pymc_asi.data.priors.named import NAMED

SHAPES = ((72, 41), (500, 5000))


def run(options: Options) -> None:
    rows = []
    for n, p in SHAPES:
        rng = np.random.default_rng(0)
        X = rng.standard_normal((n, p))
        for j in range(1, p):
            X[:, j] = 0.6 * X[:, j - 1] + 0.8 * X[:, j]
        y = X[:, :40:4] @ np.linspace(0.1, 0.6, 10) + rng.standard_normal(n)
        settings = {"progressbar": False, "cores": 1}
        seeds = range(3 if options.quick else 9)
        default, *named = (
            np.median(
                [timed(asi.fit, X, y, g=g, random_seed=seed, **settings).cpu for seed in seeds]
            )
            for g in (None, *NAMED)
        )
        rows.append([f"{n} × {p:,}", float(default), *(float(each / default) for each in named)])
    publish(options, "priors", "Cost of the named priors", ["X", "default, s", *NAMED], rows)
