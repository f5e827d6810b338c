"""When to tune, how long to sample, and when to stop. Only `max_time` looks at the clock."""

import os
import statistics
from dataclasses import replace
from typing import cast

import numpy as np

from pymc_asi.engine import CorrectedSampler, ErrorWeights, Pace, Window, error_weights
from pymc_asi.fitting.chains import WIDE, ChainRun, Sample, Tune, draw_period
from pymc_asi.fitting.clock import Clock
from pymc_asi.fitting.executors import ExecutorLost
from pymc_asi.fitting.parameters import shortfall_of_coefficients, unsettled_parameters
from pymc_asi.fitting.problem import Problem, RunSettings
from pymc_asi.fitting.progress import ProgressBar
from pymc_asi.fitting.record import RunOutcome, SampleRecord, outcome_of_tuning
from pymc_asi.fitting.remote import RemoteChains, warn_of_loss
from pymc_asi.fitting.threads import run_on_threads
from pymc_asi.results.convergence.estimates import Estimates

# With `precision=None`: the most iterations of tuning, and those of the sample.
FIXED_TUNE = 2**16
FIXED_SAMPLE = 2**17
BATCHES = 16
BATCHES_FOR_WIDE = 8
SWEEPS_IN_A_LONG_BATCH = 16  # As a cost.
# Tuning resumes if the worst error has stayed within this factor while the sample grew eightfold,
# to at least this many times the last window.
STALLED = 1.4
WINDOWS_OF_PATIENCE = 16
NEAR_THE_END = 2.0  # Times the precision. With a smaller error, going on is the sooner way.
# A shorter window shows little but where the replicas began.
SHORTEST_JUDGED_WINDOW = 1024
# A walk's sd starts from a guess, and takes this long to trade places with the noise.
LEAST_TUNE_WITH_A_WALK = 4096

INTERRUPTED = "was interrupted"


