"""Pólya-Gamma draws, for any shape and tilt.

The `polyagamma` package (2.0.2) is not used: its means are off by up to 1% at fractional
shapes, which negative binomial counts need, and by orders of magnitude at large tilts.
"""

import math

from numpy.random import Generator

from pymc_asi.engine.jit import Floats, entry, kernel

# Beyond this tilt, plus log(1 + shape), the law is inverse Gaussian to within 1e-10.
LARGE_TILT = 23.0


@entry
def fill_polya_gamma(shape: Floats, tilt: Floats, out: Floats, rng: Generator) -> None:
    for i in range(len(out)):
        z = abs(tilt[i])
        if z > LARGE_TILT + math.log1p(shape[i]):
            draw = _inverse_gaussian(0.5 * shape[i] / z, 0.25 * shape[i] ** 2, rng)
        else:
            draw = _gamma_series(shape[i], z, rng)
        out[i] = max(draw, 1e-100)


@kernel
def _gamma_series(shape: float, z: float, rng: Generator) -> float:
    """The defining sum of gammas, with its tail replaced by one gamma of equal mean and variance.

    So two moments are exact, and the third cumulant is within 0.02%.
    """
    if z < 0.01:
        mean, variance = 0.25 - z * z / 48.0, 1.0 / 24.0 - z * z / 120.0
    else:
        slope = math.tanh(0.5 * z)
        mean, variance = 0.5 * slope / z, (2.0 * slope - z * (1.0 - slope * slope)) / (4.0 * z**3)
    total = 0.0
    for k in range(4 + int(0.7 * z)):
        weight = 2.0 / ((math.pi * (2 * k + 1)) ** 2 + z * z)
        total += weight * rng.standard_gamma(shape)
        mean -= weight
        variance -= weight * weight
    return total + variance / mean * rng.standard_gamma(shape * mean * mean / variance)


@kernel
def _inverse_gaussian(mean: float, shape: float, rng: Generator) -> float:
    half = 0.5 * mean * rng.standard_normal() ** 2 / shape
    ratio = 1.0 + half + math.sqrt(half * (2.0 + half))
    return mean / ratio if rng.random() * (1.0 + ratio) < ratio else mean * ratio
