"""The gradient of some terms of a model's logp, by PyTensor or else by differences."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats
from pymc_asi.pymc.common.graph import Unsuitable
from pymc_asi.pymc.common.packing import PackedFunction, Packing

MOST_DIFFERENCED = 64  # Entries, each of which costs two evaluations.
RELATIVE_STEP = 1e-5


class Gradient(PackedFunction):
    """In the `moved` variables, and then in any `extra` vectors. It is NaN where logp is -inf."""

    def __init__(
        self,
        model: pm.Model,
        logp: TensorVariable,
        indicators: Packing,
        moved: Packing,
        options: Mapping[str, Any],
        extra: Sequence[TensorVariable] = (),
    ) -> None:
        logp = rewrite_pregrad(logp)
        try:
            parts = pt.grad(logp, [*moved.values, *extra], disconnected_inputs="ignore")
            outputs = [logp, pt.concatenate([each.ravel().astype("float64") for each in parts])]
        except (NotImplementedError, NullTypeGradError) as error:
            if extra or moved.size > MOST_DIFFERENCED:
                raise Unsuitable(
                    f"its likelihood has no gradient, which over {MOST_DIFFERENCED} coefficients "
                    "need. Write it with PyTensor's own operations"
                ) from error
            outputs = [logp]
        super().__init__(model, outputs, [indicators, moved], options, extra)

    def at(self, gamma: np.ndarray, values: Floats, *extra: Floats) -> Floats:
        level, *exact = self(gamma, values, *extra)
        factor = 1.0 if np.isfinite(level) else np.nan
        if exact:
            return factor * exact[0]
        steps = np.diag(RELATIVE_STEP * (1.0 + np.abs(values)))
        above, below = (
            np.array([float(self(gamma, values + step)[0]) for step in way])
            for way in (steps, -steps)
        )
        return factor * (above - below) / (2.0 * steps.diagonal())  # type: ignore[no-any-return]
