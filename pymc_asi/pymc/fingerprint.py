"""One number for a model's priors, likelihood and data, by which its draws know it."""

import zlib

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_asi.data.layout import column_blocks
from pymc_asi.pymc.common.graph import parameters, random_inputs, value_now
from pymc_asi.pymc.common.indicators import inclusion_of
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.values import UNCOMPILED, PointFunction
from pymc_asi.pymc.marginal.forms import is_marginal


class Fingerprint:
    """A checksum of the terms of the log density, at a point that depends only on their names.

    Variables on which no data depend are left out, so that some may be added for predictions.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        reading = read(model)
        owners = [*model.observed_RVs, *model.potentials]
        for owner in owners:  # It grows to hold their ancestors.
            owners += reading.inputs(owner).difference(owners)
        terms: dict[str, TensorVariable] = {}
        for owner in owners:
            if is_marginal(owner):  # Its logp would see only the columns that are in.
                inputs = (model.rvs_to_values[owner], *parameters(owner))
                terms |= {f"{owner.name} {at}": each for at, each in enumerate(inputs)}
            else:
                terms[owner.name] = reading.terms[owner]
        marginal = {name for name in terms if name not in model.named_vars}
        self._data = {
            name: terms[name] for name in marginal if not random_inputs(model, [terms[name]])
        }
        self._moving = [name for name in terms if name not in self._data]
        self._evaluate = PointFunction(model, [terms[name] for name in self._moving], UNCOMPILED)
        self._point = dict(reading.start)
        for variable in model.free_RVs:
            start = self._point[name := model.rvs_to_values[variable].name]
            wave = _wave(variable.name, start.size).reshape(start.shape)
            if inclusion_of(model, variable) is not None:
                self._point[name] = np.asarray(wave > 0, start.dtype)
            elif start.dtype.kind == "f":
                self._point[name] = np.asarray(0.3 + 0.2 * wave, start.dtype)
        self.tolerance = 1e-4 if any(each.dtype == "float32" for each in terms.values()) else 1e-7

    def __call__(self) -> float:
        """With the data as they are now. NaN for a model that can't be evaluated at that point."""
        try:
            with np.errstate(all="ignore"):
                values = dict(zip(self._moving, self._evaluate(self._point), strict=True))
        except Exception:  # Any graph is legal, and sampling needs none of this.
            return np.nan
        values |= {name: value_now(each, self.model) for name, each in self._data.items()}
        return float(sum(_checksum(name, values[name]) for name in sorted(values)))


def _wave(name: str, length: int) -> np.ndarray:
    """Patternless numbers that, unlike random ones, no release of NumPy can change."""
    return np.cos(zlib.crc32(name.encode()) + 0.7 * np.arange(1.0, length + 1) ** 2)


def _checksum(name: str, values: np.ndarray) -> float:
    """Of their direction and their length, so that it is as keen at any scale."""
    values = np.atleast_1d(values)
    matrix = values.reshape(len(values), -1) if values.size else np.zeros((1, 0))
    rows = _wave(name, len(matrix))
    along = np.zeros(matrix.shape[1])
    for block in column_blocks(matrix):
        finite = np.nan_to_num(matrix[:, block].astype(float), nan=0.0, posinf=0.0, neginf=0.0)
        along[block] = rows @ finite
    length = np.hypot.reduce(along, initial=0.0)
    if not length:
        return 0.0
    weights = _wave(f"{name} ", len(along) + 1)
    return float(weights[1:] @ along / length + (2.0 + weights[0]) * np.log(length))
