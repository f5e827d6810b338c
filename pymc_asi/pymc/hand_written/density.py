"""The model's own logp, as the likelihood by which the engine corrects its surrogate."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import Closure, Handle, call_closure
from pymc_asi.engine.jit.external import kernel
from pymc_asi.pymc.common.tilt import log_pairs


class _Stages(NamedTuple):
    """Each of the three reads what the one before it has written."""

    decode: Handle
    point: Floats
    write: Handle
    gamma: np.ndarray
    logp: Handle
    interactions: Floats  # Of a tilt, which the engine's prior has already.


def log_likelihood(decode: Closure, write: Closure, logp: Handle, interactions: Floats) -> Closure:
    point = decode.context.point
    gamma = write.context.gamma
    stages = _Stages(decode.handle, point, write.handle, gamma, logp, interactions)
    return Closure(_log_likelihood, stages)


@kernel
def _log_likelihood(stages: _Stages, columns: Ints, values: Floats) -> float:
    total = call_closure(stages.decode, columns, values)
    total += call_closure(stages.write, columns, stages.point)
    total += call_closure(stages.logp, columns, values)
    return total - log_pairs(stages.interactions, stages.gamma)
