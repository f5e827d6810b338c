"""Halving the compile time, through Numba's internals, and plain Numba if those have changed.

Numba optimises and assembles each function again within every caller, at every depth. Here a
kernel is only lowered, and the entries that use it do the rest, once.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core.compiler import Compiler

REPLACED = ("_optimize_final_module", "_finalize_final_module", "_finalized")


class _LeaveToCaller(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """The unoptimised code must stay out of the JIT, or it would stand in for the entries'."""
        context = self.state.targetctx
        library = self.state.library = context.codegen().create_library(function.__qualname__)
        if not all(hasattr(library, name) for name in REPLACED):
            raise AttributeError(f"Numba's libraries lack one of {REPLACED}.")
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        self.state.flags.no_compile = True
        handle = object().__sizeof__  # Numba files a function under a unique built-in.
        result = Compiler.compile_extra(self, function)._replace(entry_point=handle)
        context.insert_user_function(result.entry_point, result.fndesc, [library])
        return result


@cache
def shortcut_works() -> bool:
    """Try it on a function of no importance."""
    try:
        inner = numba.njit(pipeline_class=_LeaveToCaller, no_cpython_wrapper=True)(lambda x: x + 1)
        return bool(numba.njit(lambda x: inner(x))(1) == 2)
    except Exception:
        return False


class KernelCompiler(_LeaveToCaller):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        compiler = _LeaveToCaller if shortcut_works() else Compiler
        return compiler.compile_extra(self, function)
