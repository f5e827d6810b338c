"""Priors on a positive number, as tables of its logarithm and of the log density of that."""

import math

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit import routine
from pymc_asi.engine.linalg.vectors import first_above


@routine
def log_density_at(nodes: Floats, values: Floats, log_value: float) -> float:
    """By linear interpolation."""
    if not nodes[0] <= log_value < nodes[-1]:
        return -math.inf
    above = first_above(nodes, log_value)
    low = values[above - 1]
    high = values[above]
    if low == -math.inf or high == -math.inf:
        return -math.inf
    return low + (high - low) * (log_value - nodes[above - 1]) / (nodes[above] - nodes[above - 1])


def log_quantile(table: Floats, share: float) -> float:
    """A quantile of the logarithm."""
    nodes, log_density = table
    density = np.exp(log_density - log_density.max())
    cells = (density[1:] + density[:-1]) * (density[1:] * density[:-1] > 0) * np.diff(nodes)
    mass = np.concatenate([[0.0], np.cumsum(cells)])
    return float(np.interp(share * mass[-1], mass, nodes))
