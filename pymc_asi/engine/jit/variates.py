"""Random variates in plain arithmetic. Numba's own take seconds to compile."""

import math

from numpy.random import Generator

from pymc_asi.engine.jit import kernel, routine


@kernel
def random_index(count: int, rng: Generator) -> int:
    return int(rng.random() * count)


@kernel
def log_uniform(rng: Generator) -> float:
    """The log of a uniform variate, which is never -inf."""
    return math.log(1.0 - rng.random())


@routine
def standard_normal(rng: Generator) -> float:
    """By a ratio of uniforms. Leva's (1992) two ellipses spare nearly all the logarithms."""
    while True:
        u = 1.0 - rng.random()
        v = 1.7156 * (rng.random() - 0.5)
        x = u - 0.449871
        y = abs(v) + 0.386595
        ellipse = x * x + y * (0.196 * y - 0.25472 * x)
        if ellipse < 0.27597 or (ellipse < 0.27846 and v * v < -4.0 * u * u * math.log(u)):
            return v / u


@kernel
def bactrian_step(rng: Generator) -> float:
    """For a random walk whose steps are dear, so that none is tiny (Yang and Rodríguez, 2013)."""
    step = 2.0 * rng.random() - 1.0
    return step + math.copysign(0.5, step)


@routine
def chi_square(degrees_of_freedom: float, rng: Generator) -> float:
    """By Marsaglia and Tsang's (2000) method."""
    if degrees_of_freedom == 2.0:  # As most swaps need under Student's slab.
        return -2.0 * log_uniform(rng) + 1e-300
    shape = 0.5 * degrees_of_freedom
    factor = 2.0
    if shape < 1.0:
        factor *= (1.0 - rng.random()) ** (1.0 / shape)
        shape += 1.0
    d = shape - 1.0 / 3.0
    while True:
        x = standard_normal(rng)
        v = (1.0 + x / math.sqrt(9.0 * d)) ** 3
        u = 1.0 - rng.random()
        if v > 0.0 and (
            u < 1.0 - 0.0331 * x**4 or math.log(u) < 0.5 * x * x + d * (1.0 - v + math.log(v))
        ):
            return factor * d * v


def poisson_bound(mean: float) -> int:
    """A count with this mean exceeds it less than once in 1e20 times."""
    return math.ceil(mean + 10.0 * math.sqrt(mean) + 40.0)
