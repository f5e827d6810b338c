"""Several variables as one flat vector, so that a call costs the same however many they are."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_asi.pymc.common.reading import read


class Packing:
    """Several free variables as one flat vector, in PyMC's transformed space."""

    def __init__(self, model: pm.Model, variables: Sequence[TensorVariable], dtype: str) -> None:
        self.variables = list(variables)
        self.dtype = dtype
        self.values = [model.rvs_to_values[each] for each in variables]
        self.shapes = {each: read(model).shape(each) for each in variables}
        ends = list(accumulate(map(math.prod, self.shapes.values()), initial=0))
        self.slices = dict(zip(variables, map(slice, ends, ends[1:]), strict=False))
        self.size = ends[-1]
        self._parts = [
            (value.name, value.dtype, self.shapes[each], self.slices[each])
            for each, value in zip(variables, self.values, strict=True)
        ]

    def read(self, point: Mapping[str, Any]) -> np.ndarray:
        flat = np.empty(self.size, self.dtype)
        for name, _, shape, where in self._parts:
            if point[name].shape != shape:
                raise ValueError(f"{name!r} has changed its shape. Make the step again.")
            flat[where] = point[name].ravel()
        return flat

    def write(self, point: PointType, flat: np.ndarray) -> None:
        for name, dtype, shape, where in self._parts:
            point[name] = flat[where].astype(dtype).reshape(shape)

    def unpacked(self, flat: TensorVariable) -> dict[TensorVariable, TensorVariable]:
        return {
            value: flat[where].reshape(shape).astype(dtype)
            for value, (_, dtype, shape, where) in zip(self.values, self._parts, strict=True)
        }


class PackedFunction:
    """Of one vector for each packing, and of any `extra` inputs. The other variables are held."""

    def __init__(
        self,
        model: pm.Model,
        outputs: Sequence[TensorVariable],
        packings: Sequence[Packing],
        options: Mapping[str, Any],
        extra: Sequence[TensorVariable] = (),
    ) -> None:
        """The `outputs` are in terms of value variables."""
        flats = [pt.vector(dtype=each.dtype) for each in packings]
        packed: dict[TensorVariable, TensorVariable] = {}
        for packing, flat in zip(packings, flats, strict=True):
            packed |= packing.unpacked(flat)
        used = set(ancestors(outputs))
        held = [each for each in model.value_vars if each in used and each not in packed]
        self.held_names = [each.name for each in held]
        self._function = model.compile_fn(
            graph_replace(list(outputs), packed, strict=False),
            inputs=[*flats, *extra, *held],
            point_fn=False,
            **{"on_unused_input": "ignore", **options},
        )
        self._function.trust_input = True

    def hold(self, point: PointType) -> None:
        self._held = [point[name] for name in self.held_names]

    @property
    def compiled(self) -> Any:
        """The whole graph as one function, if PyTensor's back end makes one."""
        return getattr(self._function.vm, "jit_fn", None)

    def arguments(self, *inputs: np.ndarray) -> tuple[Any, ...]:
        """For `compiled`. After those that we give come the model's data, as they are now."""
        given = (*inputs, *self._held)
        data = self._function.input_storage[len(given) :]
        return (*given, *(each.storage[0] for each in data))

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        """The next call may overwrite the outputs."""
        return self._function(*inputs, *self._held)  # type: ignore[no-any-return]
