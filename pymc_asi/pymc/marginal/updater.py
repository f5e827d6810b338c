"""The compiled path for indicators that feed one `MarginalLinear` or `MarginalSummary`."""

from dataclasses import replace

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join, MakeVector

from pymc_asi.arrays import Floats, Ints
from pymc_asi.data.priors.densities import read_positive, tabulate_distribution
from pymc_asi.data.regression import stored_by_column
from pymc_asi.engine import (
    Coefficients,
    CorrectedSampler,
    Model,
    Prior,
    Regression,
    Sampler,
    Slab,
    Target,
    warm_up,
)
from pymc_asi.pymc.common.callback import Callback
from pymc_asi.pymc.common.graph import (
    Unsuitable,
    bare,
    is_drawn_from,
    parameters,
    random_inputs,
)
from pymc_asi.pymc.common.indicators import Indicators, MayOwn, binary_variables
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.tilt import OtherTerms, Tilt
from pymc_asi.pymc.common.updater import CompiledUpdater, Options
from pymc_asi.pymc.common.values import Inputs, Owned, Values
from pymc_asi.pymc.marginal.linear import MarginalLinearRV, read_likelihood, slab_coded
from pymc_asi.pymc.marginal.summary import MarginalSummaryRV
from pymc_asi.pymc.marginal.variable import MarginalRV
from pymc_asi.tables.rows import Rows

MOST_SUBCHAINS = 128  # In a draw, where other terms correct the moves.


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


