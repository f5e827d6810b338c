"""A fit that is too close for its arithmetic."""

import numpy as np

from pymc_asi.arrays import Floats, Ints, squared_norms
from pymc_asi.checks.notices import warn
from pymc_asi.data.regression import Data
from pymc_asi.engine import Projection, Slab
from pymc_asi.results.stored.assembly import columns_of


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
