"""Small questions about a PyMC model's graph."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable, ViewOp
from pytensor.graph import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import Cast, Identity
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

# The shape of their output follows from the shapes of all their inputs, or of the first.
_BY_SHAPES = (Elemwise, DimShuffle, CAReduce, Dot, Join, ViewOp)
_BY_FIRST_SHAPE = (Alloc, Reshape, SpecifyShape, Subtensor, AdvancedSubtensor)


class Unsuitable(Exception):
    """The model lacks the form that a fast path needs. The message says why, and the cure."""


def is_drawn_from(variable: TensorVariable, distribution: type) -> bool:
    op = variable.owner and variable.owner.op
    return isinstance(getattr(op, "core_op", op), distribution)  # `pymc.dims` wraps the op.


def parameters(variable: TensorVariable) -> list[TensorVariable]:
    node = variable.owner
    if hasattr(node.op, "extra_dims"):
        return [each.values for each in node.inputs[1 + len(node.op.extra_dims) :]]
    return list(node.op.dist_params(node))


def applies(variable: TensorVariable, scalar_op: type | tuple[type, ...]) -> bool:
    op = variable.owner and variable.owner.op
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, scalar_op)


def bare(variable: TensorVariable) -> TensorVariable:
    """Strip what leaves the values and their order alone: names, widening casts and shapes."""
    while (node := variable.owner) is not None:
        op = node.op
        shaped = isinstance(op, DimShuffle) and list(op.shuffle) == sorted(op.shuffle)
        shaped |= isinstance(op, Reshape | SpecifyShape) or str(op) == "TensorFromXTensor"
        widened = applies(variable, Cast) and np.can_cast(node.inputs[0].dtype, variable.dtype)
        if not (shaped or widened or isinstance(op, ViewOp) or applies(variable, Identity)):
            break
        variable = node.inputs[0]
    return variable


def inputs_among(
    sources: Collection[TensorVariable], expressions: Iterable[TensorVariable]
) -> set[TensorVariable]:
    """The sources on whose values the expressions may depend, be it only through a shape."""
    found = set()
    seen = set()
    pending = [(expression, True) for expression in expressions]
    while pending:
        variable, by_value = visit = pending.pop()
        if variable in sources:
            found |= {variable} if by_value else set()
        elif variable.owner is not None and visit not in seen:
            seen.add(visit)
            op = getattr(variable.owner.op, "core_op", variable.owner.op)
            none = isinstance(op, Shape | Shape_i) or (not by_value and isinstance(op, _BY_SHAPES))
            first = by_value or not isinstance(op, _BY_FIRST_SHAPE)
            for index, each in enumerate(variable.owner.inputs):
                pending.append((each, not none and (first or index > 0)))
    return found


def random_inputs(model: pm.Model, expressions: Iterable[TensorVariable]) -> set[TensorVariable]:
    """The free variables that enter the expressions directly. Observed ones are data."""
    return inputs_among(set(model.basic_RVs), expressions) - set(model.observed_RVs)


def arguments_of(model: pm.Model, term: TensorVariable) -> list[TensorVariable]:
    """What a term is a function of: a potential itself, or a distribution's parameters.

    A distribution within it, such as a censored one's, stands for its own parameters.
    """
    if term in model.potentials:
        return [term]
    found = []
    for each in term.owner.inputs:
        if each not in model.basic_RVs and isinstance(each.owner and each.owner.op, MeasurableOp):
            found += arguments_of(model, each)
        elif hasattr(each.type, "dtype"):
            found.append(each)
    return found


def nodes_above(model: pm.Model, *outputs: TensorVariable) -> list[Apply]:
    """From the model's random variables down to the outputs, each after its inputs."""
    return list(toposort(outputs, blockers=set(model.basic_RVs) - set(outputs)))


def substitute(
    model: pm.Model,
    output: TensorVariable,
    replacements: Mapping[TensorVariable, TensorVariable],
    rebuild: Callable[[Apply, list[Any]], list[Any] | None] | None = None,
    inside: bool = False,
) -> TensorVariable:
    """The model's other variables stay themselves, unless `output` is one and we go `inside`."""
    new = dict(replacements)
    if output in new or (output in model.basic_RVs and not inside):
        return new.get(output, output)
    for node in nodes_above(model, output):
        if any(each in new for each in node.inputs):
            inputs = [new.get(each, each) for each in node.inputs]
            outputs = (rebuild and rebuild(node, inputs)) or node.op.make_node(*inputs).outputs
            new = dict(zip(node.outputs, outputs, strict=True)) | new
    return new.get(output, output)


def value_now(expression: TensorVariable, model: pm.Model | None = None) -> np.ndarray:
    """The present value of an expression of data alone, among which are a model's observations."""
    if model is not None:
        observed = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
        expression = substitute(model, expression, observed)
    if isinstance(expression, Constant):
        return np.asarray(expression.data)
    if isinstance(expression, SharedVariable):
        return np.asarray(expression.get_value(borrow=True))
    return np.asarray(expression.eval(mode="FAST_COMPILE"))


def is_computed(model: pm.Model, matrix: TensorVariable) -> bool:
    """Whether the graph does more to the user's data than lay them out, or impute them."""
    while matrix not in model.observed_RVs and f"{matrix.name}_unobserved" not in model.named_vars:
        if matrix.owner is None:
            return False
        laid_out = isinstance(matrix.owner.op, DimShuffle) or applies(matrix, Cast)
        if not laid_out and bare(matrix) is matrix:
            return True
        matrix = matrix.owner.inputs[0]
    return False
