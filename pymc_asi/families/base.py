"""What a family of the response must say, and what it may."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints, as_floats
from pymc_asi.engine import Observations
from pymc_asi.engine.jit.external import kernel
from pymc_asi.tables.rows import Column

FAMILIES: dict[str, "Family"] = {}
LINKED: dict[tuple[str, str], "Family"] = {}  # By name and link.
Parameters = Sequence[Any]  # The further ones, in the order of `Family.parameters`.


class Observed(NamedTuple):
    """By row, or one for all."""

    y: Floats
    weights: Floats
    trials: Floats  # 1, unless the family has them.
    event: Floats = np.ones(1)  # 0 for a time that is censored.
    strata: Ints = np.zeros(1, np.int64)
    start: Floats | None = (
        None  # The time after which a row is at risk, if it isn't from the first.
    )


class DefaultPrior(NamedTuple):
    log_density: Callable[[Floats], Floats]
    description: str
    limits: tuple[float, float] | None = None  # To which a user's own distribution is cut.


class Family:
    """A row's log likelihood is the sum of `log_kernel`, `log_normaliser` and `log_constant`.

    The first two are compiled for numbers and also run on NumPy's arrays, so they are plain
    arithmetic and the functions of `engine.jit.external`.
    """

    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    link: ClassVar[str] = "log"
    # Positive, and named as `fit`'s arguments and the posterior's variables are. One that has no
    # prior is the family's own to set up, in `observations`.
    parameters: ClassVar[dict[str, DefaultPrior | None]] = {}
    parameter_dim = "row"  # The last dimension of one that is more than a number.
    has_scale = False  # The first is in the unit of y, and is that of the slab and random effects.
    tied = False  # They are correlated with the coefficients, and so move with them.
    conjugate = False  # The coefficients integrate out, so it needs no surrogate.
    precision_weights = False  # If not, a row counts `weights` times.
    discrete = True
    has_trials = has_event = has_strata = False
    has_offset = has_intercept = True
    # What to fit instead, if the rows vary more than it allows.
    for_wild_rows = "Look for errors in those rows."
    distribution: ClassVar[type | None] = None  # PyMC's, to know it in a hand-written model.

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = LINKED[cls.name, cls.link] = cls()
        elif "link" in vars(cls):
            LINKED[cls.name, cls.link] = cls()

    # What each must say.

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        """The response as numbers and, if those stand for classes, their labels."""
        raise NotImplementedError

    def start(self, rows: Observed, offset: Floats) -> Floats:
        """η under the intercept alone, near enough."""
        raise NotImplementedError

    @staticmethod
    def log_kernel(y: Any, trials: Any, eta: Any, parameters: Parameters) -> tuple[Any, Any]:
        """The part that depends on η, and its slope."""
        raise NotImplementedError

    def mean(self, eta: Floats) -> Floats:
        """Of one trial. If that depends on more than η, `expected` takes its place."""
        raise NotImplementedError

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        raise NotImplementedError

    # What it may.

    def packed(self, rows: Observed) -> Observed:
        """As the kernels are to see them: their two arguments, and the count of each row."""
        return rows

    def expected(self, rows: Observed, eta: Floats, parameters: Parameters) -> Floats:
        return self.mean(eta) * (rows.trials if self.has_trials else 1.0)

    def survival(self, rows: Observed, eta: Floats, parameters: Parameters, times: Floats) -> Any:
        """With the times on a last axis, in a family that `has_event`."""
        raise NotImplementedError

    def for_prediction(
        self,
        parameters: Parameters,
        fitted: Callable[[], tuple[Observed, Floats]],
        new: Observed,
        rng: Generator,
    ) -> Parameters:
        """What predictions get as parameters. `fitted` gives the fit's rows, and their η."""
        return parameters

    def reported(self, rows: Observed, parameters: Floats, intercept: Floats) -> list[Floats]:
        """From the engine's, by chain, draw and parameter, to those of `parameters`."""
        return list(np.moveaxis(parameters, -1, 0).copy())

    def require_proper(self, y: Floats, least: Mapping[str, float]) -> None:
        """Given y less the offset, and the least value that each further parameter may take."""

    @staticmethod
    @kernel
    def log_normaliser(y: Any, trials: Any, parameters: Parameters) -> Any:
        """The part that depends on the further parameters, and not on η."""
        return 0.0

    def log_constant(self, y: Floats, trials: Floats) -> Floats | float:
        return 0.0

    def contrasts(self, classes: Sequence[str]) -> Floats | None:
        """With several linear predictors, the matrix that turns them into one for each class."""
        return None

    def extremes(self, rows: Observed) -> list[np.ndarray]:
        """For each way to be separated: 1 or -1 for rows that are best fitted at ±∞, or else 0."""
        return []

    def from_pymc(self, *parameters: Any) -> dict[str, Any]:
        """From those of `distribution`: "eta", and any "trials" and further parameters."""
        raise NotImplementedError

    # What follows. A likelihood that isn't a sum of scalar terms replaces the first two.

    def log_density(self, rows: Observed, eta: Floats, parameters: Parameters) -> Floats:
        y, weights, trials, *_ = self.packed(rows)
        rest = self.log_normaliser(y, trials, parameters) + self.log_constant(y, trials)
        return weights * (self.log_kernel(y, trials, eta, parameters)[0] + rest)  # type: ignore[no-any-return]

    def sum_rows(self) -> Callable[..., float]:
        """A kernel of the data, parameters, η and outputs: see `engine.jit.external`."""
        return _sums(type(self))[0]  # type: ignore[arg-type]

    def distinct(self, rows: Observed) -> Observed:
        """Fewer rows that have the same sum of normalisers."""
        pairs, which = np.unique(rows.y + 1j * rows.trials, return_inverse=True)
        return Observed(pairs.real, np.bincount(which, rows.weights), pairs.imag)

    def observations(
        self,
        rows: Observed,
        offset: Floats,
        values: Sequence[float],
        tables: Sequence[Floats | None],
    ) -> Observations:
        """For the engine. Each further parameter has a value to start from, and perhaps a prior."""
        distinct = as_floats(self.distinct(rows)[:3]) if values else np.zeros((0, 0))
        return Observations(
            type(self),
            self.sum_rows(),
            as_floats(self.packed(rows)[:3]),
            _sums(type(self))[1],  # type: ignore[arg-type]
            distinct,
            offset,
            np.atleast_2d(self.start(rows, offset)),
            np.array(values, np.float64),
            tables,
            self.has_scale,
            self.tied,
            self.pivot(rows),
        )

    def pivot(self, rows: Observed) -> Floats | None:
        """If the first parameter is a shape: it multiplies η less this."""
        return None