class MarginalUpdater(CompiledUpdater):
    def __init__(
        self,
        model: pm.Model,
        indicators: Indicators,
        likelihood: TensorVariable,
        may_own: MayOwn,
        options: Options,
    ) -> None:
        super().__init__(model, indicators, options)
        self.likelihood = likelihood
        expressions = marginal_expressions(likelihood)
        g = bare(expressions["g"])
        by_row = [each for name, each in expressions.items() if name != "g"]
        self.owned = list(indicators.owned)
        self.g = None
        if (
            g in model.free_RVs
            and g.ndim == 0
            and g.dtype.startswith("float")
            and not read(model).inputs(g) - {g}
            and g not in random_inputs(model, by_row)
            and read(model).dependents(g) == [likelihood]
            and may_own(g)
        ):
            self.g = Owned(model, g)
            self.owned.append(g)
            del expressions["g"]
        self.local_scales = None
        if (scales := local_scales_of(likelihood)) is not None:
            alone = scales in model.free_RVs and read(model).dependents(scales) == [likelihood]
            if not (alone and may_own(scales)):
                raise Unsuitable(
                    f"the local scales of {likelihood.name!r} are fixed, or used or sampled "
                    "elsewhere. Leave them to this step"
                )
            self.local_scales = Owned(model, scales)
            self.owned.append(scales)
        self.inputs = Inputs(model, indicators.expressions | expressions, options.compile_kwargs)
        others = indicators.other_terms(model, [likelihood])
        self._other_terms = (
            OtherTerms(model, indicators, others, options.compile_kwargs) if others else None
        )
        self.reset()
        kind = likelihood.owner.op._print_name[0]
        self.path = f"the compiled path, through the {kind} {likelihood.name!r}"
        form = self._read_model(read(model).start)
        shape = form.data.predictors.matrix.shape if isinstance(form, MarginalForm) else (1, 1)
        warm_up(
            shape,
            moving=bool(self.inputs.moving),
            reweighted=form.reweighted,
            corrected=bool(others),
        )

    def reset(self) -> None:
        super().reset()
        self.form: MarginalForm | SummaryForm | None = None
        self._tilt: Tilt | None = None
        self._callback: Callback | None = None

    def _read_model(self, point: PointType) -> MarginalForm | SummaryForm:
        """Read, and so check, the data and priors as they are now."""
        form = marginal_form(self.model, self.likelihood)
        self._g_table = (
            None if self.g is None else tabulate_distribution(self.g.variable, "g", self.g.reaches)
        )
        self._prior(form, self.inputs.fixed() | self.inputs.at(point), point)
        return form

    def _prior(self, form: MarginalForm | SummaryForm, values: Values, point: PointType) -> Prior:
        prior = self.indicators.prior(values, point)
        prior = prior if self._tilt is None else self._tilt.applied(prior)
        g = 1.0 if self.g is not None else read_positive(values["g"].item(), "g").value
        return replace(prior, slab=replace(form.slab, g=g, g_table=self._g_table))

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> dict[str, float]:
        if self.form is None:
            self.form = self._open(point)
        changed = self.refresh_values(point)
        gamma = self.indicators.read(point)
        g = self.values["g"].item() if self.g is None else self.g.read(point).item()
        if due := tune and self._tilt is not None and self.schedule.is_due():
            self._tilt.revise(point)  # type: ignore[union-attr]
        if moved := changed or due or self.indicators.conditions_on_h:
            prior = self._prior(self.form, self.values, point)
            self._target: Target = self.form.target(self.values, changed, prior)
        members = np.flatnonzero(gamma)
        scales = None if self.local_scales is None else self.local_scales.read(point)[members]
        start = Model(members, g, scales)
        if self.sampler is None:
            self.sampler = self._first_sampler(start, tune, rng)
            if self._is_possible(self.indicators.of(self.sampler.members), point):
                start = Model(np.sort(self.sampler.members), self.sampler.g) if tune else start
        elif moved:
            self.sampler.retarget(self._target)
        if not tune:
            self.sampler.stop_tuning()
        gamma = self._move(point, self.sampler, start)
        self.indicators.write(point, gamma)
        self.indicators.draw_h(point, gamma, self.values, rng)
        if self.g is not None:
            self.g.write(point, self.sampler.g)
        if self.local_scales is not None:  # An outsider's is a draw from its prior.
            nu = self.form.slab.nu
            scales = nu / rng.chisquare(nu, len(gamma))
            scales[self.sampler.members] = self.sampler.model.local_scales
            self.local_scales.write(point, scales)
        if tune:
            self.thinning.note(np.flatnonzero(gamma))
            if self._tilt is not None:
                self._tilt.note(gamma)
        return self.sampler.statistics()

    def _open(self, point: PointType) -> MarginalForm | SummaryForm:
        self.indicators.require_binary(point)
        if self._other_terms is not None:
            self._tilt = Tilt(self._other_terms, point)
            self._callback = Callback(0, of_model=True)
        return self._read_model(point)

    def _first_sampler(self, start: Model, tune: bool, rng: np.random.Generator) -> Sampler:
        """PyMC starts every chain at one point, so that their agreement would mean nothing."""
        widths = np.diff(self._target.design.starts)
        self._owners = np.repeat(np.arange(len(widths)), widths)
        first = None if tune else start
        settings = self.options.settings
        if self._callback is None:
            return Sampler(self._target, settings, rng, first)
        return CorrectedSampler(self._target, self._callback.likelihood, settings, rng, first)

    def _is_possible(self, gamma: np.ndarray, point: PointType) -> bool:
        if self._other_terms is None:
            return True
        self._other_terms.hold(point)
        return self._other_terms(gamma) > -np.inf

    def _move(self, point: PointType, sampler: Sampler, start: Model) -> np.ndarray:
        if isinstance(sampler, CorrectedSampler):
            assert self._callback is not None and self._other_terms is not None
            self._other_terms.hold(point)
            sampler.move_to(start)
            self.run_subchains(self._callback, self._remainder, MOST_SUBCHAINS)
            if (
                sampler.position() is None
            ):  # In tuning a restart may put it where the model can't be.
                sampler.move_to(start)
        else:
            if not _is_same(sampler.model, start):
                sampler.move_to(start)
            sampler.run(self.thinning.moves)
        return self.indicators.of(sampler.members)

    def _remainder(self, columns: Ints, *_: Floats) -> float:
        assert self._tilt is not None
        gamma = self.indicators.of(self._owners[columns])
        mimicked = float(self._tilt.log_odds @ gamma) + self._tilt.pairs(gamma.nonzero()[0])
        return self._tilt.terms(gamma) - mimicked


def _is_same(own: Model, given: Model) -> bool:
    """The `given` one has its members in order, and has been through PyMC's transforms."""
    order = np.argsort(own.members)
    if abs(own.g / given.g - 1.0) > 1e-6 or not np.array_equal(own.members[order], given.members):
        return False
    if own.local_scales is None or given.local_scales is None:
        return True
    return bool(np.allclose(own.local_scales[order], given.local_scales, 1e-6, 0.0))
