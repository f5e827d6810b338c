"""The values of a model's expressions: at a point of a chain, or at each draw of a posterior."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.blocking import PointType
from pytensor.compile.mode import get_mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import AllocEmpty

from pymc_asi.pymc.common.graph import random_inputs, substitute, value_now
from pymc_asi.results.stored.slices import SAMPLE

Values = dict[str, np.ndarray]
# For what is called too seldom to repay a compiler. NumPy can't take a long sum in one operation.
UNCOMPILED = {"mode": get_mode("FAST_COMPILE").excluding("local_add_canonizer")}


class PointFunction:
    """Of a point, and of any `extra` inputs. Nothing is checked: see `typed`."""

    def __init__(
        self,
        model: pm.Model,
        outputs: Sequence[TensorVariable],
        options: Mapping[str, Any],
        extra: Sequence[TensorVariable] = (),
    ) -> None:
        self.names = [each.name for each in model.value_vars]
        self._function = model.compile_fn(
            model.replace_rvs_by_values(list(outputs)),
            inputs=[*model.value_vars, *extra],
            point_fn=False,
            **{"on_unused_input": "ignore", **options},
        )
        self._function.trust_input = True

    def __call__(self, point: PointType, *extra: np.ndarray) -> list[np.ndarray]:
        """The next call may overwrite the outputs."""
        return self._function(*[point[name] for name in self.names], *extra)  # type: ignore[no-any-return]


def uncompiled(
    model: pm.Model, outputs: Sequence[TensorVariable], extra: Sequence[TensorVariable] = ()
) -> tuple[list[TensorVariable], Callable[..., list[np.ndarray]]]:
    """The free variables that enter, and a function of their own values and of the `extra` ones."""
    used = random_inputs(model, outputs)
    variables = [each for each in model.free_RVs if each in used]
    if observed := set(model.observed_RVs).intersection(ancestors(outputs)):
        data = {each: model.rvs_to_values[each] for each in observed}
        outputs = [substitute(model, each, data) for each in outputs]
    inputs = [each.type() for each in variables]
    # Imputed data are filled into an empty array, whose contents would differ from run to run.
    empty = [v for v in ancestors(outputs) if isinstance(v.owner and v.owner.op, AllocEmpty)]
    if empty:
        zeros = {each: pt.zeros(each.owner.inputs, each.dtype) for each in empty}
        outputs = [substitute(model, each, zeros) for each in outputs]
    outputs = clone_replace(list(outputs), dict(zip(variables, inputs, strict=True)))
    function = pytensor.function([*inputs, *extra], outputs, on_unused_input="ignore", **UNCOMPILED)
    return variables, function


def typed(point: PointType, types: Mapping[str, str]) -> PointType:
    return dict(point) | {name: np.asarray(point[name], dtype) for name, dtype in types.items()}


class Inputs:
    """Named expressions. Those that involve free variables are `moving`."""

    def __init__(
        self, model: pm.Model, expressions: Mapping[str, Any], options: Mapping[str, Any]
    ) -> None:
        self.model = model
        self.expressions = {name: pt.as_tensor(value) for name, value in expressions.items()}
        self.moving = [n for n, e in self.expressions.items() if random_inputs(model, [e])]
        if self.moving:
            self._prepare([self.expressions[name] for name in self.moving], options)

    def _prepare(self, outputs: list[TensorVariable], options: Mapping[str, Any]) -> None:
        self._evaluate: Any = PointFunction(self.model, outputs, options)

    def fixed(self) -> Values:
        return {
            name: value_now(each, self.model)
            for name, each in self.expressions.items()
            if name not in self.moving
        }

    def at(self, point: PointType) -> Values:
        """Copies, since a compiled function may return its input or reuse its output."""
        if not self.moving:
            return {}
        return dict(zip(self.moving, map(np.array, self._evaluate(point)), strict=True))


class PosteriorValues(Inputs):
    def __init__(
        self, model: pm.Model, posterior: xr.Dataset, expressions: Mapping[str, Any]
    ) -> None:
        self.posterior = posterior
        super().__init__(model, expressions, UNCOMPILED)
        self.values = self.fixed()

    def _prepare(self, outputs: list[TensorVariable], options: Mapping[str, Any]) -> None:
        variables, function = uncompiled(self.model, outputs)
        if missing := [each.name for each in variables if each.name not in self.posterior]:
            raise ValueError(f"The posterior lacks {missing}. Sample without `var_names`.")
        self._draws = [
            self.posterior[each.name].transpose(*SAMPLE, ...).values.astype(each.dtype)
            for each in variables
        ]
        self._evaluate = lambda at: function(*(draws[at] for draws in self._draws))

    def at_draw(self, chain: int, draw: int) -> Values:
        return self.values | self.at((chain, draw))


class Owned:
    """A free variable that the step sets, in and out of PyMC's transformed space."""

    def __init__(self, model: pm.Model, variable: TensorVariable) -> None:
        self.variable = variable
        self.value_var = model.rvs_to_values[variable]
        self.name = self.value_var.name
        transform = model.rvs_to_transforms[variable]
        self._ways: tuple[Any, Any] = (np.asarray, np.asarray)
        if isinstance(transform, type(pm.distributions.transforms.log)):
            self._ways = (np.log, np.exp)
        elif transform is not None:
            value = self.value_var.type()
            forward, backward = (
                pytensor.function([value], way(value, *variable.owner.inputs), **UNCOMPILED)
                for way in (transform.forward, transform.backward)
            )
            self._ways = (forward, backward)

    def reaches(self, values: np.ndarray) -> np.ndarray:
        """Whether the transform lets the variable take these values."""
        shape = self.value_var.type.shape
        with np.errstate(all="ignore"):
            ends = sorted(self._ways[1](np.full(shape, end)).item() for end in (-1e200, 1e200))
        low, high = ends
        return (values > low) & ((values < high) | (high > 1e100))

    def read(self, point: PointType) -> np.ndarray:
        return np.asarray(self._ways[1](point[self.name]))

    def write(self, point: PointType, value: Any) -> None:
        value = np.full(np.shape(point[self.name]), value, self.value_var.dtype)
        point[self.name] = np.asarray(self._ways[0](value), value.dtype)
