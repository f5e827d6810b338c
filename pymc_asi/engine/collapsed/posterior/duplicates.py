"""Predictors that are equal up to their sign, and have one prior.

The posterior can't tell them apart. So their estimates are averaged, and they take turns in the
draws, which leaves the sampler no need to move among them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.collapsed.posterior.target import Target

ROUNDING = 1e-11
READ_AT_ONCE = 2**21  # Entries.
Products = Callable[[Ints, Floats], Floats]  # Of some columns of X, with a vector that sums to 0.


class Duplicates(NamedTuple):
    """Set i is predictors[bounds[i]:bounds[i + 1]]."""

    predictors: Ints
    bounds: Ints
    starts: Ints  # The target's.
    signs: np.ndarray  # By column, those that make the duplicates equal.

    @classmethod
    def among(cls, target: Target, products_with: Products, n: int, per: int = 1) -> "Duplicates":
        """X has n rows, and the target has `per` columns for each of X's."""
        starts = target.design.starts
        products = target.response_products
        signs = np.where(products[::per] < 0, -1, 1).astype(np.int8)
        free = np.isfinite(target.log_odds)
        relatives = np.diff(target.constraints.starts)
        chosen = np.flatnonzero(free & (relatives == 0) if len(relatives) else free)
        sizes = np.add.reduceat(np.abs(products), starts[:-1])
        chosen, sets = _split(chosen, np.zeros(len(chosen)), sizes[chosen], sizes.max())
        for key in (target.log_odds, np.diff(starts)):
            chosen, sets = _split(chosen, sets, key[chosen], 0.0)
        if len(chosen):
            norms = np.sqrt(target.design.squared_norms[::per])
            chosen, sets = _split(
                chosen, sets, _hashes(chosen, starts // per, products_with, n, signs, norms), 1.0
            )
        bounds = np.append(np.flatnonzero(np.diff(sets, prepend=-1)), len(sets))
        return cls(chosen, bounds, starts, np.repeat(signs, per))

    @classmethod
    def none(cls, target: Target) -> "Duplicates":
        signs = np.ones(len(target.response_products), np.int8)
        return cls(np.zeros(0, np.int64), np.zeros(1, np.int64), target.design.starts, signs)

    def average(self, values: np.ndarray) -> np.ndarray:
        """In place, along the last axis."""
        if len(self.predictors):
            counts = np.diff(self.bounds)
            sums = np.add.reduceat(values[..., self.predictors], self.bounds[:-1], -1, np.float64)
            values[..., self.predictors] = np.repeat(sums / counts, counts, axis=-1)
        return values

    def shuffle(self, members: Ints, columns: Ints, slopes: Floats, rng: Generator) -> None:
        """In place, rotate each set at random in each draw. The rows are padded with -1."""
        if not len(self.predictors):
            return
        turns = rng.random(len(members))
        order = np.argsort(self.predictors)

        def rotated(draw: Ints, predictor: Ints) -> Ints:
            at = order[np.searchsorted(self.predictors, predictor, sorter=order) % len(order)]
            which = np.searchsorted(self.bounds, at, "right")
            first = self.bounds[which - 1]
            count = self.bounds[which] - self.bounds[which - 1]
            shift = (turns[draw] * which % 1.0 * count).astype(np.int64)
            other = self.predictors[first + (at - first + shift) % count]
            return np.where(self.predictors[at] == predictor, other, predictor)

        held = np.nonzero(members >= 0)
        members[held] = rotated(held[0], members[held])
        held = np.nonzero(columns >= 0)
        old = columns[held]
        owner = np.searchsorted(self.starts, old, "right") - 1
        columns[held] = new = old - self.starts[owner] + self.starts[rotated(held[0], owner)]
        slopes[held] *= self.signs[old] * self.signs[new]


def _split(chosen: Ints, sets: np.ndarray, key: np.ndarray, scale: float) -> tuple[Ints, Ints]:
    """Divide the sets where the key differs, and drop whatever is left alone."""
    order = np.lexsort((key, sets))
    first = np.ones(len(order), bool)
    first[1:] = (np.diff(sets[order]) != 0) | (np.diff(key[order]) > ROUNDING * scale)
    sets = np.cumsum(first)
    shared = np.bincount(sets)[sets] > 1
    return chosen[order][shared], sets[shared]


def _hashes(
    chosen: Ints, starts: Ints, products_with: Products, n: int, signs: np.ndarray, norms: Floats
) -> Floats:
    """Of each predictor, a sum that only equal columns share, whatever their scale."""
    widths = starts[chosen + 1] - starts[chosen]
    firsts = np.cumsum(widths) - widths
    place = np.arange(widths.sum()) - np.repeat(firsts, widths)
    columns = np.repeat(starts[chosen], widths) + place
    rng = np.random.default_rng(0)
    direction = rng.standard_normal(n)
    step = 1 + READ_AT_ONCE // n
    direction -= direction.mean()
    blocks = (columns[first : first + step] for first in range(0, len(columns), step))
    along = np.concatenate([products_with(each, direction) for each in blocks]) * signs[columns]
    norms = np.where(norms[columns] > 0, norms[columns], 1.0)
    values = along / norms + np.log(norms)
    return np.add.reduceat(values * rng.uniform(0.5, 1.0, widths.max())[place], firsts)
