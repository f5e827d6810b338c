"""Ctrl-C, where it would otherwise land in code that can't recover from it, or lose work."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

Interrupt = Callable[[], object]  # Does what Ctrl-C would have done, which is usually to raise.


@contextmanager
def intercepted(react: Callable[[Interrupt], None]) -> Iterator[None]:
    """Within this context, Ctrl-C calls `react`."""
    usual = signal.getsignal(signal.SIGINT)
    # Python runs handlers in the main thread alone, and a background job has none.
    if threading.current_thread() is not threading.main_thread() or not callable(usual):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: react(partial(usual, *arguments)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


@contextmanager
def held_back() -> Iterator[Callable[[], None]]:
    """Ctrl-C waits for the end of this context, or for a call of the function that it gives."""
    held: list[Interrupt] = []

    def release() -> None:
        if held:
            interrupt = held[0]
            held.clear()
            interrupt()

    try:
        with intercepted(held.append):
            yield release
    finally:
        release()
