"""Several classes with no order, by the softmax.

Each class has slopes N(0, g/2). Only their contrasts bear on the data, so the engine has one linear
predictor for each of Helmert's, and a result has the slopes less their mean over the classes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.linalg import helmert
from scipy.special import log_softmax, softmax

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import exp, kernel, log
from pymc_asi.families.base import Family, Observed, Parameters
from pymc_asi.tables.columns import warn_of_stray_levels
from pymc_asi.tables.rows import Column

MOST_CLASSES = 50  # The work grows with their cube.


class Categorical(Family):
    name = "categorical"
    link = "logit"
    has_offset = False

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        codes, classes = column.classes()
        if len(classes) > min(MOST_CLASSES, max(3, len(codes) // 2)):
            raise ValueError(
                f"{column.where} has {len(classes):,} classes in {len(codes):,} rows, and the "
                f"limit is {MOST_CLASSES}, or half the rows. Merge some, or if they are amounts, "
                "change `family`."
            )
        warn_of_stray_levels(classes, column.where)
        return codes.astype(np.float64), classes

    def contrasts(self, classes: Sequence[str]) -> Floats:
        return _contrasts(len(classes))

    def start(self, rows: Observed, offset: Floats) -> Floats:
        logs = np.log(np.bincount(rows.y.astype(np.int64), rows.weights))
        return np.outer(2.0 * _contrasts(len(logs)) @ logs, np.ones(len(offset)))

    def sum_rows(self) -> Callable[..., float]:
        return _sum_rows

    def log_density(self, rows: Observed, eta: Floats, parameters: Parameters) -> Floats:
        logs = log_softmax(eta, axis=-1)[..., np.arange(len(rows.y)), rows.y.astype(np.int64)]
        return rows.weights * logs  # type: ignore[no-any-return]

    def mean(self, eta: Floats) -> Floats:
        return softmax(eta, axis=-1)  # type: ignore[no-any-return]

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        return (eta + rng.gumbel(size=eta.shape)).argmax(axis=-1).astype(np.int8)

    def extremes(self, rows: Observed) -> list[np.ndarray]:
        return [np.where(rows.y == each, 1, -1) for each in np.unique(rows.y)]


def _contrasts(count: int) -> Floats:
    """Row k is 1 for the classes up to k and -(k + 1) for the next, times `_unit(k)`."""
    return helmert(count) / math.sqrt(2.0)  # type: ignore[no-any-return]


@kernel
def _unit(k: int) -> float:
    return 1.0 / math.sqrt(2.0 * (k + 1) * (k + 2))


@kernel
def _sum_rows(data: Floats, _: Floats, eta: Floats, out: Floats) -> float:
    """Class by class, so that each loop over the rows vectorises."""
    y = data[0]
    weights = data[1]
    count = len(eta) + 1
    values = out[0]
    by_class = out[1:]
    top = out[count + 1]
    running = out[count + 2]
    first = by_class[0]
    for i in range(len(y)):
        first[i] = 0.0
        values[i] = 0.0
        running[i] = 0.0
        top[i] = 0.0  # The scores sum to 0.
    for k in range(count - 2, -1, -1):
        scores = by_class[k + 1]
        own = eta[k]
        unit = _unit(k)
        for i in range(len(y)):
            score = first[i] - (k + 1) * unit * own[i]
            scores[i] = score
            first[i] += unit * own[i]
            top[i] = score if score > top[i] else top[i]
    for i in range(len(y)):
        top[i] = first[i] if first[i] > top[i] else top[i]
    for c in range(count):  # From scores to odds, against the likeliest class.
        scores = by_class[c]
        for i in range(len(y)):
            score = scores[i] - top[i]
            values[i] += score if y[i] == c else 0.0
            odds = exp(score)
            scores[i] = odds
            running[i] += odds
    total = 0.0
    inverses = top
    for i in range(len(y)):
        values[i] = weights[i] * (values[i] - log(running[i]))
        total += values[i]
        inverses[i] = 1.0 / running[i]
        running[i] = 0.0
    for k in range(count - 1):  # From odds to slopes.
        own = by_class[k]
        following = by_class[k + 1]
        unit = _unit(k)
        for i in range(len(y)):
            earlier = running[i] + (1.0 if y[i] == k else 0.0) - own[i] * inverses[i]
            residual = (1.0 if y[i] == k + 1 else 0.0) - following[i] * inverses[i]
            own[i] = weights[i] * unit * (earlier - (k + 1) * residual)
            running[i] = earlier
    return total
