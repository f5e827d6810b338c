"""What the doors drive: a chain that tunes, then samples, and reports how it is doing."""

from collections.abc import Callable, Generator, Iterator
from typing import ClassVar

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.engine import settings as judgement
from pymc_asi.engine.adaptation.costs import iteration_cost, pass_period, power_of_two
from pymc_asi.engine.adaptation.focus import Focus
from pymc_asi.engine.adaptation.revision import (
    note_rows_for,
    note_visits,
    revise_candidates,
    revise_table,
    set_focus,
)
from pymc_asi.engine.adaptation.starts import random_start
from pymc_asi.engine.adaptation.tuner import Tuner
from pymc_asi.engine.adaptation.windows import Window
from pymc_asi.engine.collapsed.chain import Chain, Model, Point
from pymc_asi.engine.collapsed.draws import Draws
from pymc_asi.engine.collapsed.memory import ACCEPTANCE, PROPOSED
from pymc_asi.engine.collapsed.moves.metropolis import CORRECTION, EXCHANGE, FLIP, JUMP, SWAP
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.correction.likelihood.parts import NO_LIKELIHOOD, Likelihood
from pymc_asi.engine.correction.subchain import ANGLE, SUBCHAIN
from pymc_asi.engine.linalg.design import Design, refill_rows
from pymc_asi.engine.settings import BLOCK_LENGTH, Settings

KINDS = {
    "acceptance": FLIP,
    "swap_acceptance": SWAP,
    "jump_acceptance": JUMP,
    "stretch_acceptance": CORRECTION,
    "exchange_rate": EXCHANGE,
}


