"""Where the errors are: the predictors to propose more often, and those that move only together."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import settings
from pymc_asi.engine.collapsed.proposals.modes import MOST_SCOPES, ModeTable, scoped_table

SIGNIFICANT = 4.0  # Standard errors of a correlation, were the draws independent.


class Focus(NamedTuple):
    """It bears only on speed, so all chains share one."""

    weights: NDArray[np.float32]  # By predictor. They sum to 1, or are all 0.
    table: ModeTable

    @classmethod
    def on(cls, errors: Floats, members: Ints, earlier: "Focus | None") -> "Focus":
        """From each predictor's Monte Carlo error, and draws that are padded with -1."""
        weights = np.square(errors, dtype=np.float64)
        if earlier is not None and earlier.weights.any():  # What it has cured needs it still.
            weights = weights * (earlier.weights + earlier.weights @ earlier.weights)
        weights = weights / max(weights.sum(), 1e-300)
        draw, slot = np.nonzero(members >= 0)
        entries = np.ones(len(draw)), (draw, members[draw, slot])
        gamma = sparse.csc_array(entries, (len(members), len(errors)))
        seen = np.flatnonzero(np.diff(gamma.indptr))
        drawn, own = gamma[:, seen], errors[seen]
        worst = np.flatnonzero(own > settings.NOTABLE_ERROR_SHARE * errors.max())
        scopes: list[Ints] = []
        for j in worst[np.argsort(-own[worst], kind="stable")][: 2 * MOST_SCOPES]:
            if not any(seen[j] in each for each in scopes) and len(scope := _scope(drawn, j)) > 1:
                scopes.append(seen[scope])
        return cls(weights.astype(np.float32), scoped_table(gamma, scopes[:MOST_SCOPES]))


def _scope(gamma: sparse.csc_array, j: int) -> Ints:
    """A predictor and those most tied to it, for as long as the draws have seen their states."""
    count, own = gamma.shape[0], gamma[:, [j]].toarray()[:, 0]
    totals, both, alone = np.diff(gamma.indptr).astype(np.float64), own @ gamma, own.sum()
    alike, unlike = both * (count - alone - totals + both), (alone - both) * (totals - both)
    spread = np.sqrt(totals * (count - totals) * alone * (count - alone))
    strength = np.abs(alike - unlike) / spread.clip(min=1.0)
    tied = np.maximum(alike, unlike) > settings.TIED_ODDS_RATIO * np.minimum(alike, unlike)
    tied &= strength > SIGNIFICANT / np.sqrt(count)
    ranked = np.flatnonzero(tied)[np.argsort(-strength[tied], kind="stable")][
        : settings.LARGEST_SCOPE
    ]
    states = np.zeros(count, np.int64)
    for size, other in enumerate(ranked):
        states *= 2
        states[gamma.indices[gamma.indptr[other] : gamma.indptr[other + 1]]] += 1
        frequencies = np.bincount(states)
        states = (np.cumsum(frequencies > 0) - 1)[states]
        if (frequencies == 1).sum() > settings.UNSEEN_STATES * count:  # Good and Turing's estimate.
            return ranked[:size]
    return ranked
