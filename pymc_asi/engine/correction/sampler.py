"""The sampler for a target that is a surrogate for another likelihood."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.engine.adaptation.tuner import Tuner
from pymc_asi.engine.collapsed.chain import Chain, Model
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.collapsed.tallies import ACCEPTANCE, FLIPS, PROPOSED
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.chain import CorrectedChain, Position
from pymc_asi.engine.correction.likelihood.parts import Likelihood
from pymc_asi.engine.correction.notes import Notes
from pymc_asi.engine.jit.closures import Handle
from pymc_asi.engine.sampler import Sampler
from pymc_asi.engine.settings import DRAW_SPACING_NANOSECONDS, ROUND_LENGTH, Settings


class CorrectedTuner(Tuner):
    chain: CorrectedChain

    def _open_window(self) -> None:
        """The first is left to the surrogate, which may never lead back from far out.

        That doesn't hold for a likelihood without rows, whose caller places the point.
        """
        if self.last is not None or not self.chain.likelihood.has_rows:
            self.chain.start_correcting()
        self.chain.note_enough_of(self.remaining)
        super()._open_window()

    def freeze(self, replicas: int = 1, halt: Halt = NEVER) -> Chain:
        self.chain.start_correcting()
        return super().freeze(replicas, halt)


class CorrectedSampler(Sampler):
    _chain: CorrectedChain
    _tuner: CorrectedTuner
    _reported_subchains: tuple[float, float, float]

    def __init__(
        self,
        target: Target,
        likelihood: Likelihood,
        choice: Settings,
        rng: np.random.Generator,
        start: Model | None = None,
        alone: bool = True,
    ) -> None:
        target, starts = self._own_target_and_starts(target, choice, rng, start, alone)
        chain = CorrectedChain(target, likelihood, starts, choice, rng)
        self._begin(CorrectedTuner(chain, choice, alone))

    def position(self) -> Position | None:
        """Unless it has none yet, or one that the likelihood rules out."""
        is_possible = self._chain.points.head["log_likelihood"][0] > -np.inf
        return self._chain.position() if is_possible else None

    def place(self, slopes: Floats, noise: Floats) -> None:
        """With the slopes in the order of `members`."""
        self._chain.place(slopes, noise)

    def follow(
        self,
        target: Target,
        likelihood: Likelihood,
        new_noise: Callable[[Ints, Floats, Floats], Floats],
    ) -> None:
        """Go on with a revised surrogate. `new_noise` keeps an old position's coefficients."""
        self._tuner.target_moved = True
        for chain in {self._chain, self._tuner.chain}:
            positions = [chain.position(replica) for replica in range(chain.replicas)]
            chain.revise_surrogate(target, likelihood)
            for replica, position in enumerate(positions):
                if position is not None:
                    chain.place(position.slopes, new_noise(*position), replica)

    @property
    def notes(self) -> Notes:
        """Since the surrogate was last revised."""
        return self._chain.notes

    @property
    def latents(self) -> Floats:
        """The present values of the latent variables behind the predictors: see `Copula`."""
        return np.array(self._chain.points.latents[0])

    @property
    def angle(self) -> float:
        """By which new coefficients turn from the old. It is small if the surrogate is poor."""
        return float(self._chain.steps.angle["size"])

    def work(self, iterations: int) -> float:
        """In rough nanoseconds."""
        return iterations * self._chain.iteration_cost() * self._chain.replicas

    def correct_by(self, density: Handle) -> None:
        """For a likelihood without rows. The closure must live as long as the next run does."""
        chain = self._chain
        chain.likelihood = chain.likelihood._replace(
            address=density.function, context=density.context
        )

    def subchains_for(self, moves: int, longest: float) -> int:
        """How many make about so many moves. None grows longer than `longest` on average."""
        self._chain.limit_subchains(longest)
        length = ROUND_LENGTH * float(self._chain.control["moves_per_iteration"])
        return max(1, round(moves / max(length, 1.0)))

    def subchain_counts(self) -> tuple[float, float, float]:
        """Those so far that proposed a change, and how many acceptances and flips they expected."""
        counts = self._chain.subchain_counts
        return float(counts[PROPOSED]), float(counts[ACCEPTANCE]), float(counts[FLIPS])

    # What it adds to the collapsed sampler.

    def statistics(self) -> dict[str, float]:
        proposed, acceptance, _ = self.subchain_counts()
        earlier_proposed, earlier_acceptance, _ = self._reported_subchains
        if proposed > earlier_proposed:
            rate = (acceptance - earlier_acceptance) / (proposed - earlier_proposed)
            self._rates["stretch_acceptance"] = rate
        self._reported_subchains = self.subchain_counts()
        return super().statistics()

    def _report_from_here(self) -> None:
        super()._report_from_here()
        self._reported_subchains = self.subchain_counts()

    def _sweep_period(self) -> float:
        return max(super()._sweep_period(), settings.MOVES_PER_SWEEP * self._tuner.sweep_cost)

    def _draw_period(self) -> float:
        """The slopes are not drawn afresh, so a turnover of the model is not enough."""
        return DRAW_SPACING_NANOSECONDS / self._chain.iteration_cost()

    def take_notes(self, iterations: int) -> None:
        super().take_notes(iterations)
        self._chain.note_enough_of(iterations)

    def revise(self, shares: np.ndarray) -> None:
        super().revise(shares)
        self._chain.subchains.noted_share = 0.0

    def forget_caches(self) -> Iterator[np.ndarray]:
        yield from super().forget_caches()
        rows = self._chain.rows  # The tuner's chain has the same.
        rows.cached_columns[:] = -1
        yield rows.cached
