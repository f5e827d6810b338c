"""A hand-written model's surrogate, which follows the model's other variables."""

from functools import partial
from typing import Self

import numpy as np

from pymc_asi.arrays import Floats, Halt, Ints
from pymc_asi.engine import Aim, Likelihood, Prior, Surrogate
from pymc_asi.pymc.hand_written import curvature
from pymc_asi.pymc.hand_written.coordinates import Coordinates, Reference
from pymc_asi.pymc.hand_written.likelihood import EffectLikelihood
from pymc_asi.pymc.recognition.effects import Effects

LEAST_BEND = 1e-8  # Below this the data say nothing, and a ratio of bends is rounding error.


class ModelSurrogate(Surrogate):
    """Tuning learns the mean of the effects, the Hessian there, and how far a slab is overstepped.

    Whenever the other variables move, two gradients at that mean give the slopes afresh, and the
    factor by which the Hessian has grown. `centre` is a point as `curvature` has it.
    """

    def __init__(
        self, true: EffectLikelihood, effects: Effects, prior: Prior, start: Floats
    ) -> None:
        self.true = true
        self.effects = effects
        self.prior = prior
        self.centre = start
        self._first = true.n_others
        width = len(effects.owners)
        self._sums = np.zeros(1 + len(start))
        self._squares = np.zeros((2, width))
        self._size = 1.0
        self._step = 1e-3
        if true.design is None:
            self._axes = np.diag(np.append(np.ones(self._first), effects.slab_sd))
        self.revise(start)
        self.likelihood = Likelihood.of_point(true.n_always + len(effects.spiked))

    def by_row(self, eta: Floats) -> Floats:
        return np.array([self.true.value(self.effects, eta)])

    def eta(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        return self.coordinates.decode(columns, slopes, noise)

    def moved_to(self, centre: Floats, aim: Aim, halt: Halt) -> Self:
        self.note(aim.columns, aim.eta)
        self.centre = centre
        self._sums[:] = 0.0
        self.revise(centre)
        return self

    def note(self, columns: Ints, point: Floats) -> None:
        """A draw. Only a heavy-tailed slab is widened."""
        effects = self.effects
        self._size = len(columns)
        self._sums[0] += 1.0
        self._sums[1:] += point
        if effects.heavy.any():
            standardised = (point[self._first :] - effects.slab_mean) / effects.slab_sd
            self._squares[0, columns] += 1.0
            self._squares[1, columns] += (standardised * effects.heavy)[columns] ** 2

    def revise(self, point: Floats) -> None:
        """From the draws that have been noted since the last time."""
        if self._sums[0]:
            self.centre = self._sums[1:] / self._sums[0]
            self.centre = self._centre_beside(point)
        widening = np.sqrt((self._squares[1] / self._squares[0].clip(min=1.0)).clip(min=1.0))
        self._sums[:] = 0.0
        self._squares[:] = 0.0
        with np.errstate(all="ignore"):
            quadratic = self._curvature(widening * self.effects.slab_sd)
        self._reference = Reference(quadratic, self.effects, widening)
        # One direction, in which every effect has its share of a step.
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(widening))
        bends = np.square(quadratic.columns).sum(axis=0) + self._reference.slab_sd**-2.0
        along = curvature.STEP * signs / np.sqrt(len(bends) * bends)
        self._direction = np.append(along @ quadratic.follow, along)
        self._bend = self._secant(self._centre_beside(point))[1]
        self.follow(point, likelihood_moved=True)

    def follow(self, point: Floats, likelihood_moved: bool) -> None:
        """Of the chain's `point`, it may see only what the step's moves leave alone."""
        if likelihood_moved:
            centre = self._centre_beside(point)
            slopes, bend = self._secant(centre)
            clear = self._bend > LEAST_BEND and 1e-100 < bend < 1e100
            self._tangent = centre, slopes, bend / self._bend if clear else 1.0
        self.coordinates = Coordinates(self._reference, self.effects, self.prior, *self._tangent)
        self.target = self.coordinates.target

    def _secant(self, centre: Floats) -> tuple[Floats, float]:
        """The mean slopes at a step to either side, and the bend between those."""
        with np.errstate(all="ignore"):
            below = self.true.slopes(self.effects, centre - self._direction)
            above = self.true.slopes(self.effects, centre + self._direction)
            slopes = 0.5 * (below + above)
            bend = float(self._direction @ (below - above))
        return np.where(np.isfinite(slopes), slopes, 0.0), bend

    def _centre_beside(self, point: Floats) -> Floats:
        """With the shifted variables where they would be, had the rest come there from `point`."""
        first = self._first
        reference = self._reference
        centre = self.centre.copy()
        centre[first:] *= self.effects.is_live
        if (n_shifted := first - reference.n_always) > 0:
            others = point[:first] + (centre[first:] - point[first:]) @ reference.follow
            others += reference.noise_of(centre[:first] - others) @ reference.spread
            centre[:n_shifted] = others[:n_shifted]
        return centre

    def _curvature(self, slab_sd: Floats) -> curvature.Quadratic:
        true = self.true
        effects = self.effects
        if true.design is None:
            slopes = partial(true.slopes, effects)
            quadratic, self._axes = curvature.whole(
                slopes, self.centre, self._axes, slab_sd, true.n_always
            )
            return quadratic
        by_row = partial(true.row_slopes, effects, self.centre)
        weights, self._step = curvature.row_weights(by_row, self._step, self._size)
        matrix, always, precisions = true.columns
        order = np.argsort(true.design.entries[:, 0])[effects.order]
        return curvature.by_rows(weights, matrix[:, order], always, precisions)
