"""One flip, judged by the true posterior alone. It goes where the surrogate would never propose.

Half the time the slopes are carried over. Otherwise they stay, and new ones come from a wide
range of scales: the surrogate can be far out for a column that few rows speak about.
"""

import math

from numpy.random import Generator

from pymc_asi.engine.collapsed.moves.trial import log_prior_change, try_change
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.slab import draw_local_scale
from pymc_asi.engine.collapsed.posterior.state import (
    columns_of,
    copy_state,
    local_scale_of,
    members_of,
)
from pymc_asi.engine.collapsed.proposals.change import flip_of
from pymc_asi.engine.correction.joint import Joint, Proposal, accept, carry, evaluate
from pymc_asi.engine.correction.settings import DIRECT_REACH
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.design import width_of
from pymc_asi.engine.linalg.vectors import contains, copy, index_of


@routine
def flip_directly(joint: Joint, predictor: int, rng: Generator) -> None:
    replica = joint.replica
    state = replica.state
    workspace = replica.workspace
    is_member = contains(members_of(state), predictor)
    local_scale = own_or_drawn_scale(replica, predictor, rng)
    workspace.added_scales[0] = local_scale
    change = flip_of(predictor, is_member, workspace)
    log_ratio = log_prior_change(replica, change)
    if log_ratio == -math.inf or is_too_wide(replica.target.design.starts, predictor):
        return
    gain = try_change(replica, change)
    if gain == -math.inf:
        return

    trial = workspace.trial
    if rng.random() < 0.5:
        carried = carry(joint, state, trial, rng)
        value = carried.log_likelihood
        log_ratio += gain + carried.log_ratio
    else:
        log_ratio += _propose_blindly(joint, predictor, is_member, state.head.g * local_scale, rng)
        value = evaluate(joint, trial, joint.space.proposed)
        log_ratio += value - joint.point.head.log_likelihood
    if accept(joint, trial, Proposal(value, log_ratio), rng).accepted:
        copy_state(trial, state)


@routine
def own_or_drawn_scale(replica: Replica, predictor: int, rng: Generator) -> float:
    if contains(members_of(replica.state), predictor):
        return local_scale_of(replica.state, predictor)
    return draw_local_scale(replica.target.parameters, rng)


@kernel
def _propose_blindly(
    joint: Joint, predictor: int, is_member: bool, variance: float, rng: Generator
) -> float:
    """Fill in the proposed values, for a slab of this variance.

    Returns what the slab's density and the proposal's add to the log acceptance ratio.
    """
    design = joint.replica.target.design
    columns = columns_of(joint.replica.state)
    values = joint.point.values[: joint.likelihood.n_flat + len(columns)]
    proposed = joint.space.proposed
    first = design.starts[predictor]
    width = width_of(design, predictor)
    squared_norms = design.squared_norms[first:]
    total = 0.0
    if is_member:
        at = joint.likelihood.n_flat + index_of(columns, first)
        later = values[at + width :]
        copy(values, proposed, at)
        copy(later, proposed[at:], len(later))
        for i in range(width):
            total += log_slab_over_blind(values[at + i], squared_norms[i], variance)
        return -total if total > -math.inf else total  # Beyond the reach, there is no way back.

    copy(values, proposed, len(values))
    for i in range(width):
        slope = blind_slope(squared_norms[i], variance, rng)
        proposed[len(values) + i] = slope
        total += log_slab_over_blind(slope, squared_norms[i], variance)
    return total


@routine
def blind_slope(squared_norm: float, variance: float, rng: Generator) -> float:
    """Even up to the surrogate's standard error, and even in the logarithm beyond it."""
    unit, reach = _blind_range(squared_norm, variance)
    return unit * math.sinh(reach * (2.0 * rng.random() - 1.0))


@routine
def log_slab_over_blind(slope: float, squared_norm: float, variance: float) -> float:
    """Of the two densities, or -inf beyond the reach of `blind_slope`."""
    unit, reach = _blind_range(squared_norm, variance)
    if abs(slope) > unit * math.sinh(reach):
        return -math.inf
    volume = 2.0 * reach * math.sqrt((slope * slope + unit * unit) / (2.0 * math.pi * variance))
    return math.log(volume) - 0.5 * slope * slope / variance


@kernel
def _blind_range(squared_norm: float, variance: float) -> tuple[float, float]:
    unit = 1.0 / math.sqrt(squared_norm + 1.0 / variance)
    return unit, math.log(2.0 * DIRECT_REACH * math.sqrt(variance) / unit)
