"""Warnings that point at the user's own line, or that one thread gathers for itself."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_gathered: ContextVar[list[str] | None] = ContextVar("gathered", default=None)


class MismatchWarning(UserWarning):
    """z and `ld` can't both be right. The message names the variants, and the cure."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (gathered := _gathered.get()) is not None:
        gathered.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pymc_asi."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """`warnings.catch_warnings` would take those of every thread."""
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)
