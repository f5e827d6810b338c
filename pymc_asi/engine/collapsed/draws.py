"""Keeping draws as the chain runs. Their slopes are drawn there, while the factor is at hand."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.coefficients import draw_slopes
from pymc_asi.engine.collapsed.posterior.state import State
from pymc_asi.engine.correction.likelihood.parts import Likelihood
from pymc_asi.engine.correction.points import Points
from pymc_asi.engine.jit import Record, Records, record_type, routine
from pymc_asi.engine.jit.external import MOST_PARAMETERS
from pymc_asi.engine.linalg.source import copy

DRAW = record_type(
    iteration=np.int64,
    model_size=np.int64,
    g=np.float64,
    sigma=np.float64,
    log_likelihood=np.float64,  # Only where there is a surrogate, and up to a constant.
    block=np.int64,  # Of the random effects, the one that it keeps.
)
SCHEDULE = record_type(next=np.int64, period=np.int64, count=np.int64)


class Draws(NamedTuple):
    """One to a row. `members` and `columns` are padded with -1, and `slopes` with 0."""

    records: Records
    members: Ints
    columns: Ints
    slopes: Floats
    # The rest are only for a surrogate's likelihood.
    flat: Floats  # The noise of the flat columns, as `effects` is of a block of random effects.
    parameters: Floats
    effects: Floats

    def take(self, which: np.ndarray | slice) -> "Draws":
        return Draws._make(field[which] for field in self)

    def with_width(self, width: int) -> "Draws":
        fields = [self.records]
        for old, fill in zip(self[1:4], (-1, -1, 0.0), strict=True):
            fields.append(np.full((len(old), width), fill, old.dtype))
            fields[-1][:, : old.shape[1]] = old[:, :width]
        return Draws._make([*fields, *self[4:]])

    def trimmed(self) -> "Draws":
        return self.with_width(int((self.columns >= 0).any(axis=0).sum()))

    @classmethod
    def joined(cls, pieces: list["Draws"]) -> "Draws":
        width = max(piece.columns.shape[1] for piece in pieces)
        even = [
            each if each.columns.shape[1] == width else each.with_width(width) for each in pieces
        ]
        return cls(*map(np.concatenate, zip(*even, strict=True)))


class Trace(NamedTuple):
    schedule: Record
    draws: Draws


def make_trace(
    count: int, first: int, period: int, width: int, likelihood: Likelihood, rng: Generator
) -> Trace:
    """For `count` draws, from iteration `first` on."""
    schedule, records = np.zeros(1, SCHEDULE)[0], np.zeros(count, DRAW)
    schedule.next, schedule.period = first, period
    members, columns = np.full((2, count, width), -1)
    form = likelihood.form
    rest = np.zeros((count, len(likelihood.table_starts) - 1)), np.zeros((count, form.n_kept))
    slopes, noise = np.zeros((count, width)), rng.standard_normal((count, form.n_flat))
    return Trace(schedule, Draws(records, members, columns, slopes, noise, *rest))


@routine
def keep_if_due(
    trace: Trace,
    iteration: int,
    state: State,
    points: Points,
    parameters: Record,
    rng: Generator,
) -> None:
    schedule, draws = trace.schedule, trace.draws
    at = schedule.count
    if iteration >= schedule.next and at < len(draws.records):
        draw = draws.records[at]
        draw.iteration, draw.model_size = iteration, state.head.n_members
        for i in range(state.head.n_members):
            draws.members[at, i] = state.members[i]
        columns, slopes = draws.columns[at], draws.slopes[at]
        draw.sigma, draw.g = draw_slopes(state, parameters, columns, slopes, rng)
        if points.likelihood.form.address:
            _keep_point(draws, at, state.head.n_columns, points, rng)
        schedule.next += schedule.period
        schedule.count += 1


@routine
def _keep_point(draws: Draws, at: int, k: int, points: Points, rng: Generator) -> None:
    """In place of the surrogate's draw, unless the point has yet to be placed."""
    head, draw, flat = points.heads[0], draws.records[at], points.likelihood.form.n_flat
    copy(points.parameters[0], draws.parameters[at], draws.parameters.shape[1])
    noise, kept = points.parameters[0, MOST_PARAMETERS:], draws.effects.shape[1]
    if kept < len(noise):
        draw.block = int(rng.random() * ((len(noise) + kept - 1) // kept))
    copy(noise[draw.block * kept :], draws.effects[at], min(kept, len(noise) - draw.block * kept))
    draw.log_likelihood = head.log_likelihood + head.log_normaliser
    if head.placed:
        copy(points.values[0], draws.flat[at], flat)
        copy(points.values[0, flat:], draws.slopes[at], k)
