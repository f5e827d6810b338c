"""One chain of `fit`, working in short turns so that it can share a thread or be moved."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_asi.arrays import NEVER, Halt
from pymc_asi.engine import (
    ROUND_LENGTH,
    CorrectedSampler,
    Draws,
    Duplicates,
    ErrorWeights,
    Sampler,
    Window,
)
from pymc_asi.fitting.problem import Problem

WIDE = 50_000  # Predictors beyond which batches are few, and stored with care.
MOST_HURRIED_MEMBERS = 16  # With no time left, a larger model is too slow to draw from.
TALLIED_AT_ONCE = 2**18  # Batches times predictors.


@dataclass(frozen=True)
class Tune:
    """A window of tuning, or the start of one."""

    iterations: int
    draws: int
    hottest: float = 1.0  # An automatic ladder goes at least this deep.
    error_weights: ErrorWeights | None = None  # New ones.


@dataclass(frozen=True)
class Sample:
    batches: int
    batch_length: int
    sweep_period: int
    draw_period: int
    replicas: int
    learning: bool = False  # The proposals are revised afterwards.
    error_weights: ErrorWeights | None = None


class Batch(NamedTuple):
    occupancy: Any  # A vector, or a sparse row if there are very many predictors.
    conditionals: np.ndarray
    statistics: dict[str, float]


class TuningSample(NamedTuple):
    """The longest window of tuning so far, which is the answer if the run is cut short there."""

    window: Window
    kept: Draws
    statistics: dict[str, float]


def draw_period(iterations: int, draws: int) -> int:
    """The longest that gives so many draws, if any does."""
    period = ROUND_LENGTH
    while 2 * period * draws <= iterations:
        period *= 2
    return period


class ChainRun:
    """`batches` and `kept` gather what it has sampled until the driver takes them."""

    def __init__(self, problem: Problem, duplicates: Duplicates, rng: np.random.Generator) -> None:
        self.problem = problem
        self.duplicates = duplicates
        self.rng = rng
        self.batches: list[Batch] = []
        self.kept: list[Draws] = []
        self.tuning_sample: TuningSample | None = None
        self.tuned = 0
        if problem.surrogate is None:
            self.sampler = Sampler(problem.target, problem.settings, rng, alone=False)
        else:
            likelihood = problem.surrogate.likelihood
            self.sampler = CorrectedSampler(
                problem.target, likelihood, problem.settings, rng, alone=False
            )

    def follow(self, problem: Problem) -> None:
        """Go on with a revised surrogate."""
        old = self.problem.surrogate
        new = problem.surrogate
        self.problem = problem
        assert old is not None and new is not None and isinstance(self.sampler, CorrectedSampler)
        self.sampler.follow(new.target, new.likelihood, partial(new.noise_from, old))

    def perform(self, task: Tune | Sample, halt: Halt) -> Iterator[None]:
        """Do the task, or as much as `halt` allows, yielding between turns."""
        if halt[0]:
            return
        if isinstance(task, Tune):
            yield from self._tune(task, halt)
            return
        self.sampler.stop_tuning(task.replicas, halt)
        if task.error_weights is not None:
            self.sampler.weigh_candidates(task.error_weights)
        step = max(1, TALLIED_AT_ONCE // len(self.problem.data.constant))
        if task.learning:
            self.sampler.take_notes(task.batches * task.batch_length)
        for done in range(0, task.batches, step):
            yield from self._sample(task, min(step, task.batches - done), halt)
        if task.learning and not halt[0]:
            rows = [batch.occupancy for batch in self.batches]
            shares = (sparse.vstack if sparse.issparse(rows[0]) else np.vstack)(rows).mean(axis=0)
            self.sampler.revise(shares)

    def some_tuning_sample(self) -> TuningSample:
        """If it has none, from the least work that gives a draw."""
        if self.tuning_sample is None:
            self.sampler.shrink(MOST_HURRIED_MEMBERS)
            for _ in self._tune(Tune(ROUND_LENGTH, 1), NEVER):
                pass
        assert self.tuning_sample is not None
        return self.tuning_sample

    def _tune(self, task: Tune, halt: Halt) -> Iterator[None]:
        sampler = self.sampler
        earlier = self.tuning_sample
        sampler.resume_tuning(task.hottest)
        if task.error_weights is not None:
            sampler.weigh_candidates(task.error_weights)
        began = sampler.iteration
        period = draw_period(task.iterations, task.draws)
        draws = yield from self._draw(task.iterations, period, halt)
        self.tuned += sampler.iteration - began
        window = sampler.window
        if window:
            self.duplicates.average(window.cold)
            self.duplicates.average(window.hot)
        if window and len(draws.records) and (earlier is None or window is not earlier.window):
            draws.records["iteration"] -= began
            self.tuning_sample = TuningSample(window, draws, sampler.statistics())

    def _sample(self, task: Sample, batches: int, halt: Halt) -> Iterator[None]:
        self.sampler.start_batches(batches, task.batch_length, task.sweep_period)
        draws = yield from self._draw(batches * task.batch_length, task.draw_period, halt)
        self.kept += [draws] if len(draws.records) else []
        statistics = self.sampler.statistics()
        for shares, conditionals in self.sampler.take_batches():
            shares, conditionals = map(self.duplicates.average, (shares, conditionals))
            occupancy = sparse.csr_array(shares[None]) if len(shares) > WIDE else shares
            self.batches.append(Batch(occupancy, conditionals.astype(np.float32), statistics))

    def _draw(self, iterations: int, period: int, halt: Halt) -> Generator[None, None, Draws]:
        draws = yield from self.sampler.draw_in_turns(iterations, period, halt)
        self.duplicates.shuffle(draws.members, draws.columns, draws.slopes, self.rng)
        surrogate = self.problem.surrogate
        return surrogate.completed(draws) if surrogate and len(draws.records) else draws
