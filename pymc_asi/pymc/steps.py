"""The step methods."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from rich.progress import TextColumn
from rich.table import Column

from pymc_asi.checks.options import checked, require_count
from pymc_asi.engine import STATISTICS, Settings
from pymc_asi.pymc.assignment import is_ours
from pymc_asi.pymc.common.chain_state import new_chain, restored, saved
from pymc_asi.pymc.common.updater import Options, Updater, log
from pymc_asi.pymc.common.values import typed
from pymc_asi.pymc.fingerprint import Fingerprint
from pymc_asi.pymc.planning import plan
from pymc_asi.results.stored.format import (
    CHECKSUM_STATISTIC,
    FORMAT_STATISTIC,
    FORMAT_VERSION,
    INDICATOR_STATISTIC,
    MODEL_STATISTIC,
    PATH_STATISTIC,
    SHARE_STATISTIC,
    UNPROVEN_STATISTIC,
    checksum,
)

# Statistic: its heading on the progress bar, and its format.
SHOWN = {
    "acceptance": ("Accept", ".2f"),
    "flips": ("Flips", ".2f"),
    "model_size": ("Size", "d"),
    "zeta": ("Zeta", ".2f"),
}
SUMMED = ("model_size", "iterations", "round_trips")
LARGEST = ("temperatures", UNPROVEN_STATISTIC, PATH_STATISTIC)
SCALARS = STATISTICS | {
    UNPROVEN_STATISTIC: np.int64,
    PATH_STATISTIC: np.int8,
    FORMAT_STATISTIC: np.int8,
    MODEL_STATISTIC: np.float64,
}


@dataclass_state
class IndicatorStepState(StepMethodState):
    tune: bool
    chain: bytes


class IndicatorStep(BlockedStep):
    """What the three samplers share: all but the proposal."""

    _state_class = IndicatorStepState
    stats_dtypes_shapes: dict[str, tuple[type, list[int]]] = {  # noqa: RUF012
        name: (dtype, []) for name, dtype in SCALARS.items()
    }

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """PyMC would look for variables in the innermost model alone."""
        options["model"] = pm.modelcontext(options.get("model")).root
        return super().__new__(cls, *arguments, **options)

    def __init__(
        self,
        vars: Any,
        settings: Settings,
        steps_per_draw: int | Literal["auto"],
        model: pm.Model | None,
        rng: Any,
        compile_kwargs: dict[str, Any] | None,
    ) -> None:
        model = pm.modelcontext(model).root
        require_count("steps_per_draw", steps_per_draw, also="auto")
        options = Options(checked(settings), steps_per_draw, compile_kwargs or {})
        self._updaters = plan(model, vars, options)
        self._fingerprint = Fingerprint(model)
        self._types = {each.name: each.dtype for each in model.value_vars}
        self.vars = [model.rvs_to_values[rv] for each in self._updaters for rv in each.owned]
        for updater in self._updaters:
            names = [each.name for each in updater.indicators.variables]
            listed = ", ".join(names if len(names) < 6 else [*names[:2], "…", names[-1]])
            verb = "take" if names[1:] else "takes"
            log.info("%s: %s %s %s.", type(self).__name__, listed, verb, updater.path)
        self._declare_statistics(model)
        self.set_rng(rng)

    def _declare_statistics(self, model: pm.Model) -> None:
        """Beside the scalars, each variable of indicators has three of its own."""
        declared = dict(self.stats_dtypes_shapes)
        self._places = {}
        for updater in self._updaters:
            for variable, entries in updater.indicators.slices.items():
                self._places[INDICATOR_STATISTIC + variable.name] = model.free_RVs.index(variable)
                size = entries.stop - entries.start
                declared[INDICATOR_STATISTIC + variable.name] = (np.int32, [])
                declared[CHECKSUM_STATISTIC + variable.name] = (np.int64, [])
                declared[SHARE_STATISTIC + variable.name] = (np.float32, [size])
        self.stats_dtypes_shapes = declared
        # PyMC's usual trace reads no shapes, but a NumPy type can have one.
        self.stats_dtypes = [
            {name: np.dtype((kind, tuple(shape))) for name, (kind, shape) in declared.items()}
        ]

    def __getstate__(self) -> dict[str, Any]:
        """A copy of the step starts a chain of its own."""
        return vars(self) | {"_chain": []}

    @property
    def chain(self) -> bytes:
        """All that the present chain has learnt, for `sampling_state`."""
        return saved(self._chain, self._updaters, self.rng)

    @chain.setter
    def chain(self, state: bytes) -> None:
        self._chain: list[Updater] = restored(state, self._updaters, self.rng)

    def set_rng(self, rng: Any) -> None:
        """PyMC 5 calls this as each chain starts, so here the last chain is forgotten."""
        self.rng = np.random.default_rng(rng)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """PyMC 6's name for the same moment."""
        self.set_rng(rng)

    def reset_tuning(self) -> None:
        self.tune = True
        self._marks: dict[str, float] = {}
        self._chain = []

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        point = typed(point, self._types)
        if not self._chain:
            chain = new_chain(self._updaters)
            for updater in chain:
                updater.start_chain(point, self.tune, self.rng)
            self._chain = chain
        if not self._marks:
            self._marks = {FORMAT_STATISTIC: FORMAT_VERSION, MODEL_STATISTIC: self._fingerprint()}
            self._marks |= self._places

        updates = [updater.update(point, self.tune, self.rng) for updater in self._chain]
        statistics: dict[str, Any] = _combine([each.statistics for each in updates]) | self._marks
        for updater, update in zip(self._chain, updates, strict=True):
            gamma = updater.indicators.read(point)
            for variable, entries in updater.indicators.slices.items():
                statistics[SHARE_STATISTIC + variable.name] = np.float32(update.shares[entries])
                statistics[CHECKSUM_STATISTIC + variable.name] = checksum(gamma[entries])
        return point, [statistics]

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], dict[str, list[int]]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]:{spec}}}", table_column=Column(heading, ratio=1))
            for name, (heading, spec) in SHOWN.items()
        ]
        return columns, {name: [0] * n_chains for name in SHOWN}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[dict[str, Any]], dict[str, Any]]]:
        return (lambda statistics: {name: statistics[name] for name in SHOWN},)


