"""What a chain goes on with if tuning shows that its surrogate is of no use."""

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.pymc.common.updater import Options
from pymc_asi.pymc.general.updater import GeneralUpdater


class Fallback:
    """PyMC has by now left the continuous variables to us, so we run its NUTS for them."""

    def __init__(
        self,
        model: pm.Model,
        gammas: list[TensorVariable],
        owned: list[TensorVariable],
        options: Options,
        rng: np.random.Generator,
    ) -> None:
        self.general = GeneralUpdater(model, dict.fromkeys(gammas, ""), options)
        continuous = [model.rvs_to_values[each] for each in owned if each not in gammas]
        compiling = dict(options.compile_kwargs)
        self.nuts = pm.NUTS(continuous, model=model, rng=rng.spawn(1)[0], compile_kwargs=compiling)

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> dict[str, float]:
        statistics = self.general.update(point, tune, rng)
        if not tune:
            self.nuts.stop_tuning()
        point |= self.nuts.step(point)[0]
        return statistics
