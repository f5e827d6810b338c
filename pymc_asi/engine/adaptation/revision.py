"""Revising the swaps' candidates and the mode table from what a chain has just seen."""

from collections.abc import Callable

import numpy as np

from pymc_asi.arrays import Ints
from pymc_asi.engine import settings
from pymc_asi.engine.adaptation.focus import Focus
from pymc_asi.engine.collapsed.chain import Chain
from pymc_asi.engine.collapsed.proposals.learning import PROPOSAL_WEIGHTS
from pymc_asi.engine.collapsed.proposals.modes import extend_table, make_visits
from pymc_asi.engine.jit import Records
from pymc_asi.engine.settings import BLOCK_LENGTH


def revise_candidates(chain: Chain, shares: np.ndarray) -> None:
    """From each predictor's share of the iterations, which sees what the passes miss.

    In tuning the shares can only raise a predictor, as a short run may have missed it. A long
    sample also lowers those that the scores of replacements have flattered.
    """
    proposal_weights = chain.ensemble.estimates[0, PROPOSAL_WEIGHTS]
    proposal_weights += 0.5 * (shares - proposal_weights).clip(
        min=0.0 if chain.control.adapting else -1.0
    )
    chain.ensemble.tunings["stale"] = True


def note_visits(chain: Chain, iterations: int, size: float) -> None:
    """Make room for the models of this many iterations."""
    if settings.JUMP_SHARE:
        chain.visits = make_visits(
            1 + chain.ensemble.state_index.size * iterations // BLOCK_LENGTH, size
        )


def note_rows_for(chain: Chain, iterations: int) -> None:
    """Have enough of the next iterations count towards a revision of the surrogate."""
    refreshes = settings.REFRESH_CHANCE * chain.replicas * iterations / BLOCK_LENGTH
    chain.control.noting = settings.ROW_SAMPLES[1] / refreshes


def revise_table(chain: Chain, reweigh: Callable[[Records, Ints], None] | None = None) -> None:
    """Take the visits in, and free their room."""
    if len(chain.visits.models):
        table = extend_table(chain.ensemble.table, chain.visits, reweigh)
        chain.ensemble, chain.visits = chain.ensemble._replace(table=table), make_visits(0)
        _share_jumps(chain)


def set_focus(chain: Chain, focus: Focus) -> None:
    chain.ensemble = chain.ensemble._replace(focus=focus.weights, scoped_table=focus.table)
    chain.ensemble.tunings["stale"] = True
    _share_jumps(chain)


def _share_jumps(chain: Chain) -> None:
    whole, scoped = len(chain.ensemble.table.keys) > 1, len(chain.ensemble.scoped_table.keys) > 1
    chain.control.jump_share = settings.JUMP_SHARE * (whole + scoped)
    chain.control.scoped_share = scoped / max(1, whole + scoped)
    chain.reserve(1)
