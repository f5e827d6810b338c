"""The families of classes with the normal distribution function in place of the logistic."""

from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import exp, kernel, log
from pymc_asi.families.base import Observed, Parameters
from pymc_asi.families.bernoulli import Bernoulli
from pymc_asi.families.binomial import Binomial
from pymc_asi.families.ordinal import Ordinal
from pymc_asi.families.special import log_normal_cdf


class BinomialProbit(Binomial):
    link = "probit"

    def start(self, rows: Observed, offset: Floats) -> Floats:
        share = (rows.weights * rows.y).sum() / (rows.weights * rows.trials).sum()
        return ndtri(share) + offset - offset.mean()  # type: ignore[no-any-return]

    @staticmethod
    @kernel
    def log_kernel(y: Any, trials: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        hit, up = log_normal_cdf(eta)
        miss, down = log_normal_cdf(-eta)
        return y * hit + (trials - y) * miss, y * up - (trials - y) * down

    def mean(self, eta: Floats) -> Floats:
        return ndtr(eta)  # type: ignore[no-any-return]


class BernoulliProbit(Bernoulli, BinomialProbit):
    link = "probit"

    @staticmethod
    @kernel
    def log_kernel(y: Any, trials: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        value, slope = log_normal_cdf((2.0 * y - 1.0) * eta)
        return value, (2.0 * y - 1.0) * slope


class OrdinalProbit(Ordinal):
    link = "probit"
    cdf: ClassVar = staticmethod(ndtr)
    quantile: ClassVar = staticmethod(ndtri)

    @staticmethod
    @kernel
    def log_between(lower: Any, upper: Any) -> tuple[Any, Any]:
        """Mirrored into the lower tail, where nothing cancels."""
        high, at_high = log_normal_cdf(np.minimum(upper, -lower))
        low, at_low = log_normal_cdf(np.minimum(lower, -upper))
        ratio = exp(low - high)
        sign = 2.0 * (upper > -lower) - 1.0
        inside = np.maximum(1.0 - ratio, 1e-300)
        return high + log(inside), sign * (at_high - at_low * ratio) / inside
