"""How many moves make a draw."""

from typing import Literal

import numpy as np

from pymc_asi.arrays import Ints

StepsPerDraw = int | Literal["auto"]
FEWEST_MOVES = 64
PERIOD = 32
# The moves are halved if the indicators' autocorrelation between draws is below the first, and
# doubled if it is above the second.
MEMORY = (0.15, 0.35)


class Thinning:
    """At most enough to outweigh what PyMC spends on a draw, which grows with p."""

    def __init__(self, steps_per_draw: StepsPerDraw, p: int, usual: int) -> None:
        self.p = p
        self.automatic = steps_per_draw == "auto"
        self._most = usual + 8 * (p // 32) if steps_per_draw == "auto" else steps_per_draw
        self.moves = self._most
        self._counts = np.zeros(p)
        self._last = np.zeros(p, bool)
        self._draws = 0
        self._flips = 0

    def note(self, members: Ints) -> None:
        """A draw of tuning."""
        if not self.automatic:
            return
        gamma = np.zeros(self.p, bool)
        gamma[members] = True
        self._counts += gamma
        self._flips += int((gamma != self._last).sum())
        self._draws += 1
        self._last = gamma
        if self._draws % PERIOD == 0:
            pip = self._counts / self._draws
            if_independent = 2.0 * PERIOD * (pip * (1.0 - pip)).sum()
            memory = 1.0 - (self._flips + 1.0) / (if_independent + 1.0)
            self._flips = 0
            factor = 1.0
            if memory < MEMORY[0]:
                factor = 0.5
            elif memory > MEMORY[1]:
                factor = 2.0
            self.moves = 8 * int(np.clip(factor * self.moves, FEWEST_MOVES, self._most) // 8)
