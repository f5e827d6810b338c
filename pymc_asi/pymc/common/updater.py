"""What a step asks of each of its paths, and the part that the compiled paths share."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats
from pymc_asi.engine import ROUND_LENGTH, Closure, CorrectedSampler, Sampler, Settings
from pymc_asi.pymc.common.indicators import Indicators
from pymc_asi.pymc.common.logp import Logp
from pymc_asi.pymc.common.values import Inputs, Values

# A child of PyMC's logger, so that it is shown and silenced along with PyMC's messages.
log = logging.getLogger("pymc.asi")

# By default a draw's moves cost about as much as the rest of the draw, which grows with p. Their
# shares then have at most twice the error² × time that the best number of moves would give.
USUAL_MOVES = 1024
FEWEST_SUBCHAINS = 16
PYTHON_SLOWDOWN = 2  # Of a subchain, where the logp is called through Python.


class Options(NamedTuple):
    settings: Settings
    steps_per_draw: int | Literal["auto"]
    compile_kwargs: Mapping[str, Any]


class Update(NamedTuple):
    statistics: dict[str, float]
    shares: Floats  # By indicator: of the draw's moves, those after which it was 1.


class Schedule:
    """The draws of tuning at which what has been learnt is revised. They grow ever rarer."""

    def __init__(self) -> None:
        self.draws = -1
        self._next = 3

    def is_due(self) -> bool:
        """To be asked once at each draw of tuning."""
        self.draws += 1
        if self.draws < self._next:
            return False
        self._next *= 2
        return True


class Updater(ABC):
    """Updates the variables in `owned`. `path` says how, for the log.

    What `__init__` sets must stay as it is. Any attribute that is set later belongs to one chain.
    """

    owned: list[TensorVariable]
    indicators: Indicators
    path: str

    @abstractmethod
    def start_chain(self, point: PointType, tune: bool, rng: np.random.Generator) -> None:
        """Before its first update, read the data as they are now. This may move the point."""

    @abstractmethod
    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> Update:
        """Replace this updater's entries of `point`."""


class CompiledUpdater(Updater):
    """It compiles as it is made, so that PyMC's workers don't each have to."""

    inputs: Inputs
    sampler: Sampler
    most_subchains: int

    def __init__(self, model: pm.Model, indicators: Indicators, options: Options) -> None:
        self.model = model
        self.indicators = indicators
        self.options = options
        usual = USUAL_MOVES + ROUND_LENGTH * (indicators.size // 32)
        self.moves = usual if options.steps_per_draw == "auto" else options.steps_per_draw

    def start_chain(self, point: PointType, tune: bool, rng: np.random.Generator) -> None:
        self.indicators.require_binary(point)
        self.values: Values = {}
        self.schedule = Schedule()

    def run_subchains(self, density: Closure, logp: Logp) -> Floats:
        """A draw's moves, corrected by a `density` that calls `logp`. Returns their shares."""
        sampler = self.sampler
        assert isinstance(sampler, CorrectedSampler)
        if self.options.steps_per_draw == "auto":
            most = self.most_subchains // (1 if logp.is_by_address else PYTHON_SLOWDOWN)
            count = min(sampler.subchains_for(self.moves, self.moves / FEWEST_SUBCHAINS), most)
        else:
            count = sampler.subchains_for(self.moves, self.moves)
        sampler.correct_by(density.handle)
        return sampler.run_for_shares(ROUND_LENGTH * count, logp.halt)[: self.indicators.size]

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
