"""The compiled path for indicators that feed one `MarginalLinear`."""

from dataclasses import replace

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.engine import Prior, Regression, Settings, Target, warm_up, with_prior
from pymc_asi.inputs.data import stored_by_column
from pymc_asi.inputs.densities import tabulate_distribution
from pymc_asi.inputs.priors import read_positive
from pymc_asi.inputs.rows import Rows
from pymc_asi.model.graph import (
    Inputs,
    Owned,
    Unsuitable,
    bare,
    dependents,
    parameters,
    random_inputs,
    value_now,
)
from pymc_asi.model.indicators import Indicators, MayOwn
from pymc_asi.model.likelihood import read_likelihood
from pymc_asi.model.updater import CompiledUpdater, StepsPerDraw


class MarginalForm:
    """The targets that a `MarginalLinear` defines as the rest of the model moves."""

    def __init__(self, model: pm.Model, likelihood: TensorVariable) -> None:
        self.data = read_likelihood(model, likelihood)
        self.fleeting = bool(random_inputs(model, [parameters(likelihood)[5]]))  # The weights.
        self.zellner = bool(value_now(parameters(likelihood)[-1]))
        self._rows = Rows(self.data.predictors.matrix.shape, None)
        self._target: Target | None = None

    def target(self, values: dict[str, np.ndarray], changed: set[str], prior: Prior) -> Target:
        """Redo only what the `changed` values affect."""
        if self._target is None or "weights" in changed:
            weights = values["weights"]
            if not (weights > 0).all():
                self._rows.weights(weights)
            self.data = stored_by_column(self.data) if self.fleeting else self.data
            self.regression = Regression(self.data.predictors, weights, self.fleeting)
        if self._target is None or changed & {"weights", "offset"}:
            if not np.isfinite(values["offset"]).all():
                self._rows.offset(values["offset"])
            self.response = self.data.y - values["offset"]
            self._target = self.regression.target(self.response, prior)
            return self._target
        return with_prior(self._target, prior)


class MarginalUpdater(CompiledUpdater):
    def __init__(
        self,
        model: pm.Model,
        indicators: Indicators,
        likelihood: TensorVariable,
        may_own: MayOwn,
        settings: Settings,
        steps_per_draw: StepsPerDraw,
    ) -> None:
        super().__init__(settings, steps_per_draw)
        self.model, self.indicators, self.likelihood = model, indicators, likelihood
        _, gamma, g, _, offset, weights, *_ = parameters(likelihood)
        if bare(gamma) is not indicators.variable:
            raise Unsuitable(f"it reaches {likelihood.name!r} through an expression")
        if indicators.variable in random_inputs(model, [g, offset, weights]):
            raise Unsuitable(f"it also enters the g, offset or weights of {likelihood.name!r}")
        expressions = indicators.expressions | {"offset": offset, "weights": weights}
        self.owned, self.g = list(indicators.owned), None
        g = bare(g)
        if (
            g in model.free_RVs
            and g.dtype.startswith("float")
            and not random_inputs(model, g.owner.inputs)
            and g not in random_inputs(model, [offset, weights])
            and dependents(model, g) == [likelihood]
            and may_own(g)
        ):
            self.g = Owned(model, g)
            self.owned.append(g)
        else:
            expressions["g"] = g
        self.inputs = Inputs(model, expressions)
        self.path = f"the compiled path, through the MarginalLinear {likelihood.name!r}"
        form = self._read_model(model.initial_point(0) if self.inputs.moving else None)
        warm_up(form.data.predictors.matrix.shape, bool(self.inputs.moving), form.fleeting)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.form: MarginalForm | None = None

    def _read_model(self, point: PointType | None) -> MarginalForm:
        """Read, and so check, the data and priors as they are now."""
        form = MarginalForm(self.model, self.likelihood)
        self._g_table = None if self.g is None else tabulate_distribution(self.g.variable, "g")
        self._prior(form, self.inputs.fixed() | ({} if point is None else self.inputs.at(point)))
        return form

    def _prior(self, form: MarginalForm, values: dict[str, np.ndarray]) -> Prior:
        log_odds, beta = self.indicators.prior(values, len(form.data.predictors.starts) - 1)
        g = 1.0 if self.g is not None else read_positive(values["g"].item(), "g").value
        return Prior(log_odds, g, form.zellner, beta, self._g_table)

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> dict[str, float]:
        if self.form is None:
            self.form = self._read_model(point)
        changed, target = self.refresh_values(point), None
        if changed:
            self.prior = self._prior(self.form, self.values)
            target = self.form.target(self.values, changed, self.prior)
        prior = self.prior if self.g is None else replace(self.prior, g=self.g.read(point).item())
        sampler = self.sampler_at(point, target, prior, tune, rng)
        sampler.run(self.iterations(len(prior.log_odds)))
        self.indicators.write(point, sampler.chain.members(), prior.beta, rng)
        if self.g is not None:
            self.g.write(point, sampler.chain.g())
        return sampler.statistics()
