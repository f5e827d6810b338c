"""Recognising a hand-written spike-and-slab regression in a model's graph."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.scalar.math import Sigmoid
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot, Sum

from pymc_asi.model.graph import (
    Unsuitable,
    applies,
    bare,
    dependents,
    is_drawn_from,
    parameters,
    random_inputs,
    value_now,
)
from pymc_asi.model.indicators import MayOwn


@dataclass(frozen=True)
class LinearForm:
    """η = intercept + X (multiplier · gamma · beta) + offset, with beta ~ N(0, scale²).

    This is a guess from the graph's shape. `HandWrittenUpdater` holds it to the model's logp.
    """

    family: str
    likelihood: TensorVariable
    beta: TensorVariable
    intercept: TensorVariable | None
    expressions: dict[str, TensorVariable]


def recognise(
    model: pm.Model, gamma: TensorVariable, likelihood: TensorVariable, may_own: MayOwn
) -> LinearForm:
    if likelihood not in model.observed_RVs:
        raise Unsuitable(f"it enters {likelihood.name!r}, which is not an observed variable")
    if likelihood.ndim != 1 or gamma.ndim > 1:
        raise Unsuitable("it or the response is not a vector")
    family, eta, spread = _link(model, gamma, likelihood)
    terms = _flatten(eta, ps.Add)
    selected = [term for term in terms if gamma in random_inputs(model, [term])]
    if len(selected) != 1:
        raise Unsuitable("it is not in exactly one term of the linear predictor")
    X, beta, multiplier = _read_term(model, gamma, selected[0], likelihood)
    if not may_own(beta):
        raise Unsuitable(f"its coefficients {beta.name!r} are not among the step's `vars`")
    rest = [term for term in terms if term is not selected[0]]
    mean, scale = parameters(beta)
    if random_inputs(model, [mean]) or value_now(mean).any():
        raise Unsuitable(f"the prior of its coefficients {beta.name!r} is not centred on 0")

    expressions = {"X": X, "y": model.rvs_to_values[likelihood], "spread": spread}
    expressions |= {"scale": scale, "multiplier": multiplier}
    intercept = _find_intercept(model, rest, likelihood, list(expressions.values()), may_own)
    expressions["offset"] = reduce(pt.add, [t for t in rest if t is not intercept], pt.zeros(()))
    location, width = pt.zeros(()), pt.as_tensor(np.inf)
    if intercept is not None and is_drawn_from(intercept, pm.Normal):
        location, width = parameters(intercept)
    expressions |= {"intercept_mean": location, "intercept_scale": width}
    if random_inputs(model, expressions.values()) & {gamma, beta}:
        raise Unsuitable(f"it or {beta.name!r} also enters another part of {likelihood.name!r}")
    return LinearForm(family, likelihood, beta, intercept, expressions)


def _link(
    model: pm.Model, gamma: TensorVariable, likelihood: TensorVariable
) -> tuple[str, TensorVariable, TensorVariable]:
    """The family, the linear predictor, and the noise's scale or the dispersion."""
    if is_drawn_from(likelihood, pm.Normal):
        eta, sigma = parameters(likelihood)
        return "normal", eta, sigma
    if is_drawn_from(likelihood, pm.Bernoulli):
        p = bare(parameters(likelihood)[0])
        if not applies(p, Sigmoid):
            raise Unsuitable(f"the link of {likelihood.name!r} is not `logit_p` or a sigmoid")
        return "bernoulli", p.owner.inputs[0], pt.ones(())
    if is_drawn_from(likelihood, pm.NegativeBinomial):
        alpha, p = parameters(likelihood)
        factors = _flatten(_negative_binomial_mean(model, gamma, bare(p)), ps.Mul)
        if any(applies(factor, ps.Exp) for factor in factors):
            logs = [f.owner.inputs[0] if applies(f, ps.Exp) else pt.log(f) for f in factors]
            return "negative_binomial", reduce(pt.add, logs), alpha
        raise Unsuitable(f"the mean of {likelihood.name!r} is not an exponential")
    raise Unsuitable(f"{likelihood.name!r} is not Normal, Bernoulli or NegativeBinomial")


