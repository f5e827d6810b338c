"""What `fit` and the step methods drive: a chain that tunes, then samples."""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.engine import settings
from pymc_asi.engine.adaptation.periods import power_of_two, sweep_period
from pymc_asi.engine.adaptation.revision import (
    ErrorWeights,
    note_visits,
    revise_candidates,
    revise_table,
)
from pymc_asi.engine.adaptation.starts import random_start
from pymc_asi.engine.adaptation.tuner import Tuner
from pymc_asi.engine.adaptation.windows import Window
from pymc_asi.engine.collapsed.chain import Chain, Model
from pymc_asi.engine.collapsed.draws import Draws
from pymc_asi.engine.collapsed.moves.table import INDEX
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.collapsed.tallies import COLD_END, EXCHANGE
from pymc_asi.engine.linalg.design import Design, with_own_cache
from pymc_asi.engine.linalg.gram import refill_rows
from pymc_asi.engine.settings import ROUND_LENGTH, Settings

# The sampler statistics. "acceptance" is of the paper's move, and "stretch_acceptance" of the
# subchains of a sampler that corrects for another likelihood.
RATES = ("acceptance", "swap_acceptance", "jump_acceptance", "stretch_acceptance", "exchange_rate")
STATISTICS: dict[str, type] = {
    **dict.fromkeys([*RATES, "flips", "zeta"], np.float64),
    **dict.fromkeys(["model_size", "iterations", "temperatures", "round_trips"], np.int64),
}


class Pace(NamedTuple):
    """In iterations."""

    sweep_period: int
    sweep_cost: int
    draw_period: int


