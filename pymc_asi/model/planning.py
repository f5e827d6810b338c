"""Which variables a step takes, and by which path."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_asi.engine import Settings
from pymc_asi.model.general import GeneralUpdater
from pymc_asi.model.graph import Unsuitable, dependents, is_drawn_from
from pymc_asi.model.hand_written import HandWrittenUpdater
from pymc_asi.model.indicators import Indicators, MayOwn
from pymc_asi.model.likelihood import MarginalLinearRV
from pymc_asi.model.marginal import MarginalUpdater
from pymc_asi.model.recognition import recognise
from pymc_asi.model.updater import StepsPerDraw, Updater

NO_INDICATOR = """\
The model has no indicator to sample: no free pm.Bernoulli variable. If its spike and slab is a
continuous mixture (pm.Mixture, pm.NormalMixture), write the indicator out:

    gamma = pm.Bernoulli("gamma", h, shape=p)
    beta = pm.Normal("beta", 0, slab_scale, shape=p)
    mu = intercept + pm.math.dot(X, gamma * beta)"""


def plan(model: pm.Model, vars: Any, settings: Settings, steps: StepsPerDraw) -> list[Updater]:
    chosen = model.free_RVs if vars is None else _free_variables(model, vars)
    indicators = [variable for variable in chosen if is_drawn_from(variable, pm.Bernoulli)]
    if vars is None and not indicators:
        raise ValueError(NO_INDICATOR)
    updaters: list[Updater] = []
    reasons = {}
    for gamma in indicators:
        taken = {variable for updater in updaters for variable in updater.owned}
        free = set(chosen) - taken
        try:
            updaters.append(_compiled(model, gamma, free.__contains__, settings, steps))
        except Unsuitable as reason:
            reasons[gamma] = str(reason)
    if reasons:
        updaters.append(GeneralUpdater(model, reasons, settings, steps))
    left = [v for v in chosen if not any(v in updater.owned for updater in updaters)]
    if vars is not None and left:
        raise ValueError(
            f"`vars` holds {left[0].name!r}, which is not binary (a pm.Bernoulli), nor an h, g or "
            "coefficient that can be updated along with the indicators in `vars`. Leave it out, "
            "and PyMC will assign it a step."
        )
    return updaters


def _free_variables(model: pm.Model, vars: Any) -> list[TensorVariable]:
    chosen = []
    for given in vars if isinstance(vars, Sequence) and not isinstance(vars, str) else [vars]:
        variable = model.named_vars.get(given) if isinstance(given, str) else given
        variable = model.values_to_rvs.get(variable, variable)
        if variable not in model.free_RVs:
            raise ValueError(f"`vars` holds {given}, which is not a free variable of the model.")
        chosen.append(variable)
    return list(dict.fromkeys(chosen))


def sole_likelihood(model: pm.Model, gamma: TensorVariable) -> TensorVariable:
    users = dependents(model, gamma)
    if not users:
        raise Unsuitable("no likelihood depends on it")
    if len(users) > 1:
        raise Unsuitable(f"it enters several terms: {[user.name for user in users]}")
    return users[0]


def _compiled(
    model: pm.Model, gamma: TensorVariable, may_own: MayOwn, settings: Settings, steps: StepsPerDraw
) -> Updater:
    likelihood, indicators = sole_likelihood(model, gamma), Indicators(model, gamma, may_own)
    if is_drawn_from(likelihood, MarginalLinearRV):
        return MarginalUpdater(model, indicators, likelihood, may_own, settings, steps)
    form = recognise(model, gamma, likelihood, may_own)
    return HandWrittenUpdater(model, indicators, form, settings, steps)
