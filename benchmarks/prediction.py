"""Predictions of fat for Tecator's last 43 samples, from its first 172."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoLarsCV, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pymc_asi as asi
from benchmarks.cases import tecator
from benchmarks.measuring import Options, fit_case, publish


def run(options: Options) -> None:
    train = tecator()
    test = tecator(slice(172, None))

    def error(predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - test.y) ** 2)))

    rows: list[list[float | str]] = []
    priors = {
        "`fit`, default priors": {"g": None, "h": None, "standardize": True},
        "`fit`, g = 100, h = 0.05, unscaled": {},
    }
    for name, prior in priors.items():
        idata = fit_case(train, 0, **prior).idata
        mean = asi.predict(idata, test.X).mean(("chain", "draw")).values
        draws = asi.predict(idata, test.X, kind="observation", random_seed=0)
        low, high = draws.quantile([0.05, 0.95], ("chain", "draw")).values
        rows.append([name, error(mean), f"{((low < test.y) & (test.y < high)).sum()} of 43"])
    rivals = {
        "Lasso, 10-fold cross-validation": LassoLarsCV(cv=10, max_iter=2000),
        "Ridge, leave-one-out": RidgeCV(np.logspace(-10, 3, 131)),
    }
    for name, rival in rivals.items():
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fitted = make_pipeline(StandardScaler(), rival).fit(train.X, train.y)
        rows.append([name, error(fitted.predict(test.X)), ""])
    header = ["method", "RMSE", "in the 90% interval"]
    publish(options, "performance", "Tecator predictions", header, rows)