class Sampler:
    def __init__(
        self,
        target: Target,
        choice: Settings,
        rng: np.random.Generator,
        start: Model | None = None,
        alone: bool = True,
    ) -> None:
        """The start is random by default.

        Unless it is `alone`, the caller compares its windows with other samplers'.
        """
        target, starts = self._own_target_and_starts(target, choice, rng, start, alone)
        self._begin(Tuner(Chain(target, starts, choice, rng), choice, alone))

    @staticmethod
    def _own_target_and_starts(
        target: Target, choice: Settings, rng: np.random.Generator, start: Model | None, alone: bool
    ) -> tuple[Target, list[Model]]:
        replicas = choice.replicas
        if choice.temperatures == "auto" or not alone:
            replicas = max(replicas, settings.COMPARED_REPLICAS)
        starts = [] if start is None else [start]
        starts += [random_start(target, rng, choice) for _ in range(replicas - len(starts))]
        return target._replace(design=with_own_cache(target.design)), starts

    def _begin(self, tuner: Tuner) -> None:
        self._tuner = tuner
        self._chain = tuner.chain
        self._rates = dict.fromkeys(RATES, 0.0)
        self._rate_rows = {
            "acceptance": INDEX[tuner.choice.method],
            "swap_acceptance": INDEX["swap"],
            "jump_acceptance": INDEX["jump"],
            "exchange_rate": EXCHANGE,
        }
        self._report_from_here()

    def _report_from_here(self) -> None:
        self._reported = self._chain.counts()

    # Where it is.

    @property
    def members(self) -> Ints:
        return self._chain.members()

    @property
    def g(self) -> float:
        return self._chain.g()

    @property
    def model(self) -> Model:
        return self._chain.model()

    @property
    def iteration(self) -> int:
        """Counted apart in tuning and after it."""
        return int(self._chain.control["iteration"])

    def move_to(self, model: Model) -> None:
        self._chain.move_to(model)

    def shrink(self, most: int) -> None:
        """Make the next few iterations cheap, whatever that does to them."""
        chain = self._chain
        for temperature, replica in np.ndindex(chain.ladder.state_index.shape):
            members = chain.members(replica, temperature)[:most]
            chain.move_to(Model(members, chain.g(replica, temperature)), replica, temperature)
        chain.proposals.flips.rates[:] = 0.0  # Untuned flips can add hundreds at once.

    def retarget(self, target: Target) -> None:
        """Follow a posterior that other variables have changed."""
        self._chain.retarget(target)
        self._tuner.target_moved |= self.tuning

    # Running.

    def run(self, iterations: int, halt: Halt = NEVER) -> int:
        """Returns the iterations made: all, unless halted."""
        if self.tuning:
            return self._tuner.run(iterations, halt)
        return self._chain.run(iterations, halt)

    def run_for_shares(self, iterations: int, halt: Halt = NEVER) -> Floats:
        """For each predictor, the share of these rounds that ended with it in.

        In tuning, only the last round counts.
        """
        chain = self._chain
        if self.tuning:
            self.run(iterations, halt)
            return np.bincount(self.members, minlength=chain.p).astype(np.float64)
        if not len(chain.tallies.occupancy):
            chain.start_tallies(1)
        occupancy = chain.tallies.occupancy[COLD_END, 0, 0]
        occupancy[:] = 0
        start = self.iteration
        chain.run(iterations, halt)
        rounds = math.ceil((start + iterations) / ROUND_LENGTH) - start // ROUND_LENGTH
        return np.divide(occupancy, rounds)

    def draw(self, count: int, period: int, halt: Halt = NEVER) -> Draws:
        self._chain.keep_draws(count, period)
        self.run(count * period, halt)
        return self._chain.take_draws()

    def draw_in_turns(
        self, iterations: int, period: int, halt: Halt
    ) -> Generator[None, None, Draws]:
        """A draw at each multiple of `period`. It yields often enough to share a thread."""
        chain = self._chain
        until = self.iteration + iterations
        chain.keep_draws(until // period - self.iteration // period, period)
        while self.iteration < until and not halt[0]:
            round_cost = chain.iteration_cost() * chain.ladder.state_index.size * ROUND_LENGTH
            turn = ROUND_LENGTH * int(1 + settings.TURN_NANOSECONDS // round_cost)
            self.run(min(until - self.iteration, turn), halt)
            if self.iteration < until:
                yield
        return chain.take_draws()

    def start_batches(self, count: int, length: int, sweep_period: int) -> None:
        self._chain.start_tallies(count, length, conditionals=True)
        self._chain.control.sweep_period = min(sweep_period, length)

    def take_batches(self) -> list[tuple[np.ndarray, Floats]]:
        """For each that is whole: every predictor's share of it, and its mean conditional."""
        chain = self._chain
        control = chain.control
        whole = (control.iteration - control.origin) // control.batch_length
        shares = chain.shares()[COLD_END].mean(axis=0)
        conditionals = chain.tallies.conditionals * (control.sweep_period / control.batch_length)
        chain.start_tallies()
        return list(zip(shares[:whole], conditionals[:whole], strict=True))

    def conditionals(self, model: Model) -> Floats:
        """Each predictor's probability given the rest of a model. This moves the sampler."""
        self.move_to(model)
        self.start_batches(1, 1, 1)
        self.run(1)
        return self._chain.tallies.conditionals[0]  # type: ignore[no-any-return]

    def pace(self) -> Pace:
        """What suits the sample."""
        lengths = self._sweep_period(), self._tuner.sweep_cost, self._draw_period()
        temperatures = len(self._chain.powers)
        return Pace(*(power_of_two(max(each / temperatures, ROUND_LENGTH)) for each in lengths))

    def _sweep_period(self) -> float:
        tuner = self._tuner
        return sweep_period(tuner.sweep_cost, tuner.size, tuner.window_length // 2)

    def _draw_period(self) -> float:
        by_work = settings.DRAW_SPACING_NANOSECONDS / self._chain.iteration_cost()
        return min(by_work, settings.DRAW_SPACING_TURNOVERS * settings.turnover(self._tuner.size))

    def statistics(self) -> dict[str, float]:
        """Since the last call. A rate with no proposal behind it keeps its last value."""
        chain = self._chain
        counts = chain.counts()
        tried, proposed, acceptance, flips = (counts - self._reported).T.tolist()
        self._reported = counts
        for name, row in self._rate_rows.items():
            if proposed[row]:
                self._rates[name] = acceptance[row] / proposed[row]
        iterations = sum(tried)
        return self._rates | {
            "flips": sum(flips) / max(iterations, 1.0),
            "zeta": float(chain.proposals.tuning["zeta"][0]),
            "model_size": len(chain.members()),
            "iterations": round(iterations),
            "temperatures": len(chain.powers),
            "round_trips": int(chain.control["round_trips"]),
        }

    # Tuning.

    @property
    def tuning(self) -> bool:
        return self._chain is self._tuner.chain

    @property
    def window(self) -> Window | None:
        """The last of tuning, or the present one if more of that has been run."""
        return self._tuner.so_far()

    @property
    def left_of_window(self) -> int:
        return self._tuner.remaining

    @property
    def settled(self) -> bool:
        """Whether the search for modes has gone on for long enough."""
        return self._tuner.restarts is None or self._tuner.restarts.settled

    @property
    def deeper(self) -> float:
        """The next hottest power, for a ladder that is too short."""
        return settings.DEEPENING * float(self._chain.powers[-1])

    def stop_tuning(self, replicas: int = 1, halt: Halt = NEVER) -> None:
        if self.tuning:
            self._chain = self._tuner.freeze(replicas, halt)
            self._report_from_here()

    def resume_tuning(self, hottest: float) -> None:
        """From where any sample has got to, with an automatic ladder at least this deep."""
        if not self.tuning:
            reached = self._chain
            self._chain = self._tuner.chain
            self._chain.set_table(reached.proposals.table)
            self._chain.take_place_of(reached)
            self._report_from_here()
        self._tuner.deepen(hottest)

    def weigh_candidates(self, weights: ErrorWeights) -> None:
        self._chain.proposals = self._chain.proposals._replace(error_weights=weights)
        self._chain.mark_stale()

    def take_notes(self, iterations: int) -> None:
        """For a `revise` after this many more iterations of the sample."""
        note_visits(self._chain, iterations, self._tuner.size)

    def revise(self, shares: np.ndarray) -> None:
        """Learn from the sample. The caller does this ever more seldom, so adaptation dies out."""
        revise_candidates(self._chain, shares)
        revise_table(self._chain)

    # Travelling to another process.

    def forget_caches(self) -> Iterator[np.ndarray]:
        """The arrays whose contents needn't be sent."""
        return (design.gram_rows for design in self._designs() if not design.has_all_rows)

    def refill_caches(self) -> None:
        """Without its cached rows the chain would round, and so move, otherwise."""
        for design in self._designs():
            refill_rows(design)

    def _designs(self) -> list[Design]:
        chains = (self._chain, self._tuner.chain)
        designs = [target.design for chain in chains for target in (chain.cold, chain.hot)]
        return list({id(design.gram_rows): design for design in designs}.values())
