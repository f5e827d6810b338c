"""How the engine is compiled and cached."""

import gc
import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.typing.templates import infer_global
from numba.extending import register_jitable
from numpy.typing import NDArray

from pymc_asi.engine.shortcut import KernelCompiler

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Halt = NDArray[np.bool_]  # One flag, which another thread may set to stop the compiled loop.
NEVER: Halt = np.zeros(1, np.bool_)
Record = Any
Records = Any
Function = TypeVar("Function", bound=Callable[..., Any])

# A child of PyMC's logger, so that it is shown and silenced along with PyMC's messages.
log = logging.getLogger("pymc.asi")

# Infinities carry meaning here, so the fast-math flags that assume them away stay off.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

# Numba checks only a cached function's own file, and would miss a change in its callees.
_SOURCES = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
_SOURCE_DIGEST = hashlib.sha256(
    b"".join(
        s
        for s in _SOURCES
        if any(mark in s for mark in (b"@kernel", b"@routine", b"@entry", b"@lower", b"def span"))
    )
).hexdigest()[:12]

_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": KernelCompiler}
_COMPILED: list[Any] = []


def _internal(function: Function, inline: bool) -> Function:
    """Like `register_jitable`, which would compile anew for each kind of caller."""
    compiled = numba.njit(_nrt=False, forceinline=inline, **_INTERNAL)(function)
    infer_global(function, numba.types.Dispatcher(compiled))
    _COMPILED.append(compiled)  # The type holds only a weak reference.
    return function


def kernel(function: Function) -> Function:
    """Compile `function` inline in its callers. Called from Python, it stays plain Python.

    Kernels can't allocate: without Numba's runtime they pay for no reference counts.
    """
    return _internal(function, inline=True)


def routine(function: Function) -> Function:
    """A kernel that is called, not inlined: for long ones that are off the hottest path."""
    return _internal(function, inline=False)


def view(function: Function) -> Function:
    """A kernel that is pasted into its callers. Only so can it return views of arrays."""
    return cast(Function, register_jitable(inline="always", _nrt=True, **_INTERNAL)(function))


def entry(function: Function) -> Function:
    """Compile `function` to be called from Python, without the GIL and cached on disk."""
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        compiled = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No writable folder for the cache.
        compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    return cast(Function, compiled)


def as_floats(values: Any) -> Floats:
    """The one kind of array that the engine is compiled for: writable, contiguous float64."""
    return np.require(values, np.float64, ["C", "W", "E"])


def record_type(**fields: Any) -> np.dtype[Any]:
    """A dtype of named scalars, which kernels can change in place."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


class _CompileNotice(event.Listener):
    """Also rests the garbage collector, whose sweeps would take a tenth of the time."""

    shown, collecting, depth = False, False, 0

    def on_start(self, started: event.Event) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("pymc_asi"):
            self.shown = True
            log.warning("Compiling the pymc-asi engine. This happens once, in about 30 seconds.")
        if self.depth == 0:
            self.collecting = gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, _: event.Event) -> None:
        self.depth -= 1
        if self.depth == 0 and self.collecting:
            gc.enable()


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Log one line if the engine has to be compiled, rather than read from the cache."""
    with event.install_listener("numba:compile", _CompileNotice()):
        yield
