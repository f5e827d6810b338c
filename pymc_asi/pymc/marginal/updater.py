"""The compiled path for indicators that feed one `MarginalLinear` or `MarginalSummary`."""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats, Ints
from pymc_asi.data.priors.densities import read_positive, tabulate_distribution
from pymc_asi.engine import (
    Closure,
    CorrectedSampler,
    Handle,
    Likelihood,
    Model,
    Prior,
    Sampler,
    call_closure,
    warm_up,
)
from pymc_asi.engine.jit.external import kernel
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.tilt import OtherTerms, Tilt, log_pairs
from pymc_asi.pymc.common.updater import CompiledUpdater, Options, Update
from pymc_asi.pymc.common.values import Inputs, Owned, Values
from pymc_asi.pymc.marginal.forms import (
    MarginalForm,
    Ownership,
    marginal_expressions,
    marginal_form,
)
from pymc_asi.results.stored.format import MARGINAL, PATH_STATISTIC


class MarginalUpdater(CompiledUpdater):
    most_subchains = 128  # There are some only where other terms correct the moves.

    def __init__(
        self, model: pm.Model, likelihood: TensorVariable, own: Ownership, options: Options
    ) -> None:
        indicators = own.indicators
        super().__init__(model, indicators, options)
        self.likelihood = likelihood
        self.owned = own.variables
        self.g = None if own.g is None else Owned(model, own.g)
        self.local_scales = None if own.local_scales is None else Owned(model, own.local_scales)
        expressions = marginal_expressions(likelihood)
        if self.g is not None:
            del expressions["g"]
        self.inputs = Inputs(model, indicators.expressions | expressions, options.compile_kwargs)
        others = indicators.other_terms(model, [likelihood])
        self._other_terms = (
            OtherTerms(model, indicators, others, options.compile_kwargs) if others else None
        )
        kind = likelihood.owner.op._print_name[0]
        self.path = f"the compiled path, through the {kind} {likelihood.name!r}"

        trial = copy.copy(self)
        trial._read_model(read(model).start)
        form = trial.form
        warm_up(
            form.data.predictors.matrix.shape if isinstance(form, MarginalForm) else (1, 1),
            moving=bool(self.inputs.moving),
            reweighted=form.reweighted,
            corrected=bool(others),
        )

    def _read_model(self, point: PointType) -> None:
        """Read, and so check, the data and priors as they are now."""
        self.form = marginal_form(self.model, self.likelihood)
        self._tilt: Tilt | None = None
        self._g_table = (
            None if self.g is None else tabulate_distribution(self.g.variable, "g", self.g.reaches)
        )
        self._prior(self.inputs.fixed() | self.inputs.at(point), point)

    def _prior(self, values: Values, point: PointType) -> Prior:
        prior = self.indicators.prior(values, point)
        prior = prior if self._tilt is None else self._tilt.applied(prior)
        g = 1.0 if self.g is not None else read_positive(values["g"].item(), "g").value
        return replace(prior, slab=replace(self.form.slab, g=g, g_table=self._g_table))

    def start_chain(self, point: PointType, tune: bool, rng: np.random.Generator) -> None:
        """PyMC starts every chain at one point, so that their agreement would mean nothing."""
        super().start_chain(point, tune, rng)
        self._read_model(point)
        terms = self._other_terms
        if terms is not None:
            self._tilt = Tilt(terms, point)
        changed = self.refresh_values(point)
        target = self.form.target(self.values, changed, self._prior(self.values, point))
        widths = np.diff(target.design.starts)
        self._owners = np.repeat(np.arange(len(widths)), widths)
        start = None if tune else self._model_at(point)
        settings = self.options.settings
        if terms is None:
            self.sampler = Sampler(target, settings, rng, start)
        else:
            self.sampler = CorrectedSampler(target, Likelihood.of_model(), settings, rng, start)
        if terms is None or terms(self.indicators.of(self.sampler.members)) > -np.inf:
            self._store(point, rng)

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> Update:
        sampler = self.sampler
        changed = self.refresh_values(point)
        is_revised = False
        if tune and self._tilt is not None and self.schedule.is_due():
            self._tilt.revise(point)
            is_revised = True
        if changed or is_revised or self.indicators.conditions_on_h:
            prior = self._prior(self.values, point)
            sampler.retarget(self.form.target(self.values, changed, prior))
        if not tune:
            sampler.stop_tuning()

        start = self._model_at(point)
        if self._tilt is None:
            if not _is_same(sampler.model, start):
                sampler.move_to(start)
            shares = sampler.run_for_shares(self.moves)
        else:
            shares = self._run_with_other_terms(self._tilt, point, start)
        gamma = self._store(point, rng)
        self.indicators.draw_h(point, gamma, self.values, rng)
        if tune and self._tilt is not None:
            self._tilt.note(gamma)
        return Update(sampler.statistics() | {PATH_STATISTIC: MARGINAL}, shares)

    def _model_at(self, point: PointType) -> Model:
        members = np.flatnonzero(self.indicators.read(point))
        g = self.values["g"] if self.g is None else self.g.read(point)
        scales = None if self.local_scales is None else self.local_scales.read(point)[members]
        return Model(members, g.item(), scales)

    def _store(self, point: PointType, rng: np.random.Generator) -> np.ndarray:
        """The sampler's model. Returns its indicators."""
        model = self.sampler.model
        gamma = self.indicators.of(model.members)
        self.indicators.write(point, gamma)
        if self.g is not None:
            self.g.write(point, model.g)
        if self.local_scales is not None:  # An outsider's is a draw from its prior.
            nu = self.form.slab.nu
            scales = nu / rng.chisquare(nu, len(gamma))
            scales[model.members] = model.local_scales
            self.local_scales.write(point, scales)
        return gamma

    def _run_with_other_terms(self, tilt: Tilt, point: PointType, start: Model) -> Floats:
        sampler = self.sampler
        assert isinstance(sampler, CorrectedSampler)
        terms = tilt.terms
        terms.hold(point)
        sampler.move_to(start)
        with terms.handle() as logp:
            parts = _Remainder(logp, terms.gamma, self._owners, tilt.log_odds, tilt.interactions)
            shares = self.run_subchains(Closure(_remainder, parts), terms)
        if sampler.position() is None:  # In tuning a restart may put it where the model can't be.
            sampler.move_to(start)
            return self.indicators.of(start.members)
        return shares


class _Remainder(NamedTuple):
    terms: Handle
    gamma: np.ndarray  # Where the terms read the indicators.
    owners: Ints  # Each column's indicator.
    log_odds: Floats
    interactions: Floats


@kernel
def _remainder(parts: _Remainder, columns: Ints, values: Floats) -> float:
    """The other terms, less the tilt that mimics them."""
    gamma = parts.gamma
    gamma[:] = 0
    mimicked = 0.0
    for column in columns:
        owner = parts.owners[column]
        if not gamma[owner]:
            gamma[owner] = 1
            mimicked += parts.log_odds[owner]
    mimicked += log_pairs(parts.interactions, gamma)
    return call_closure(parts.terms, columns, values) - mimicked


def _is_same(own: Model, given: Model) -> bool:
    """The `given` one has its members in order, and has been through PyMC's transforms."""
    order = np.argsort(own.members)
    if abs(own.g / given.g - 1.0) > 1e-6 or not np.array_equal(own.members[order], given.members):
        return False
    if own.local_scales is None or given.local_scales is None:
        return True
    return bool(np.allclose(own.local_scales[order], given.local_scales, 1e-6, 0.0))
