"""Special functions that several families need, for kernels and for NumPy's arrays."""

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import betaln, erfcx

from pymc_asi.engine.jit.external import compiled_as, exp, kernel, lgamma, log

STIRLING_FROM = 1e4
# erfcx(z)/t is smooth in t = 2/(2 + z). This polynomial in 2t - 1 has it to 1e-12.
_SERIES = chebyshev.chebinterpolate(lambda s: erfcx(4 / (s + 1) - 2) * 2 / (s + 1), 21)
ERFCX_SERIES = tuple(chebyshev.cheb2poly(_SERIES)[::-1].tolist())


def _log_rising(start: float, count: float) -> float:
    if start < STIRLING_FROM:
        return math.lgamma(start + count) - math.lgamma(start)
    series = (start - 0.5) * math.log1p(count / start) + (1.0 / (start + count) - 1.0 / start) / 12
    return series - count + count * math.log(start + count)


@compiled_as(_log_rising)
def log_rising(start: Any, count: Any) -> Any:
    """log Γ(start + count) - log Γ(start), without the loss of digits for a large start."""
    return lgamma(count + 1.0) - betaln(count + 1.0, start) - np.log(start + count)


def _scaled_erfc(z: float) -> float:
    t = 2.0 / (2.0 + z)
    s = 2.0 * t - 1.0
    even = 0.0
    odd = 0.0
    for i in range(0, len(ERFCX_SERIES), 2):
        odd = odd * (s * s) + ERFCX_SERIES[i]
        even = even * (s * s) + ERFCX_SERIES[i + 1]
    return t * (even + s * odd)


@compiled_as(_scaled_erfc)
def scaled_erfc(z: Any) -> Any:
    """For z ≥ 0. Unlike the C library's, it vectorises."""
    return erfcx(z)


@kernel
def log_normal_cdf(x: Any) -> tuple[Any, Any]:
    """And its slope, in both tails."""
    up = 1.0 * (x > 0.0)
    scaled = 0.5 * scaled_erfc(abs(x) * math.sqrt(0.5))
    above = exp(-0.5 * np.maximum(x, 0.0) ** 2)
    below = -0.5 * np.minimum(x, 0.0) ** 2
    rest = up + (1.0 - 2.0 * up) * scaled * above
    return log(rest) + below, above / (math.sqrt(2.0 * math.pi) * rest)
