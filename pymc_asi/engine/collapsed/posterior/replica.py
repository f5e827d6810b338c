"""A replica as a move sees it: its model, and the tempered posterior that it samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_asi.engine.collapsed.posterior.state import State, Workspace
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.jit import kernel


class Replica(NamedTuple):
    """It samples prior × evidence^power × exp((1 - power) × the members' `hot_log_odds`).

    Those odds stand for the predictors' log Bayes factors. So tempering lowers the barriers between
    models, and keeps the predictors that matter in play.
    """

    state: State
    target: Target
    power: float
    hot_log_odds: NDArray[np.float32]
    typical_scales: NDArray[np.float32]  # By predictor: see `local_scales`.
    moves_g: bool  # Whether a change of model may take g along.
    workspace: Workspace


@kernel
def tempered_log_odds(replica: Replica, predictor: int) -> float:
    """The predictor's own prior log odds, with what tempering adds to them."""
    own: float = replica.target.log_odds[predictor]
    return own + (1.0 - replica.power) * float(replica.hot_log_odds[predictor])
