"""A compiled function together with its data, which any kernel can call by two addresses.

So the loop is compiled once, whatever model it samples. The data are laid out here as Numba lays
them out, and stay where they are: the function sees any later change in an array.
"""

import hashlib
import inspect
import math
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic, is_jitted

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.jit import c_function, kernel
from pymc_asi.engine.jit.external import call
from pymc_asi.engine.jit.lending import Lent

_SIGNATURE = (
    types.int64,
    types.int64,
    types.CPointer(types.int64),
    *[types.CPointer(types.float64)] * 3,
)
_ANY_LENGTH = 2**40
# By function and kinds of array, since `numba.typeof` would take longer than a draw does.
_addresses: dict[tuple[Any, ...], Any] = {}


class Handle(NamedTuple):
    """A closure, as compiled code has it. It is valid while the closure is alive."""

    function: int
    context: int


@kernel
def call_closure(handle: Handle, columns: Ints, values: Floats) -> float:
    return call(handle.function, len(columns), handle.context, columns, values, values, values)


class Closure:
    """A kernel `body(context, columns, values)` with its context.

    The context is a named tuple of arrays, whole numbers and further such tuples. The kernel is not
    told how long `values` is.
    """

    def __init__(self, body: Callable[..., float], context: Any) -> None:
        self.body = body
        self.context = context

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has other addresses."""
        return type(self), (self.body, self.context)

    @cached_property
    def handle(self) -> Handle:
        words, kinds = _laid_out(self.context)
        key = (self.body, *kinds)
        if key not in _addresses:
            _addresses[key] = _compiled(self.body, numba.typeof(self.context))
        self._words = np.array(words, np.int64)
        return Handle(_addresses[key], self._words.ctypes.data)

    def __call__(self, columns: Ints, values: Floats) -> float:
        columns = np.ascontiguousarray(columns, np.int64)
        return call_closure(self.handle, columns, np.ascontiguousarray(values, np.float64))


class ForeignClosure:
    """Another library's function with its arguments. It returns a tuple of one 0-d array.

    If Numba has compiled it, that code is called as it is, with no Python. Otherwise, and wherever
    it fails or gives NaN, the external function at the address `in_python` takes its place.
    """

    def __init__(self, function: Any, arguments: tuple[Any, ...], in_python: int) -> None:
        self.handle = Handle(in_python, 0)
        if is_jitted(function) and all(type(each) is np.ndarray for each in arguments):
            words, kinds = _laid_out(arguments)
            key = (function, *kinds)
            if key not in _addresses:
                signature, address = _overload(function, numba.typeof(arguments))
                _addresses[key] = _caller(signature).address, address
            caller, address = _addresses[key]
            self._arguments = arguments
            self._words = np.array([address, in_python, *words], np.int64)
            self.handle = Handle(caller, self._words.ctypes.data)


def _laid_out(context: tuple[Any, ...]) -> tuple[list[int], list[Any]]:
    """Its words in memory, and all that Numba's type for it depends on."""
    words: list[int] = []
    kinds: list[Any] = []
    for part in context:
        if isinstance(part, np.ndarray):  # The two zeros say that it has no owner to count.
            words += (0, 0, part.size, part.itemsize, part.ctypes.data, *part.shape, *part.strides)
            kinds += (part.dtype, part.ndim, part.flags.num)
        elif isinstance(part, tuple):
            inner_words, inner_kinds = _laid_out(part)
            words += inner_words
            kinds += inner_kinds
        else:
            words.append(part)
    return words, kinds


@cache
def _compiled(body: Callable[..., float], kind: Any) -> int:
    lent = Lent(kind)

    @intrinsic
    def context_at(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(lent))

        return lent(types.int64), generate

    def external(n: int, address: int, columns: Any, _: Any, values: Any, __: Any) -> float:
        return body(context_at(address), carray(columns, n), carray(values, _ANY_LENGTH))

    # Cached code is linked by name, so no two may share one.
    digest = hashlib.sha256(str(kind).encode()).hexdigest()[:8]
    external.__qualname__ = f"{body.__module__}.{body.__name__}_{digest}"
    return c_function(external, _SIGNATURE, Path(inspect.getfile(body)).parents[1])


def _overload(function: Any, kinds: Any) -> tuple[Any, int]:
    """The signature and the address of a Numba function, for arguments of these types."""
    takes_them_as_one = inspect.getfullargspec(function.py_func).varargs is not None
    arguments = (kinds,) if takes_them_as_one else tuple(kinds)
    if arguments not in function.overloads:
        function.compile(arguments)
    compiled = function.overloads[arguments]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return compiled.signature, address


@cache
def _caller(signature: Any) -> Any:
    """To call a function by its name, Numba would optimise all of its code a second time."""
    layout = types.Tuple((types.int64, types.int64, *signature.args))

    @intrinsic
    def call_with(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            start = builder.inttoptr(values[0], context.get_value_type(layout).as_pointer())
            fields = [cgutils.gep_inbounds(builder, start, 0, i) for i in range(len(layout))]
            function, _, *arguments = map(builder.load, fields)
            return _value_or_nan(context, builder, signature, function, arguments)

        return types.float64(types.int64), generate

    @intrinsic
    def in_python(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            words = builder.inttoptr(values[0], values[0].type.as_pointer())
            return builder.load(cgutils.gep_inbounds(builder, words, 1))

        return types.int64(types.int64), generate

    def external(n: int, address: int, a: Any, b: Any, c: Any, d: Any) -> float:
        value: float = call_with(address)
        if math.isnan(value):
            return call(in_python(address), n, 0, a, b, c, d)
        return value

    return numba.cfunc(types.float64(*_SIGNATURE))(external)


def _value_or_nan(context: Any, builder: Any, signature: Any, address: Any, arguments: Any) -> Any:
    """The instructions for one call, by Numba's own convention."""
    returned = signature.return_type
    function_type = context.call_conv.get_function_type(returned, signature.args)
    function = builder.inttoptr(address, function_type.as_pointer())
    status, outputs = context.call_conv.call_function(
        builder, function, returned, signature.args, arguments
    )
    value = cgutils.alloca_once_value(builder, context.get_constant(types.float64, math.nan))
    with builder.if_else(status.is_error, likely=False) as (failed, succeeded):
        with failed:  # An operation that is written in Python leaves its exception behind.
            python = context.get_python_api(builder)
            lock = python.gil_ensure()
            python.err_clear()
            python.gil_release(lock)
        with succeeded:
            array = context.make_array(returned[0])(
                context, builder, builder.extract_value(outputs, 0)
            )
            builder.store(builder.load(array.data), value)
            context.nrt.decref(builder, returned, outputs)
    return builder.load(value)
