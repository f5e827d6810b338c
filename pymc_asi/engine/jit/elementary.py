"""log and exp as plain arithmetic. A loop that calls the C library's can't be vectorised."""

import math

import numpy as np

from pymc_asi.engine.jit import kernel

LOG_2 = math.log(2.0)
# The bits of 1 less those of √½. Adding it moves the exponent's step from 1 to √2.
ROOT_HALF_SHIFT = 0x3FF0000000000000 - 0x3FE6A09E667F3BCD
ARTANH_SERIES = tuple(2.0 / power for power in range(19, 0, -2))
LONG_ARTANH_SERIES = tuple(2.0 / power for power in range(23, 0, -2))
EXP_SERIES = tuple(1.0 / math.factorial(power) for power in range(11, -1, -1))


@kernel
def vector_log(x: float) -> float:
    """For a positive, finite x, to rounding error."""
    bits = np.float64(x).view(np.int64)
    exponent = ((bits + ROOT_HALF_SHIFT) >> 52) - 1023
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square = s * s
    even = 0.0
    odd = 0.0
    for i in range(0, len(ARTANH_SERIES), 2):  # Two chains of sums are half as long as one.
        odd = odd * (square * square) + ARTANH_SERIES[i]
        even = even * (square * square) + ARTANH_SERIES[i + 1]
    series = even + square * odd
    return series * s + np.int32(exponent) * LOG_2  # type: ignore[return-value]


@kernel
def vector_exp(x: float) -> float:
    """To a relative error of 1e-13, with x clipped to ±700."""
    x = min(max(x, -700.0), 700.0)
    exponent = np.floor(x * (1.0 / LOG_2) + 0.5)
    rest = x - exponent * LOG_2
    even = 0.0
    odd = 0.0
    for i in range(0, len(EXP_SERIES), 2):
        odd = odd * (rest * rest) + EXP_SERIES[i]
        even = even * (rest * rest) + EXP_SERIES[i + 1]
    series = even + rest * odd
    return series * np.int64((np.int32(exponent) + np.int64(1023)) << 52).view(np.float64)


@kernel
def vector_log1p(x: float) -> float:
    """For x between 0 and 1, to a relative error of 2e-13."""
    s = x / (2.0 + x)
    square = s * s
    even = 0.0
    odd = 0.0
    for i in range(0, len(LONG_ARTANH_SERIES), 2):
        odd = odd * (square * square) + LONG_ARTANH_SERIES[i]
        even = even * (square * square) + LONG_ARTANH_SERIES[i + 1]
    return (even + square * odd) * s
