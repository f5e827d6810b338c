"""Small questions about a PyMC model's graph, and the values of its expressions."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.compile import SharedVariable, ViewOp
from pytensor.graph import Constant
from pytensor.scalar import Cast, Identity
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape


class Unsuitable(Exception):
    """The model lacks the form that a fast path needs. The message says what is amiss."""


def is_drawn_from(variable: TensorVariable, distribution: type) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, distribution)


def parameters(variable: TensorVariable) -> list[TensorVariable]:
    return list(variable.owner.op.dist_params(variable.owner))


def applies(variable: TensorVariable, scalar_op: type | tuple[type, ...]) -> bool:
    op = variable.owner and variable.owner.op
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, scalar_op)


def bare(variable: TensorVariable) -> TensorVariable:
    """Strip what leaves the values alone: names, widening casts and broadcast dimensions."""
    while (node := variable.owner) is not None:
        reshaped = isinstance(node.op, DimShuffle) and list(node.op.shuffle) == sorted(
            node.op.shuffle
        )
        widened = applies(variable, Cast) and np.can_cast(node.inputs[0].dtype, variable.dtype)
        renamed = isinstance(node.op, SpecifyShape | ViewOp) or applies(variable, Identity)
        if not (reshaped or widened or renamed):
            break
        variable = node.inputs[0]
    return variable


def random_inputs(model: pm.Model, expressions: Iterable[TensorVariable]) -> set[TensorVariable]:
    """The model's random variables whose values enter the expressions directly."""
    randoms, found, seen = set(model.basic_RVs), set(), set()
    pending = list(expressions)
    while pending:
        variable = pending.pop()
        if variable in randoms:
            found.add(variable)
        elif variable.owner is not None and variable not in seen:
            seen.add(variable)
            if not isinstance(variable.owner.op, Shape | Shape_i):
                pending += variable.owner.inputs
    return found


def dependents(model: pm.Model, variable: TensorVariable) -> list[TensorVariable]:
    """The random variables and potentials whose log density involves `variable`."""
    randoms = [rv for rv in model.basic_RVs if variable in random_inputs(model, rv.owner.inputs)]
    return randoms + [term for term in model.potentials if variable in random_inputs(model, [term])]


def value_now(expression: TensorVariable) -> np.ndarray:
    """The present value of an expression of data alone."""
    if isinstance(expression, Constant):
        return np.asarray(expression.data)
    if isinstance(expression, SharedVariable):
        return np.asarray(expression.get_value(borrow=True))
    return np.asarray(expression.eval(mode="FAST_COMPILE"))


def compile_at_point(model: pm.Model, outputs: Any, **options: Any) -> Any:
    """A function of a point, for outputs that are in terms of the model's value variables."""
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore", **options)


class Inputs:
    """Named expressions. Those that involve random variables are `moving`."""

    def __init__(self, model: pm.Model, expressions: Mapping[str, TensorVariable]) -> None:
        self.expressions = {name: pt.as_tensor(value) for name, value in expressions.items()}
        self.moving = [n for n, e in self.expressions.items() if random_inputs(model, [e])]
        if self.moving:
            outputs = model.replace_rvs_by_values([self.expressions[n] for n in self.moving])
            self._evaluate = compile_at_point(model, outputs)

    def fixed(self) -> dict[str, np.ndarray]:
        return {n: value_now(e) for n, e in self.expressions.items() if n not in self.moving}

    def at(self, point: PointType) -> dict[str, np.ndarray]:
        """Copies, since a compiled function may return its input or reuse its output."""
        if not self.moving:
            return {}
        return dict(zip(self.moving, map(np.array, self._evaluate(point)), strict=True))


class Owned:
    """A free variable that the step sets, in and out of PyMC's transformed space."""

    def __init__(self, model: pm.Model, variable: TensorVariable) -> None:
        self.variable, self.value_var = variable, model.rvs_to_values[variable]
        self.name = self.value_var.name
        transform = model.rvs_to_transforms[variable]
        self._ways: tuple[Any, Any] = (np.asarray, np.asarray)
        if isinstance(transform, type(pm.distributions.transforms.log)):
            self._ways = (np.log, np.exp)
        elif transform is not None:
            value = variable.type()
            forward, backward = (
                pytensor.function([value], way(value, *variable.owner.inputs), mode="FAST_COMPILE")
                for way in (transform.forward, transform.backward)
            )
            self._ways = (forward, backward)

    def read(self, point: PointType) -> np.ndarray:
        return np.asarray(self._ways[1](point[self.name]))

    def write(self, point: PointType, value: Any) -> None:
        dtype = self.value_var.dtype
        point[self.name] = np.asarray(self._ways[0](np.asarray(value, dtype)), dtype)
