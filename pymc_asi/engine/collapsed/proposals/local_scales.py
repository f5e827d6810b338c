"""Under Student's slab, the local scale with which a predictor is proposed.

A strong predictor needs a large one, which the prior seldom gives. So half of the time, the prior's
draw is multiplied by the predictor's typical scale, which is learnt while it is a member.
"""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.special import digamma

from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.slab import draw_local_scale
from pymc_asi.engine.collapsed.posterior.state import State
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.settings import LEAST_TYPICAL_SCALE, SCALE_MEMORY


@kernel
def propose_local_scale(replica: Replica, predictor: int, rng: Generator) -> float:
    local_scale = draw_local_scale(replica.target.parameters, rng)
    typical = float(replica.typical_scales[predictor])
    return local_scale * typical if typical > 1.0 and rng.random() < 0.5 else local_scale


@kernel
def proposal_over_prior(replica: Replica, predictor: int, local_scale: float) -> float:
    """Of the two densities of a local scale."""
    typical = float(replica.typical_scales[predictor])
    if typical == 1.0:
        return 1.0
    log_ratio = (
        0.5 * replica.target.parameters.nu * (math.log(typical) - (typical - 1.0) / local_scale)
    )
    return 0.5 + 0.5 * math.exp(log_ratio)


@routine
def log_proposal_over_prior(replica: Replica, state: State) -> float:
    """The same for all of a model's members."""
    total = 0.0
    for i in range(state.head.n_members):
        if replica.typical_scales[state.members[i]] > 1.0:
            total += math.log(proposal_over_prior(replica, state.members[i], state.local_scales[i]))
    return total


@routine
def note_local_scales(mean_logs: NDArray[np.float32], state: State) -> None:
    """In a moving average for each member."""
    for i in range(state.head.n_members):
        member = state.members[i]
        mean_logs[member] += (math.log(state.local_scales[i]) - mean_logs[member]) / SCALE_MEMORY


def typical_scales_from(mean_logs: NDArray[np.float32], nu: float) -> NDArray[np.float32]:
    under_prior = math.log(0.5 * nu) - digamma(0.5 * nu)
    typical_scales = np.exp(mean_logs - under_prior)
    return np.where(typical_scales < LEAST_TYPICAL_SCALE, 1.0, typical_scales).astype(np.float32)
