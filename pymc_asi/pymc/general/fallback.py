"""What a chain goes on with if tuning shows that its surrogate doesn't pay."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.checks.names import some
from pymc_asi.pymc.common.chain_state import new_chain, restored, saved
from pymc_asi.pymc.common.logp import Logp
from pymc_asi.pymc.common.updater import Options, Update, log
from pymc_asi.pymc.general.updater import GeneralUpdater


class Fallback:
    """The general path, and PyMC's NUTS for any `coefficients` that PyMC has left to us.

    Its parts are made when a chain first needs them, and then serve every chain.
    """

    def __init__(
        self, model: pm.Model, logp: Logp, coefficients: list[TensorVariable], options: Options
    ) -> None:
        self.model = model
        self.logp = logp
        self.gammas = logp.packings[0].variables
        self.coefficients = coefficients
        self.options = options

    @cached_property
    def general(self) -> GeneralUpdater:
        return GeneralUpdater(self.model, dict.fromkeys(self.gammas, ""), self.options, self.logp)

    @cached_property
    def nuts(self) -> Any:
        if not self.coefficients:
            return None
        compiling = dict(self.options.compile_kwargs)
        return pm.NUTS(self.coefficients, model=self.model, compile_kwargs=compiling)


class FallbackChain:
    def __init__(self, fallback: Fallback, point: PointType, rng: np.random.Generator) -> None:
        log.info(
            "The likelihood is far from normal in the coefficients of %s, so this chain goes on by "
            "the general path and NUTS. That is exact too.",
            some([each.name for each in fallback.gammas]),
        )
        self.fallback = fallback
        [self.general] = new_chain([fallback.general])
        self.general.start_chain(point, True, rng)
        if (nuts := fallback.nuts) is not None:
            nuts.reset_tuning()
            nuts.rng = rng.spawn(1)[0]
            nuts.potential.set_rng(rng.spawn(1)[0])

    def __getstate__(self) -> tuple[Fallback, bytes, Any]:
        fallback = self.fallback
        nuts = None if fallback.nuts is None else fallback.nuts.sampling_state
        return fallback, saved(self.general, [fallback.general], None), nuts

    def __setstate__(self, state: tuple[Fallback, bytes, Any]) -> None:
        self.fallback, general, nuts = state
        self.general = restored(general, [self.fallback.general], None)
        if nuts is not None:
            self.fallback.nuts.sampling_state = nuts

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> Update:
        update = self.general.update(point, tune, rng)
        if (nuts := self.fallback.nuts) is not None:
            if not tune:
                nuts.stop_tuning()
            point |= nuts.step(point)[0]
        return update
