"""What a part of the graph does, seen by running it at a few points."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Shape, Shape_i

from pymc_asi.arrays import Floats
from pymc_asi.pymc.common.graph import nodes_above
from pymc_asi.pymc.common.indicators import binary_variables
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.values import UNCOMPILED, PointFunction, uncompiled

Changes = Mapping[TensorVariable, Any]
THREE_STEPS = (-0.5, 0.5, 1.5)  # Not about 0, where an odd function would pass for linear.


class Probes:
    """Two points near the start, on the variables' own scales, with every binary variable at 1."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.rng = np.random.default_rng(0)
        untransformed = PointFunction(model, model.free_RVs, UNCOMPILED)
        self.values = []
        for _ in range(2):
            values = untransformed(jittered(read(model).start, self.rng))
            point = dict(zip(model.free_RVs, map(np.array, values), strict=True))
            ones = {each: np.ones_like(point[each]) for each in binary_variables(model)}
            self.values.append(point | ones)

    def shape(self, variable: TensorVariable) -> tuple[int, ...]:
        return self.values[0][variable].shape

    def noise(self, variable: TensorVariable) -> Floats:
        return np.asarray(self.rng.standard_normal(self.shape(variable)))


def jittered(point: Mapping[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
    moved = {}
    for name, value in point.items():
        noise = rng.normal(0, 0.2, value.shape)
        moved[name] = np.array(value + noise if value.dtype.kind == "f" else value, value.dtype)
    return moved


class Probe:
    """The outputs' values at one of the points, with changes."""

    def __init__(
        self, points: Probes, outputs: Sequence[TensorVariable], extra: Sequence[Any] = ()
    ) -> None:
        self.points = points
        self.outputs = list(outputs)
        self.variables, self._function = uncompiled(points.model, self.outputs, extra)

    def __call__(self, changes: Changes, *extra: np.ndarray, at: int = 0) -> list[Floats]:
        point = self.points.values[at]
        inputs = [
            np.full_like(point[each], changes[each]) if each in changes else point[each]
            for each in self.variables
        ]
        with np.errstate(all="ignore"):
            return [np.array(each, np.float64) for each in self._function(*inputs, *extra)]

    def linear(self, directions: Changes) -> list[bool]:
        """For each output, whether it is affine along this line through 0."""
        seen = [self({v: t * step for v, step in directions.items()}) for t in THREE_STEPS]
        return [alike(c - b, b - a, b) for a, b, c in zip(*seen, strict=True)]


def alike(one: Floats, other: Floats, level: Floats | float = 0.0) -> bool:
    """But for rounding, in differences between numbers as large as `level`."""
    with np.errstate(all="ignore"):
        size = np.max([np.abs(one).max(), np.abs(other).max()])
        gap = np.abs(one - other).max()
        return bool(gap <= 1e-5 * size + 1e-13 * np.abs(level).max() < np.inf)


def binary_digits(count: int) -> Iterator[np.ndarray]:
    """Patterns of 0 and 1 that between them tell so many places apart."""
    return (np.arange(count) >> digit & 1 for digit in range((count - 1).bit_length()))


def bottlenecks(
    model: pm.Model, source: TensorVariable, sinks: Sequence[TensorVariable]
) -> list[TensorVariable]:
    """The arrays of floats through which every way from `source` to the sinks passes, in order."""
    above = nodes_above(model, *(each for each in sinks if each not in model.basic_RVs))
    nodes = [each for each in above if not isinstance(each.op, Shape | Shape_i)]
    ways_in = {source: 1}
    ways_out = dict.fromkeys(sinks, 1)
    for node in nodes:
        ways = sum(ways_in.get(each, 0) for each in node.inputs)
        if ways:
            ways_in |= dict.fromkeys(node.outputs, ways)
    for node in reversed(nodes):
        onward = sum(ways_out.get(each, 0) for each in node.outputs)
        for each in node.inputs:
            ways_out[each] = ways_out.get(each, 0) + onward
    return [
        each
        for each, ways in ways_in.items()
        if ways * ways_out.get(each, 0) == ways_out.get(source, 0) > 0
        and getattr(each, "dtype", "").startswith("float")
    ]
