"""A hand-written model's effects as a point of the engine, and the quadratic as its target.

An effect is a spike part that is always there, plus a slab part if its indicator is 1. The engine
moves the slab parts. The spike parts and the coefficients that are always in are integrated out of
its target, and follow as their conditional mean plus standard noise, which the engine also moves.
The shifted variables keep their distance from their conditional mean.
"""

import math

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import Predictors, Prior, Regression, Slab
from pymc_asi.pymc.hand_written.curvature import Quadratic
from pymc_asi.pymc.recognition.effects import Effects

# Slabs whose scales have moved apart by more than this factor get cross products of their own.
SHAPE_TOLERANCE = 1.1
LEAST_SLAB_SHARE = 0.01  # Of the spike's variance.


def slab_part(effects: Effects, widening: Floats | float) -> tuple[Floats, Floats]:
    """Its mean and standard deviation."""
    if not len(effects.spiked):
        return effects.slab_mean, widening * effects.slab_sd
    slab = (widening * effects.slab_sd) ** 2
    spike = effects.spike_sd**2
    variance = np.maximum(slab - spike, LEAST_SLAB_SHARE * spike)
    return effects.slab_mean - effects.spike_mean, np.sqrt(variance)


class Reference:
    """The cross products, at the curvature and scales that tuning last saw.

    After tuning the surrogate must follow from the present values of the other variables alone.
    So it is always scaled from this, and never from the last draw's.
    """

    def __init__(self, quadratic: Quadratic, effects: Effects, widening: Floats | float) -> None:
        (self.columns, self.follow, self.spread) = quadratic
        self.widening = widening
        columns = quadratic.columns
        self.n_always = len(quadratic.spread)
        # The others' last entries are those that are always in.
        own = self.spread[:, self.spread.shape[1] - self.n_always :]
        self.to_noise = np.linalg.inv(own)
        self.slab_sd = slab_part(effects, widening)[1]
        self.spike_sd = effects.spike_sd[effects.spiked]
        if len(effects.spiked):
            spikes = columns[:, effects.spiked] * self.spike_sd
            left, self.singular, right = np.linalg.svd(spikes, full_matrices=False)
            self.right = right.T
            self.crossed = columns.T @ left
            columns = columns + (left * (1.0 / np.hypot(1.0, self.singular) - 1.0)) @ self.crossed.T
        n, width = columns.shape
        layout = np.zeros(width), self.slab_sd, effects.starts, np.zeros((0, n))
        self.regression = Regression(Predictors(columns, *layout, False), np.ones(n))
        self.target = self.regression.projected_target(np.zeros(n), Prior(np.zeros(1)), 1.0)

    def noise_of(self, shift: Floats) -> Floats:
        """That which moves the coefficients that are always in as this shift of the others does."""
        return shift[len(shift) - self.n_always :] @ self.to_noise


class Coordinates:
    """At the other variables' present values. The engine's slopes times `units` are slab parts."""

    def __init__(
        self,
        reference: Reference,
        effects: Effects,
        prior: Prior,
        centre: Floats,
        slopes: Floats,
        precision: float,
    ) -> None:
        """At `centre` the likelihood has `slopes`, and `precision` times the reference's bend."""
        self.reference = reference
        self.spiked = effects.spiked
        self.spike_mean = effects.spike_mean
        self.root = root = math.sqrt(precision)
        first = reference.follow.shape[1]
        self.base = centre[:first] - centre[first:] @ reference.follow
        self.base += reference.spread @ slopes[:first] / precision @ reference.spread
        self.spread = reference.spread / root
        pulls = slopes[first:] + reference.follow @ slopes[:first]
        pulls += (
            precision * (reference.columns @ (centre[first:] - self.spike_mean)) @ reference.columns
        )
        self.slab_mean, self.slab_sd = slab_part(effects, reference.widening)
        if len(self.spiked):
            pulls = self._integrate_spikes(effects, pulls)

        ratios = self.slab_sd / reference.slab_sd
        target = reference.target
        if ratios.max() > SHAPE_TOLERANCE * ratios.min():
            target = target._replace(design=reference.regression.rescaled(ratios).design)
            self.units = self.slab_sd / root
            self.g = precision
        else:
            self.units = reference.slab_sd / root
            self.g = precision * ratios[0] ** 2
        log_odds = prior.log_odds
        products = self.units * pulls
        if len(effects.widths) > len(log_odds):
            log_odds = np.append(log_odds, np.inf)
        if self.slab_mean.any():  # That is a tilt of its density, and a charge on its prior odds.
            means = self.slab_mean / self.units
            log_odds = log_odds - 0.5 * np.bincount(effects.owners, means**2) / self.g
            products += means / self.g
        tilted = Prior(log_odds, Slab(self.g), prior.beta, prior.constraints)
        self.target = target._replace(response_products=products).with_prior(tilted)
        # What the engine's prior has for a column, and the model's logp has too or shouldn't have.
        counted = np.where(np.isfinite(log_odds), log_odds, 0.0) / effects.widths
        self.bonus = np.log(math.sqrt(2.0 * math.pi * self.g) * self.units) + effects.log_jacobian
        self.bonus -= counted[effects.owners]

    def _integrate_spikes(self, effects: Effects, pulls: Floats) -> Floats:
        """Returns the pulls that are left on the slab parts."""
        reference = self.reference
        spike_sd = effects.spike_sd
        right = reference.right
        singular = reference.singular
        scale = np.sqrt(np.mean((spike_sd[self.spiked] / reference.spike_sd) ** 2))
        self.spike_units = scale * reference.spike_sd
        self.narrowing = 1.0 / np.hypot(1.0, self.root * scale * singular)
        own = self.spike_units * pulls[self.spiked]
        self.spike_centre = own + right @ ((self.narrowing**2 - 1.0) * (own @ right))
        self.gain = self.root**2 * scale * singular * self.narrowing**2
        # The slab part of a member, given its whole effect.
        self.share = self.slab_sd**2 / (self.slab_sd**2 + spike_sd**2)
        self.split_sd = np.sqrt(self.share) * spike_sd
        self.has_spike = spike_sd > 0
        return pulls - reference.crossed @ (singular / (1.0 + singular**2) * (own @ right) / scale)  # type: ignore[no-any-return]

    def _displaced(self, columns: Ints, parts: Floats) -> Floats:
        """What slab parts take from the spikes, in the basis of the right singular vectors."""
        return self.gain * (parts @ self.reference.crossed[columns])  # type: ignore[no-any-return]

    def _split_mean(self, columns: Ints, effects: Floats) -> Floats:
        surplus = effects[columns] - self.spike_mean[columns] - self.slab_mean[columns]
        return self.slab_mean[columns] + self.share[columns] * surplus

    def decode(self, columns: Ints, slopes: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """The other variables and the effects at a point of the engine."""
        reference = self.reference
        effects = self.spike_mean.copy()
        parts = slopes * self.units[columns]
        effects[columns] += parts
        if len(self.spiked):
            right = reference.right
            own = noise[reference.n_always :]
            inner = (self.narrowing - 1.0) * (own @ right) - self._displaced(columns, parts)
            effects[self.spiked] += self.spike_units * (self.spike_centre + own + right @ inner)
        moved = effects @ reference.follow + noise[: reference.n_always] @ self.spread
        return self.base + moved, effects

    def encode(
        self, columns: Ints, others: Floats, effects: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The way back. How a member's effect splits into its two parts is drawn."""
        reference = self.reference
        parts = effects[columns]
        noise = self.root * reference.noise_of(others - self.base - effects @ reference.follow)
        if len(self.spiked):
            parts = self._split_mean(columns, effects)
            parts += self.split_sd[columns] * rng.standard_normal(len(columns))
            spikes = effects - self.spike_mean
            right = reference.right
            spikes[columns] -= parts
            own = spikes[self.spiked] / self.spike_units - self.spike_centre
            own += right @ self._displaced(columns, parts)
            noise = np.append(noise, own + right @ ((1.0 / self.narrowing - 1.0) * (own @ right)))
        return parts / self.units[columns], noise

    def log_excess(self, columns: Ints, slopes: Floats, effects: Floats) -> float:
        """Added to the model's logp, it gives the likelihood under the engine's own prior."""
        total = self.bonus[columns].sum() + 0.5 * (slopes @ slopes) / self.g
        if len(self.spiked):
            split = self.has_spike[columns]
            which = columns[split]
            parts = (slopes * self.units[columns])[split]
            standard = (parts - self._split_mean(which, effects)) / self.split_sd[which]
            total -= 0.5 * standard @ standard
            total -= np.log(math.sqrt(2.0 * math.pi) * self.split_sd[which]).sum()
        return float(total)
