"""How the engine is compiled and cached. docs/development.md has the rules for compiled code."""

import gc
import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.ccallback import CFunc
from numba.core.typing.templates import infer_global
from numba.extending import models, register_model

from pymc_asi.engine.jit.cache import DiskCache
from pymc_asi.engine.jit.shortcut import KernelCompiler
from pymc_asi.interrupts import held_back

Record = Any
Records = Any
Function = TypeVar("Function", bound=Callable[..., Any])

# Infinities carry meaning here, so the fast-math flags that assume them away stay off.
_ARITHMETIC: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_OPTIONS = _ARITHMETIC | {"no_cfunc_wrapper": True}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": KernelCompiler}
_COMPILED: list[Any] = []
# The entries that take long enough to compile for the user to be told.
_ANNOUNCED = {"advance": "engine", "advance_corrected": "engine for other likelihoods"}


class _KernelType(numba.types.Dispatcher):
    """Numba's own would compile a kernel again for each constant that it is called with."""

    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return super().get_call_type(
            context, tuple(map(numba.types.unliteral, arguments)), keywords
        )


register_model(_KernelType)(models.OpaqueModel)


def _internal(function: Function, inline: bool, body: Any = None) -> Function:
    """Like `register_jitable`, which would compile anew for each kind of caller."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled = numba.njit(_nrt=False, forceinline=inline, **_INTERNAL)(body or function)
    infer_global(function, _KernelType(compiled))
    _COMPILED.append(compiled)  # The type holds only a weak reference.
    return function


def kernel(function: Function) -> Function:
    """Compile `function` inline in its callers. Called from Python, it stays plain Python.

    Kernels can't allocate: without Numba's runtime they pay for no reference counts.
    """
    return _internal(function, inline=True)


def compiled_as(body: Callable[..., Any]) -> Callable[[Function], Function]:
    """For a function on NumPy's arrays, which in a kernel is `body` on numbers."""
    return lambda function: _internal(function, True, body)


def routine(function: Function) -> Function:
    """A kernel that is called, not inlined: for long ones, and those with many callers."""
    return _internal(function, inline=False)


def view(function: Function) -> Function:
    """Paste `function` into compiled callers. Only so can it return an array, or lend a tuple.

    These attributes have Numba paste it before types are inferred. Its public way, an inlined
    overload, silently deletes stores to arrays that it doesn't see to be the caller's.
    """
    function.targetoptions = {"inline": "always"}  # type: ignore[attr-defined]
    function.py_func = function  # type: ignore[attr-defined]
    infer_global(function, numba.types.Dummy("view"))  # So a call that is not pasted fails.
    return function


def one_of(kernels: Sequence[Callable[[Any, Any, Any], Any]]) -> Callable[..., Any]:
    """A kernel that calls `kernels[index](a, b, c)`. Numba can't index a list of functions."""
    first = kernels[0]
    if len(kernels) == 1:
        return kernel(lambda index, a, b, c: first(a, b, c))
    rest = one_of(kernels[1:])
    return kernel(lambda index, a, b, c: rest(index - 1, a, b, c) if index else first(a, b, c))


def entry(function: Function) -> Function:
    """Compile `function` to be called from Python, without the GIL and cached on disk."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = DiskCache(function.__name__)
    compiled.compile = _compiling()(compiled.compile)
    return cast(Function, compiled)


def c_function(function: Callable[..., float], arguments: tuple[Any, ...], folder: Path) -> int:
    """The address of `function`, compiled for C, and cached for the sources in `folder` too."""
    compiled = CFunc(function, (arguments, numba.float64), {}, dict(_ARITHMETIC))
    compiled._cache = DiskCache(function.__qualname__, folder)
    with _compiling():
        compiled.compile()
    _COMPILED.append(compiled)
    return int(compiled.address)


def record_type(**fields: Any) -> np.dtype[Any]:
    """A dtype of named scalars, which kernels can change in place."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def new_record(dtype: np.dtype[Any], **values: Any) -> Record:
    """The other fields are 0."""
    record = np.zeros(1, dtype)[0]
    for name, value in values.items():
        record[name] = value
    return record


def copy_record(record: Record) -> Record:
    """Kernels can change only a record that lies in an array, and `record.copy()` doesn't."""
    return np.array([record], record.dtype)[0]


@contextmanager
def _compiling() -> Iterator[None]:
    """The garbage collector rests, since it would take a tenth of the time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with held_back() as release, event.install_listener("numba:compile", _Listener(release)):
            yield
    finally:
        if was_collecting:
            gc.enable()


class _Listener(event.Listener):
    """Announces a long compile, and lets Ctrl-C through as each of our kernels begins.

    Anywhere else it could land in Numba's lazy set-up or in a callback of LLVM, and neither
    recovers.
    """

    def __init__(self, release_interrupt: Callable[[], None]) -> None:
        self.release_interrupt = release_interrupt
        self.thread = threading.current_thread()

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"].py_func
        ours = function.__module__.startswith("pymc_asi")
        if not ours or threading.current_thread() is not self.thread:
            return
        if function.__name__ in _ANNOUNCED:
            logging.getLogger("pymc.asi").warning(
                "Compiling the pymc-asi %s. This happens once, in about half a minute.",
                _ANNOUNCED[function.__name__],
            )
        self.release_interrupt()

    def on_end(self, _: event.Event) -> None:
        pass
