"""Keeping draws as the chain runs. Their slopes are drawn there, while the factor is at hand."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.coefficients import draw_slopes
from pymc_asi.engine.collapsed.posterior.state import State
from pymc_asi.engine.jit import Record, Records, kernel, record_type
from pymc_asi.engine.linalg.vectors import copy

DRAW = record_type(
    iteration=np.int64,
    model_size=np.int64,
    g=np.float64,
    sigma=np.float64,
    # These two are only for other likelihoods.
    log_likelihood=np.float64,  # Up to a constant.
    block=np.int64,  # Of the random effects, the one that it keeps.
)
SCHEDULE = record_type(next=np.int64, period=np.int64, count=np.int64)


class Draws(NamedTuple):
    """One to a row. `members` and `columns` are padded with -1, and `slopes` with 0."""

    records: Records
    members: Ints
    columns: Ints
    slopes: Floats
    # The rest have no columns, unless the chain corrects for another likelihood.
    flat: Floats  # The coefficients that have flat priors.
    parameters: Floats
    effects: Floats
    imputed: Floats  # What missing predictors add to η, by linear predictor and incomplete row.

    @classmethod
    def blank(cls, count: int, width: int) -> "Draws":
        none = np.zeros((count, 0))
        return cls(
            records=np.zeros(count, DRAW),
            members=np.full((count, width), -1),
            columns=np.full((count, width), -1),
            slopes=np.zeros((count, width)),
            flat=none,
            parameters=none,
            effects=none,
            imputed=none,
        )

    @property
    def width(self) -> int:
        return int(self.columns.shape[1])

    def take(self, which: np.ndarray | slice) -> "Draws":
        return Draws._make(field[which] for field in self)

    def with_width(self, width: int) -> "Draws":
        def resized(old: np.ndarray, padding: float) -> np.ndarray:
            new = np.full((len(old), width), padding, old.dtype)
            new[:, : self.width] = old[:, :width]
            return new

        return self._replace(
            members=resized(self.members, -1),
            columns=resized(self.columns, -1),
            slopes=resized(self.slopes, 0.0),
        )

    def mean_slopes(self) -> tuple[Ints, Floats]:
        """The columns that any draw holds, and their means."""
        held = self.columns >= 0
        columns, which = np.unique(self.columns[held], return_inverse=True)
        return columns, np.bincount(which, self.slopes[held]) / len(held)

    def dense_slopes(self, n_columns: int) -> Floats:
        """By draw and column."""
        slopes = np.zeros((len(self.records), n_columns + 1))
        np.put_along_axis(slopes, self.columns, self.slopes, axis=1)
        return slopes[:, :-1]  # The last column has taken the padding.

    def trimmed(self) -> "Draws":
        return self.with_width(int((self.columns >= 0).any(axis=0).sum()))

    @classmethod
    def joined(cls, pieces: list["Draws"]) -> "Draws":
        width = max(piece.width for piece in pieces)
        even = [each if each.width == width else each.with_width(width) for each in pieces]
        return cls(*map(np.concatenate, zip(*even, strict=True)))


class Trace(NamedTuple):
    """The draws that are being filled in."""

    schedule: Record
    draws: Draws


@kernel
def keep_draw(
    trace: Trace, iteration: int, state: State, parameters: Record, rng: Generator
) -> None:
    draws = trace.draws
    at = trace.schedule.count
    record = draws.records[at]
    record.iteration = iteration
    record.model_size = state.head.n_members
    copy(state.members, draws.members[at], state.head.n_members)
    copy(state.columns, draws.columns[at], state.head.n_columns)
    record.sigma, record.g = draw_slopes(state, parameters, draws.slopes[at], rng)
    trace.schedule.next += trace.schedule.period
    trace.schedule.count += 1
