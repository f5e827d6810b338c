"""Signs in a fit that its family or its arithmetic doesn't suit the data."""

import numpy as np

from pymc_asi.arrays import Floats, Ints, squared_norms
from pymc_asi.checks.notices import warn
from pymc_asi.data.layout import dense
from pymc_asi.data.regression import Data
from pymc_asi.engine import Projection, Slab
from pymc_asi.results.stored.assembly import columns_of
from pymc_asi.results.stored.reading import Selection

# Pearson's statistic must be this many times its expectation, and so many of its sds above it.
PLAIN_RATIO = 1.5
PLAIN_EXCESS = 5.0


def mean_eta(selection: Selection, data: Data) -> Floats:
    """For one linear predictor."""
    stored = selection.recovered
    [slopes] = selection.slopes()
    used = selection.used
    eta = stored["intercept"].values.mean() + data.offset
    means = slopes.mean(axis=0)
    for block in np.array_split(used, 1 + len(used) * len(eta) // 2**22):
        eta = eta + dense(data.matrix[:, block]) @ means[block]
    if "always_slopes" in stored:
        eta = eta + stored["always_X"].values @ stored["always_slopes"].values.mean(axis=(0, 1))
    if "effect_mean" in stored:
        eta = eta + np.nan_to_num(stored["effect_mean"].values)[stored["group_code"].values].sum(
            axis=0
        )
    return eta  # type: ignore[no-any-return]


def warn_if_overdispersed(selection: Selection, data: Data) -> None:
    """Too much spread makes every predictor look more certain than it is."""
    if data.family.overdispersion(data.observed, data.y) is None:
        return
    [slopes] = selection.slopes()
    mean = data.family.mean(mean_eta(selection, data))
    variance, cure = data.family.overdispersion(data.observed, mean) or (mean, "")
    rows = variance > 0.05  # The others' residuals are too skewed to sum.
    weights = data.weights[rows]
    variance = variance[rows]
    pearson = weights @ (np.square(data.y - data.trials * mean)[rows] / variance)
    free = weights.sum() - slopes.nnz / slopes.shape[0] - 1 - len(data.predictors.always)
    sd = np.sqrt(weights @ (2.0 + 1.0 / variance))
    if free >= 1 and pearson > max(PLAIN_RATIO * free, weights.sum() + PLAIN_EXCESS * sd):
        warn(
            f"`y` varies {pearson / free:.3g} times as much as family={data.family.name!r} allows, "
            f"so the inclusion probabilities are too high. {cure}"
        )


def warn_if_exact(data: Data, sigma: Floats) -> None:
    """The residual is a difference of two sums of squares, and has lost its digits."""
    if not (data.conjugate and len(data.y)):
        return
    projection = Projection(data.weights, data.predictors.always)
    variance = squared_norms(projection.apply(data.response)) / projection.degrees_of_freedom
    if np.median(sigma / data.unit) ** 2 < 10.0 * Slab.RESIDUAL_FLOOR * variance:
        warn(
            "The fit is exact to rounding: it leaves under 3e-6 of the response's sd. A predictor "
            "that explains some of that rest can't be seen, and has too low a probability. Put "
            "those that are surely in into `always`, and fit again."
        )


def typical_sigma(data: Data, members: Ints, g: float) -> Floats:
    """Under one model, near enough for `warn_if_exact`."""
    projection = Projection(data.weights, data.predictors.always)
    predictors = data.predictors
    [which] = columns_of(members[None], predictors.starts)
    columns = projection.apply(predictors.columns(which)).T
    y = projection.apply(data.response)
    fitted = columns @ np.linalg.lstsq(columns, y)[0]
    left = squared_norms(y - fitted) + squared_norms(fitted) / (1.0 + g * len(y))
    free = projection.degrees_of_freedom
    return data.unit * np.sqrt((left if len(which) < free else squared_norms(y)) / free)
