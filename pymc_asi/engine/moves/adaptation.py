"""How ASI and EIA tune the flip proposal. Each temperature has its own tuning."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_asi.engine.jit import Floats, Ints, Record, entry, kernel, record_type, routine
from pymc_asi.engine.moves.proposal import MAX_ZETA, FlipProposal, rebuild_rates, set_add

ASI, EIA, ADD_DELETE_SWAP = range(3)
METHODS = {"asi": ASI, "eia": EIA, "add_delete_swap": ADD_DELETE_SWAP}
G_TARGET_ACCEPT = 0.44
Estimates = NDArray[np.float32]

TUNING = record_type(
    temperature=np.float64,
    zeta=np.float64,
    least_zeta=np.float64,
    g_scale=np.float64,
    damped=np.bool_,
    swap_share=np.float64,
    split_share=np.float64,
    jump_share=np.float64,
    flip_updates=np.int64,
    g_updates=np.int64,
    passes=np.int64,
)


@kernel
def step_size(updates: int) -> float:
    return min(1.0, 2.0 / updates**0.55)


@kernel
def margin(p: int) -> float:
    """The paper's ε, and its κ: over all predictors, a tenth of a needless addition a step."""
    return 0.1 / p


@kernel
def shift_logit(value: float, shift: float, low: float, high: float) -> float:
    """Add `shift` on the logit scale of the interval, staying strictly inside it."""
    share = min(max((value - low) / (high - low), 1e-9), 1.0 - 1e-9)
    odds = share / (1.0 - share) * math.exp(shift)
    return low + (high - low) * odds / (1.0 + odds)


@routine
def set_asi_proposal(proposal: FlipProposal, tuning: Record, estimates: Estimates) -> None:
    """Set the probabilities that are ideal for independent predictors with these PIPs.

    A predictor that can only trade places with a rival has a middling PIP, yet is seldom free
    to flip. Where swaps take care of that, a `damped` proposal offers it less often.
    """
    pips, freedom = estimates[0], estimates[1]
    kappa, size, spread = margin(len(pips)), 0.0, 0.0
    for j in range(len(pips)):
        size += pips[j]
    # Members are few, so they can afford a higher floor than κ. It frees one that has become
    # useless after tuning.
    least_drop = 0.1 / (10.0 + size)
    least_scale = 0.01 if tuning.damped else 1.0
    for j in range(len(pips)):
        pip = kappa + (1.0 - 2.0 * kappa) * pips[j]
        doubt = min(pip, 1.0 - pip)
        scale = min(1.0, max((freedom[j] + kappa) / doubt, least_scale))
        proposal.add[j] = scale * min(1.0, pip / (1.0 - pip))
        proposal.drop[j] = max(scale * min(1.0, (1.0 - pip) / pip), least_drop)
        spread += 2.0 * scale * doubt
    rebuild_rates(proposal)
    tuning.least_zeta = min(MAX_ZETA, 1.0 / spread)
    tuning.zeta = max(tuning.zeta, tuning.least_zeta)


@kernel
def average_conditionals(estimates: Estimates, tuning: Record, conditionals: Floats) -> None:
    """Update the Rao-Blackwellised PIPs. Pass i has weight i, so the start is soon forgotten."""
    tuning.passes += 1
    weight = 2.0 / (tuning.passes + 2.0)
    pips, freedom = estimates[0], estimates[1]
    for j in range(len(pips)):
        pips[j] += weight * (conditionals[j] - pips[j])
        freedom[j] += weight * (min(conditionals[j], 1.0 - conditionals[j]) - freedom[j])


@kernel
def adapt_zeta(tuning: Record, p: int, acceptance: float, target_accept: float) -> None:
    tuning.flip_updates += 1
    shift = step_size(tuning.flip_updates) * (acceptance - target_accept)
    tuning.zeta = max(tuning.least_zeta, shift_logit(tuning.zeta, shift, margin(p), MAX_ZETA))


@routine
def adapt_individually(
    proposal: FlipProposal,
    tuning: Record,
    drops: Ints,
    adds: Ints,
    acceptance: float,
    thresholds: tuple[float, float],
) -> None:
    """EIA's expansion, shrinkage and correction steps, for the predictors just proposed."""
    tuning.flip_updates += 1
    step = step_size(tuning.flip_updates)
    forward = step if acceptance >= thresholds[1] else -step
    backward = step if acceptance >= thresholds[0] else 0.0
    for j in adds:
        _shift_pair(proposal, j, forward, backward)
    for j in drops:
        _shift_pair(proposal, j, backward, forward)


@kernel
def _shift_pair(proposal: FlipProposal, j: int, add_shift: float, drop_shift: float) -> None:
    low = margin(len(proposal.add))
    set_add(proposal, j, shift_logit(proposal.add[j], add_shift, low, 1.0 - low))
    proposal.drop[j] = shift_logit(proposal.drop[j], drop_shift, low, 1.0 - low)


@kernel
def adapt_g_scale(tuning: Record, acceptance: float) -> None:
    tuning.g_updates += 1
    tuning.g_scale *= math.exp(step_size(tuning.g_updates) * (acceptance - G_TARGET_ACCEPT))


@entry
def start_proposal(
    proposal: FlipProposal, tuning: Record, estimates: Estimates, method: int
) -> None:
    """Start from the prior's inclusion probabilities."""
    tuning.zeta = 0.5
    tuning.g_scale = 1.0
    set_asi_proposal(proposal, tuning, estimates)
    if method == EIA:
        low = margin(len(proposal.add))
        tuning.zeta = MAX_ZETA
        for j in range(len(proposal.add)):  # Well inside (ε, 1 - ε), where the logit can move.
            proposal.add[j] = min(max(proposal.add[j], 2.0 * low), 0.8)
            proposal.drop[j] = min(max(proposal.drop[j], 2.0 * low), 0.8)
        rebuild_rates(proposal)
