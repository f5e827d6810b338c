"""The linear model's likelihood, with intercept, coefficients and σ integrated out."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Distribution, SymbolicRandomVariable
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse

from pymc_asi.data.aligning import Extras
from pymc_asi.data.layout import Layout
from pymc_asi.data.priors.densities import read_positive
from pymc_asi.data.priors.named import NAMED
from pymc_asi.data.priors.slabs import (
    SLABS,
    name_of,
    named_g,
    slab_named,
    warn_of_redundant_groups,
)
from pymc_asi.data.reading import read_data
from pymc_asi.data.regression import Data, warn_of_constants
from pymc_asi.engine import Slab
from pymc_asi.pymc.common.graph import bare, is_computed, parameters, random_inputs, value_now
from pymc_asi.pymc.common.indicators import inclusion_of
from pymc_asi.pymc.marginal.evidence import log_evidence
from pymc_asi.pymc.marginal.variable import MarginalRV, all_rows


@dataclass(frozen=True)
class Naming:
    """How the likelihood's columns relate to the user's tables."""

    layout: Layout
    always_layout: Layout
    computed: bool  # The graph does more to X than lay it out.


class MarginalLinearRV(MarginalRV):
    name = "marginal_linear"
    signature = "(n,m),(p),(),(n,q),(n),(n),(m),(p),()->(n)"
    _print_name = ("MarginalLinear", "\\operatorname{MarginalLinear}")
    naming: Naming

    @classmethod
    def rng_fn(cls, *_: Any) -> np.ndarray:
        raise NotImplementedError(
            "MarginalLinear can't be drawn from: its coefficients are integrated out, and its "
            "intercept and noise have improper priors. For posterior predictions use "
            "pymc_asi.predict(idata, X_new, model=model). To draw from the prior, leave this "
            "variable out with `var_names`."
        )


class MarginalLinear(Distribution):
    """y = α + X β + e, with the columns that `gamma` selects, and α, β and σ integrated out.

    Parameters
    ----------
    name
        The name of the observed variable.
    X
        The candidate predictors, used as given: an array, a data frame or `pm.Data`.
    gamma
        One Bernoulli indicator for each predictor.
    g
        The slab's variance relative to σ²: a positive number or variable, or a name such as
        "hyper-g", as for `fit`. A named prior adds the variable `{name}_g` to the model.
    observed
        The response.
    slab
        "independent" for β ~ N(0, σ² g I), the default; "zellner" for β ~ N(0, σ² g (X'X)⁻¹); or
        "student", as in `fit`, where predictor j has the variance σ² g λ_j. That adds λ to the
        model, as the variable `{name}_local_scale`.
    always
        Columns that are in every model, with flat priors: an array, or names of X's columns.
    offset
        Added to the mean: numbers, or any expression of the model's variables.
    weights
        Row i has variance σ² / weights[i]: positive numbers, or an expression.
    groups
        A label for each column of X. `gamma` then has one entry a label, in order of first use.
    dims
        The dimension of the response.

    Examples
    --------
    With X and y from the example of `fit`:

    >>> import pymc as pm
    >>> with pm.Model() as model:
    ...     gamma = pm.Bernoulli("gamma", pm.Beta("h", 1, 2), shape=4)
    ...     _ = asi.MarginalLinear("y", X, gamma, g=pm.HalfCauchy("g", 1), observed=y)
    ...     trace = pm.sample(500, tune=200, chains=2, step=asi.ASIStep(), progressbar=False)
    >>> asi.select(trace)
    ['a']
    """

    rv_op = MarginalLinearRV()

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        X: Any,
        gamma: Any,
        *,
        g: Any,
        observed: Any,
        slab: str | None = None,
        always: Any = None,
        offset: Any = None,
        weights: Any = None,
        groups: Any = None,
        dims: Any = None,
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        whole = model.root
        chosen = slab_named(slab, g)
        given = {
            "X": X,
            "observed": observed,
            "always": always,
            "offset": offset,
            "weights": weights,
        }
        known = {key: _known_value(whole, value, key) for key, value in given.items()}
        extras = Extras(known["always"], groups, known["weights"], known["offset"])
        data = read_data(
            known["X"], known["observed"], extras, standardize=False, y_name="observed"
        )
        warn_of_constants(data)
        if chosen.needs_full_rank:
            warn_of_redundant_groups(data)
        gamma = checked_indicators(whole, gamma, data.layout.predictors)
        name_indicators(model, gamma, data.layout)

        computed = isinstance(X, Variable) and is_computed(whole, X)
        X, always = _matrices(X, always, data)
        variable = MarginalLinearRV()(
            X,
            gamma,
            checked_g(whole, _named_g(name_of(g), name, X) if isinstance(g, str) else g),
            always,
            _by_row(offset, data.offset, X, "offset"),
            _by_row(weights, data.weights, X, "weights"),
            data.layout.owners[data.layout.order],
            _local_scales(model, name, chosen, gamma, len(data.constant)),
            np.int64(_code_of(slab, g)),
        )
        variable.owner.op.naming = Naming(data.layout, data.always_layout, computed)
        observed = (
            observed.ravel() if isinstance(observed, Variable) and observed.ndim > 1 else observed
        )
        dims = (dims,) if isinstance(dims, str) else dims
        y = observed if isinstance(observed, Variable) else data.y
        return model.register_rv(variable, name, observed=y, dims=dims)

    def logp(  # PyMC calls this unbound, with the value first.
        y: Any,
        X: Any,
        gamma: Any,
        g: Any,
        always: Any,
        offset: Any,
        weights: Any,
        owners: Any,
        local_scales: Any,
        slab: Any,
    ) -> TensorVariable:
        [columns] = pt.nonzero(gamma[owners])
        chosen = X[:, columns].astype("float64")
        if slab_coded(slab).nu:
            chosen *= pt.sqrt(local_scales[owners[columns]])
        value = _log_evidence(y - offset, chosen, always, weights, g, slab_coded(slab))
        binary = pt.all(pt.eq(gamma, 0) | pt.eq(gamma, 1))
        message = "g > 0, weights > 0, gamma is 0 or 1"
        return all_rows(check_parameters(value, g > 0, pt.all(weights > 0), binary, msg=message))

    def support_point(rv: Any, *_: Any) -> TensorVariable:
        return pt.zeros_like(rv)


def _code_of(slab: str | None, g: Any) -> int:
    """A graph can hold only numbers."""
    return zlib.crc32((name_of(g) if isinstance(g, str) else slab or "independent").encode())


def slab_coded(code: TensorVariable) -> Slab:
    choices = [*((slab, None) for slab in SLABS), *((None, name) for name in NAMED)]
    return next(slab_named(*each) for each in choices if _code_of(*each) == value_now(code))


def _local_scales(
    model: pm.Model, likelihood: str, slab: Slab, gamma: TensorVariable, p: int
) -> TensorVariable:
    if not slab.nu:
        return pt.ones(p)
    dims = model.named_vars_to_dims.get(gamma.name)
    return pm.InverseGamma(
        f"{likelihood}_local_scale", slab.nu / 2, slab.nu / 2, shape=p, dims=dims
    )


def _named_g(name: str, likelihood: str, X: TensorVariable) -> TensorVariable:
    """One that has a prior becomes a variable of the model."""
    named = NAMED[name]
    n, p = X.shape.astype("float64")
    if (density := named.log_density) is None:
        return named.value(n, p)

    def draw(n: Any, rng: np.random.Generator, size: Any) -> Any:
        prior = Slab(g_table=named_g(name, int(np.max(n)), 1).table)
        return np.vectorize(prior.g_quantile)(rng.random(size))

    return pm.CustomDist(
        f"{likelihood}_g" if named.own_g is None else f"{likelihood}_g_excess",
        n,
        logp=lambda g, n: pt.switch(g > 0, density(g, n, pt.log), -np.inf),
        random=draw,
        support_point=lambda rv, size, n: pt.ones_like(rv) * n,
        default_transform=pm.distributions.transforms.log,
        class_name=name,
    )


def _log_evidence(y: Any, chosen: Any, always: Any, weights: Any, g: Any, slab: Slab) -> Any:
    n = y.shape[0]
    q = always.shape[1] + 1

    def centred(values: Any) -> Any:
        values = values - values[0]
        return values - pt.dot(weights, values) / weights.sum()

    # Squares mustn't overflow.
    root = pt.sqrt(weights)
    unit = disconnected_grad(pt.max(pt.abs(y)))
    columns = pt.concatenate([pt.ones((n, 1)), centred(always), centred(chosen)], axis=1)
    columns = columns * root[:, None]
    y = centred(y / unit) * root
    products = columns.T @ columns, columns.T @ y, pt.sum(y**2)
    half = 0.5 * (n - q).astype("float64")
    constant = pt.gammaln(half) - half * np.log(np.pi) + pt.log(root).sum()
    return constant + log_evidence(slab, g, *products, q, n.astype("float64"), unit)


def _known_value(model: pm.Model, value: Any, argument: str) -> Any:
    """What can be checked of an argument before sampling."""
    if not isinstance(value, Variable):
        return value
    if not random_inputs(model, [value]):
        return value_now(value, model)
    if argument in ("offset", "weights"):
        return None
    raise TypeError(
        f"`{argument}` must be data (an array, a data frame or pm.Data), but depends on random "
        "variables. Random terms of the mean belong in `offset`."
    )


def _matrices(X: Any, always: Any, data: Data) -> tuple[TensorVariable, TensorVariable]:
    layout = data.layout
    forced = pt.as_tensor(data.predictors.always.T + data.always_centres)
    if isinstance(always, Variable):
        forced = always[:, None] if always.ndim == 1 else always
    if not isinstance(X, Variable):
        matrix = data.predictors.matrix
        return pt.as_tensor(
            matrix.toarray() if sparse.issparse(matrix) else np.array(matrix)
        ), forced
    X = X[:, None] if X.ndim == 1 else X
    if layout.forced:
        forced = X[:, layout.forced]
    elif always is None:
        forced = pt.zeros((X.shape[0], 0))
    return (X if layout.groups is None and not layout.forced else X[:, layout.order]), forced


def _by_row(given: Any, checked: np.ndarray, X: TensorVariable, argument: str) -> TensorVariable:
    """A vector that follows X's length, should `pm.set_data` change it."""
    if isinstance(given, Variable):
        if given.ndim > 1 or given.type.shape not in ((), (None,), (1,), (len(checked),)):
            raise ValueError(
                f"`{argument}` must have one entry for each of X's {len(checked)} rows, "
                f"but its shape is {given.type.shape}."
            )
        return given + pt.zeros(X.shape[:1])
    return pt.full(X.shape[:1], checked[0]) if np.ndim(given) == 0 else pt.as_tensor(checked)


def checked_g(model: pm.Model, g: Any) -> TensorVariable:
    if not isinstance(g, Variable):
        return pt.as_tensor(np.float64(read_positive(g, "g").value))
    if any(length != 1 for length in g.type.shape):
        raise ValueError(
            "`g` must be a scalar. To give a predictor a wider slab, scale its column."
        )
    drawn = isinstance(getattr(g.owner, "op", None), RandomVariable | SymbolicRandomVariable)
    if drawn and g not in model.basic_RVs:
        raise TypeError("`g` must be a variable of the model: pm.HalfCauchy('g', 1), not `.dist`.")
    if not random_inputs(model, [g]):
        read_positive(value_now(g, model).reshape(()), "g")
    return g.squeeze()


def checked_indicators(model: pm.Model, gamma: Any, predictors: pd.Index) -> TensorVariable:
    gamma = pt.as_tensor(gamma.values if hasattr(gamma, "dims") else gamma)
    source = bare(gamma)
    if source in model.basic_RVs and inclusion_of(model, source) is None:
        raise TypeError(
            f"`gamma` must be binary, but {source.name!r} is not a Bernoulli variable. "
            "Use pm.Bernoulli(name, h, shape=p)."
        )
    if not random_inputs(model, [gamma]) and not np.isin(value_now(gamma), (0, 1)).all():
        raise ValueError("`gamma` must be binary, but has entries other than 0 and 1.")
    shape = tuple(value_now(gamma.shape).tolist()) if gamma.ndim else ()
    if np.prod(shape) != len(predictors) or max(shape, default=1) != len(predictors):
        raise ValueError(
            f"`gamma` has shape {shape}, but `X` has {len(predictors)} predictors. Give it one "
            "entry for each. A group or a factor counts once, and an `always` column not at all."
        )
    return gamma if gamma.ndim == 1 else gamma.ravel()


def name_indicators(model: pm.Model, gamma: TensorVariable, layout: Layout) -> None:
    """Give the indicators X's names, or make sure that the names they have don't contradict."""
    if gamma not in model.free_RVs or (layout.names is None and layout.groups is None):
        return
    names = layout.predictors
    [dim] = model.named_vars_to_dims.get(gamma.name) or [None]
    if dim is None:
        dim = f"{gamma.name}_predictor".replace("::", "_")
        model.add_coord(dim, names)
        model.named_vars_to_dims[gamma.name] = (dim,)
    elif model.coords.get(dim) is not None:
        labels = pd.Index(model.coords[dim])
        if not labels.equals(names) and labels.isin(names).all():
            raise ValueError(
                f"The coordinate {dim!r} of `gamma` lists X's predictors in another order. "
                f"Use this one: {names[:5].tolist()} and so on."
            )


def read_likelihood(model: pm.Model, variable: TensorVariable) -> Data:
    """The likelihood's data as they are now. A random offset or weights stand at 0 and 1."""
    X, _, _, always, offset, weights, owners, _, _ = parameters(variable)
    naming: Naming = variable.owner.op.naming
    matrix = value_now(X, model)
    groups = value_now(owners)
    if matrix.shape[1] != len(groups):
        raise ValueError(
            f"`X` now has {matrix.shape[1]} columns, and had {len(groups)} when the model was "
            "built. Build the model again."
        )
    flat = value_now(always, model)
    extras = Extras(
        flat if flat.shape[1] else None,
        groups if len(groups) > groups[-1] + 1 else None,
        _known_value(model, weights, "weights"),
        _known_value(model, offset, "offset"),
    )
    y = value_now(model.rvs_to_values[variable])
    data = read_data(matrix, y, extras, standardize=False, y_name="observed")
    return replace(data, layout=naming.layout, always_layout=naming.always_layout)
