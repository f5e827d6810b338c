"""A block's shifts, multipliers and priors, as expressions of the model's other variables."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable

from pymc_asi.pymc.common.graph import substitute
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.recognition.coefficient_priors import (
    describe_prior,
)
from pymc_asi.pymc.recognition.form import Block


def expressions_of(
    model: pm.Model, block: Block, gammas: Sequence[TensorVariable]
) -> dict[str, TensorVariable]:
    """The block's part of `effects.ROWS`, and any matrices, each named after its variable."""
    shape = read(model).shape
    slab = block.slab

    def filled(values: Mapping[TensorVariable, float]) -> dict[TensorVariable, TensorVariable]:
        return {v: pt.constant(np.full(shape(v), x, v.dtype)) for v, x in values.items()}

    def effect(state: int, values: Mapping[TensorVariable, TensorVariable]) -> TensorVariable:
        fixed = filled(dict.fromkeys(block.coefficient_variables, 0) | dict.fromkeys(gammas, state))
        return substitute(model, block.effect, fixed | dict(values)).reshape(shape(slab))

    shift = effect(1, {})
    own = {"shift": shift, "multiplier": effect(1, filled({slab: 1})) - shift}
    if block.spike is not None:
        own["spike multiplier"] = effect(0, filled({block.spike: 1}))
    if block.mixed:
        free = pt.tensor(dtype=slab.dtype, shape=shape(slab))
        size = math.prod(shape(slab))
        units = pt.constant(np.eye(size, dtype=slab.dtype).reshape(size, *shape(slab)))
        mixing = vectorize_graph((effect(1, {slab: free}) - shift).ravel(), {free: units}).T
        own = {"multiplier": pt.constant(1.0), "mixing": mixing, "origin": shift.ravel()}
    found = {f"{slab.name}.{name}": each for name, each in own.items()}
    for variable in block.coefficient_variables:
        for state in (0, 1):
            fixed = filled(dict.fromkeys(gammas, state))
            _, parameters = describe_prior(variable)  # type: ignore[misc]
            prior = {name: substitute(model, each, fixed) for name, each in parameters.items()}
            prior = _dense(prior, shape(variable), own if block.mixed else None)
            found |= {f"{variable.name}.{name} {state}": each for name, each in prior.items()}
    return found


def _dense(
    prior: dict[str, TensorVariable],
    shape: tuple[int, ...],
    mixed: dict[str, TensorVariable] | None,
) -> dict[str, TensorVariable]:
    """With one covariance for all entries, if they have any. A mixed block's is its effects'."""
    if "covariance" in prior:
        blocks = pt.eye(math.prod(shape[:-1]))
        covariance = (
            prior["covariance"] if len(shape) == 1 else pt.linalg.kron(blocks, prior["covariance"])
        )
    elif mixed:
        covariance = pt.diag(pt.broadcast_to(prior["scale"], shape).ravel() ** 2)
    else:
        return prior
    location = pt.broadcast_to(prior["location"], shape).ravel()
    if mixed:
        location = mixed["origin"] + mixed["mixing"] @ location
        covariance = mixed["mixing"] @ covariance @ mixed["mixing"].T
    moments = {"location": location, "scale": pt.sqrt(pt.diagonal(covariance))}
    return {name: each.reshape(shape) for name, each in moments.items()} | {
        "covariance": covariance
    }
