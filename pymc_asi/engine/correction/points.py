"""What a replica holds beside its model, where the coefficients can't be integrated out."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.correction.likelihood.parts import OF_SUBSAMPLE, Likelihood
from pymc_asi.engine.correction.likelihood.space import most_chosen_rows
from pymc_asi.engine.jit import Record, record_type, view
from pymc_asi.engine.jit.lending import lend

POINT = record_type(
    log_likelihood=np.float64,
    log_normaliser=np.float64,
    placed=np.bool_,  # If not, it is yet to be drawn from the surrogate.
    evaluated=np.bool_,  # Whether the first two are up to date.
    is_diagonal=np.bool_,  # Whether its replica's factor is only that of `build_diagonal`.
    age=np.int64,  # Rounds since it was placed.
    # For a subsample.
    n_counted=np.int64,
    side=np.int64,
)


class Point(NamedTuple):
    """With one more leading axis on every field, a stack of them.

    Each replica at the coldest temperature has one. Hotter ones sample the surrogate alone.
    """

    head: Record
    values: Floats  # The flat columns' noise, and then the slopes.
    parameters: Floats  # The further ones.
    effect_noise: Floats
    counted: Ints  # Rows of a subsample, with repeats, after those that are always read.
    # For missing predictors: see `Copula`.
    levels: Ints
    latents: Floats
    precision: Floats


def make_points(likelihood: Likelihood, count: int) -> Point:
    """With no capacity for slopes yet."""
    always = likelihood.subsample.always
    most_counted = most_chosen_rows(likelihood) if likelihood.kind == OF_SUBSAMPLE else 0
    copula = likelihood.holes.copula
    points = Point(
        head=np.zeros(count, POINT),
        values=np.zeros((count, likelihood.n_flat)),
        parameters=np.tile(likelihood.further.usual, (count, 1)),
        effect_noise=np.zeros((count, len(likelihood.effects.base))),
        counted=np.zeros((count, most_counted), np.int64),
        levels=np.tile(copula.levels, (count, 1)),
        latents=np.tile(copula.latents, (count, 1, 1)),
        precision=np.tile(np.eye(len(copula.latents)), (count, 1, 1)),
    )
    points.head["n_counted"] = len(always)
    points.counted[:, : len(always)] = always
    return points


def resized(points: Point, count: int, n_values: int) -> Point:
    """Copies of the first so many."""
    copies = Point._make(field[:count].copy() for field in points)
    values = np.zeros((count, n_values))
    values[:, : copies.values.shape[1]] = copies.values[:, :n_values]
    return copies._replace(values=values)


@view
def point_at(stack: Point, i: int) -> Point:
    return lend(
        Point(
            stack.head[i],
            stack.values[i],
            stack.parameters[i],
            stack.effect_noise[i],
            stack.counted[i],
            stack.levels[i],
            stack.latents[i],
            stack.precision[i],
        )
    )
