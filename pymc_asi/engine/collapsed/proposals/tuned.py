"""All that a chain's moves propose from."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.proposals.candidates import Candidates, make_candidates
from pymc_asi.engine.collapsed.proposals.flips import FlipProposal, make_flips
from pymc_asi.engine.collapsed.proposals.learning import first_tuning
from pymc_asi.engine.collapsed.proposals.modes import ModeTable
from pymc_asi.engine.jit import Record, view
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.settings import Settings


class Proposals(NamedTuple):
    """Of one temperature. A chain has a stack: every array but the last two has one more axis."""

    tuning: Record
    pips: NDArray[np.float32]  # The mean of the conditionals, from which the flips are set.
    # The same, but drawn towards the chain's own frequencies. The candidates are set from it.
    candidate_pips: NDArray[np.float32]
    flips: FlipProposal
    candidates: Candidates
    error_weights: NDArray[np.float32]
    table: ModeTable

    def take(self, which: Any) -> "Proposals":
        """A stack of some temperatures. With a slice, it shares all but the tuning."""
        return self._replace(
            tuning=self.tuning[which].copy(),
            pips=self.pips[which],
            candidate_pips=self.candidate_pips[which],
            flips=FlipProposal._make(field[which] for field in self.flips),
            candidates=Candidates._make(field[which] for field in self.candidates),
        )


def first_proposals(inclusion: Floats, settings: Settings) -> Proposals:
    """A stack of one, from the prior's inclusion probabilities."""
    p = len(inclusion)
    return Proposals(
        tuning=first_tuning(settings),
        pips=np.array([inclusion], np.float32),
        candidate_pips=np.array([inclusion], np.float32),
        flips=FlipProposal._make(field[None] for field in make_flips(p)),
        candidates=Candidates._make(field[None] for field in make_candidates(p)),
        error_weights=np.zeros(0, np.float32),
        table=ModeTable(),
    )


@view
def proposals_at(stack: Proposals, i: int) -> Proposals:
    return lend(
        Proposals(
            stack.tuning[i],
            stack.pips[i],
            stack.candidate_pips[i],
            FlipProposal(stack.flips.add[i], stack.flips.drop[i], stack.flips.rates[i]),
            Candidates(stack.candidates.totals[i], stack.candidates.guide[i]),
            stack.error_weights,
            stack.table,
        )
    )
