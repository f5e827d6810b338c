"""Which variables a step takes, and by which path."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_asi.checks.names import some
from pymc_asi.pymc.common.graph import Unsuitable, value_now
from pymc_asi.pymc.common.indicators import Indicators, binary_variables
from pymc_asi.pymc.common.probing import Probes
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.updater import Options, Updater, log
from pymc_asi.pymc.general.updater import GeneralUpdater
from pymc_asi.pymc.hand_written.updater import HandWrittenUpdater
from pymc_asi.pymc.marginal.forms import Ownership, indicators_behind, is_marginal
from pymc_asi.pymc.marginal.updater import MarginalUpdater
from pymc_asi.pymc.recognition.search import recognise

NO_INDICATOR = """\
The model has no indicator to sample: no free pm.Bernoulli variable. If its spike and slab is a
continuous mixture (pm.Mixture, pm.NormalMixture), write the indicator out:

    gamma = pm.Bernoulli("gamma", h, shape=p)
    beta = pm.Normal("beta", 0, slab_scale, shape=p)
    mu = intercept + pm.math.dot(X, gamma * beta)"""


def plan(model: pm.Model, vars: Any, options: Options) -> list[Updater]:
    chosen = model.free_RVs if vars is None else _free_variables(model, vars)
    pending = [each for each in binary_variables(model) if each in chosen]
    if vars is None and not pending:
        raise ValueError(NO_INDICATOR)
    planner = _Planner(model, chosen, options)
    for likelihood in filter(is_marginal, model.observed_RVs):
        planner.try_marginal(likelihood, pending)
    for group in _groups(model, planner.left(pending)):
        planner.try_hand_written(group, may_shift=vars is None)
        if len(group) > 1:  # Those that can't go together may go alone.
            for gamma in planner.left(group):
                planner.try_hand_written([gamma], may_shift=vars is None)
    updaters = planner.updaters
    general = planner.left(pending)
    states = [each for each in general if vars is None and planner.is_latent(each)]
    if states:
        log.info("The latent states %s are left to PyMC.", some([each.name for each in states]))
    if reasons := {each: planner.reasons[each] for each in general if each not in states}:
        updaters.append(GeneralUpdater(model, reasons, options))
    left = [v for v in chosen if not any(v in updater.owned for updater in updaters)]
    if vars is not None and left:
        raise ValueError(
            f"`vars` holds {left[0].name!r}, which is not binary (a pm.Bernoulli), nor an h, g or "
            "coefficient that can be updated along with the indicators in `vars`. Leave it out, "
            "and PyMC will assign it a step."
        )
    return updaters


def _free_variables(model: pm.Model, vars: Any) -> list[TensorVariable]:
    if isinstance(vars, str) or not isinstance(vars, Sequence):
        vars = [vars]
    chosen = []
    for given in vars:
        variable = model.named_vars.get(given) if isinstance(given, str) else given
        variable = model.values_to_rvs.get(variable, variable)
        if variable not in model.free_RVs:
            raise ValueError(f"`vars` holds {given}, which is not a free variable of the model.")
        chosen.append(variable)
    return list(dict.fromkeys(chosen))


def _groups(model: pm.Model, gammas: list[TensorVariable]) -> list[list[TensorVariable]]:
    """Those that share a term, be it through their coefficients' prior, move together."""
    reading = read(model)
    groups: list[tuple[set[TensorVariable], set[TensorVariable]]] = []
    for gamma in gammas:
        scaled = [each for each in reading.dependents(gamma) if each in model.free_RVs]
        members = {gamma}
        terms = set(reading.terms_with([gamma, *scaled]))
        for joined in [each for each in groups if each[1] & terms]:
            groups.remove(joined)
            members = members | joined[0]
            terms = terms | joined[1]
        groups.append((members, terms))
    return [[each for each in gammas if each in members] for members, _ in groups]


class _Planner:
    def __init__(self, model: pm.Model, chosen: Sequence[TensorVariable], options: Options) -> None:
        self.model = model
        self.chosen = chosen
        self.options = options
        self.updaters: list[Updater] = []
        self.reasons: dict[TensorVariable, str] = {}
        self._responses: list[TensorVariable] = []

    @cached_property
    def points(self) -> Probes:
        return Probes(self.model)

    def may_own(self, variable: TensorVariable) -> bool:
        return variable in self.chosen and not any(variable in u.owned for u in self.updaters)

    def left(self, variables: list[TensorVariable]) -> list[TensorVariable]:
        return list(filter(self.may_own, variables))

    def try_marginal(self, likelihood: TensorVariable, pending: list[TensorVariable]) -> None:
        try:
            own = Ownership(self.model, likelihood, self.may_own)
            self.updaters.append(MarginalUpdater(self.model, likelihood, own, self.options))
        except Unsuitable as reason:
            fed = set(indicators_behind(self.model, likelihood)).intersection(pending)
            self.reasons |= dict.fromkeys(fed, str(reason))

    def try_hand_written(self, gammas: list[TensorVariable], may_shift: bool) -> None:
        gammas = [each for each in gammas if each not in self.reasons]
        if not gammas:
            return
        try:
            form = recognise(self.points, gammas)
            for variable in form.coefficient_variables:
                if self.may_own(variable):
                    continue
                if variable in self.chosen:
                    cause = "have other indicators too. Let one array of indicators switch them"
                else:
                    cause = "are not among the step's `vars`. Add them"
                raise Unsuitable(f"its coefficients {variable.name!r} {cause}")
            form = replace(
                form,
                always=self.left(form.always),
                shifted_variables=form.shifted_variables if may_shift else [],
                is_bilinear=form.is_bilinear and may_shift,
            )
            indicators = Indicators(self.model, form.indicators, self.may_own)
            self.updaters.append(HandWrittenUpdater(self.points, indicators, form, self.options))
            self._responses += form.terms
        except Unsuitable as reason:
            if len(gammas) == 1:
                self.reasons[gammas[0]] = str(reason)

    def is_latent(self, variable: TensorVariable) -> bool:
        """Beside true indicators: one that their effects explain, or that has one entry a row."""
        size = math.prod(read(self.model).shape(variable))
        observed = [
            t for t in read(self.model).dependents(variable) if t in self.model.observed_RVs
        ]
        shapes = [np.shape(value_now(self.model.rvs_to_values[each])) for each in observed]
        by_row = size > 1 and any(size in (math.prod(shape), *shape[:1]) for shape in shapes)
        return bool(self.updaters) and (variable in self._responses or by_row)
