"""A Python function as the engine's likelihood."""

import ctypes
from collections.abc import Callable

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import CorrectedSampler, Likelihood
from pymc_asi.engine.jit.external import PROTOTYPE
from pymc_asi.interrupts import held_back

Density = Callable[[Ints, Floats, Floats], float]  # Of the columns, their slopes and the noise.


class Callback:
    """No exception can cross compiled code, so one is held, and raised afterwards."""

    def __init__(self, n_flat: int, of_model: bool = False) -> None:
        self.n_flat = n_flat
        self.halt = np.zeros(1, np.bool_)
        self._function = PROTOTYPE(self._evaluate)
        address = ctypes.cast(self._function, ctypes.c_void_p).value or 0
        self.likelihood = (
            Likelihood.of_model(address) if of_model else Likelihood.of_point(address, n_flat)
        )

    def run(self, sampler: CorrectedSampler, iterations: int, density: Density) -> None:
        self._density = density
        self._error: BaseException | None = None
        self.halt[0] = False
        # Ctrl-C would otherwise land before `_evaluate` reaches its `try`, and be lost.
        with held_back(), np.errstate(all="ignore"):
            sampler.run(iterations, self.halt)
        if self._error is not None:
            raise self._error

    def _evaluate(
        self, k: int, _: int, columns_at: int, __: int, values_at: int, ___: int
    ) -> float:
        """See `jit.external`. The last four arguments are addresses."""
        try:
            values = np.frombuffer(ctypes.string_at(values_at, 8 * (self.n_flat + k)))
            columns = np.frombuffer(ctypes.string_at(columns_at, 8 * k), np.int64)
            return self._density(columns, values[self.n_flat :], values[: self.n_flat])
        except BaseException as error:
            self._error = self._error or error
            self.halt[0] = True
            return -np.inf
