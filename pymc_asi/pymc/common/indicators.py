"""Indicators and their prior, as the compiled paths read and write them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable
from scipy.special import logit

from pymc_asi.arrays import Ints
from pymc_asi.data.priors.inclusion import draw_h_log_odds, prior_log_odds
from pymc_asi.engine import Prior
from pymc_asi.pymc.common.graph import bare, is_drawn_from, parameters, random_inputs, value_now
from pymc_asi.pymc.common.packing import Packing
from pymc_asi.pymc.common.reading import read

# Says whether the step may update a variable.
MayOwn = Callable[[TensorVariable], bool]
LARGEST_LOG_ODDS = 700.0


def inclusion_of(model: pm.Model, variable: TensorVariable) -> TensorVariable | None:
    """The probability of a 1, for a variable that can only be 0 or 1."""

    def is_always(parameter: TensorVariable, value: int) -> bool:
        return not random_inputs(model, [parameter]) and bool((value_now(parameter) == value).all())

    if is_drawn_from(variable, pm.Bernoulli):
        return parameters(variable)[0]
    if is_drawn_from(variable, pm.Binomial) and is_always(parameters(variable)[0], 1):
        return parameters(variable)[1]
    if is_drawn_from(variable, pm.DiscreteUniform) and all(
        map(is_always, parameters(variable), (0, 1))
    ):
        return pt.as_tensor(np.float64(0.5))
    if is_drawn_from(variable, pm.Categorical):
        [chances] = parameters(variable)
        two = chances.type.shape[-1] == 2 or (
            chances.type.shape[-1] is None and value_now(chances.shape[-1], model) == 2
        )
        return chances[..., 1] if two else None
    return None


def binary_variables(model: pm.Model) -> list[TensorVariable]:
    return [each for each in model.free_RVs if inclusion_of(model, each) is not None]


class Indicators(Packing):
    """A Beta h that serves these alone is drawn by the step, after its move.

    If it serves them all, the move has it integrated out. An h that depends on the indicators
    themselves is taken to be ½, and its variable is `tied`.
    """

    def __init__(
        self, model: pm.Model, variables: Sequence[TensorVariable], may_own: MayOwn
    ) -> None:
        super().__init__(model, variables, "int8")
        self.owned = list(variables)
        self.tied = []
        self.expressions: dict[str, TensorVariable] = {}
        self._served: dict[str, Ints] = {}  # By the name of a Beta h's value.
        self._cells: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self._h_moves = False
        given = {each: inclusion_of(model, each) for each in variables}
        for variable, h in given.items():
            users = [each for each in variables if bare(given[each]) is bare(h)]
            if _is_beta_of(model, bare(h), users) and may_own(bare(h)):
                self._own(model, bare(h), users)
            elif (inputs := random_inputs(model, [h])).intersection(variables):
                self.tied.append(variable)
            else:
                self.expressions[f"{variable.name}.h"] = h
                self._cells[f"{variable.name}.h"] = self.slices[variable], self.shapes[variable]
                self._h_moves |= bool(inputs)
        whole = [name for name, served in self._served.items() if len(served) == self.size]
        self.integrated = whole[0] if whole else None
        self.conditions_on_h = bool(self._served) and not whole

    def _own(self, model: pm.Model, h: TensorVariable, users: list[TensorVariable]) -> None:
        if h not in self.owned:
            name = model.rvs_to_values[h].name
            self.owned.append(h)
            self._served[name] = np.r_[tuple(self.slices[each] for each in users)]
            self.expressions |= dict(zip((f"{name}.a", f"{name}.b"), parameters(h), strict=True))

    def prior(self, values: Mapping[str, np.ndarray], point: Mapping[str, Any]) -> Prior:
        """The `point` is read only if it `conditions_on_h`."""
        if self.integrated:
            return Prior(np.zeros(self.size), beta=_beta(values, self.integrated))
        log_odds = np.zeros(self.size)
        for name, (where, shape) in self._cells.items():
            h = values[name]
            own = logit(values[name], dtype=np.float64)
            if np.isnan(own).any():
                prior_log_odds(h.ravel(), pd.RangeIndex(h.size))  # Which says what is amiss.
            if self._h_moves:  # It must be free to leave 0 and 1.
                own = np.minimum(np.maximum(own, -LARGEST_LOG_ODDS), LARGEST_LOG_ODDS)
            log_odds[where].reshape(shape)[...] = own
        for name, served in self._served.items():
            _beta(values, name)
            log_odds[served] = point[name].item()
        return Prior(log_odds)

    def other_terms(self, model: pm.Model, known: Collection[TensorVariable]) -> list[Any]:
        """Those that the indicators enter, beside the `known` ones and what `prior` stands for."""
        return [
            each
            for each in read(model).terms_with(self.variables)
            if each not in known and (each not in self.slices or each in self.tied)
        ]

    def of(self, members: Ints) -> np.ndarray:
        gamma = np.zeros(self.size, np.int8)
        gamma[members] = 1
        return gamma

    def require_binary(self, point: PointType) -> None:
        for each in self.values:
            if not np.isin(point[each.name], (0, 1)).all():
                raise ValueError(f"The start of {each.name!r} must be binary. Correct `initvals`.")

    def draw_h(
        self,
        point: PointType,
        gamma: np.ndarray,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        for name, served in self._served.items():
            size = int(np.count_nonzero(gamma[served]))
            log_odds = draw_h_log_odds(_beta(values, name), size, len(served), rng)
            point[name] = np.full_like(point[name], log_odds)


def _is_beta_of(model: pm.Model, h: TensorVariable, users: list[TensorVariable]) -> bool:
    return (
        h in model.free_RVs
        and is_drawn_from(h, pm.Beta)
        and all(length == 1 for length in h.type.shape)
        and isinstance(model.rvs_to_transforms[h], type(pm.distributions.transforms.logodds))
        and set(read(model).dependents(h)) == set(users)
    )


def _beta(values: Mapping[str, np.ndarray], name: str) -> tuple[float, float]:
    a = values[f"{name}.a"].item()
    b = values[f"{name}.b"].item()
    if not (a > 0 and b > 0):
        raise ValueError(f"The Beta prior of `h` needs positive parameters, not {a}, {b}.")
    return a, b
