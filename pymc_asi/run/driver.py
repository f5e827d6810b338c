"""When to tune, how long to sample, and when to stop. Only `max_time` looks at the clock."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pymc_asi.engine import DEEPENING, FIRST_WINDOW, LONGEST_WINDOW, power_of_two
from pymc_asi.results.diagnostics import Estimates
from pymc_asi.run.chains import WIDE, ChainRun, Sample, Tune
from pymc_asi.run.problem import Problem, RunSettings
from pymc_asi.run.progress import ProgressBar
from pymc_asi.run.record import SampleRecord
from pymc_asi.run.remote import ExecutorLost, RemoteChains, refill_caches, warn_of_loss
from pymc_asi.run.threads import Clock, run_on_threads

USUAL_TUNE = LONGEST_WINDOW - FIRST_WINDOW  # A whole number of windows.
LEAST_ITERATIONS = 2**17
BATCHES, BATCHES_FOR_WIDE = 32, 8
# Passes take about one part in this many of the sampling time, once the batches are that long.
PASS_RATIO = 4
# While the error stays above POOR_PRECISION, tuning resumes for one part in RETUNING_RATIO of
# the iterations just sampled: with its replicas and scout, that costs about as much as they did.
POOR_PRECISION, RETUNING_RATIO = 0.03, 8


class Driver:
    def __init__(
        self, problem: Problem, settings: RunSettings, clock: Clock, rng: np.random.Generator
    ) -> None:
        self.settings, self.clock = settings, clock
        self.runs = [ChainRun(problem, own) for own in rng.spawn(settings.chains)]
        self.cores = settings.cores or _available_cores()
        self.remote = (
            None if settings.executor is None else RemoteChains(settings.executor, problem)
        )
        self.progress = ProgressBar(settings.progressbar, settings.precision)
        self.wide = len(problem.data.constant) > WIDE
        self.seconds = 0.0
        self.stopped = ""  # Why the run was cut short.

    def run(self) -> SampleRecord:
        with self.progress:
            record, finished = self._run()
        self.seconds = self.clock.elapsed
        if finished and record is not None:
            return record
        cause = f"reached `max_time` ({self.clock.max_time:g} s)"
        cause = "was interrupted" if self.clock.cancelled.is_set() else cause
        self.stopped = f"The run {cause} before it had finished."
        return record or self._salvage()

    def _run(self) -> tuple[SampleRecord | None, bool]:
        """The best sample, and whether it is good enough."""
        settings, best, retunings = self.settings, None, 0
        automatic = settings.tune is None
        tune = Tune(USUAL_TUNE if settings.tune is None else settings.tune, automatic, automatic)
        while self._tune(tune):
            record = SampleRecord(self._first_sample(), settings.chains, settings.draws)
            task = record.task
            while True:
                complete = self._sample(task, record)
                if not complete:
                    usable = [each for each in (record, best) if each is not None and each.usable]
                    return min(
                        usable, key=lambda each: each.estimates.mcse.max(), default=None
                    ), False
                estimates = record.estimates
                self.progress.reached(estimates)
                if settings.precision is None or self._good_enough(estimates):
                    return record, True
                if self._needs_tuning(record, retunings):
                    break
                task = record.next_task(1.1 * (estimates.mcse.max() / settings.precision) ** 2)
            best, retunings = record, retunings + 1
            # More scouting is the cheaper cure, so where there is any it gets the first tries.
            stuck = estimates.disagreeing.any() and (retunings > 2 or not settings.sampler.swaps)
            hottest = DEEPENING * min(self._depths()) if stuck else 1.0
            more = LONGEST_WINDOW * max(1, record.iterations // (RETUNING_RATIO * LONGEST_WINDOW))
            tune = Tune(more, until_settled=True, hottest=hottest)
        return best, False

    def _tune(self, task: Tune) -> bool:
        """If some chain found that it needs a ladder, the others were lucky, and get one too."""
        if not self._perform(task):
            return False
        depths = self._depths()
        if self.settings.tune is None and min(depths) < max(depths) == 1.0:
            return self._perform(Tune(LONGEST_WINDOW // 4, hottest=DEEPENING))
        return True

    def _depths(self) -> list[float]:
        return [float(run.sampler.chain.temperatures[-1]) for run in self.runs]

    def _good_enough(self, estimates: Estimates) -> bool:
        precise = estimates.mcse.max() <= (self.settings.precision or 1.0)
        return bool(precise and not estimates.disagreeing.any())

    def _needs_tuning(self, record: SampleRecord, retunings: int) -> bool:
        """Each attempt gets twice as long as the last, so that slow mixing is waited out."""
        poor = record.estimates.mcse.max() > POOR_PRECISION
        long_enough = record.iterations >= LEAST_ITERATIONS * 2 ** (retunings + 1)
        return bool(self.settings.tune is None and poor and long_enough)

    def _first_sample(self) -> Sample:
        """Long enough for a pass in every batch, and for all the draws in its first quarter."""
        draws, shortest = self.settings.draws, self.runs[0].shortest_period
        batches = BATCHES_FOR_WIDE if self.wide else BATCHES
        cost = np.median([run.sampler.tuner.pass_cost for run in self.runs])
        pass_period = power_of_two(max(PASS_RATIO * cost, shortest, 64))
        length = max(LEAST_ITERATIONS // batches, pass_period // PASS_RATIO)
        while length * batches < draws * shortest:
            length *= 2
        draw_period = shortest
        while 8 * draws * draw_period <= length * batches:
            draw_period *= 2
        return Sample(batches, length, pass_period, draw_period, self.settings.kept_replicas)

    def _sample(self, task: Sample, record: SampleRecord) -> bool:
        self._perform(task)
        batches = [run.batches for run in self.runs]
        for run in self.runs:
            run.batches = []
        record.add(batches)
        return min(map(len, batches)) == task.batches

    def _perform(self, task: Tune | Sample) -> bool:
        """Returns whether the run may go on."""
        self.progress.phase("Tuning" if isinstance(task, Tune) else "Sampling")
        if self.remote is not None:
            try:
                self.remote.perform(self.runs, task, self.clock, self.progress.tick)
            except ExecutorLost as error:
                warn_of_loss(error)
                self._come_home()
        if self.remote is None:
            run_on_threads(self.runs, task, self.cores, self.clock, self.progress.tick)
        return not self.clock.stopped()

    def _come_home(self) -> None:
        if self.remote is not None and self.remote.returned:
            for run in self.runs:
                refill_caches(run)
        self.remote = None

    def _salvage(self) -> SampleRecord:
        """The fewest iterations that give the draws asked for, from wherever the chains are."""
        shortest, draws = self.runs[0].shortest_period, self.settings.draws
        length = shortest * 2 ** int(np.ceil(np.log2(max(1.0, draws / BATCHES_FOR_WIDE))))
        task = Sample(BATCHES_FOR_WIDE, length, 0, shortest, 1)
        record = SampleRecord(task, self.settings.chains, draws)
        self.clock = Clock(None)
        self._come_home()
        for run in self.runs:
            run.sampler.resume_tuning()  # To start the count of iterations afresh.
        self._sample(task, record)
        return record


@contextmanager
def deferring_interrupts(clock: Clock) -> Iterator[None]:
    """Turn Ctrl-C into a request to stop, so that it can't land where work would be lost.

    A handler that the user installed is left alone.
    """
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, lambda *_: clock.cancelled.set())
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
