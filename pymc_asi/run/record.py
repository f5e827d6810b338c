"""What the chains have sampled since tuning last ended, in memory that doesn't grow."""

from functools import cached_property
from typing import Any

import numpy as np

from pymc_asi.results.diagnostics import Estimates, estimate
from pymc_asi.run.chains import Batch, Kept, Sample, join_kept


class SampleRecord:
    """Batches merge in pairs and draws are thinned by half as the run goes on."""

    def __init__(self, first: Sample, chains: int, draws: int) -> None:
        self.task, self.draws = first, draws
        self.least_batches = first.batches
        self.occupancy: list[list[Any]] = [[] for _ in range(chains)]
        self.conditionals: list[list[np.ndarray]] = [[] for _ in range(chains)]
        self.kept: list[list[Kept]] = [[] for _ in range(chains)]
        self.statistics: list[list[tuple[int, dict[str, float]]]] = [[] for _ in range(chains)]
        self.batch_length, self.draw_period = first.batch_length, first.draw_period

    @property
    def batches(self) -> int:
        return len(self.occupancy[0])

    @property
    def iterations(self) -> int:
        return self.batches * self.batch_length

    def next_task(self, growth: float) -> Sample:
        """Lengthen the run by about `growth` times, and at least a quarter and at most double."""
        quarter = self.least_batches // 4
        wanted = quarter * int(np.ceil(self.batches * (growth - 1.0) / quarter))
        count = int(np.clip(wanted, quarter, 2 * self.least_batches - self.batches))
        task = self.task
        return Sample(count, self.batch_length, task.pass_period, self.draw_period, task.replicas)

    def add(self, by_chain: list[list[Batch]]) -> None:
        """Take as many batches as every chain has."""
        before, count = self.iterations, min(map(len, by_chain))
        for chain, batches in enumerate(by_chain):
            for number, batch in enumerate(batches[:count], start=1):
                self.occupancy[chain].append(batch.occupancy)
                if batch.conditionals is not None:
                    self.conditionals[chain].append(batch.conditionals)
                self.kept[chain] += batch.kept
                self.statistics[chain].append(
                    (before + number * self.batch_length, batch.statistics)
                )
        self.__dict__.pop("estimates", None)
        if self.batches == 2 * self.least_batches:
            self.batch_length *= 2
            for series in (*self.occupancy, *self.conditionals):
                series[:] = [0.5 * (a + b) for a, b in zip(series[::2], series[1::2], strict=True)]
        if self.iterations >= 2 * self.draws * self.draw_period:
            while self.iterations >= 2 * self.draws * self.draw_period:
                self.draw_period *= 2
            for pieces in self.kept:
                kept = join_kept(pieces)
                pieces[:] = [kept.take(kept.draws["iteration"] % self.draw_period == 0)]

    @property
    def usable(self) -> bool:
        return self.batches >= 2 and self.iterations >= self.draws * self.draw_period

    @cached_property
    def estimates(self) -> Estimates:
        return estimate(self.occupancy, self.conditionals if self.conditionals[0] else None)

    def final_draws(self) -> Kept:
        """`draws` evenly spaced draws of each chain, one chain after another."""
        chains = [join_kept(pieces) for pieces in self.kept]
        which = np.linspace(len(chains[0].draws) - 1, 0, self.draws).round().astype(int)[::-1]
        return join_kept([kept.take(which) for kept in chains])

    def final_statistics(self, iterations: np.ndarray) -> dict[str, np.ndarray]:
        """For draws at these iterations, by chain, the statistics of the batch that each is in."""
        ends = [end for end, _ in self.statistics[0]]
        at = np.searchsorted(ends, iterations[0])
        return {
            name: np.array([[values[name] for _, values in chain] for chain in self.statistics])[
                :, at
            ]
            for name in self.statistics[0][0][1]
        }
