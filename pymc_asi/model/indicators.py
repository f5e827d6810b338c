"""A vector of indicators and its prior, as the compiled paths read and write them."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.engine import Floats, Ints, draw_h_log_odds
from pymc_asi.inputs.priors import prior_log_odds
from pymc_asi.model.graph import bare, dependents, is_drawn_from, parameters, random_inputs

# Says whether the step may update a variable.
MayOwn = Callable[[TensorVariable], bool]
LARGEST_LOG_ODDS = 700.0


class Indicators:
    """A Beta h that serves these indicators alone is integrated out, and drawn after the move."""

    def __init__(self, model: pm.Model, variable: TensorVariable, may_own: MayOwn) -> None:
        self.variable, self.value_var = variable, model.rvs_to_values[variable]
        [h] = parameters(variable)
        self.expressions = {"h": h}
        self.owned = [variable]
        self._h_moves = bool(random_inputs(model, [h]))
        self._h = None
        h = bare(h)
        if (
            h in model.free_RVs
            and is_drawn_from(h, pm.Beta)
            and all(length == 1 for length in h.type.shape)
            and isinstance(model.rvs_to_transforms[h], type(pm.distributions.transforms.logodds))
            and dependents(model, h) == [variable]
            and may_own(h)
        ):
            self._h = model.rvs_to_values[h]
            self.expressions = dict(zip(("a", "b"), parameters(h), strict=True))
            self.owned.append(h)

    def prior(
        self, values: Mapping[str, np.ndarray], p: int
    ) -> tuple[Floats, tuple[float, float] | None]:
        """Each predictor's log odds, and the Beta parameters if h is integrated out."""
        if self._h is not None:
            a, b = values["a"].item(), values["b"].item()
            if not (a > 0 and b > 0):
                raise ValueError(f"The Beta prior of `h` needs positive parameters, not {a}, {b}.")
            return np.zeros(p), (a, b)
        log_odds = prior_log_odds(values["h"], pd.RangeIndex(p))
        if self._h_moves:  # A probability that has rounded to 0 or 1 must be free to come back.
            log_odds = log_odds.clip(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
        return log_odds, None

    def read(self, point: PointType) -> np.ndarray:
        return point[self.value_var.name]

    def write(
        self,
        point: PointType,
        members: Ints,
        beta: tuple[float, float] | None,
        rng: np.random.Generator,
    ) -> None:
        gamma = np.zeros(self.read(point).shape, self.value_var.dtype)
        gamma.reshape(-1)[members] = 1
        point[self.value_var.name] = gamma
        if self._h is not None and beta is not None:
            log_odds = draw_h_log_odds(beta, len(members), gamma.size, rng)
            point[self._h.name] = np.full(self._h.type.shape, log_odds, self._h.dtype)


def require_binary(name: str, values: np.ndarray) -> None:
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"The start of {name!r} must be binary. Correct `initvals`.")
