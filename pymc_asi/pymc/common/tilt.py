"""Further terms in the indicators, such as a constraint, and the Ising prior that mimics them."""

import itertools
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.engine import Prior
from pymc_asi.engine.jit.external import kernel
from pymc_asi.pymc.common.indicators import Indicators
from pymc_asi.pymc.common.logp import Logp

MOST_PAIRED = 200  # Indicators, since each pair costs an evaluation.
RECENT_MODELS = 4
STARTS_TRIED = 10_000
PENALTY = 12.0  # What a surrogate charges, in its log prior, for a model that is ruled out.
MISFIT = 1.0  # In an indicator's log odds. Beyond it, the terms are more than pairs can tell.
NO_INTERACTIONS = np.zeros((0, 0))


class OtherTerms(Logp):
    """Their log density, with the other variables held."""

    def __init__(
        self,
        model: pm.Model,
        indicators: Indicators,
        terms: Sequence[TensorVariable],
        options: Mapping[str, Any],
    ) -> None:
        super().__init__(model, terms, [indicators], options)
        self.indicators = indicators

    def possible_start(self, point: PointType) -> np.ndarray:
        """The point's indicators. If they break a constraint, others take their place."""
        self.hold(point)
        rng = np.random.default_rng(0)
        p = self.indicators.size
        shares = np.append(0.0, np.resize(np.geomspace(0.5 / p, 1.0, 20), STARTS_TRIED))
        others = ((rng.random(p) < share).astype(np.int8) for share in shares)
        for gamma in itertools.chain([self.indicators.read(point)], others):
            if self(gamma) > -np.inf:
                self.indicators.write(point, gamma)
                return gamma
        names = some([each.name for each in self.indicators.variables])
        raise ValueError(
            f"The model's logp is -inf at every value tried for {names}. Start from a possible "
            "one with `initvals`, and see `model.debug()`."
        )


class Tilt:
    """Log odds and interactions, by differences about the empty model, for a surrogate's prior.

    An indicator that those misjudge gets its mean gain at the chain's recent models instead. This
    bears only on speed: the terms themselves correct the surrogate.
    """

    def __init__(self, terms: OtherTerms, point: PointType) -> None:
        self.terms = terms
        self._recent = deque[np.ndarray](maxlen=RECENT_MODELS)
        self._ising: tuple[Floats, Floats] | None = None
        self.note(terms.possible_start(point))
        self.revise(point)

    def note(self, gamma: np.ndarray) -> None:
        self._recent.append(gamma)

    def applied(self, prior: Prior) -> Prior:
        constraints = prior.constraints._replace(interactions=self.interactions)
        return replace(prior, log_odds=prior.log_odds + self.log_odds, constraints=constraints)

    def revise(self, point: PointType) -> None:
        terms = self.terms
        p = self.terms.indicators.size
        terms.hold(point)
        with np.errstate(all="ignore"):
            if self._ising is None or terms.has_held:
                self._ising = self._about_the_empty_model()
            log_odds, pairs = self._ising
            models = np.array([*self._recent, np.ones(p, np.int8)])
            gains = np.array([terms.log_odds(each) for each in models])
            known = np.isfinite(gains)
            mean = np.where(known, gains, 0.0)[:-1].sum(axis=0) / known[:-1].sum(axis=0).clip(min=1)
            expected = log_odds + (models @ pairs if len(pairs) else np.nan)
            rough = (known & ~(np.abs(gains - expected) < MISFIT)).any(axis=0)
        if len(pairs):  # One that leans on a rough one would be left with half of its terms.
            rough |= (np.abs(pairs[rough]) > MISFIT).any(axis=0)
            pairs = pairs * np.outer(~rough, ~rough)
        self.log_odds = np.where(rough, mean, log_odds)
        # With space for the one further predictor that a target may have.
        self.interactions = np.pad(pairs, (0, 1)) if pairs.any() else NO_INTERACTIONS

    def _about_the_empty_model(self) -> tuple[Floats, Floats]:
        terms = self.terms
        p = self.terms.indicators.size
        empty = np.zeros(p, np.int8)
        if p > MOST_PAIRED or not np.isfinite(terms(empty)):
            return np.zeros(p), np.zeros((0, 0))
        alone = terms.log_odds(empty)
        both = np.zeros((p, p))
        level = terms(empty)
        for i, j in zip(*np.tril_indices(p, -1), strict=True):
            pair = empty.copy()
            pair[[i, j]] = 1
            both[i, j] = both[j, i] = terms(pair) - level
        np.fill_diagonal(both, -np.inf)
        barred = ~np.isfinite(alone)
        possible = np.isfinite(both)
        # A penalty that no partner lifts would keep an indicator out of models that do allow it.
        log_odds = np.where(barred, -PENALTY * (possible.sum(axis=1) == 1), alone)
        exclusions = -PENALTY * np.outer(~barred, ~barred)
        pairs = np.where(possible, both - log_odds - log_odds[:, None], exclusions)
        pairs[np.abs(pairs) < 1e-6] = 0.0
        np.fill_diagonal(pairs, 0.0)
        return log_odds, 0.5 * (pairs + pairs.T)


@kernel
def log_pairs(interactions: Floats, gamma: np.ndarray) -> float:
    """What a tilt's interactions add to a model's log prior."""
    total = 0.0
    for i in range(min(len(gamma), len(interactions))):
        if gamma[i]:
            for j in range(i):
                total += interactions[i, j] * gamma[j]
    return total
