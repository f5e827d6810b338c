"""What both doors drive: a chain that tunes, then samples, and reports how it is doing."""

from collections.abc import Callable

import numpy as np

from pymc_asi.engine.chain.chain import Chain, Settings
from pymc_asi.engine.chain.ensemble import EXCHANGE, FLIP, JUMP, SPLIT, SWAP
from pymc_asi.engine.jit import Floats, Ints
from pymc_asi.engine.posterior.target import Target
from pymc_asi.engine.tuning.tuner import Tuner

ACCEPTANCES = {
    "acceptance": FLIP,
    "swap_acceptance": SWAP,
    "split_acceptance": SPLIT,
    "jump_acceptance": JUMP,
    "exchange_rate": EXCHANGE,
}
STATISTICS: dict[str, type] = {
    **dict.fromkeys([*ACCEPTANCES, "flips", "zeta"], np.float64),
    **dict.fromkeys(["model_size", "iterations", "temperatures", "round_trips"], np.int64),
}


class Sampler:
    def __init__(
        self,
        target: Target,
        inclusion: Floats,
        start: tuple[Ints, float],
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.tuner = Tuner(target, inclusion, start, settings, rng)
        self.chain: Chain = self.tuner.chain
        self._rates = dict.fromkeys(ACCEPTANCES, 0.0)
        self._reported = self.chain.totals()

    @property
    def tuning(self) -> bool:
        return self.chain is self.tuner.chain

    def stop_tuning(self, replicas: int = 1) -> None:
        self.chain = self.tuner.freeze(replicas)
        self._reported = self.chain.totals()

    def resume_tuning(self) -> None:
        self.chain = self.tuner.chain
        self._reported = self.chain.totals()

    def retarget(self, target: Target) -> None:
        (self.tuner if self.tuning else self.chain).retarget(target)

    def run(self, iterations: int, interrupted: Callable[[], bool] = bool) -> None:
        if self.tuning:
            self.tuner.run(iterations, interrupted)
        else:
            self.chain.run(iterations)

    def statistics(self) -> dict[str, float]:
        """Since the last call. A rate with no proposal behind it keeps its last value."""
        chain, totals = self.chain, self.chain.totals()
        tried, proposed, acceptance, flips, _ = (totals - self._reported).T.tolist()
        self._reported = totals
        for name, kind in ACCEPTANCES.items():
            if proposed[kind]:
                self._rates[name] = acceptance[kind] / proposed[kind]
        iterations = sum(tried)
        return self._rates | {
            "flips": sum(flips) / max(iterations, 1.0),
            "zeta": float(chain.ensemble.tunings["zeta"][0]),
            "model_size": len(chain.members()),
            "iterations": round(iterations),
            "temperatures": len(chain.temperatures),
            "round_trips": int(chain.control.round_trips),
        }