class Driver:
    def __init__(
        self, problem: Problem, settings: RunSettings, clock: Clock, rng: np.random.Generator
    ) -> None:
        self.settings = settings
        self.clock = clock
        problem.approach(rng, clock.halt)
        self.problem = problem
        duplicates = problem.find_duplicates()
        self.runs = [ChainRun(problem, duplicates, own) for own in rng.spawn(settings.chains)]
        self.cores = settings.cores or available_cores()
        self.remote = None if settings.executor is None else RemoteChains(settings.executor)
        self.progress = ProgressBar(settings.progressbar, settings.precision)
        self.wide = len(problem.data.constant) > WIDE
        self.learning = settings.sampler.swaps and settings.tune is None
        self.records: list[SampleRecord] = []  # The latest two.
        self.error_weights: ErrorWeights | None = None
        holes = problem.data.holes
        self.latents = [] if holes is None else [holes.copula.latents]  # Each chain's last.
        self.seconds = 0.0
        self.tuned = 0
        self.subchain_acceptance = 1.0  # Of all that proposed a change.
        self.stopped = ""  # Why the run was cut short.

    def run(self, with_coefficients: bool = True) -> RunOutcome:
        """Without coefficients, only the inclusion probabilities have to be precise."""
        began = self.clock.elapsed
        with self.progress:
            finished = self._run(with_coefficients)
        self.seconds = self.clock.elapsed - began
        if not finished:
            if self.clock.cancelled:
                cause = INTERRUPTED
            else:
                cause = f"reached `max_time` ({self.clock.max_time:g} s)"
            self.stopped = f"The run {cause} before it had finished."
        outcome = self.records[-1].outcome() if finished else self._best_so_far()
        self.tuned = max(run.tuned for run in self.runs)
        if self.problem.surrogate is not None:
            counts = [sampler.subchain_counts() for sampler in self._corrected_samplers()]
            proposed, accepted, _ = np.sum(counts, axis=0)
            self.subchain_acceptance = accepted / proposed if proposed else 1.0
        if self.problem.data.is_incomplete:
            self.latents = [sampler.latents for sampler in self._corrected_samplers()]
        # The result needs their memory.
        self.runs = []
        self.records = []
        return outcome

    def _run(self, with_coefficients: bool) -> bool:
        """Returns whether it finished."""
        settings = self.settings
        hottest = 1.0
        while self._tune(hottest):
            rough = self.problem.surrogate is not None
            pace = self._pace()
            first = self._first_sample(pace)
            long_batch = self._long_batch(pace)
            record = SampleRecord(first, settings.chains, settings.draws, rough, long_batch)
            self.records = [*self.records[-1:], record]
            task = replace(record.task, error_weights=self._weights_from_tuning())
            while True:
                if not self._sample(task, record):
                    return False
                estimates = record.estimates
                self.progress.reached(estimates)
                if settings.precision is None:
                    return True
                growth = 1.1 * float(estimates.mcse.max() / settings.precision) ** 2
                if self._good_enough(estimates):
                    shortfall = self._shortfall_of_draws(record) if with_coefficients else 0.0
                    if shortfall <= 1.0:
                        return True
                    growth = min(1.2 * shortfall, 2.0)
                if self._needs_tuning(record):
                    break
                if task.learning:
                    self._revise_surrogate(record.iterations)
                task = record.next_task(growth, self.learning)
                if self.learning and task.batches == record.least_batches:
                    task = replace(task, error_weights=self._weights_from(estimates.mcse))
            hottest = min(run.sampler.deeper for run in self.runs)
        return False

    def _tune(self, hottest: float) -> bool:
        """Window after window, until the chains agree. Returns whether the run may go on."""
        settings = self.settings
        before: list[Window] = []
        most: float = FIXED_TUNE if settings.precision is None else np.inf
        if settings.tune is not None:
            most = settings.tune
        while (left := most - self.runs[0].tuned) > 0:
            length = self.runs[0].sampler.left_of_window
            self._revise_surrogate(length)
            task = Tune(
                int(min(length, left)), settings.draws, hottest, self._weights_from_tuning()
            )
            if not self._perform(task):
                return False
            if length >= left:
                break
            windows = self._windows()
            if settings.tune is None and before and self._tuned(before, windows):
                break
            before = windows
            hottest = Window.needed_depth(windows)
        return True

    def _revise_surrogate(self, iterations: int) -> None:
        """All chains share it. It bears only on their speed, so their agreement still tells."""
        old = self.problem.surrogate
        if old is None or self.clock.stopped:
            return
        new = old.revised(self._corrected_samplers(), iterations, self.clock.halt)
        if new is old or self.clock.stopped:
            return
        self.problem = self.problem.through(new)
        self._refill_caches()
        for run in self.runs:
            run.follow(self.problem)

    def _corrected_samplers(self) -> list[CorrectedSampler]:
        return [cast(CorrectedSampler, run.sampler) for run in self.runs]

    def _weights_from_tuning(self) -> ErrorWeights | None:
        windows = [run.tuning_sample.window for run in self.runs if run.tuning_sample]
        if not (self.learning and windows) or windows[0].iterations < SHORTEST_JUDGED_WINDOW:
            return None
        return self._weights_from(Window.spreads(windows))

    def _weights_from(self, errors: np.ndarray) -> ErrorWeights:
        self.error_weights = error_weights(errors, self.error_weights)
        return self.error_weights

    def _windows(self) -> list[Window]:
        windows = [run.sampler.window for run in self.runs]
        return [window for window in windows if window is not None]

    def _tuned(self, before: list[Window], windows: list[Window]) -> bool:
        has_walk = any(each.term.steps is not None for each in self.problem.data.random_terms)
        if has_walk and self.runs[0].tuned < LEAST_TUNE_WITH_A_WALK:
            return False
        surrogate = self.problem.surrogate
        if surrogate is not None and surrogate.is_outgrown(self._corrected_samplers()):
            return False
        settled = all(run.sampler.settled for run in self.runs)
        return settled and Window.agree(before, windows)

    def _shortfall_of_draws(self, record: SampleRecord) -> float:
        """How many times longer the run must be, for all but the indicators."""
        draws = record.chosen_draws()
        chains = self.settings.chains
        if unsettled_parameters(self.problem, draws, chains):
            return np.inf
        return shortfall_of_coefficients(
            self.problem, draws, chains, self.settings.precision or 1.0
        )

    def _good_enough(self, estimates: Estimates) -> bool:
        precise = estimates.mcse.max() <= (self.settings.precision or 1.0)
        return bool(precise and not estimates.disagreeing.any())

    def _needs_tuning(self, record: SampleRecord) -> bool:
        """Each attempt gets longer than the last, so that slow mixing is waited out."""
        if (
            self.settings.tune is not None
            or len(record.earlier_errors) < 3
            or record.batches > record.least_batches
        ):
            return False
        worst = record.estimates.mcse.argmax()
        errors = [each[worst] for each in (*record.earlier_errors, record.estimates.mcse)]
        long_enough = record.iterations >= WINDOWS_OF_PATIENCE * self._windows()[0].iterations
        far = errors[-1] > NEAR_THE_END * (self.settings.precision or 0.0)
        return bool(
            long_enough
            and (far or record.estimates.disagreeing.any())
            and max(errors) < STALLED * min(errors)
        )

    def _first_sample(self, pace: Pace) -> Sample:
        """Just long enough for the draws, and for a sweep in every batch."""
        settings = self.settings
        batches = BATCHES_FOR_WIDE if self.wide else BATCHES
        wanted = settings.draws * pace.draw_period
        if settings.precision is None:
            wanted = max(wanted, FIXED_SAMPLE)
        elif settings.tune is None:  # Less wouldn't be enough.
            wanted = max(wanted, 2 * self._windows()[0].iterations)
        length = pace.sweep_cost
        while length * batches < wanted:
            length *= 2
        period = min(draw_period(length * batches, settings.draws), length)
        return Sample(batches, length, pace.sweep_period, period, settings.sampler.replicas)

    def _long_batch(self, pace: Pace) -> float:
        """In iterations. Judging a batch costs about as much as a sweep."""
        if self.wide:  # More batches would take too much memory.
            return np.inf
        return SWEEPS_IN_A_LONG_BATCH * pace.sweep_cost

    def _pace(self) -> Pace:
        paces = [run.sampler.pace() for run in self.runs]
        return Pace._make(map(statistics.median_low, zip(*paces, strict=True)))

    def _sample(self, task: Sample, record: SampleRecord) -> bool:
        self._perform(task)
        batches = [run.batches for run in self.runs]
        record.add(batches, [run.kept for run in self.runs])
        for run in self.runs:
            run.batches = []
            run.kept = []
        return min(map(len, batches)) == task.batches

    def _perform(self, task: Tune | Sample) -> bool:
        """Returns whether the run may go on."""
        self.progress.phase("Tuning" if isinstance(task, Tune) else "Sampling")
        if self.remote is not None:
            try:
                self.remote.perform(self.runs, task, self.clock, self.progress.tick)
            except ExecutorLost as error:
                warn_of_loss(error)
                self._refill_caches()
                self.remote = None
        if self.remote is None:
            run_on_threads(self.runs, task, self.cores, self.clock, self.progress.tick)
        return not self.clock.stopped

    def _refill_caches(self) -> None:
        if self.remote is not None and self.remote.returned:
            for run in self.runs:
                run.sampler.refill_caches()

    def _best_so_far(self) -> RunOutcome:
        """The most precise sample, unless the longest window of tuning was longer."""
        usable = [record for record in self.records if record.usable]
        best = min(usable, key=lambda record: record.estimates.mcse.max(), default=None)
        tuning_samples = [run.tuning_sample for run in self.runs]
        if best is not None and not all(
            each and each.window.iterations * len(each.window.cold) > best.iterations
            for each in tuning_samples
        ):
            return best.outcome()
        if not all(tuning_samples):
            self._refill_caches()
        return outcome_of_tuning(
            [run.some_tuning_sample() for run in self.runs], self.settings.draws
        )


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
