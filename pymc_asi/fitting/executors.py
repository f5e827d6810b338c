"""What to do when a user's executor blocks or breaks."""

import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, wait
from typing import Any

from pymc_asi.fitting.clock import Clock

POLL_SECONDS = 0.01
PATIENCE_SECONDS = 30.0


class ExecutorLost(Exception):
    """The executor can't run tasks any more."""


def within_patience(call: Callable[[], Any], has_workers: Callable[[], bool], clock: Clock) -> Any:
    """For a call that blocks while there is no worker. Half of the time is kept for going on."""
    answer: Future[Any] = Future()
    manned = threading.Event()

    def work() -> None:
        try:
            if has_workers():
                manned.set()
            answer.set_result(call())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    deadline = clock.elapsed + min(PATIENCE_SECONDS, clock.remaining / 2)
    while wait([answer], POLL_SECONDS).not_done:
        if clock.stopped or (clock.elapsed > deadline and not manned.is_set()):
            raise ExecutorLost("no worker took the data")
    return answer.result()


class SeparateProcesses:
    """In place of a broken pool: one task to a process, so that a death loses only that task.

    Threads wouldn't do, since what killed the worker may kill whoever runs that task next.
    """

    def __init__(self, broken: ProcessPoolExecutor) -> None:
        # Another start method than the user's could run their script again.
        names = ("mp_context", "initializer", "initargs")
        self._options = {
            name: vars(broken)[f"_{name}"] for name in names if f"_{name}" in vars(broken)
        }
        self._latest: dict[ProcessPoolExecutor, Future[Any]] = {}

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        for pool in [pool for pool, future in self._latest.items() if future.done()]:
            try:
                self._latest[pool] = pool.submit(function, *arguments)
                return self._latest[pool]
            except BrokenExecutor:
                del self._latest[pool]
        pool = ProcessPoolExecutor(1, **self._options)
        self._latest[pool] = pool.submit(function, *arguments)
        return self._latest[pool]

    def shutdown(self, wait: bool, *, cancel_futures: bool) -> None:
        for pool in self._latest:
            pool.shutdown(wait, cancel_futures=cancel_futures)
