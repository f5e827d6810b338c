"""One chain of `fit`, working in short stretches so that it can be stopped or moved."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_asi.engine import DRAW, Coefficients, Design, Ints, Records, Sampler, random_start
from pymc_asi.results.assembly import join, padded
from pymc_asi.run.augmentation import CYCLE, Augmentation
from pymc_asi.run.problem import Problem

STRETCH = 2**13  # Iterations between looks at the clock.
# The search for modes may prolong tuning up to this many iterations.
LONGEST_SEARCH = 2**20
WIDE = 50_000  # Predictors beyond which batches are few, and stored with care.
Interrupted = Callable[[], bool]


@dataclass(frozen=True)
class Tune:
    iterations: int
    until_settled: bool = False
    unless_easy: bool = False  # An easy posterior cuts it short.
    hottest: float = 1.0  # An automatic ladder goes at least this deep.


@dataclass(frozen=True)
class Sample:
    batches: int
    batch_length: int
    pass_period: int
    draw_period: int
    replicas: int


class Kept(NamedTuple):
    """Draws, one to a row. The normal family's coefficients are drawn later."""

    draws: Records
    members: Ints
    coefficients: Coefficients | None

    def take(self, which: np.ndarray) -> "Kept":
        drawn = self.coefficients and Coefficients(*(part[which] for part in self.coefficients))
        return Kept(self.draws[which], self.members[which], drawn)


def join_kept(pieces: list[Kept]) -> Kept:
    drawn = [piece.coefficients for piece in pieces if piece.coefficients is not None]
    return Kept(
        np.concatenate([piece.draws for piece in pieces]),
        padded([piece.members for piece in pieces], -1),
        join(drawn) if drawn else None,
    )


class Batch(NamedTuple):
    occupancy: Any  # A vector, or a sparse row if there are very many predictors.
    conditionals: np.ndarray | None
    kept: list[Kept]
    statistics: dict[str, float]


class ChainRun:
    """`batches` gathers what it has sampled until the driver takes them."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.batches: list[Batch] = []
        self.tuned = 0
        self.augmentation = None if problem.data.family == "normal" else Augmentation(problem, rng)
        target = problem.target if self.augmentation is None else self.augmentation.next_target()
        inclusion, start = problem.priors.models.inclusion(), random_start(target, rng)
        self.sampler = Sampler(target, inclusion, start, problem.settings, rng)

    @property
    def shortest_period(self) -> int:
        """The fewest iterations between two draws."""
        return 8 if self.augmentation is None else CYCLE

    def perform(self, task: Tune | Sample, interrupted: Interrupted) -> Iterator[None]:
        """Do the task, yielding between stretches."""
        if isinstance(task, Tune):
            yield from self._tune(task, interrupted)
        else:
            for _ in range(task.batches):
                yield from self._sample_batch(task)

    def designs(self) -> list[Design]:
        chains = [self.sampler.chain, *self.sampler.tuner.chains()]
        return [target.design for chain in chains for target in (chain.cold, chain.hot)]

    def _tune(self, task: Tune, interrupted: Interrupted) -> Iterator[None]:
        sampler, tuner = self.sampler, self.sampler.tuner
        if not sampler.tuning:
            reached = sampler.chain.members(), sampler.chain.g()
            sampler.resume_tuning()
            sampler.chain.move_to(*reached)
        tuner.deepen(task.hottest)
        until = self.tuned + task.iterations
        while self.tuned < until:
            count = min(until - self.tuned, tuner.remaining, STRETCH)
            if self.augmentation is None:
                sampler.run(count, interrupted)
            else:
                self.augmentation.run(sampler, count, interrupted)
            self.tuned += count
            if self.tuned == until < LONGEST_SEARCH and task.until_settled and not tuner.settled:
                until += tuner.remaining
            if task.unless_easy and tuner.easy:
                until = self.tuned
            yield

    def _sample_batch(self, task: Sample) -> Iterator[None]:
        sampler = self.sampler
        if sampler.tuning:
            sampler.stop_tuning(task.replicas if self.augmentation is None else 1)
            # Any modes that it meets are of use should tuning resume.
            visits = sampler.tuner.chain.tallies.visits
            sampler.chain.tallies = sampler.chain.tallies._replace(visits=visits)
        chain, kept = sampler.chain, []
        chain.clear_tallies()
        chain.control.pass_period = min(task.pass_period, task.batch_length)
        stretch = min(task.batch_length, STRETCH)
        for _ in range(task.batch_length // stretch):
            kept += self._run_keeping(stretch, task.draw_period)
            yield
        tallies, passes = chain.tallies, chain.control.passes
        occupancy = (tallies.occupancy.mean(axis=0) / task.batch_length).astype(np.float32)
        if len(occupancy) > WIDE:
            occupancy = sparse.csr_array(occupancy[None])
        conditionals = (tallies.conditionals / passes).astype(np.float32) if passes else None
        self.batches.append(Batch(occupancy, conditionals, kept, sampler.statistics()))

    def _run_keeping(self, iterations: int, period: int) -> list[Kept]:
        chain = self.sampler.chain
        if self.augmentation is None:
            return [Kept(*chain.run_keeping(iterations, period), None)]
        kept, stretch = [], min(iterations, period)
        for _ in range(iterations // stretch):
            coefficients = self.augmentation.run(self.sampler, stretch)
            if chain.control.iteration % period == 0:
                members = chain.members().copy()
                draw = np.array([(chain.control.iteration, len(members), chain.g(), np.nan)], DRAW)
                kept.append(Kept(draw, members[None], coefficients))
        return kept
