"""What the chains have sampled since tuning last ended, in memory that doesn't grow."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_asi.engine import Draws
from pymc_asi.fitting.chains import Batch, Sample, TuningSample
from pymc_asi.results.convergence.estimates import Estimates, estimate

BATCHES_OF_A_LONG_RUN = 64  # In a chain, and up to twice as many.


class RunOutcome(NamedTuple):
    """What a result is made from."""

    estimates: Estimates
    iterations: int
    kept: Draws  # The same number of draws from each chain, one chain after another.
    statistics: dict[str, np.ndarray]  # By chain and draw.
    from_tuning: bool = False  # The run was cut short before it had a better sample.


class SampleRecord:
    """Batches merge in pairs and draws are thinned by half as the run goes on.

    A long run keeps more batches. It stops by the largest of many errors, and the noise in each
    makes that too large.
    """

    def __init__(
        self, first: Sample, chains: int, draws: int, rough: bool, long_batch: float
    ) -> None:
        """`rough` says that the conditionals are only a surrogate's.

        A batch of `long_batch` iterations is worth the time that it takes to judge.
        """
        self.task = first
        self.draws = draws
        self.rough = rough
        self.long_batch = long_batch
        self.least_batches = first.batches
        self.occupancy: list[list[Any]] = [[] for _ in range(chains)]
        self.conditionals: list[list[np.ndarray]] = [[] for _ in range(chains)]
        self.kept: list[list[Draws]] = [[] for _ in range(chains)]
        self.statistics: list[list[dict[str, float]]] = [[] for _ in range(chains)]
        self.earlier_errors: list[np.ndarray] = []  # At the last three doublings of the sample.
        self.ends: list[int] = []  # Of the batches that the statistics are of.
        self.batch_length = first.batch_length
        self.draw_period = first.draw_period

    @property
    def batches(self) -> int:
        return len(self.occupancy[0])

    @property
    def iterations(self) -> int:
        return self.batches * self.batch_length

    def next_task(self, growth: float, learning: bool) -> Sample:
        """Lengthen the run towards `growth` times, and at most double it.

        It goes only part of the way, since the largest of many errors is mostly too large.
        """
        least = self.least_batches // 4
        wanted = least * int(np.ceil(self.batches * (np.sqrt(min(growth, 4.0)) - 1.0) / least))
        count = int(np.clip(wanted, least, 2 * self.least_batches - self.batches))
        return replace(
            self.task,
            batches=count,
            batch_length=self.batch_length,
            draw_period=self.draw_period,
            learning=learning and growth > 2.0 and count == self.least_batches,
        )

    def add(self, by_chain: list[list[Batch]], kept: list[list[Draws]]) -> None:
        """Take as many batches as every chain has."""
        count = min(map(len, by_chain))
        if count and self.batches == self.least_batches:
            self.earlier_errors = [*self.earlier_errors[-2:], self.estimates.mcse]
        self.ends += [self.iterations + (1 + i) * self.batch_length for i in range(count)]
        for chain, batches in enumerate(by_chain):
            self.occupancy[chain] += [batch.occupancy for batch in batches[:count]]
            self.conditionals[chain] += [batch.conditionals for batch in batches[:count]]
            self.statistics[chain] += [batch.statistics for batch in batches[:count]]
            self.kept[chain] += kept[chain]
        self.__dict__.pop("estimates", None)
        may_be_more = self.batch_length >= self.long_batch and self.batches <= BATCHES_OF_A_LONG_RUN
        if self.batches == 2 * self.least_batches and may_be_more:
            self.least_batches *= 2
        elif self.batches == 2 * self.least_batches:
            self.batch_length *= 2
            for series in (*self.occupancy, *self.conditionals):
                series[:] = [0.5 * (a + b) for a, b in zip(series[::2], series[1::2], strict=True)]
        if self.iterations >= 2 * self.draws * self.draw_period:
            while self.iterations >= 2 * self.draws * self.draw_period:
                self.draw_period *= 2
            for pieces in self.kept:
                whole = Draws.joined(pieces)
                pieces[:] = [whole.take(whole.records["iteration"] % self.draw_period == 0)]

    @property
    def usable(self) -> bool:
        return self.batches >= 2

    @cached_property
    def estimates(self) -> Estimates:
        return estimate(self.occupancy, self.conditionals, rough=self.rough)

    def chosen_draws(self) -> Draws:
        chains = [Draws.joined(pieces) for pieces in self.kept]
        counted = [each.take(each.records["iteration"] <= self.iterations) for each in chains]
        return _evenly(counted, self.draws)

    def outcome(self) -> RunOutcome:
        kept = self.chosen_draws()
        at = np.searchsorted(self.ends, kept.records["iteration"][: self.draws])
        return RunOutcome(self.estimates, self.iterations, kept, _by_draw(self.statistics, at))


def outcome_of_tuning(tuning_samples: list[TuningSample], draws: int) -> RunOutcome:
    """From tuning alone. The replicas of a chain stand in for its batches."""
    estimates = estimate([each.window.cold for each in tuning_samples])
    iterations = min(each.window.iterations for each in tuning_samples)
    statistics = _by_draw([[each.statistics] for each in tuning_samples], np.zeros(draws, int))
    kept = _evenly([each.kept for each in tuning_samples], draws)
    return RunOutcome(estimates, iterations, kept, statistics, from_tuning=True)


def _evenly(chains: list[Draws], draws: int) -> Draws:
    """Evenly spaced draws that end with the last. A run that was cut short may repeat some."""
    return Draws.joined(
        [
            kept.take(np.linspace(len(kept.flat) - 1, 0, draws).round().astype(int)[::-1])
            for kept in chains
        ]
    )


def _by_draw(statistics: list[list[dict[str, float]]], at: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: np.array([[values[name] for values in chain] for chain in statistics])[:, at]
        for name in statistics[0][0]
    }
