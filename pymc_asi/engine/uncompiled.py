"""The paper's moves in plain Python, for a target that only the caller can evaluate."""

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.adaptation.ladder import first_ladder, respace
from pymc_asi.engine.collapsed.moves.add_delete_swap import propose_add_delete_swap
from pymc_asi.engine.collapsed.moves.asi import adapt_zeta, set_asi_proposal
from pymc_asi.engine.collapsed.moves.eia import adapt_individually, start_eia_proposal
from pymc_asi.engine.collapsed.posterior.state import make_workspace
from pymc_asi.engine.collapsed.proposals.change import Change
from pymc_asi.engine.collapsed.proposals.flips import make_flips, propose_flips
from pymc_asi.engine.collapsed.proposals.learning import average_sweep, count_sweep, first_tuning
from pymc_asi.engine.settings import LADDER_PERIOD, Settings


class PaperMoves:
    """A proposal for each temperature, and their ladder."""

    def __init__(self, p: int, settings: Settings) -> None:
        count = 1 if settings.temperatures == "auto" else settings.temperatures
        self.at = [PaperMove(p, settings) for _ in range(count)]
        self.powers = first_ladder(count)
        self._rejections: list[Floats] = []

    def learn_from_exchanges(self, rejections: list[Floats]) -> None:
        """Each has the chance of rejection for every pair of neighbours."""
        self._rejections += rejections
        if len(self._rejections) >= LADDER_PERIOD:
            self.powers = respace(self.powers, np.mean(self._rejections, axis=0))
            self._rejections = []


class PaperMove:
    """One temperature's proposal, and its adaptation."""

    def __init__(self, p: int, settings: Settings) -> None:
        self.p = p
        self.method = settings.method
        [self.tuning] = first_tuning(settings)
        self.pips = np.full(p, min(0.5, 5.0 / p), np.float32)
        self.flips = make_flips(p)
        start = start_eia_proposal if self.method == "eia" else set_asi_proposal
        start(self.flips, self.tuning, self.pips)
        drops, adds = np.zeros((2, p), np.int64)
        self.workspace = make_workspace(0)._replace(drops=drops, adds=adds)  # It needs no factor.

    def propose(self, members: Ints, rng: Generator) -> Change:
        if self.method == "add_delete_swap":
            return propose_add_delete_swap(members, self.p, self.workspace, rng)
        return propose_flips(members, self.flips, self.tuning.zeta, self.workspace, rng)

    def learn_from_acceptance(self, change: Change, acceptance: float) -> None:
        if self.method == "asi":
            adapt_zeta(self.tuning, self.p, acceptance)
        elif self.method == "eia":
            adapt_individually(self.flips, self.tuning, change, acceptance)

    def learn_from_sweep(self, conditionals: Floats) -> None:
        count_sweep(self.tuning)
        average_sweep(self.pips, conditionals, scale=1.0, sweeps=self.tuning.sweeps)
        set_asi_proposal(self.flips, self.tuning, self.pips)
