"""What a step asks of each of its paths, and the part that the compiled paths share."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.engine import ROUND_LENGTH, CorrectedSampler, Sampler, Settings
from pymc_asi.pymc.common.callback import Callback, Density
from pymc_asi.pymc.common.indicators import Indicators
from pymc_asi.pymc.common.thinning import StepsPerDraw, Thinning
from pymc_asi.pymc.common.values import Inputs, Values

# A child of PyMC's logger, so that it is shown and silenced along with PyMC's messages.
log = logging.getLogger("pymc.asi")


class Options(NamedTuple):
    settings: Settings
    steps_per_draw: StepsPerDraw
    compile_kwargs: Mapping[str, Any]


class Schedule:
    """The draws of tuning at which what has been learnt is revised. They grow ever rarer."""

    def __init__(self) -> None:
        self.draws = -1
        self._next = 3

    def is_due(self) -> bool:
        """To be asked once at each draw of tuning."""
        self.draws += 1
        due = self.draws == self._next
        self._next *= 1 + due
        return due


class Updater(ABC):
    """Updates the variables in `owned`. `path` says how, for the log."""

    owned: list[TensorVariable]
    indicators: Indicators
    path: str

    def __getstate__(self) -> dict[str, Any]:
        """A chain's state holds the address of a function, which means nothing elsewhere."""
        fresh = object.__new__(type(self))
        vars(fresh).update(vars(self))
        fresh.reset()
        return vars(fresh)

    @abstractmethod
    def reset(self) -> None:
        """Forget the last chain, and the data that it saw."""

    @abstractmethod
    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> dict[str, float]:
        """Replace this updater's entries of `point`, and return the statistics."""


class CompiledUpdater(Updater):
    """It compiles as it is made, so that PyMC's workers don't each have to."""

    inputs: Inputs
    usual_moves = 1024

    def __init__(self, model: pm.Model, indicators: Indicators, options: Options) -> None:
        self.model = model
        self.indicators = indicators
        self.options = options
        self.reset()

    def reset(self) -> None:
        self.sampler: Sampler | None = None
        self.values: Values = {}
        self.thinning = Thinning(
            self.options.steps_per_draw, self.indicators.size, self.usual_moves
        )
        self.schedule = Schedule()

    def run_subchains(self, callback: Callback, density: Density, most: int) -> None:
        """As many as make a draw's moves, each corrected by the `density`."""
        assert isinstance(self.sampler, CorrectedSampler)
        count = self.sampler.subchains_for(self.thinning.moves)
        count = min(count, most) if self.thinning.automatic else count
        callback.run(self.sampler, ROUND_LENGTH * count, density)

    def refresh_values(self, point: PointType) -> set[str]:
        """Bring `values` up to date, and name those that have changed."""
        new = self.inputs.at(point) | ({} if self.values else self.inputs.fixed())
        changed = {
            name
            for name, value in new.items()
            if name not in self.values or value.tobytes() != self.values[name].tobytes()
        }
        self.values |= new
        return changed
