"""How the engine is compiled and cached."""

import gc
import logging
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.ccallback import CFunc
from numba.core.typing.templates import infer_global
from numba.extending import register_jitable

from pymc_asi.engine.jit.cache import DiskCache
from pymc_asi.engine.jit.shortcut import KernelCompiler

Record = Any
Records = Any
Function = TypeVar("Function", bound=Callable[..., Any])

# Infinities carry meaning here, so the fast-math flags that assume them away stay off.
_ARITHMETIC: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_OPTIONS = _ARITHMETIC | {"no_cfunc_wrapper": True}
_INTERNAL = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": KernelCompiler}
_COMPILED: list[Any] = []


def _internal(function: Function, inline: bool, body: Any = None) -> Function:
    """Like `register_jitable`, which would compile anew for each kind of caller."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled = numba.njit(_nrt=False, forceinline=inline, **_INTERNAL)(body or function)
    infer_global(function, numba.types.Dispatcher(compiled))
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
    """A kernel that is called, not inlined: for long ones that are off the hottest path."""
    return _internal(function, inline=False)


def view(function: Function) -> Function:
    """A kernel that is pasted into its callers. Only so can it return views of arrays."""
    return cast(Function, register_jitable(inline="always", _nrt=True, **_INTERNAL)(function))


def entry(function: Function) -> Function:
    """Compile `function` to be called from Python, without the GIL and cached on disk."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache, unwatched = DiskCache(function.__name__), compiled.compile

    def compile_watched(signature: Any) -> Any:
        with _Watch() as watch, event.install_listener("numba:compile", watch):
            return unwatched(signature)

    compiled.compile = compile_watched
    return cast(Function, compiled)


def c_function(function: Callable[..., float], arguments: tuple[Any, ...], folder: Path) -> int:
    """The address of `function`, compiled for C, and cached for the sources in `folder` too."""
    compiled = CFunc(function, (arguments, numba.float64), {}, dict(_ARITHMETIC))
    compiled._cache = DiskCache(function.__qualname__, folder)
    with _Watch():
        compiled.compile()
    _COMPILED.append(compiled)
    return int(compiled.address)


def record_type(**fields: Any) -> np.dtype[Any]:
    """A dtype of named scalars, which kernels can change in place."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


class _Watch(event.Listener):
    """Says that the engine is being compiled, and holds Ctrl-C back until a kernel begins.

    Anywhere else it could land in Numba's lazy set-up or in a callback of LLVM, and neither
    recovers. The garbage collector rests too: its sweeps would take a tenth of the time.
    """

    def __enter__(self) -> "_Watch":
        self.thread, self.collecting = threading.current_thread(), gc.isenabled()
        self.handler: Any = signal.getsignal(signal.SIGINT)
        self.holding = self.thread is threading.main_thread() and callable(self.handler)
        self.held: list[tuple[Any, ...]] = []
        if self.holding:
            signal.signal(signal.SIGINT, lambda *arguments: self.held.append(arguments))
        gc.disable()
        return self

    def __exit__(self, *_: object) -> None:
        if self.collecting:
            gc.enable()
        if self.holding:
            signal.signal(signal.SIGINT, self.handler)
        self._deliver()

    def on_start(self, started: event.Event) -> None:
        function = started.data["dispatcher"].py_func
        ours = function.__module__.startswith("pymc_asi")
        if ours and function.__name__ == "advance":
            message = "Compiling the pymc-asi engine. This happens once, in about 30 seconds."
            logging.getLogger("pymc.asi").warning(message)
        if ours and threading.current_thread() is self.thread:
            self._deliver()

    def on_end(self, _: event.Event) -> None:
        pass

    def _deliver(self) -> None:
        held, self.held = self.held, []
        for arguments in held:
            self.handler(*arguments)