class Sampler:
    # No move is a split. The name stays, at 0, for the programs that read it.
    RATES: ClassVar = (*KINDS, "split_acceptance")
    STATISTICS: ClassVar[dict[str, type]] = {
        **dict.fromkeys([*RATES, "flips", "zeta"], np.float64),
        **dict.fromkeys(["model_size", "iterations", "temperatures", "round_trips"], np.int64),
    }

    def __init__(
        self,
        target: Target,
        settings: Settings,
        rng: np.random.Generator,
        likelihood: Likelihood | None = None,
        start: Model | None = None,
        alone: bool = True,
    ) -> None:
        """With a `likelihood`, the target is a surrogate for that. The start is random by default.

        Unless it is `alone`, the caller compares its windows with other samplers'.
        """
        start = start or random_start(target, rng, settings)
        self._tuner = Tuner(target, start, settings, rng, alone, likelihood or NO_LIKELIHOOD)
        self._chain: Chain = self._tuner.chain
        self._rates = dict.fromkeys(self.RATES, 0.0)
        self._reported = self._chain.totals()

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

    def point(self) -> Point | None:
        """Unless it has none yet, or one that the likelihood rules out."""
        return self._chain.point() if self._chain.log_likelihood() > -np.inf else None

    def move_to(self, model: Model) -> None:
        self._chain.move_to(model)

    def place(self, slopes: Floats, noise: Floats) -> None:
        """With the slopes in the order of `members`."""
        self._chain.place(slopes, noise)

    def shrink(self, most: int) -> None:
        """Make the next few iterations cheap, whatever that does to them."""
        chain = self._chain
        for temperature, replica in np.ndindex(chain.ensemble.state_index.shape):
            members = chain.members(replica, temperature)[:most]
            chain.move_to(Model(members, chain.g(replica, temperature)), replica, temperature)
        chain.ensemble.proposals.rates[:] = 0.0  # Untuned flips can add hundreds at once.

    def retarget(self, target: Target) -> None:
        """Follow a posterior that other variables have changed."""
        (self._tuner if self.tuning else self._chain).retarget(target)

    def follow(
        self, target: Target, likelihood: Likelihood, noise_at: Callable[..., Floats]
    ) -> None:
        """Go on with a revised surrogate. `noise_at` an old point keeps the coefficients there."""
        for chain in {self._chain, self._tuner.chain}:
            points = [chain.point(replica) for replica in range(chain.replicas)]
            (self._tuner if chain is self._tuner.chain else chain).retarget(target, likelihood)
            for replica, point in enumerate(points):
                if point is not None:
                    chain.place(point[1], noise_at(*point), replica)

    # Running.

    def run(self, iterations: int, halt: Halt = NEVER) -> int:
        """Returns the iterations made: all, unless halted."""
        return (self._tuner if self.tuning else self._chain).run(iterations, halt)

    def draw(self, count: int, period: int, halt: Halt = NEVER) -> Draws:
        self._chain.keep_draws(count, period)
        self.run(count * period, halt)
        return self._chain.take_draws()

    def draw_in_turns(
        self, iterations: int, period: int, halt: Halt
    ) -> Generator[None, None, Draws]:
        """A draw at each multiple of `period`. It yields often enough to share a thread."""
        chain, until = self._chain, self.iteration + iterations
        chain.keep_draws(until // period - self.iteration // period, period)
        while self.iteration < until and not halt[0]:
            block = iteration_cost(chain) * chain.ensemble.state_index.size * BLOCK_LENGTH
            turn = BLOCK_LENGTH * int(1 + judgement.TURN_COST // block)
            self.run(min(until - self.iteration, turn), halt)
            if self.iteration < until:
                yield
        return chain.take_draws()

    def start_batches(self, count: int, length: int, pass_period: int) -> None:
        self._chain.start_tallies(count, length, conditionals=True)
        self._chain.control.pass_period = min(pass_period, length)

    def take_batches(self) -> list[tuple[np.ndarray, Floats]]:
        """For each that is whole: every predictor's share of it, and its mean conditional."""
        chain, control = self._chain, self._chain.control
        count = (control.iteration - control.origin) // control.batch_length
        conditionals = chain.tallies.conditionals * (control.pass_period / control.batch_length)
        batches = list(zip(chain.shares()[0].mean(axis=0), conditionals, strict=True))[:count]
        chain.start_tallies()
        return batches

    def conditionals(self, model: Model) -> Floats:
        """Each predictor's probability given the rest of a model. This moves the sampler."""
        self.move_to(model)
        self.start_batches(1, 1, 1)
        self.run(1)
        return self._chain.tallies.conditionals[0]  # type: ignore[no-any-return]

    def pace(self) -> tuple[int, ...]:
        """In iterations: a good period for passes, a pass's cost, and a good period for draws."""
        count, cost = len(self._chain.temperatures), self._tuner.pass_cost
        period = pass_period(cost, self._tuner.size, self._tuner.window // 2)
        spacing = judgement.DRAW_SPACING / iteration_cost(self._chain)
        if self._chain.corrects:  # A surrogate's conditionals are of little use.
            period = max(period, judgement.MOVES_PER_ROUGH_PASS * cost)
        else:  # Every draw has new slopes.
            spacing = min(spacing, judgement.DRAW_SPANS * judgement.span(self._tuner.size))
        return tuple(
            power_of_two(max(each / count, BLOCK_LENGTH)) for each in (period, cost, spacing)
        )

    def work(self, iterations: int) -> float:
        """In rough nanoseconds."""
        return iterations * iteration_cost(self._chain) * self._chain.replicas

    def statistics(self) -> dict[str, float]:
        """Since the last call. A rate with no proposal behind it keeps its last value."""
        chain, totals = self._chain, self._chain.totals()
        tried, proposed, acceptance, flips = (totals - self._reported).T.tolist()
        self._reported = totals
        for name, kind in KINDS.items():
            if proposed[kind]:
                self._rates[name] = acceptance[kind] / proposed[kind]
        iterations = sum(tried)
        return self._rates | {
            "flips": sum(flips) / max(iterations, 1.0),
            "zeta": float(chain.ensemble.tunings["zeta"][0]),
            "model_size": len(chain.members()),
            "iterations": round(iterations),
            "temperatures": len(chain.ensemble.tunings),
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
        """The next hottest temperature, for a ladder that is too short."""
        return judgement.DEEPENING * float(self._chain.temperatures[-1])

    def stop_tuning(self, replicas: int = 1, halt: Halt = NEVER) -> None:
        if self.tuning:
            self._chain = self._tuner.freeze(replicas, halt)
            self._reported = self._chain.totals()

    def resume_tuning(self, hottest: float) -> None:
        """From where any sample has got to, with an automatic ladder at least this deep."""
        if not self.tuning:
            reached, self._chain = self._chain, self._tuner.chain
            self._chain.ensemble = self._chain.ensemble._replace(table=reached.ensemble.table)
            self.move_to(reached.model())
            if (point := reached.point()) is not None:
                self.place(*point[1:])
            self._reported = self._chain.totals()
        self._tuner.deepen(hottest)

    def focus_on(self, focus: Focus) -> None:
        set_focus(self._chain, focus)

    def take_notes(self, iterations: int) -> None:
        """For a `revise` after this many more iterations of the sample."""
        note_visits(self._chain, iterations, self._tuner.size)
        note_rows_for(self._chain, iterations)

    def revise(self, shares: np.ndarray) -> None:
        """Learn from the sample. The caller does this ever more seldom, so adaptation dies out."""
        revise_candidates(self._chain, shares)
        revise_table(self._chain)
        self._chain.control.noting = 0.0

    # The correction of a surrogate.

    def row_sums(self) -> tuple[Floats, Floats]:
        """Since the surrogate was last revised: `Points.totals` and `Points.moments`."""
        return self._chain.points.totals, self._chain.points.moments

    def subchains_for(self, moves: int) -> int:
        """How many make about so many moves. None grows longer than that."""
        control = self._chain.control
        control["longest_subchain"], sizes = moves / BLOCK_LENGTH, control["sizes"]
        sizes[SUBCHAIN] = length = min(float(sizes[SUBCHAIN]), moves / BLOCK_LENGTH)
        return max(1, round(moves / max(BLOCK_LENGTH * length, 1.0)))

    def corrections(self) -> Floats:
        """The subchains so far that proposed a change, and the sum of their chances."""
        return self._chain.totals()[CORRECTION, [PROPOSED, ACCEPTANCE]]

    @property
    def angle(self) -> float:
        """By which new coefficients turn from the old. It is small if the surrogate is poor."""
        return float(self._chain.control.sizes[ANGLE])

    # Travelling to another process.

    def forget_caches(self) -> Iterator[np.ndarray]:
        """The arrays whose contents needn't be sent."""
        yield from (design.gram_rows for design in self._designs() if design.slot_of.min() < 0)
        for chain in (self._chain, self._tuner.chain):
            chain.points.rows.held_columns[:] = -1
            yield chain.points.rows.held

    def refill_caches(self) -> None:
        """Without its cached rows the chain would round, and so move, otherwise."""
        for design in self._designs():
            refill_rows(design)

    def _designs(self) -> list[Design]:
        chains = (self._chain, self._tuner.chain)
        designs = [target.design for chain in chains for target in (chain.cold, chain.hot)]
        return list({id(design.gram_rows): design for design in designs}.values())
