"""What the chains of one run share, and the settings of the run."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_asi.engine import NEVER, Halt, Regression, Settings, warm_up
from pymc_asi.inputs.data import Data, stored_by_column
from pymc_asi.inputs.options import checked, require_between, require_count
from pymc_asi.inputs.priors import Priors


@dataclass(frozen=True)
class RunSettings:
    sampler: Settings
    kept_replicas: int
    precision: float | None
    max_time: float | None
    chains: int
    draws: int
    tune: int | None
    cores: int | None
    progressbar: bool
    executor: Any

    def __post_init__(self) -> None:
        checked(self.sampler)
        if self.precision is not None:
            require_between("precision", self.precision, 0, 1)
        if self.max_time not in (None, np.inf):
            require_between("max_time", self.max_time, 0, np.inf)
        require_count("chains", self.chains)
        require_count("draws", self.draws)
        require_count("tune", self.tune, least=0, also=None)
        require_count("cores", self.cores, also=None)
        if self.executor is not None and not callable(getattr(self.executor, "submit", None)):
            raise TypeError("`executor` must be a Dask client or a concurrent.futures executor.")


def warm_up_for(data: Data) -> None:
    augmented = data.family != "normal"
    warm_up(data.predictors.matrix.shape, moving=augmented, fleeting=augmented)


class Problem:
    """The data and priors, and for the normal family the one target. Chains only read it."""

    def __init__(self, data: Data, priors: Priors, settings: Settings, halt: Halt = NEVER) -> None:
        data = data if data.family == "normal" else stored_by_column(data)
        self.data, self.priors, self.settings = data, priors, settings
        self.response = data.y - data.offset
        if data.family == "normal":
            self.regression = Regression(data.predictors, data.weights, halt=halt)
            self.target = self.regression.target(self.response, priors.models)
