"""Running the chains on threads of this process."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

from pymc_asi.fitting.chains import ChainRun, Sample, Tune
from pymc_asi.fitting.clock import Clock

POLL_SECONDS = 0.1


def run_on_threads(
    runs: list[ChainRun], task: Tune | Sample, cores: int, clock: Clock, tick: Callable[[], None]
) -> None:
    """Chains take short turns, so a run that is stopped finds them level."""
    queue = deque(run.perform(task, clock.halt) for run in runs)

    def work() -> None:
        while True:
            try:
                turns = queue.popleft()
            except IndexError:
                return
            try:
                next(turns)
            except StopIteration:
                continue
            except BaseException:
                clock.cancel()
                raise
            queue.append(turns)

    with ThreadPoolExecutor(cores) as pool:
        workers = [pool.submit(work) for _ in range(min(cores, len(runs)))]
        while wait(workers, POLL_SECONDS).not_done:
            tick()
    for worker in workers:
        worker.result()
