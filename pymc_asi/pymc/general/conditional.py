"""The logp of the indicators, with the model's other variables held."""

from dataclasses import dataclass

import numpy as np
from pymc.blocking import PointType

from pymc_asi.arrays import Floats, Ints
from pymc_asi.pymc.common.logp import Logp, Scan


@dataclass(frozen=True)
class Conditional:
    logp: Logp
    point: PointType
    values: Floats  # Of the continuous variables that the logp takes packed.

    def __call__(self, gamma: np.ndarray) -> float:
        self.logp.hold(self.point)
        return self.logp(gamma, self.values)

    def scan(self, gamma: np.ndarray, order: Ints, thresholds: Floats) -> Scan:
        return self._held().scan(gamma, order, thresholds)

    def log_odds(self, gamma: np.ndarray) -> Floats:
        return self._held().log_odds(gamma)

    def _held(self) -> Logp:
        self.logp.hold(self.point)
        self.logp.inputs[1][:] = self.values
        return self.logp
