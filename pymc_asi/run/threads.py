"""Running the chains on threads of this process."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from pymc_asi.run.chains import ChainRun, Sample, Tune

POLL_SECONDS = 0.1


class Clock:
    """Knows when the run must stop, and why."""

    def __init__(self, max_time: float | None) -> None:
        self.start, self.max_time = time.monotonic(), max_time or float("inf")
        self.cancelled = threading.Event()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    @property
    def remaining(self) -> float:
        return self.max_time - self.elapsed

    def stopped(self) -> bool:
        return self.cancelled.is_set() or self.remaining <= 0


def run_on_threads(
    runs: list[ChainRun], task: Tune | Sample, cores: int, clock: Clock, tick: Callable[[], None]
) -> None:
    """Chains take turns in short stretches, so a run that is stopped finds them level."""
    queue = deque(run.perform(task, clock.stopped) for run in runs)
    failed = threading.Event()

    def work() -> None:
        while not (clock.stopped() or failed.is_set()):
            try:
                stretches = queue.popleft()
            except IndexError:
                return
            try:
                next(stretches)
            except StopIteration:
                continue
            except BaseException:
                failed.set()
                raise
            queue.append(stretches)

    with ThreadPoolExecutor(cores) as pool:
        workers = [pool.submit(work) for _ in range(min(cores, len(runs)))]
        try:
            while wait(workers, POLL_SECONDS).not_done:
                tick()
        except KeyboardInterrupt:  # From a handler that isn't ours, as in some notebooks.
            clock.cancelled.set()
    for worker in workers:
        worker.result()
