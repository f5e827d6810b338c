"""Starting the general path's chains apart, and telling a certain indicator from a stuck one."""

from collections.abc import Callable

import numpy as np

from pymc_asi.pymc.common.packing import Packing
from pymc_asi.results.stored.format import indicator_code

# Draws of tuning in which the indicators are held, so that the other variables come to suit them:
# first at random, and then with all in that have yet to be seen to leave.
AT_RANDOM = range(4)
ALL_IN = range(16, 20)


class DispersedStart:
    """An indicator's state is proven once the sampler has been seen to move it there.

    That takes moves that have `weighed` both states fairly. Any other must be seen to go both ways.
    """

    def __init__(self, indicators: Packing, weighed: np.ndarray, alone: bool) -> None:
        """If they are `alone`, no other variable can hold the indicators back."""
        self.weighed = weighed
        slices = indicators.slices
        self.codes = np.concatenate(
            [indicator_code(v.name) + np.arange(at.stop - at.start) for v, at in slices.items()]
        )
        self.reached = np.full((2, len(self.codes)), alone)
        self.draw = -1
        self.turn = 0

    def hold(
        self, gamma: np.ndarray, logp: Callable[[np.ndarray], float], rng: np.random.Generator
    ) -> np.ndarray | None:
        """The indicators for the next draw of tuning, or None if they are free."""
        self.draw += 1
        if self.draw == AT_RANDOM.start:
            flips = rng.random(len(gamma)) < min(0.5, 32 / len(gamma))
        elif self.draw == ALL_IN.start:
            flips = (gamma == 0) & ~self.reached[0]
        else:
            return gamma if self.draw in AT_RANDOM or self.draw in ALL_IN else None
        possible = logp(gamma) > -np.inf
        gamma = gamma.copy()
        for j in rng.permutation(np.flatnonzero(flips)):
            gamma[j] = 1 - gamma[j]
            if possible and logp(gamma) == -np.inf:  # No value of the others could help it.
                gamma[j] = 1 - gamma[j]
        return gamma

    def note(self, before: np.ndarray, after: np.ndarray) -> None:
        moved = np.flatnonzero(before != after)
        self.reached[after[moved].astype(int), moved] = True

    def note_forced(self, log_odds: np.ndarray) -> None:
        """An indicator whose other state is impossible needs no proof."""
        self.reached[:, np.isinf(log_odds)] = True

    def next_unproven(self, gamma: np.ndarray) -> int:
        proven = np.where(gamma, self.reached[1], self.reached[0]) & self.weighed
        unproven = self.codes[~(proven | self.reached.all(axis=0))]
        self.turn += 1
        return int(unproven[self.turn % len(unproven)]) if len(unproven) else -1
