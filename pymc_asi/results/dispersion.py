"""A check that counts vary no more than their family allows."""

import numpy as np

from pymc_asi.engine import mean_response
from pymc_asi.inputs.data import Data
from pymc_asi.inputs.layout import dense
from pymc_asi.inputs.notices import warn
from pymc_asi.results.reading import Selection

# Pearson's statistic must be this many times its expectation, and so many of its sds above it.
PLAIN_RATIO, PLAIN_EXCESS = 1.5, 5.0
CURES = {
    "poisson": "Use family='negative_binomial'.",
    "binomial": "If a row's trials aren't independent, model that in PyMC (pm.BetaBinomial).",
}


def warn_if_overdispersed(selection: Selection, data: Data) -> None:
    """Too much spread makes every predictor look more certain than it is."""
    if data.family not in CURES or (data.family == "binomial" and data.trials.max() < 2):
        return
    stored, slopes = selection.recovered, selection.slopes()
    used = np.flatnonzero(np.diff(slopes.indptr))
    eta, means = stored["intercept"].values.mean() + data.offset, slopes.mean(axis=0)
    for block in np.array_split(used, 1 + len(used) * len(eta) // 2**22):
        eta = eta + dense(data.predictors.matrix[:, block]) @ means[block]
    if "always_slopes" in stored:
        eta = eta + stored["always_X"].values @ stored["always_slopes"].values.mean(axis=(0, 1))
    mean = mean_response(data.family, eta)
    variance = data.trials * mean * (1.0 - mean if data.family == "binomial" else 1.0)
    rows = variance > 0.05  # The others' residuals are too skewed to sum.
    weights, variance = data.weights[rows], variance[rows]
    pearson = weights @ (np.square(data.y - data.trials * mean)[rows] / variance)
    free = weights.sum() - slopes.nnz / slopes.shape[0] - 1 - len(data.predictors.always)
    sd = np.sqrt(weights @ (2.0 + 1.0 / variance))
    if free >= 1 and pearson > max(PLAIN_RATIO * free, weights.sum() + PLAIN_EXCESS * sd):
        warn(
            f"`y` varies {pearson / free:.3g} times as much as family={data.family!r} allows, so "
            f"the inclusion probabilities are too high. {CURES[data.family]}"
        )
