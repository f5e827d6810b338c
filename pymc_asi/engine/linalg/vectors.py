"""Operations on vectors as plain loops. NumPy's would allocate, and take long to compile."""

from typing import Any

from numpy.typing import NDArray

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.jit import kernel, routine


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Over the length of `a`."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def four_dots(x: Floats, a: Floats, b: Floats, c: Floats, d: Floats) -> tuple[float, ...]:
    """They share one read of x, and none waits for another's sum."""
    s0 = s1 = s2 = s3 = 0.0
    for i in range(len(x)):
        s0 += x[i] * a[i]
        s1 += x[i] * b[i]
        s2 += x[i] * c[i]
        s3 += x[i] * d[i]
    return s0, s1, s2, s3


@kernel
def copy(values: NDArray[Any], out: NDArray[Any], count: int) -> None:
    for i in range(count):
        out[i] = values[i]


@kernel
def fill(out: Floats, value: float) -> None:
    for i in range(len(out)):
        out[i] = value


@kernel
def add_multiple(out: Floats, multiple: float, values: Floats) -> None:
    """Over the length of `out`."""
    for i in range(len(out)):
        out[i] += multiple * values[i]


@kernel
def remove_at(values: NDArray[Any], index: int) -> None:
    """Move the later entries up by one."""
    later = values[index:]
    for i in range(len(later) - 1):
        later[i] = later[i + 1]


@kernel
def index_of(values: Ints, value: int) -> int:
    """-1 if it is not there."""
    for i in range(len(values)):
        if values[i] == value:
            return i
    return -1


@kernel
def contains(values: Ints, value: int) -> bool:
    return index_of(values, value) >= 0


@routine
def first_above(ascending: Floats | Ints, value: float) -> int:
    """The first index whose entry exceeds `value`, or the last index if none does."""
    low = 0
    high = len(ascending) - 1
    while low < high:
        middle = (low + high) >> 1
        if ascending[middle] > value:
            high = middle
        else:
            low = middle + 1
    return low


@routine
def subtract_rows(out: Floats, multiples: Floats, rows: Floats) -> None:
    """Subtract multiples of rows, four at a time to spare the traffic through `out`."""
    whole = len(multiples) // 4 * 4
    for i in range(0, whole, 4):
        r0, r1, r2, r3 = rows[i], rows[i + 1], rows[i + 2], rows[i + 3]
        m0, m1, m2, m3 = multiples[i], multiples[i + 1], multiples[i + 2], multiples[i + 3]
        for j in range(len(out)):
            out[j] -= m0 * r0[j] + m1 * r1[j] + m2 * r2[j] + m3 * r3[j]
    for i in range(whole, len(multiples)):
        add_multiple(out, -multiples[i], rows[i])
