"""Some terms of a model's logp, as a function that compiled code can call."""

import ctypes
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from numba.extending import is_jitted
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import Closure, ForeignClosure, Handle, call_closure
from pymc_asi.engine.jit.external import PROTOTYPE, kernel
from pymc_asi.interrupts import held_back
from pymc_asi.pymc.common.packing import PackedFunction, Packing
from pymc_asi.pymc.common.reading import read


class Scan(NamedTuple):
    """Where a pass over the indicators has ended."""

    gamma: np.ndarray
    logp: float
    log_odds: Floats  # Each indicator's, given the rest at its turn. NaN if it had no turn.


class Logp:
    """Of the indicators and of any further packed variables, which compiled code puts in `inputs`.

    Where PyTensor compiles with Numba, a call from compiled code involves no Python.
    """

    def __init__(
        self,
        model: pm.Model,
        terms: Sequence[TensorVariable] | None,
        packings: Sequence[Packing],
        options: Mapping[str, Any],
    ) -> None:
        """The indicators are the first of the `packings`. With no `terms`, it has them all."""
        logp = model.logp(vars=terms).astype("float64")
        self._packed = PackedFunction(model, [logp], packings, options)
        self.packings = packings
        self.has_held = bool(self._packed.held_names)
        start = read(model).start
        self.inputs = [each.read(start) for each in packings]
        self.gamma = self.inputs[0]
        self.halt = np.zeros(1, np.bool_)  # Set when the logp has raised an exception.
        self.hold(start)
        self.scan(self.gamma, np.zeros(0, np.int64), np.zeros(0))  # Which compiles both.

    @property
    def is_by_address(self) -> bool:
        return bool(is_jitted(self._packed.compiled))

    def hold(self, point: PointType) -> None:
        self._packed.hold(point)

    def __call__(self, *inputs: np.ndarray) -> float:
        """Never NaN."""
        value = float(self._packed(*inputs)[0])
        return -np.inf if value != value else value

    @contextmanager
    def handle(self) -> Iterator[Handle]:
        """No exception can cross compiled code, so one is held, and raised on leaving."""
        errors: list[BaseException] = []

        def in_python(*_: int) -> float:
            if errors:
                return -np.inf
            try:
                return self(*self.inputs)
            except BaseException as error:
                errors.append(error)
                self.halt[0] = True
                return -np.inf

        callback = PROTOTYPE(in_python)
        address = ctypes.cast(callback, ctypes.c_void_p).value or 0
        arguments = self._packed.arguments(*self.inputs)
        closure = ForeignClosure(self._packed.compiled, arguments, address)
        self.halt[0] = False
        # Ctrl-C would otherwise land before `in_python` reaches its `try`, and be lost.
        with held_back(), np.errstate(all="ignore"):
            yield closure.handle
        if errors:
            raise errors[0]

    def scan(self, gamma: np.ndarray, order: Ints, thresholds: Floats) -> Scan:
        """Flip each of these indicators in turn, if the logp gains more than its threshold."""
        self.gamma[:] = gamma
        log_odds = np.full(len(gamma), np.nan)
        with self.handle() as logp:
            level = Closure(_scan, _Scanning(logp, self.gamma, log_odds))(order, thresholds)
        return Scan(self.gamma.copy(), level, log_odds)

    def log_odds(self, gamma: np.ndarray) -> Floats:
        """What each indicator adds by being 1. NaN where both of its states are impossible."""
        return self.scan(gamma, np.arange(len(gamma)), np.full(len(gamma), np.inf)).log_odds


class _Scanning(NamedTuple):
    logp: Handle
    gamma: np.ndarray
    log_odds: Floats


@kernel
def _scan(scanning: _Scanning, order: Ints, thresholds: Floats) -> float:
    gamma = scanning.gamma
    level = call_closure(scanning.logp, order, thresholds)
    for turn in range(len(order)):
        j = order[turn]
        gamma[j] = 1 - gamma[j]
        flipped = call_closure(scanning.logp, order, thresholds)
        gain = flipped - level
        scanning.log_odds[j] = gain if gamma[j] else -gain
        if level == -np.inf:  # An impossible start wanders until it finds its way out.
            gain = np.inf
        if gain > thresholds[turn]:
            level = flipped
        else:
            gamma[j] = 1 - gamma[j]
    return level
