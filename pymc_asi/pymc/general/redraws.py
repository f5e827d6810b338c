"""Flips that bring new values for the continuous variables that they switch.

Under a vague slab, a coefficient that is out never lands near the data, so a flip alone would never
let it in. Here it comes from Laplace's approximation to its conditional in the new state.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_asi.arrays import Floats, Ints
from pymc_asi.pymc.common.gradient import Gradient
from pymc_asi.pymc.common.indicators import Indicators
from pymc_asi.pymc.common.packing import Packing
from pymc_asi.pymc.common.probing import jittered
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.values import UNCOMPILED

Density = Callable[[np.ndarray, Floats], float]  # Of the indicators and the continuous variables.
MOST_SWITCHED = 12  # Entries, for one indicator.
MOST_SHARED = 3  # An entry that more indicators bear on is taken for a hyperparameter.
FREEDOM = 4.0  # Of the proposals, whose tails must outlast the target's.
KEPT_FITS = 4
MOST_ROUNDS = 30
MOST_OFFERED = 16  # In a draw.
LEAST_CHANCE = 1 / 64  # Of an offer, where a scan has done as well. Tuning may have missed a trap.
LEAST_FLIP_RATE = 0.01  # Added to a scan's, so that one lucky redraw decides nothing.
FLIP_SHARE = 0.8  # The other moves only renew the values, which a vague slab makes hard for NUTS.


def switched_entries(model: pm.Model, indicators: Indicators, values: Packing) -> list[Ints] | None:
    """For each indicator, those whose prior it changes, or that it hides from all other terms.

    None if that can't be told.
    """
    if not values.size:
        return [np.zeros(0, np.int64)] * indicators.size
    reading = read(model)
    users = [each for each in reading.terms_with(values.variables) if each not in values.slices]
    point = jittered(reading.start, np.random.default_rng(0))
    at = values.read(point)
    flips = 1 - np.eye(1, indicators.size, dtype=np.int8)[0]
    try:
        priors, others = (
            Gradient(model, model.logp(vars=terms), indicators, values, UNCOMPILED)
            for terms in (values.variables, users or values.variables)
        )

        def signature(gamma: np.ndarray) -> Floats:
            return np.append(priors.at(gamma, at), others.at(gamma, at) == 0)

        priors.hold(point)
        others.hold(point)
        with np.errstate(all="ignore"):
            inside = signature(flips | 1)
            changes = (signature(np.roll(flips, j)) != inside for j in range(indicators.size))
            found = [np.flatnonzero(each) for each in changes]
    except Exception:  # Any graph is legal.
        return None
    shared = np.bincount(np.concatenate(found), minlength=2 * values.size) > MOST_SHARED
    return [np.unique(each[~shared[each]] % values.size) for each in found]


class Laplace(NamedTuple):
    mode: Floats
    axes: Floats  # A root of the covariance.
    inverse: Floats
    log_volume: float


class Redraws:
    """The proposal for a state is a mixture of Student's t at tuning's last few fits."""

    def __init__(self, switched: list[Ints]) -> None:
        self.entries = {j: at for j, at in enumerate(switched) if 0 < len(at) <= MOST_SWITCHED}
        self._fits = {j: [deque[Laplace](maxlen=KEPT_FITS) for _ in range(2)] for j in self.entries}
        self._indicators = np.array(list(self.entries), np.int64)
        self._chances = np.ones(len(self.entries))
        # By indicator: its tries, and their flips.
        self._by_redraw = np.zeros((2, len(switched)))
        self._by_scan = np.zeros((2, len(switched)))

    def offered(self, to_all: bool, rng: np.random.Generator) -> Ints:
        """The indicators that get a redraw in this draw."""
        if to_all:
            return rng.permutation(self._indicators)
        chosen = self._indicators[rng.random(len(self._chances)) < self._chances]
        return rng.permutation(chosen)[:MOST_OFFERED]

    def note_scan(self, flip_chances: Floats) -> None:
        if self.entries:
            self._by_scan[0] += 1.0
            self._by_scan[1] += flip_chances

    def drop_losers(self) -> None:
        """A redraw costs many flips of a scan. It is kept where it flips twice as often."""
        if not self._by_scan.any():
            return
        tries, flips = self._by_redraw[:, self._indicators]
        by_redraw = (flips + 1.0) / (tries + 2.0)  # So a few unlucky tries don't settle it.
        tries, flips = self._by_scan[:, self._indicators]
        by_scan = flips / tries
        # The next fits are judged afresh: these may have been made far from the posterior.
        self._by_redraw[:] = 0.0
        self._by_scan[:] = 0.0
        self._chances = (by_redraw / (by_scan + LEAST_FLIP_RATE) - 1.0).clip(LEAST_CHANCE, 1.0)

    def fit(self, density: Density, gamma: np.ndarray, values: Floats) -> None:
        for j, at in self.entries.items():
            trial = gamma.copy()
            for state, fits in enumerate(self._fits[j]):
                trial[j] = state
                start = fits[-1][:2] if fits else (values[at], 0.1 * np.eye(len(at)))
                conditional = partial(_with_entries, partial(density, trial), values.copy(), at)
                with np.errstate(all="ignore"):
                    fits.extend(_laplace(conditional, *start))

    def move(
        self,
        density: Density,
        gamma: np.ndarray,
        values: Floats,
        offered: Ints,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, Floats]:
        if not len(offered):
            return gamma, values
        logp = density(gamma, values)
        for j in offered.tolist():
            at = self.entries[j]
            new_gamma = gamma.copy()
            new_values = values.copy()
            new_gamma[j] ^= rng.random() < FLIP_SHARE
            back = self._fits[j][gamma[j]]
            there = self._fits[j][new_gamma[j]]
            if not (back and there):
                continue
            fit = there[rng.integers(len(there))]
            width = math.sqrt(FREEDOM / rng.chisquare(FREEDOM))
            new_values[at] = fit.mode + width * (fit.axes @ rng.standard_normal(len(at)))
            proposed = density(new_gamma, new_values)
            log_ratio = _log_proposal(back, values[at]) - _log_proposal(there, new_values[at])
            is_accepted = -rng.standard_exponential() < proposed - logp + log_ratio
            self._by_redraw[0, j] += 1.0
            self._by_redraw[1, j] += is_accepted and new_gamma[j] != gamma[j]
            if is_accepted:
                gamma = new_gamma
                values = new_values
                logp = proposed
        return gamma, values


def _with_entries(
    density: Callable[[Floats], float], values: Floats, at: Ints, own: Floats
) -> float:
    values[at] = own
    return density(values)


def _log_proposal(fits: deque[Laplace], values: Floats) -> float:
    """Up to a constant that depends on the number of values alone."""
    logs = []
    for fit in fits:
        standard = fit.inverse @ (values - fit.mode)
        tail = 0.5 * (FREEDOM + len(values)) * math.log1p(standard @ standard / FREEDOM)
        logs.append(-fit.log_volume - tail)
    top = max(logs)
    return top + math.log(sum(math.exp(each - top) for each in logs) / len(logs))


def _laplace(density: Callable[[Floats], float], mode: Floats, axes: Floats) -> list[Laplace]:
    """Newton's method, by differences along the last round's axes. None where logp is -inf."""
    level = density(mode)
    k = len(mode)
    if not np.isfinite(level):
        return []
    for _ in range(MOST_ROUNDS):
        above, below = (np.array([density(mode + each) for each in way.T]) for way in (axes, -axes))
        own = 2.0 * level - above - below
        bends = np.diag(own)
        for a, b in zip(*np.tril_indices(k, -1), strict=True):
            both = axes[:, a] + axes[:, b]
            bend = 2.0 * level - density(mode + both) - density(mode - both)
            bends[a, b] = bends[b, a] = 0.5 * (bend - own[a] - own[b])
        if not np.isfinite(bends).all():
            axes = 0.2 * axes
            continue
        values, vectors = np.linalg.eigh(bends)
        turn = vectors / np.sqrt(np.abs(values).clip(0.01, 1e4))
        shift = 0.5 * (above - below) @ turn
        axes = axes @ turn
        # Longer steps too, since a parabola falls short down an exponential wall.
        scales = [1.0] if shift @ shift < 1.0 else [1.0, 4.0, 0.25, 0.01]
        trials = [mode + scale * (axes @ shift) for scale in scales]
        for trial in trials:
            if (value := density(trial)) > level:
                mode = trial
                level = value
        if shift @ shift < 1.0 and np.abs(np.log(np.abs(values))).max() < 1.0:
            break
    return [Laplace(mode, axes, np.linalg.inv(axes), float(np.linalg.slogdet(axes)[1]))]