def _negative_binomial_mean(
    model: pm.Model, gamma: TensorVariable, p: TensorVariable
) -> TensorVariable:
    """PyMC 5 writes p as alpha / (mu + alpha), and PyMC 6 as sigmoid(log(alpha) - log(mu))."""
    while applies(p, (ps.TrueDiv, ps.Add, ps.Sub, ps.Log, Sigmoid)):
        leads = [part for part in p.owner.inputs if gamma in random_inputs(model, [part])]
        if len(leads) != 1:
            break
        p = bare(leads[0])
    return p


def _flatten(expression: TensorVariable, scalar_op: type) -> list[TensorVariable]:
    expression = bare(expression)
    if applies(expression, scalar_op):
        return [leaf for part in expression.owner.inputs for leaf in _flatten(part, scalar_op)]
    if scalar_op is ps.Add and applies(expression, ps.Sub):
        left, right = expression.owner.inputs
        return [*_flatten(left, scalar_op), -right]
    return [expression]


def _factors(
    model: pm.Model, expression: TensorVariable, linear_in: set[TensorVariable]
) -> list[TensorVariable]:
    """What is multiplied together in a product, a dot product or the sum of a product."""
    expression = bare(expression)
    node = expression.owner
    if expression in model.basic_RVs or not random_inputs(model, [expression]) & linear_in:
        return [expression]
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    parts = (
        node.inputs if isinstance(op, Dot | Sum | DimShuffle) or applies(expression, ps.Mul) else []
    )
    if applies(expression, ps.Switch):
        otherwise = node.inputs[2]
        if not random_inputs(model, [otherwise]) and not value_now(otherwise).any():
            parts = node.inputs[:2]
    return [leaf for part in parts for leaf in _factors(model, part, linear_in)] or [expression]


def _read_term(
    model: pm.Model, gamma: TensorVariable, term: TensorVariable, likelihood: TensorVariable
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """X, the coefficients, and whatever else multiplies them."""
    vectors = {rv for rv in random_inputs(model, [term]) if rv.ndim == gamma.ndim}
    factors = _factors(model, term, vectors)
    matrices = [f for f in factors if f.ndim == 2 and not random_inputs(model, [f])]
    if factors.count(gamma) != 1 or len(matrices) != 1:
        raise Unsuitable("its term is not a fixed matrix times indicators times coefficients")
    size = value_now(gamma.size)
    coefficients = [
        f
        for f in factors
        if f in model.free_RVs and is_drawn_from(f, pm.Normal) and value_now(f.size) == size
    ]
    if not coefficients:
        raise Unsuitable("its coefficients don't have a pm.Normal prior")
    beta = coefficients[0]
    if dependents(model, beta) != [likelihood]:
        raise Unsuitable(f"its coefficients {beta.name!r} also enter another part of the model")
    others = list(factors)
    for known in (gamma, beta, matrices[0]):
        others.remove(known)
    if any(factor.ndim > 1 for factor in others):
        raise Unsuitable("its term involves a random matrix")
    shape = (value_now(model.rvs_to_values[likelihood].size), size)
    X = matrices[0] if tuple(value_now(matrices[0].shape)) == shape else matrices[0].T
    return X, beta, reduce(pt.mul, others, pt.ones(()))


def _find_intercept(
    model: pm.Model,
    terms: list[TensorVariable],
    likelihood: TensorVariable,
    elsewhere: list[TensorVariable],
    may_own: MayOwn,
) -> TensorVariable | None:
    """A scalar with a normal or flat prior that does nothing but shift the linear predictor."""
    for index, term in enumerate(terms):
        if (
            term in model.free_RVs
            and (is_drawn_from(term, pm.Normal) or is_drawn_from(term, pm.Flat))
            and all(length == 1 for length in term.type.shape)
            and dependents(model, term) == [likelihood]
            and term not in random_inputs(model, terms[:index] + terms[index + 1 :] + elsewhere)
            and may_own(term)
        ):
            return term
    return None
