"""What the loop calls by address, so that it is compiled once for every family and prior.

Such a function is double f(int64 n, int64 k, data*, parameters*, inputs*, outputs*). It may be
written with `kernel` and the functions here, which work on NumPy's arrays too.
"""

import ctypes
import inspect
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import lower_builtin, type_callable
from scipy.special import gammaln

from pymc_asi.engine.jit import c_function, compiled_as, kernel
from pymc_asi.engine.jit.elementary import vector_exp, vector_log, vector_log1p

__all__ = ["PROTOTYPE", "compiled_as", "exp", "kernel", "lgamma", "log", "log1p"]

PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * 4)
MOST_FIELDS = 8  # Of the data, by row.
MOST_PARAMETERS = 64
SPARE_OUTPUTS = 3  # Rows beyond one of values and k of slopes.


@cache
def address_of(body: Callable[..., float], defined_by: Any) -> int:
    """`body` is a kernel of the four arrays. It is made of the class or function `defined_by`."""

    def external(n: int, k: int, data: Any, parameters: Any, inputs: Any, outputs: Any) -> float:
        return body(
            carray(data, (MOST_FIELDS, n)),
            carray(parameters, MOST_PARAMETERS),
            carray(inputs, (k, n)),
            carray(outputs, (1 + k + SPARE_OUTPUTS, n)),
        )

    # Cached code is linked by name, so no two may share one.
    external.__qualname__ = f"{defined_by.__module__}.{defined_by.__name__}.{body.__name__}"
    arguments = (types.int64, types.int64, *[types.CPointer(types.float64)] * 4)
    return c_function(external, arguments, Path(inspect.getfile(defined_by)).parent)


def call(
    address: int, n: int, k: int, data: Any, parameters: Any, inputs: Any, outputs: Any
) -> float:
    """The last four are contiguous arrays, or records."""
    arrays = [np.asarray(each) for each in (data, parameters, inputs, outputs)]
    return PROTOTYPE(int(address))(n, k, *(each.ctypes.data for each in arrays))  # type: ignore[no-any-return]


@type_callable(call)
def _type_call(_: Any) -> Any:
    def typer(address: Any, n: Any, k: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
        return types.float64(types.int64, types.int64, types.int64, a, b, c, d)

    return typer


@lower_builtin(call, types.VarArg(types.Any))
def _lower_call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    arguments = list(values[1:3])
    for kind, value in zip(signature.args[3:], values[3:], strict=True):
        is_array = isinstance(kind, types.Array)
        arguments.append(
            context.make_array(kind)(context, builder, value).data if is_array else value
        )
    function = ir.FunctionType(ir.DoubleType(), [each.type for each in arguments])
    return builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)


@compiled_as(vector_exp)
def exp(x: Any) -> Any:
    return np.exp(np.minimum(x, 700.0))


@compiled_as(vector_log)
def log(x: Any) -> Any:
    return np.log(x)


@compiled_as(vector_log1p)
def log1p(x: Any) -> Any:
    """For x between 0 and 1."""
    return np.log1p(x)


@compiled_as(lambda x: math.lgamma(x))
def lgamma(x: Any) -> Any:
    return gammaln(x)
