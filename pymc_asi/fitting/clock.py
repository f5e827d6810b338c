"""When a run must stop: at `max_time`, or at Ctrl-C."""

import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from pymc_asi.interrupts import Interrupt, intercepted


class Clock:
    """While it is `running`, it sets `halt` when the time is up. The compiled loop reads that."""

    def __init__(self, max_time: float | None) -> None:
        self.start = time.monotonic()
        self.max_time = max_time or float("inf")
        self.halt = np.zeros(1, np.bool_)
        self.cancelled = False

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    @property
    def remaining(self) -> float:
        return self.max_time - self.elapsed

    @property
    def stopped(self) -> bool:
        return bool(self.halt[0])

    def cancel(self) -> None:
        self.cancelled = self.halt[0] = True

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = time.monotonic()
        yield
        self.start += time.monotonic() - began

    @contextmanager
    def running(self) -> Iterator[None]:
        timer = threading.Timer(min(self.remaining, threading.TIMEOUT_MAX), self.halt.fill, [True])
        timer.daemon = True
        self.halt |= self.remaining <= 0
        timer.start()
        try:
            yield
        finally:
            timer.cancel()


def deferring_interrupts(clock: Clock) -> AbstractContextManager[None]:
    """Turn Ctrl-C into a request to stop, so that it can't land where work would be lost.

    A second one raises, as the run may be stuck. A handler that the user installed still runs.
    """

    def stop(interrupt: Interrupt) -> None:
        try:
            interrupt()
        except KeyboardInterrupt:
            if clock.cancelled:
                raise
            clock.cancel()

    return intercepted(stop)
