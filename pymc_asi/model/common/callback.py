"""A Python function as the engine's likelihood."""

import ctypes
import signal
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import Likelihood, Sampler
from pymc_asi.engine.jit.external import PROTOTYPE

Density = Callable[[Ints, Floats, Floats], float]  # Of the columns, their slopes and the noise.


class Callback:
    """No exception can cross compiled code, so one is held, and raised afterwards."""

    def __init__(self, flat: int, of_model: bool = False) -> None:
        self.flat, self.halt = flat, np.zeros(1, np.bool_)
        self._function = PROTOTYPE(self._evaluate)
        address = ctypes.cast(self._function, ctypes.c_void_p).value or 0
        self.likelihood = Likelihood.of_point(address, flat, of_model)

    def run(self, sampler: Sampler, iterations: int, density: Density) -> None:
        self._density = density
        self._error: BaseException | None = None
        self.halt[0] = False
        # Ctrl-C would otherwise land before `_evaluate` reaches its `try`, and be lost.
        usual: Any = (
            signal.getsignal(signal.SIGINT)
            if threading.current_thread() is threading.main_thread()
            else None
        )
        interrupts: list[Any] = []
        if callable(usual):
            signal.signal(signal.SIGINT, lambda *arguments: interrupts.append(arguments))
        try:
            with np.errstate(all="ignore"):
                sampler.run(iterations, self.halt)
        finally:
            if callable(usual):
                signal.signal(signal.SIGINT, usual)
        if interrupts:
            usual(*interrupts[0])
        if self._error is not None:
            raise self._error

    def _evaluate(self, k: int, _: int, columns: int, __: int, point: int, ___: int) -> float:
        try:
            values = np.frombuffer(ctypes.string_at(point, 8 * (self.flat + k)))
            members = np.frombuffer(ctypes.string_at(columns, 8 * k), np.int64)
            return self._density(members, values[self.flat :], values[: self.flat])
        except BaseException as error:
            self._error, self.halt[0] = self._error or error, True
            return -np.inf
