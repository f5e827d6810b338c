"""The variables that a plain `pm.sample()` gives to our step.

PyMC asks a step about one variable at a time, and passes nothing else. But h and g are ours only
if their indicators are, and only while nothing else in the model uses them. A mark on the variable
can't know that, and is lost when the model is rebuilt. So we read the model, and the user's own
steps, from the call that is asking.
"""

import inspect
from typing import Any

import pymc as pm
from pymc.sampling.mcmc import assign_step_methods
from pytensor.tensor import TensorVariable

from pymc_asi.pymc.common.graph import Unsuitable
from pymc_asi.pymc.marginal.forms import Ownership, indicators_behind, is_marginal


def is_ours(variable: TensorVariable) -> bool:
    """False if PyMC isn't assigning steps just now."""
    asking = _assignment_under_way()
    if "model" not in asking or "assigned_vars" not in asking:
        return False
    model = asking["model"].root
    taken = {model.values_to_rvs[each] for each in asking["assigned_vars"]}
    likelihoods = filter(is_marginal, model.observed_RVs)
    return any(variable in _wanted(model, each, taken) for each in likelihoods)


def _wanted(
    model: pm.Model, likelihood: TensorVariable, taken: set[TensorVariable]
) -> list[TensorVariable]:
    try:
        return Ownership(model, likelihood, lambda each: each not in taken).variables
    except Unsuitable:  # They take the general path, and the step says why.
        return indicators_behind(model, likelihood)


def _assignment_under_way() -> dict[str, Any]:
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not assign_step_methods.__code__:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals
