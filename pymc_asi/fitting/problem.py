"""What the chains of one run share, and the settings of the run."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.checks.memory import require_memory
from pymc_asi.checks.options import checked, require_between, require_count
from pymc_asi.data.priors.reading import Priors
from pymc_asi.data.regression import CrossProducts, Data
from pymc_asi.engine import (
    Coefficients,
    Draws,
    Duplicates,
    FamilySurrogate,
    Model,
    Observations,
    Predictors,
    Regression,
    Settings,
    subsampled,
    warm_up,
)
from pymc_asi.families.rotated import Rotated

# At a run's peak, for each kept draw and for each column of its model.
DRAW_BYTES = 500
SLOT_BYTES = 150
MODEST_SIZE = 16
KEPT_EFFECTS = 2**24  # In all draws together.


@dataclass(frozen=True)
class RunSettings:
    sampler: Settings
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

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "RunSettings":
        """From those of `fit` or `fine_map`, by name."""
        sampler = Settings(
            *(arguments[name] for name in ("method", "replicas", "temperatures", "swaps"))
        )
        return cls(sampler, *(arguments[each.name] for each in fields(cls)[1:]))


def require_room_for_draws(data: Data, priors: Priors, settings: RunSettings) -> None:
    """The largest model isn't known yet, so this is for a modest one."""
    certain = int((priors.models.log_odds == np.inf).sum())
    columns = len(data.predictors.scales) * (1 if data.contrasts is None else len(data.classes))
    size = columns * min(1.0, (certain + MODEST_SIZE) / len(data.constant))
    require_memory(
        settings.chains * settings.draws * (DRAW_BYTES + SLOT_BYTES * size),
        f"{settings.chains} chains of {settings.draws:,} draws",
        "Ask for fewer `draws`: the inclusion probabilities use every iteration anyway.",
    )


def warm_up_for(data: Data, priors: Priors) -> None:
    n, width = data.predictors.matrix.shape
    priors.models.slab.fields(n)  # Which compiles any g of a model's own.
    if isinstance(data, CrossProducts) or data.conjugate:
        warm_up((1, 1) if isinstance(data, CrossProducts) else (n, width))
        return
    count = 1 if data.contrasts is None else len(data.contrasts)
    if data.rotation is not None:
        n = len(data.rotation.rows.y)
    elif data.groupings:  # And a row for each group.
        n += sum(len(each.labels) for each in data.groupings)
        require_memory(16.0 * n * width, "X with its random effects", "Screen the columns.")
    if count > 1:  # The surrogate has a copy of X for each pair of linear predictors.
        what = f"{len(data.classes)} classes on {width:,} columns"
        require_memory(8.0 * n * width * count**2, what, "Merge classes, or screen the columns.")
    warm_up((n * count, width * count), corrected=True)
    _observations(data, priors, 1).addresses()


def kept_groups(data: Data, settings: RunSettings) -> int:
    """Of very many groups, each draw keeps the effects of only some."""
    if not data.groupings:
        return len(data.y) * data.n_random
    n_groups = sum(len(each.labels) for each in data.groupings)
    n_draws = settings.chains * settings.draws
    affordable = max(1, KEPT_EFFECTS // (n_draws * max(1, len(data.classes) - 1)))
    # The groups take turns, but each is in at least 32 draws.
    turns = min(math.ceil(n_groups / affordable), max(1, n_draws // 32))
    return math.ceil(n_groups / turns)


def _observations(data: Data, priors: Priors, kept: int) -> Observations:
    further = priors.further.values()
    values = [each.value for each in further]
    tables = [each.table for each in further]
    if data.rotation is not None:
        rows = data.rotation.rows
        return Rotated().observations(rows, np.zeros(len(rows.y)), values, tables)
    own = len(values) - data.n_random - data.n_correlations
    rows = data.observed
    offset = data.offset
    if data.unit != 1.0:
        rows = rows._replace(y=data.y / data.unit)
        offset = offset / data.unit
    found = data.family.observations(rows, offset, values[:own], tables[:own])
    if data.is_incomplete:
        found = replace(found, holes=data.holes)
    if not data.random_terms:
        return found
    terms = [each.term for each in data.random_terms]
    return found.grouped(terms, kept, values[own:], tables[own:])


def _engines_predictors(data: Data) -> Predictors:
    if data.rotation is not None:
        return data.rotation.predictors
    return data.predictors if data.within_strata is None else data.within_strata


class Problem:
    """The data and priors, and their target. Chains only read it."""

    def __init__(
        self,
        data: Data,
        priors: Priors,
        settings: Settings,
        kept: int = 0,
        shape: Any = None,
        halt: Halt = NEVER,
    ) -> None:
        """`kept` is from `kept_groups`, and `shape` is that of any surrogate."""
        self.data = data
        self.priors = priors
        self.settings = settings
        self.kept = kept
        self.surrogate: FamilySurrogate | None = None
        self.regression: Regression | None = None
        if isinstance(data, CrossProducts):
            self.target = data.target(priors.models)
        elif data.conjugate:
            self.regression = Regression(data.predictors, data.weights, halt=halt)
            self.target = self.regression.target(data.response, priors.models)
        else:
            observations = _observations(data, priors, kept)
            self.surrogate = FamilySurrogate(
                _engines_predictors(data), observations, priors.models, shape, halt=halt
            )
            self.target = self.surrogate.target

    def approach(self, rng: np.random.Generator, halt: Halt) -> None:
        """Bring any surrogate to the posterior. This is in place, to free the first one."""
        if self.surrogate is not None:
            start = Model(
                np.zeros(0, np.int64),
                self.priors.models.slab.g_quantile(0.5) * self.surrogate.unit**2,
            )
            self.surrogate, scout = self.surrogate.approach(start, rng, halt)
            self.surrogate = subsampled(self.surrogate, scout, rng, halt)
            self.target = self.surrogate.target

    def find_duplicates(self) -> Duplicates:
        data = self.data
        matrix = self.data.predictors.matrix

        def products(columns: Ints, vector: Floats) -> Floats:
            if isinstance(data, CrossProducts):  # Duplicates have equal rows of `ld`.
                return np.einsum("ji,i->j", matrix[columns], vector)  # type: ignore[no-any-return]
            return data.predictors.products(columns, vector)

        if data.is_incomplete:  # Columns may be equal only as they were filled in.
            return Duplicates.none(self.target)
        per = 1 if data.contrasts is None else len(data.contrasts)
        return Duplicates.among(self.target, products, matrix.shape[0], per)

    def coefficients(self, draws: Draws, rng: np.random.Generator) -> Coefficients:
        """With the flat ones, which the normal family has yet to draw."""
        flat = draws.flat if draws.flat.size else np.zeros((len(draws.records), 1))
        drawn = Coefficients(draws.columns, draws.slopes, flat, draws.records["sigma"])
        if self.regression is None:
            return drawn
        return self.regression.with_flat_part(self.data.response, drawn, rng)

    def through(self, surrogate: FamilySurrogate) -> "Problem":
        problem = copy.copy(self)
        problem.surrogate = surrogate
        problem.target = surrogate.target
        return problem
