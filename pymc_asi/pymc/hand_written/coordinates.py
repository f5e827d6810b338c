"""A hand-written model's effects as a point of the engine, and the quadratic as its target.

An effect is a spike part that is always there, plus a slab part if its indicator is 1. The engine
moves the slab parts. The spike parts and the coefficients that are always in are integrated out of
its target, and follow as their conditional mean plus standard noise, which the engine also moves.
The shifted variables keep their distance from their conditional mean.
"""

import math

import numpy as np

from pymc_asi.arrays import Floats, Ints, as_floats
from pymc_asi.engine import Closure, Predictors, Prior, Regression, Slab
from pymc_asi.pymc.hand_written.curvature import Quadratic
from pymc_asi.pymc.hand_written.decoding import Decoding, Spikes, decode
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
        self.columns = quadratic.columns
        self.follow = as_floats(quadratic.follow)
        self.spread = as_floats(quadratic.spread)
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
            self.right = as_floats(right.T)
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
        self.spikes = Spikes()
        self.spike_mean = effects.spike_mean
        root = math.sqrt(precision)
        self.root = root
        first = reference.follow.shape[1]
        self.base = centre[:first] - centre[first:] @ reference.follow
        self.base += reference.spread @ slopes[:first] / precision @ reference.spread
        pulls = slopes[first:] + reference.follow @ slopes[:first]
        pulls += (
            precision * (reference.columns @ (centre[first:] - self.spike_mean)) @ reference.columns
        )
        self.slab_mean, self.slab_sd = slab_part(effects, reference.widening)
        if len(effects.spiked):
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
        bonus = np.log(math.sqrt(2.0 * math.pi * self.g) * self.units) + effects.log_jacobian
        bonus -= counted[effects.owners]
        decoding = Decoding(
            units=self.units,
            spike_mean=self.spike_mean,
            bonus=bonus,
            follow=reference.follow,
            base=self.base,
            spread=reference.spread / root,
            spikes=self.spikes,
            g=np.array([self.g], np.float64),
            point=np.zeros(len(centre)),
        )
        self.decoder = Closure(decode, decoding)

    def _integrate_spikes(self, effects: Effects, pulls: Floats) -> Floats:
        """Returns the pulls that are left on the slab parts."""
        reference = self.reference
        spike_sd = effects.spike_sd
        right = reference.right
        singular = reference.singular
        scale = np.sqrt(np.mean((spike_sd[effects.spiked] / reference.spike_sd) ** 2))
        units = scale * reference.spike_sd
        narrowing = 1.0 / np.hypot(1.0, self.root * scale * singular)
        own = units * pulls[effects.spiked]
        share = self.slab_sd**2 / (self.slab_sd**2 + spike_sd**2)
        self.spikes = Spikes(
            columns=effects.spiked,
            units=units,
            centre=own + right @ ((narrowing**2 - 1.0) * (own @ right)),
            right=right,
            narrowing=narrowing,
            gain=self.root**2 * scale * singular * narrowing**2,
            along=np.zeros(len(singular)),
            crossed=reference.crossed,
            slab_mean=self.slab_mean,
            share=share,
            split_sd=np.sqrt(share) * spike_sd,
        )
        taken = singular / (1.0 + singular**2) * (own @ right) / scale
        return as_floats(pulls - reference.crossed @ taken)

    def decode(self, columns: Ints, slopes: Floats, noise: Floats) -> Floats:
        """A point of the engine, as `curvature` has it."""
        self.decoder(columns, np.concatenate([noise, slopes]))
        return np.array(self.decoder.context.point)

    def encode(
        self, columns: Ints, point: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """The slopes and the noise. How a member's effect splits into its two parts is drawn."""
        reference = self.reference
        spikes = self.spikes
        others = point[: len(self.base)]
        effects = point[len(self.base) :]
        noise = self.root * reference.noise_of(others - self.base - effects @ reference.follow)
        if not len(spikes.columns):
            return effects[columns] / self.units[columns], noise

        rest = effects - self.spike_mean
        mean = spikes.slab_mean + spikes.share * (rest - spikes.slab_mean)
        parts = mean[columns] + spikes.split_sd[columns] * rng.standard_normal(len(columns))
        rest[columns] -= parts
        own = rest[spikes.columns] / spikes.units - spikes.centre
        own += spikes.right @ (spikes.gain * (parts @ spikes.crossed[columns]))
        own += spikes.right @ ((1.0 / spikes.narrowing - 1.0) * (own @ spikes.right))
        return parts / self.units[columns], np.append(noise, own)
