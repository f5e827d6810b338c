"""What the step and `recover` read from a `MarginalLinear` or a `MarginalSummary`."""

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join, MakeVector

from pymc_asi.data.regression import stored_by_column
from pymc_asi.engine import (
    Coefficients,
    Prior,
    Regression,
    Slab,
    Target,
)
from pymc_asi.pymc.common.graph import (
    Unsuitable,
    bare,
    is_drawn_from,
    parameters,
    random_inputs,
)
from pymc_asi.pymc.common.indicators import Indicators, MayOwn, binary_variables
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.marginal.linear import MarginalLinearRV, read_likelihood, slab_coded
from pymc_asi.pymc.marginal.summary import MarginalSummaryRV
from pymc_asi.pymc.marginal.variable import MarginalRV
from pymc_asi.tables.rows import Rows


def marginal_expressions(likelihood: TensorVariable) -> dict[str, TensorVariable]:
    """What may move in a marginal likelihood, beside its indicators."""
    _, _, g, *rest = parameters(likelihood)
    if is_drawn_from(likelihood, MarginalSummaryRV):
        return {"g": g}
    return {"g": g, "offset": rest[1], "weights": rest[2]}


def local_scales_of(likelihood: TensorVariable) -> TensorVariable | None:
    """Those of Student's slab."""
    *_, local_scales, slab = parameters(likelihood)
    student = is_drawn_from(likelihood, MarginalLinearRV) and slab_coded(slab).nu
    return bare(local_scales) if student else None


def indicators_behind(model: pm.Model, likelihood: TensorVariable) -> list[TensorVariable]:
    """The binary variables that enter a marginal likelihood's `gamma`, in whatever way."""
    inputs = random_inputs(model, [parameters(likelihood)[1]])
    return [each for each in binary_variables(model) if each in inputs]


def indicators_of(model: pm.Model, likelihood: TensorVariable) -> list[TensorVariable]:
    """The variables that, end to end, are a marginal likelihood's `gamma`."""
    variables = []
    pending = [parameters(likelihood)[1]]
    while pending:
        given = bare(pending.pop(0))
        op = given.owner and given.owner.op
        if isinstance(op, MakeVector | Join) and given.ndim == 1:
            pending[:0] = [e for e in given.owner.inputs if e.ndim or isinstance(op, MakeVector)]
        elif given in binary_variables(model) and given not in variables:
            variables.append(given)
        else:
            raise Unsuitable(
                f"it reaches {likelihood.name!r} through an expression. Pass the variable itself, "
                "with `groups` or `always` for columns that share an indicator or have none"
            )
    if random_inputs(model, marginal_expressions(likelihood).values()).intersection(variables):
        raise Unsuitable(
            f"it also enters the g, offset or weights of {likelihood.name!r}. Give those their "
            "own variables"
        )
    return variables


class MarginalForm:
    """The targets that a `MarginalLinear` defines as the rest of the model moves."""

    def __init__(self, model: pm.Model, likelihood: TensorVariable) -> None:
        self.data = read_likelihood(model, likelihood)
        self.reweighted = bool(random_inputs(model, [parameters(likelihood)[5]]))  # The weights.
        self.slab = slab_coded(parameters(likelihood)[-1])
        self._rows = Rows(self.data.predictors.matrix.shape, None)
        self._target: Target | None = None

    def target(self, values: dict[str, np.ndarray], changed: set[str], prior: Prior) -> Target:
        """Redo only what the `changed` values affect."""
        if self._target is None or "weights" in changed:
            weights = values["weights"]
            if not (weights > 0).all():
                self._rows.column(weights, "weights").weights()
            self.data = stored_by_column(self.data) if self.reweighted else self.data
            self.regression = Regression(self.data.predictors, weights, self.reweighted)
        if self._target is None or changed & {"weights", "offset"}:
            if not np.isfinite(values["offset"]).all():
                self._rows.column(values["offset"], "offset").numbers()
            self.response = (self.data.y - values["offset"]) / self.data.unit
            self._target = self.regression.target(self.response, prior)
            return self._target
        return self._target.with_prior(prior)

    def complete(self, drawn: Coefficients, rng: np.random.Generator) -> Coefficients:
        return self.regression.with_flat_part(self.response, drawn, rng)


class SummaryForm:
    """The same for a `MarginalSummary`, in which only the prior can move."""

    reweighted = False
    slab = Slab()

    def __init__(self, _: pm.Model, likelihood: TensorVariable) -> None:
        self.data = likelihood.owner.op.summaries
        self._target: Target | None = None

    def target(self, _: dict[str, np.ndarray], __: set[str], prior: Prior) -> Target:
        self._target = (
            self.data.target(prior) if self._target is None else self._target.with_prior(prior)
        )
        return self._target

    def complete(self, drawn: Coefficients, _: np.random.Generator) -> Coefficients:
        return drawn


def is_marginal(likelihood: TensorVariable) -> bool:
    return is_drawn_from(likelihood, MarginalRV)


def marginal_form(model: pm.Model, likelihood: TensorVariable) -> MarginalForm | SummaryForm:
    return (MarginalForm if is_drawn_from(likelihood, MarginalLinearRV) else SummaryForm)(
        model, likelihood
    )


class Ownership:
    """The variables that a step updates for a marginal likelihood, of those that it `may_own`."""

    def __init__(self, model: pm.Model, likelihood: TensorVariable, may_own: MayOwn) -> None:
        gammas = indicators_of(model, likelihood)
        if not all(map(may_own, gammas)):
            raise Unsuitable(f"it shares {likelihood.name!r} with another step's indicators")
        self.indicators = Indicators(model, gammas, may_own)

        def serves_it_alone(variable: TensorVariable) -> bool:
            is_free = variable in model.free_RVs and may_own(variable)
            return is_free and read(model).dependents(variable) == [likelihood]

        expressions = marginal_expressions(likelihood)
        g = bare(expressions.pop("g"))
        is_plain = (
            serves_it_alone(g)
            and g.ndim == 0
            and g.dtype.startswith("float")
            and not read(model).inputs(g) - {g}
            and g not in random_inputs(model, expressions.values())
        )
        self.g = g if is_plain else None
        self.local_scales = local_scales_of(likelihood)
        if self.local_scales is not None and not serves_it_alone(self.local_scales):
            raise Unsuitable(
                f"the local scales of {likelihood.name!r} are fixed, or used or sampled "
                "elsewhere. Leave them to this step"
            )
        scales = [each for each in (self.g, self.local_scales) if each is not None]
        self.variables = [*self.indicators.owned, *scales]
