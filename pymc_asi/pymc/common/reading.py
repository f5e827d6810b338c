"""What has been read from a model's graph. It is kept with the model, for `recover`."""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.pymc.common.graph import inputs_among


class Reading:
    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.parts = _parts(model)
        # PyMC 5's `sample_posterior_predictive` can list an observed variable a second time.
        owners = list(dict.fromkeys(model.free_RVs + model.observed_RVs + model.potentials))
        # From the logp itself, so that transforms and densities written by hand are seen too.
        self.terms = dict(zip(owners, model.logp(vars=owners, sum=False), strict=True))
        values = {model.rvs_to_values[variable]: variable for variable in model.free_RVs}
        self._inputs = {
            owner: {values[each] for each in inputs_among(values, [term])}
            for owner, term in self.terms.items()
        }

    def dependents(self, variable: TensorVariable) -> list[TensorVariable]:
        """The other variables, and the potentials, whose log density involves `variable`."""
        return [
            each for each in self.terms if each is not variable and variable in self._inputs[each]
        ]

    def inputs(self, variable: TensorVariable) -> set[TensorVariable]:
        """The free variables in its log density."""
        return self._inputs[variable]

    def terms_with(self, variables: Collection[TensorVariable]) -> list[TensorVariable]:
        """Their own priors, and whatever else one of these variables enters."""
        wanted = set(variables)
        return [each for each in self.terms if each in wanted or self._inputs[each] & wanted]

    @cached_property
    def start(self) -> PointType:
        return self.model.initial_point(0)

    def shape(self, variable: TensorVariable) -> tuple[int, ...]:
        return np.shape(self.start[self.model.rvs_to_values[variable].name])


def read(model: pm.Model) -> Reading:
    kept: Reading | None = vars(model).get("_pymc_asi_reading")
    if kept is None or kept.parts != _parts(model):
        kept = vars(model)["_pymc_asi_reading"] = Reading(model)
    return kept


def _parts(model: pm.Model) -> list[Any]:
    """These change when the model does, or when its data change shape."""
    shapes = [
        np.shape(each.get_value(borrow=True))
        for each in model.data_vars
        if hasattr(each, "get_value")
    ]
    return [*map(id, [*model.rvs_to_values.values(), *model.potentials]), *shapes]
