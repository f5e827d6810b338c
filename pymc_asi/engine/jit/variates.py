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
    return math.sqrt(-2.0 * log_uniform(rng)) * math.cos(2.0 * math.pi * rng.random())


@kernel
def normal_pair(rng: Generator) -> tuple[float, float]:
    """Two for little more than the price of one, by Box and Muller's method."""
    radius = math.sqrt(-2.0 * log_uniform(rng))
    angle = 2.0 * math.pi * rng.random()
    return radius * math.cos(angle), radius * math.sin(angle)


@kernel
def bactrian_step(rng: Generator) -> float:
    """For a random walk whose steps are dear, so that none is tiny (Yang and Rodríguez, 2013)."""
    step = 2.0 * rng.random() - 1.0
    return step + math.copysign(0.5, step)


@routine
def chi_square(degrees_of_freedom: float, rng: Generator) -> float:
    """By Marsaglia and Tsang's method, for a shape that is greater by 1, and then brought down."""
    if degrees_of_freedom == 2.0:  # As most swaps need under Student's slab.
        return -2.0 * log_uniform(rng) + 1e-300
    shape = 0.5 * degrees_of_freedom
    d = shape + 2.0 / 3.0
    while True:
        x = standard_normal(rng)
        v = (1.0 + x / math.sqrt(9.0 * d)) ** 3
        if v > 0.0 and log_uniform(rng) < 0.5 * x * x + d * (1.0 - v + math.log(v)):
            return 2.0 * d * v * (1.0 - rng.random()) ** (1.0 / shape)  # type: ignore[no-any-return]


def poisson_bound(mean: float) -> int:
    """A count with this mean exceeds it less than once in 1e20 times."""
    return math.ceil(mean + 10.0 * math.sqrt(mean) + 40.0)
