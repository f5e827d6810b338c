"""The paper's moves in plain Python, for a target that only the caller can evaluate."""

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.moves.add_delete_swap import propose_add_delete_swap
from pymc_asi.engine.collapsed.moves.asi import adapt_zeta, set_asi_proposal
from pymc_asi.engine.collapsed.moves.eia import adapt_individually, start_eia_proposal
from pymc_asi.engine.collapsed.moves.exchange import first_ladder, respace
from pymc_asi.engine.collapsed.posterior.state import make_scratch
from pymc_asi.engine.collapsed.proposals.flips import make_proposals, proposal_at, propose_flips
from pymc_asi.engine.collapsed.proposals.learning import PIPS, average_pass, first_tuning
from pymc_asi.engine.settings import LADDER_PERIOD, Settings


class PaperMoves:
    """A proposal for each temperature, and their ladder."""

    def __init__(self, p: int, settings: Settings) -> None:
        count = 1 if settings.temperatures == "auto" else settings.temperatures
        self.p, self.at = p, [PaperMove(p, settings) for _ in range(count)]
        self.temperatures = first_ladder(count)
        self._rejections: list[Floats] = []

    def learn_from_exchanges(self, rejections: list[Floats]) -> None:
        """Each has the chance of rejection for every pair of neighbours."""
        self._rejections += rejections
        if len(self._rejections) >= LADDER_PERIOD:
            mean, self._rejections = np.mean(self._rejections, axis=0), []
            self.temperatures = respace(self.temperatures, mean, count=len(self.at))


class PaperMove:
    """One temperature's proposal, and its adaptation."""

    def __init__(self, p: int, settings: Settings) -> None:
        self.p, self.settings = p, settings
        tunings, estimates = first_tuning(np.full(p, min(0.5, 5.0 / p)))
        self.tuning, self.estimates = tunings[0], estimates[0]
        self.proposal = proposal_at(make_proposals(1, p), 0)
        start = start_eia_proposal if settings.method == "eia" else set_asi_proposal
        start(self.proposal, self.tuning, self.estimates[PIPS])
        drops, adds = np.zeros((2, p), np.int64)
        self.scratch = make_scratch(0)._replace(drops=drops, adds=adds)  # It needs no factor.

    def propose(self, members: Ints, rng: Generator) -> tuple[Ints, Ints, float]:
        """Those to drop, those to add, and the log ratio of the way back to the way there."""
        scratch = self.scratch
        if self.settings.method == "add_delete_swap":
            change = propose_add_delete_swap(members, self.p, scratch, rng)
        else:
            change = propose_flips(members, self.proposal, self.tuning.zeta, scratch, rng)
        drops, adds = scratch.drops[: change.n_drops], scratch.adds[: change.n_adds]
        return drops, adds, change.log_proposal_ratio

    def learn_from_acceptance(self, drops: Ints, adds: Ints, acceptance: float) -> None:
        settings, tuning = self.settings, self.tuning
        if settings.method == "asi":
            adapt_zeta(tuning, self.p, acceptance, settings.target_accept)
        elif settings.method == "eia":
            adapt_individually(self.proposal, tuning, drops, adds, acceptance, settings.thresholds)

    def learn_from_pass(self, conditionals: Floats) -> None:
        average_pass(self.estimates, self.tuning, conditionals, np.zeros(self.p, np.float32))
        set_asi_proposal(self.proposal, self.tuning, self.estimates[PIPS])
