"""What a sampler needs of a surrogate, be it a family's or a PyMC model's, and how it is found."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.engine.collapsed.chain import Model
from pymc_asi.engine.collapsed.draws import Draws
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.correction.likelihood.parts import Likelihood
from pymc_asi.engine.correction.settings import MOST_NEWTON_STEPS, NEWTON_DRAWS, NEWTON_MOVES
from pymc_asi.engine.sampler import Sampler
from pymc_asi.engine.settings import Settings

HALVINGS = 30


class Aim(NamedTuple):
    """Of a Newton step: the mean of a short run's draws."""

    columns: Ints
    slopes: Floats
    eta: Floats
    last_draw: Draws


class Surrogate(ABC):
    """The moves run on `target`, and `likelihood` corrects them.

    The target may come from row weights or from a whole Hessian: it bears only on speed.
    """

    target: Target
    likelihood: Likelihood
    centre: Floats  # The η about which it is expanded, by linear predictor and row.
    longest_step = np.inf  # Of Newton's method, in any row's η.

    @abstractmethod
    def by_row(self, eta: Floats) -> Floats:
        """Terms whose sum is the log likelihood."""

    @abstractmethod
    def eta(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        """At one point of the engine."""

    @abstractmethod
    def moved_to(self, centre: Floats, aim: Aim, halt: Halt) -> Self:
        """Expanded about another η, which lies on the way to the aim."""

    def approach(
        self, start: Model | None, rng: np.random.Generator, halt: Halt = NEVER
    ) -> tuple[Self, Sampler]:
        """Newton's method with halved steps, in which a step is a short run on the surrogate.

        Returns the last surrogate, and the sampler, which knows nothing but that.
        """
        surrogate = self
        sampler = Sampler(self.target, Settings(restarts=False), rng, start=start)
        for _ in range(MOST_NEWTON_STEPS):
            sampler.run(NEWTON_MOVES, halt)
            draws = sampler.draw(NEWTON_DRAWS, NEWTON_MOVES // NEWTON_DRAWS, halt)
            if halt[0]:
                break
            columns, slopes = draws.mean_slopes()
            eta = surrogate.eta(columns, slopes, np.zeros(self.likelihood.n_flat))
            aim = Aim(columns, slopes, eta, draws.take(slice(-1, None)))
            gain, step = surrogate._damped(eta - surrogate.centre)
            moved = surrogate.moved_to(surrogate.centre + step, aim, halt)
            if halt[0]:  # Its cross products may be unfinished, and the last one's are whole.
                break
            surrogate = moved
            sampler.retarget(surrogate.target)
            noise = 1.0 + 0.25 * draws.records["model_size"].mean()  # What so few draws can gain.
            if not gain > noise:
                break
        return surrogate, sampler

    def _damped(self, step: Floats) -> tuple[float, Floats]:
        """The best of a step and its halves, after the gain in log likelihood that it brings."""
        step = step / max(1.0, np.abs(step).max() / self.longest_step)
        best = self.by_row(self.centre + step).sum()
        for _ in range(HALVINGS):
            value = self.by_row(self.centre + 0.5 * step).sum()
            if value <= best and np.isfinite(best):
                break
            best = value
            step = 0.5 * step
        return float(best - self.by_row(self.centre).sum()), step * np.isfinite(best)
