"""What a step asks of each of its paths, and the part that the compiled paths share."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.engine import Prior, Sampler, Settings, Target
from pymc_asi.model.graph import Inputs
from pymc_asi.model.indicators import Indicators, require_binary

StepsPerDraw = int | Literal["auto"]


class Updater(ABC):
    """Updates the variables in `owned`. `path` says how, for the log."""

    owned: list[TensorVariable]
    path: str

    @abstractmethod
    def reset(self) -> None:
        """Forget the last chain, and the data that it saw."""

    @abstractmethod
    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> dict[str, float]:
        """Replace this updater's entries of `point`, and return the statistics."""


class CompiledUpdater(Updater):
    """It compiles as it is made, so that PyMC's workers don't each have to."""

    indicators: Indicators
    inputs: Inputs

    def __init__(self, settings: Settings, steps_per_draw: StepsPerDraw) -> None:
        self.settings, self.steps_per_draw = settings, steps_per_draw
        self.reset()

    def reset(self) -> None:
        self.sampler: Sampler | None = None
        self.values: dict[str, np.ndarray] = {}

    def refresh_values(self, point: PointType) -> set[str]:
        """Bring `values` up to date, and name those that have changed."""
        new = self.inputs.at(point) | ({} if self.values else self.inputs.fixed())
        changed = {
            name
            for name, value in new.items()
            if name not in self.values or not np.array_equal(value, self.values[name])
        }
        self.values |= new
        return changed

    def sampler_at(
        self,
        point: PointType,
        target: Target | None,
        prior: Prior,
        tune: bool,
        rng: np.random.Generator,
    ) -> Sampler:
        """The sampler, standing at the point's model and at `prior.g`. `target` is any new one."""
        gamma = self.indicators.read(point)
        members = np.flatnonzero(gamma)
        if self.sampler is None:
            assert target is not None
            require_binary(self.indicators.variable.name, gamma)
            self.sampler = Sampler(
                target, prior.inclusion(), (members, prior.g), self.settings, rng
            )
        elif target is not None:
            self.sampler.retarget(target)
        if self.sampler.tuning and not tune:
            self.sampler.stop_tuning()
        chain = self.sampler.chain
        same_g = abs(chain.g() / prior.g - 1.0) < 1e-6  # It has been through PyMC's transform.
        if not (same_g and np.array_equal(np.sort(chain.members()), members)):
            chain.move_to(members, prior.g)
        return self.sampler

    def iterations(self, p: int) -> int:
        """Enough, by default, to outweigh what PyMC spends on a draw, which grows with p."""
        return 1024 + 8 * (p // 32) if self.steps_per_draw == "auto" else self.steps_per_draw