def _combine(each: list[dict[str, float]]) -> dict[str, float]:
    """One set of statistics for several indicator variables."""
    each = [{UNPROVEN_STATISTIC: -1} | one for one in each]
    if len(each) == 1:
        return each[0]
    combined = {name: sum(one[name] for one in each) / len(each) for name in STATISTICS}
    combined |= {name: sum(one[name] for one in each) for name in SUMMED}
    return combined | {name: max(one[name] for one in each) for name in LARGEST}


class ASIStep(IndicatorStep):
    """Adaptively scaled individual adaptation (Griffin, Łatuszyński and Steel).

    `pm.sample()` chooses it by itself for a `MarginalLinear` or a `MarginalSummary`. For a
    hand-written model, or for other arguments, pass it as `step`.

    Parameters
    ----------
    vars
        The variables to update. By default: the model's binary variables, but for latent states,
        and any h, g and coefficients that can be updated along with them.
    replicas
        Replicas that share one adaptation during tuning. The draws come from the first.
    temperatures
        The length of the tempering ladder, or "auto" to decide during tuning.
    swaps
        Give most iterations to swaps from the exact conditional and to jumps between modes.
    steps_per_draw
        Iterations in one draw, or "auto" for as many as cost about what the rest of the draw
        does. With `swaps=False`, 1 gives the paper's algorithm.
    target_accept
        The acceptance rate to which ζ is tuned.
    model
        The model, if not the one in context. Of a nested model, the whole is taken.
    rng, initial_point, compile_kwargs
        As for PyMC's own steps. `pm.sample` replaces `rng`, and no initial point is needed.

    Examples
    --------
    With X and y from the example of `fit`:

    >>> import pymc as pm
    >>> with pm.Model():
    ...     gamma = pm.Bernoulli("gamma", 0.3, shape=4)
    ...     _ = asi.MarginalLinear("y", X, gamma, g=1.0, observed=y)
    ...     trace = pm.sample(200, chains=2, step=asi.ASIStep(), progressbar=False)
    >>> asi.select(trace)
    ['a']
    """

    name = "asi"

    def __init__(
        self,
        vars: Any = None,
        *,
        replicas: int = 1,
        temperatures: int | Literal["auto"] = 1,
        swaps: bool = True,
        steps_per_draw: int | Literal["auto"] = "auto",
        target_accept: float = 0.234,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        settings = Settings(self.name, replicas, temperatures, swaps, target_accept)
        super().__init__(vars, settings, steps_per_draw, model, rng, compile_kwargs)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        return Competence.IDEAL if is_ours(var) else Competence.INCOMPATIBLE


# Of equally competent steps, PyMC takes the first.
STEP_METHODS.insert(0, ASIStep)


class EIAStep(IndicatorStep):
    """Exploratory individual adaptation, with the arguments of `ASIStep`.

    `thresholds` are the acceptance probabilities below which a proposal counts as poor, and
    above which as promising. They take the place of `target_accept`.

    Examples
    --------
    With X and y from the example of `fit`:

    >>> import pymc as pm
    >>> with pm.Model():
    ...     gamma = pm.Bernoulli("gamma", 0.3, shape=4)
    ...     _ = asi.MarginalLinear("y", X, gamma, g=1.0, observed=y)
    ...     trace = pm.sample(200, chains=2, step=asi.EIAStep(), progressbar=False)
    >>> asi.select(trace)
    ['a']
    """

    name = "eia"

    def __init__(
        self,
        vars: Any = None,
        *,
        replicas: int = 1,
        temperatures: int | Literal["auto"] = 1,
        swaps: bool = True,
        steps_per_draw: int | Literal["auto"] = "auto",
        thresholds: tuple[float, float] = (0.01, 0.1),
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        settings = Settings(self.name, replicas, temperatures, swaps, thresholds=thresholds)
        super().__init__(vars, settings, steps_per_draw, model, rng, compile_kwargs)


class AddDeleteSwapStep(IndicatorStep):
    """The classic sampler, with the arguments of `ASIStep` but for `target_accept`.

    With `swaps=False` nothing about it adapts, and it is the paper's baseline.

    Examples
    --------
    With X and y from the example of `fit`:

    >>> import pymc as pm
    >>> with pm.Model():
    ...     gamma = pm.Bernoulli("gamma", 0.3, shape=4)
    ...     _ = asi.MarginalLinear("y", X, gamma, g=1.0, observed=y)
    ...     trace = pm.sample(200, chains=2, step=asi.AddDeleteSwapStep(), progressbar=False)
    >>> asi.select(trace)
    ['a']
    """

    name = "add_delete_swap"

    def __init__(
        self,
        vars: Any = None,
        *,
        replicas: int = 1,
        temperatures: int | Literal["auto"] = 1,
        swaps: bool = True,
        steps_per_draw: int | Literal["auto"] = "auto",
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: PointType | None = None,
        compile_kwargs: dict[str, Any] | None = None,
    ) -> None:
        settings = Settings(self.name, replicas, temperatures, swaps)
        super().__init__(vars, settings, steps_per_draw, model, rng, compile_kwargs)