class Unlisted(Family):
    """That of a hand-written likelihood that is none of ours, or of summary statistics."""

    def __init__(self) -> None:
        self.name = "other"  # type: ignore[misc]

    def mean(self, *_: Any, **__: Any) -> Any:
        raise ValueError(
            "This model's likelihood is not one of `fit`'s families, so only kind='linear' can be "
            "predicted here. Use `pm.sample_posterior_predictive` and `pm.compute_log_likelihood`."
        )

    draw = log_density = mean


def taking(what: Callable[[Family], bool]) -> str:
    """The families for which an argument is meant."""
    return "family=" + " or ".join(repr(name) for name in sorted(FAMILIES) if what(FAMILIES[name]))


def read_trials(column: Column | None, family: Family, n: int) -> Floats:
    if column is not None and not family.has_trials:
        raise ValueError(f"`trials` applies only to {taking(lambda each: each.has_trials)}.")
    if column is None and family.has_trials:
        raise ValueError(
            f"family={family.name!r} needs `trials`: one number, or one for each row. For y of 0 "
            "and 1, use family='bernoulli'."
        )
    return np.ones(n) if column is None else column.counts("Correct it.")


def read_event(column: Column | None, family: Family) -> Floats:
    if column is not None and not family.has_event:
        raise ValueError(
            f"`event` and `Surv` apply only to {taking(lambda each: each.has_event)}. Set `family`."
        )
    if column is None and family.has_event:
        raise ValueError(
            f"family={family.name!r} needs `event`, which is true where a time isn't censored, or "
            "the formula 'Surv(time, event) ~ ...'. If none is censored, pass event=True."
        )
    return np.ones(1) if column is None else column.events()


def read_start(column: Column | None, stop: Floats, family: Family) -> Floats | None:
    if column is None:
        return None
    if not family.has_strata:
        raise ValueError(
            f"Surv(start, stop, event) applies only to {taking(lambda each: each.has_strata)}."
        )
    start = column.numbers()
    column.require(start < stop, "must be before its row's stop", "Correct it, or drop the row.")
    return start


def start_of_log_link(rows: Observed, offset: Floats) -> Floats:
    shift = offset - offset.max()
    return shift + np.log((rows.weights * rows.y).sum() / (rows.weights * np.exp(shift)).sum())


@cache
def _sums(family: type[Family]) -> tuple[Callable[..., float], ...]:
    log_kernel = family.log_kernel
    log_normaliser = family.log_normaliser

    def sum_rows(data: Floats, further: Floats, linear: Floats, out: Floats) -> float:
        y = data[0]
        weights = data[1]
        trials = data[2]
        eta = linear[0]
        values = out[0]
        slopes = out[1]
        total = 0.0
        parameters = (further[0], further[1], further[2], further[3])
        for i in range(len(y)):
            value, slope = log_kernel(y[i], trials[i], eta[i], parameters)
            values[i] = weights[i] * value
            slopes[i] = weights[i] * slope
            total += weights[i] * value
        return total

    def sum_normalisers(data: Floats, further: Floats, _: Floats, __: Floats) -> float:
        total = 0.0
        parameters = (further[0], further[1], further[2], further[3])
        for i in range(data.shape[1]):
            total += data[1, i] * log_normaliser(data[0, i], data[2, i], parameters)
        return total

    return compiled_for(family, sum_rows), compiled_for(family, sum_normalisers)


def compiled_for(family: type[Family], function: Callable[..., float]) -> Callable[..., float]:
    """A kernel that several families have their own of. Cached code is linked by name."""
    function.__qualname__ = f"{family.__name__}.{function.__name__}"
    return kernel(function)
