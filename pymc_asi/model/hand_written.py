"""The compiled path for a hand-written regression: its coefficients are integrated out for the
move and drawn afresh after it, so the user's own posterior is sampled."""

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_asi.engine import (
    Floats,
    Predictors,
    Prior,
    Regression,
    Settings,
    log_likelihood,
    warm_up,
)
from pymc_asi.inputs.layout import Layout, require_finite
from pymc_asi.inputs.rows import Rows
from pymc_asi.model.graph import Inputs, Owned, Unsuitable, compile_at_point
from pymc_asi.model.indicators import Indicators
from pymc_asi.model.recognition import LinearForm
from pymc_asi.model.updater import CompiledUpdater, StepsPerDraw

# Pólya-Gamma weights tie a model to the last one, so a draw renews them several times.
CYCLES_PER_DRAW = 4


class HandWrittenRegression:
    """The values of a `LinearForm` as a normal regression whose slopes have N(0, 1) priors."""

    def __init__(self, family: str, values: dict[str, np.ndarray], intercept: bool) -> None:
        self.family, self.intercept = family, intercept
        n, p = values["X"].shape
        # The intercept's prior is one more row, with no predictors.
        self.matrix = np.zeros((n + 1, p), order="F")
        self.matrix[:n] = values["X"]
        require_finite(self.matrix, Layout(p).variables, None, "X")
        self.y = Rows((n, p), None).numbers(values["y"], "observed")

    def given(
        self, values: dict[str, np.ndarray], eta: Floats, rng: np.random.Generator
    ) -> tuple[Regression, Floats]:
        """The regression, with noise variance 1, and its response, given the linear predictor."""
        rows, p = self.matrix.shape
        scales = np.ones(p) * values["scale"] * values["multiplier"]
        predictors = Predictors(
            self.matrix, np.zeros(p), scales, np.arange(p + 1), np.zeros((0, rows)), self.intercept
        )
        precisions, response = working_data(self.family, self.y, eta, values["spread"], rng)
        precisions = np.append(precisions, values["intercept_scale"] ** -2.0)
        response = np.append(response - values["offset"], values["intercept_mean"])
        return Regression(predictors, precisions, fleeting=True), response


class HandWrittenUpdater(CompiledUpdater):
    def __init__(
        self,
        model: pm.Model,
        indicators: Indicators,
        form: LinearForm,
        settings: Settings,
        steps_per_draw: StepsPerDraw,
    ) -> None:
        super().__init__(settings, steps_per_draw)
        self.indicators, self.family = indicators, form.family
        self.beta = Owned(model, form.beta)
        self.intercept = None if form.intercept is None else Owned(model, form.intercept)
        integrated = [rv for rv in (form.beta, form.intercept) if rv is not None]
        self.owned = indicators.owned + integrated
        self.inputs = Inputs(model, indicators.expressions | form.expressions)
        self._verify(model, form)
        n, p = self.values["X"].shape
        warm_up((n + 1, p), moving=True, fleeting=True)
        self.reset()
        names = " and ".join(repr(rv.name) for rv in integrated)
        self.path = f"the compiled path, as a {form.family} regression with {names} integrated out"

    def reset(self) -> None:
        super().reset()
        self._regression: HandWrittenRegression | None = None

    def _verify(self, model: pm.Model, form: LinearForm) -> None:
        """Hold the form to the model's own log likelihood, at points drawn around the start."""
        rng = np.random.default_rng(0)
        by_row = model.logp(vars=[form.likelihood], sum=False)[0]
        exact, start = compile_at_point(model, by_row, mode="FAST_COMPILE"), model.initial_point(0)
        self.refresh_values(start)
        HandWrittenRegression(self.family, self.values, False)  # Checks the data.
        self.indicators.prior(self.values, self.indicators.read(start).size)
        for _ in range(6):
            point = {
                name: (value + rng.normal(0, 0.3, value.shape)).astype(value.dtype)
                if value.dtype.kind == "f"
                else value
                for name, value in start.items()
            }
            gamma = rng.random(self.indicators.read(start).size) < 0.7
            self.indicators.write(point, np.flatnonzero(gamma), None, rng)
            self.refresh_values(point)
            try:
                size = 1.0 + np.abs(self._linear_predictor(point) - self._baseline(point)).max()
                self.beta.write(point, self.beta.read(point) / size)  # Keep clear of overflow.
                eta = self._linear_predictor(point)
                ours = log_likelihood(self.family, self.values["y"], eta, self.values["spread"])
                agrees = np.allclose(ours, exact(point), rtol=1e-6, atol=1e-6)
            except ValueError:  # The shapes don't fit the form.
                agrees = False
            if not agrees:
                raise Unsuitable("it looks like a linear regression, but the model's logp differs")

    def _baseline(self, point: PointType) -> Floats:
        intercept = 0.0 if self.intercept is None else self.intercept.read(point).item()
        return self.values["offset"] + intercept

    def _linear_predictor(self, point: PointType) -> Floats:
        members = np.flatnonzero(self.indicators.read(point))
        slopes = np.ravel(self.beta.read(point) * self.values["multiplier"])[members]
        return np.einsum("ik,k->i", self.values["X"][:, members], slopes) + self._baseline(point)

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> dict[str, float]:
        self.refresh_values(point)
        if self._regression is None:
            self._regression = HandWrittenRegression(
                self.family, self.values, self.intercept is not None
            )
        p = self.values["X"].shape[1]
        log_odds, beta = self.indicators.prior(self.values, p)
        prior = Prior(log_odds, g=1.0, beta=beta)
        iterations = self.iterations(p)
        cycles = 1 if self.family == "normal" else min(CYCLES_PER_DRAW, iterations)
        if self.family != "normal" and self.steps_per_draw == "auto":
            iterations = CYCLES_PER_DRAW * int(np.clip(8 * p, 64, 256))
        for cycle in range(cycles):
            share = (iterations + cycle) // cycles
            self._cycle(point, prior, share, tune, rng)
        assert self.sampler is not None
        return self.sampler.statistics()

    def _cycle(
        self, point: PointType, prior: Prior, iterations: int, tune: bool, rng: np.random.Generator
    ) -> None:
        assert self._regression is not None
        regression, response = self._regression.given(
            self.values, self._linear_predictor(point), rng
        )
        target = regression.target(response, prior, noise_variance=1.0)
        sampler = self.sampler_at(point, target, prior, tune, rng)
        sampler.run(iterations)

        members = sampler.chain.members()
        draw = regression.draw_coefficients(target, response, members[None], np.ones(1), rng)
        standard = rng.standard_normal(len(prior.log_odds))  # What is left out follows its prior.
        standard[draw.columns[0]] = draw.slopes[0]
        self.indicators.write(point, members, prior.beta, rng)
        self.beta.write(
            point, (standard * self.values["scale"]).reshape(point[self.beta.name].shape)
        )
        if self.intercept is not None:
            self.intercept.write(point, np.full(point[self.intercept.name].shape, draw.flat[0, 0]))
