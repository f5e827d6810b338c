"""Revising the swaps' candidates and the mode table from what a chain has just seen."""

import numpy as np
from numpy.typing import NDArray

from pymc_asi.arrays import Floats
from pymc_asi.engine import settings
from pymc_asi.engine.collapsed.chain import Chain
from pymc_asi.engine.collapsed.proposals.local_scales import typical_scales_from
from pymc_asi.engine.collapsed.proposals.modes import Reweigh, extend_table, make_visits

ErrorWeights = NDArray[np.float32]  # By predictor. They sum to 1, or are all 0.


def revise_candidates(chain: Chain, shares: np.ndarray) -> None:
    """From each predictor's share of the iterations, which sees what the sweeps miss.

    In tuning the shares can only raise a predictor, as a short run may have missed it.
    The local scales that they are proposed with are revised too.
    """
    estimates = chain.proposals.candidate_pips[0]
    gaps = shares - estimates
    estimates += 0.5 * (gaps.clip(min=0.0) if chain.adapting else gaps)
    if nu := chain.cold.parameters["nu"]:
        chain.typical_scales = typical_scales_from(chain.mean_log_scales, nu)
    chain.mark_stale()


def error_weights(errors: Floats, earlier: ErrorWeights | None) -> ErrorWeights:
    """How much more often to propose each predictor, given its Monte Carlo error.

    A run ends when its worst error is small. The fixed point of this rule makes the errors equal.
    """
    weights = np.square(errors, dtype=np.float64)
    if earlier is not None and earlier.any():  # An error that a weight has lowered needs it still.
        weights *= earlier + earlier @ earlier
    weights /= max(weights.sum(), 1e-300)
    return weights.astype(np.float32)


def note_visits(chain: Chain, iterations: int, size: float) -> None:
    """Set memory aside for the models of this many iterations."""
    if settings.JUMP_SHARE:
        visits = chain.ladder.state_index.size * iterations // settings.ROUND_LENGTH
        chain.visits = make_visits(1 + visits, size)


def revise_table(chain: Chain, reweigh: Reweigh | None = None) -> None:
    """Take the visits in, and free their memory."""
    if len(chain.visits.models):
        chain.set_table(extend_table(chain.proposals.table, chain.visits, reweigh))
        chain.visits = make_visits()
