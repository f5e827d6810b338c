"""The step sizes of the correction's moves, and how tuning adapts them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.engine.collapsed.proposals.learning import step_size
from pymc_asi.engine.jit import Record, Records, kernel, new_record, record_type, routine
from pymc_asi.engine.jit.external import MOST_PARAMETERS

STEP = record_type(size=np.float64, largest=np.float64, updates=np.int64)
RIGHT_ANGLE = 0.5 * math.pi
LARGEST_LOG_STEP = 8.0
LEAST_STEP = 1e-6


class Steps(NamedTuple):
    angle: Record  # Of the Hamiltonian move.
    diagonal_angle: Record  # The same, with a diagonal factor.
    g_with_slopes: Record
    g_with_all: Record
    shape: Record
    parameters: Records

    def restart_adaptation(self) -> None:
        """Let them move faster again."""
        for step in self:
            step["updates"] //= 4


def first_steps(n_effects: int) -> Steps:
    """Many random effects pin their parameters down, and tuning may be too short to find that."""
    parameters = np.zeros(MOST_PARAMETERS, STEP)
    parameters["size"] = min(1.0, 6.0 / math.sqrt(1.0 + n_effects))
    parameters["largest"] = LARGEST_LOG_STEP
    return Steps(
        angle=new_record(STEP, size=1.0, largest=RIGHT_ANGLE),
        diagonal_angle=new_record(STEP, size=0.5, largest=RIGHT_ANGLE),
        g_with_slopes=new_record(STEP, size=1.0, largest=LARGEST_LOG_STEP),
        g_with_all=new_record(STEP, size=1.0, largest=LARGEST_LOG_STEP),
        shape=new_record(STEP, size=0.5, largest=LARGEST_LOG_STEP),
        parameters=parameters,
    )


@kernel
def jittered(step: Record, rng: Generator) -> float:
    """Now and then far smaller, for a corner of the posterior that is stiffer than the rest."""
    size: float = step["size"] * (1.0 - 0.3 * rng.random())
    return size if rng.random() < 0.9 else size * rng.random() ** 3


@routine
def adapt(step: Record, surplus: float) -> None:
    """`surplus` is a move's probability of acceptance, less the one that is wanted."""
    step.updates += 1
    size = step["size"] * math.exp(step_size(step.updates) * surplus)
    step["size"] = min(max(size, LEAST_STEP), step.largest)
