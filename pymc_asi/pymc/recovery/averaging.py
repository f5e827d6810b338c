"""Rao-Blackwellised inclusion probabilities for the draws of `pm.sample`."""

import math
from collections.abc import Iterator

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import Model, Sampler, Settings, Target
from pymc_asi.results.convergence.estimates import Estimates, batch_means, estimate
from pymc_asi.results.stored.reading import Selection

BATCHES = 32
# Sweeps are thinned so that, in all, they cover about this many entries of X.
SWEEP_BUDGET = 2e9


def each_draw(selection: Selection) -> Iterator[tuple[int, int, Ints]]:
    for chain, draw in np.ndindex(selection.members.shape[:2]):
        members = selection.members[chain, draw]
        yield chain, draw, members[members >= 0]


class RaoBlackwell:
    """Averages the conditional probabilities at evenly spaced draws."""

    def __init__(self, selection: Selection, cost: int, rng: np.random.Generator) -> None:
        self.selection = selection
        self.rng = rng
        chains, self.draws, _ = selection.members.shape
        self.length = math.ceil(self.draws / BATCHES)
        self.every = int(np.clip(chains * self.draws * cost / SWEEP_BUDGET, 1, self.length))
        self.sums = np.zeros((chains, self.draws // self.length, len(selection.names)))
        self.sampler: Sampler | None = None

    def wants(self, draw: int) -> bool:
        position = draw - self.draws % self.length
        return position >= 0 and position % self.length % self.every == 0

    def add(
        self, chain: int, draw: int, target: Target, members: Ints, local_scales: Floats
    ) -> None:
        """The target's g is fixed."""
        model = Model(members, 1.0, local_scales)
        if self.sampler is None:
            self.sampler = Sampler(target, Settings(swaps=False), self.rng, start=model)
            self.sampler.stop_tuning()
        self.sampler.retarget(target)
        batch = (draw - self.draws % self.length) // self.length
        self.sums[chain, batch] += self.sampler.conditionals(model)

    def estimates(self) -> Estimates:
        occupancy = batch_means(self.selection.shares(), self.length)
        sweeps_per_batch = math.ceil(self.length / self.every)
        return estimate(occupancy, self.sums / sweeps_per_batch, self.length)
