"""A polygenic background: a small effect N(0, t) for every variant, as in Cui et al. (2024).

It shows only along the directions in which many variants are linked, so it is kept to those.
"""

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.checks.memory import require_memory
from pymc_asi.finemap.errors import (
    CAUSE_VARIANCE,
    LEAST_PIVOT,
    MOST_CAUSES_TRIED,
    Products,
    rounded,
)

DIRECTIONS = 64
TOTALS = 10.0 * 2.0 ** np.arange(12)  # Of p t, the background's share of the trait times n.
# It can absorb a modest cause. So it must gain the first in log likelihood, and t times the second.
BACKGROUND_COST = 2.0
VARIANCE_COST = 6.0
HOPELESS = 12.0  # So far below the best, no larger t is tried.


class Background:
    def __init__(self, products: Products) -> None:
        """The leading eigenvectors of X'X come from a random start (Halko et al., 2011)."""
        self.products = products
        p = len(products.scores)
        start = np.random.default_rng(0).standard_normal((p, min(p, DIRECTIONS)))
        basis = np.linalg.qr(products.times(start))[0]
        basis = np.linalg.qr(products.times(basis))[0]
        images = products.times(basis)
        values, vectors = np.linalg.eigh(basis.T @ images)
        self.values = values.clip(min=0.0)
        self.images = images @ vectors
        self.scores = products.scores @ basis @ vectors

    def likeliest(self, variance: float, causes: tuple[int, ...]) -> float:
        """t, where the noise has this variance. These causes are likely if t is 0."""
        without = _Causes(self, 0.0, variance)
        best = 0.0
        level = max(without.log_evidence([]), without.log_evidence(list(causes))) + BACKGROUND_COST
        for t in TOTALS / len(self.images):
            own = _Causes(self, t, variance).log_evidence([]) - VARIANCE_COST * t
            if own > level:
                best = t
                level = own
            elif own < level - HOPELESS:
                break
        return float(best)

    def integrated_out(self, t: float) -> Products:
        products = self.products
        p = len(self.images)
        require_memory(12.0 * p * p, f"A background among {p:,} variants", "Split the locus.")
        weights = self.weights(t)
        gram = np.multiply(products.gram, products.factor, dtype=np.float32)
        np.fill_diagonal(gram, products.diagonal)
        weighted = self.images * np.sqrt(weights)
        gram -= (weighted @ weighted.T).astype(np.float32)
        scores = products.scores - self.images @ (weights * self.scores)
        return rounded(gram, scores, float(weights @ self.scores**2))

    def weights(self, t: float) -> Floats:
        return t / (1.0 + t * self.values)


class _Causes:
    """The evidence for causes, once a background of variance t is integrated out."""

    def __init__(self, background: Background, t: float, variance: float) -> None:
        self.products = background.products
        self.images = background.images
        self.variance = variance
        self.weights = background.weights(t)
        self.scores = self.products.scores - self.images @ (self.weights * background.scores)
        self.diagonal = self.products.diagonal - np.square(self.images) @ self.weights
        explained = self.weights @ background.scores**2 / variance
        self.without_causes = 0.5 * float(explained - np.log1p(t * background.values).sum())

    def log_evidence(self, causes: list[int]) -> float:
        """With these causes and any that a stepwise search adds. Each is summed over its rivals."""
        level = self.without_causes
        if causes:
            causes, level = self._settled(causes)
        while len(causes) < min(MOST_CAUSES_TRIED, len(self.scores)):
            more, level_with_more = self._settled([*causes, -1])
            if level_with_more <= level:
                break
            causes = more
            level = level_with_more
        return level

    def _settled(self, causes: list[int]) -> tuple[list[int], float]:
        """Each cause in turn, from the last, is chosen again given the others."""
        rivals = 0.0
        for _ in causes:
            gains = self._given(causes[:-1])[1]
            causes = [int(gains.argmax()), *causes[:-1]]
            rivals += float(np.log(np.exp(gains - gains.max()).sum()))
        return causes, self._given(causes)[0] + rivals

    def _given(self, causes: list[int]) -> tuple[float, Floats]:
        """The log evidence of these causes, and what each variant would add as one more."""
        p = len(self.scores)
        scores = self.scores[causes]
        rows = np.array([self.products.row(cause) for cause in causes]).reshape(len(causes), p)
        rows -= (self.images[causes] * self.weights) @ self.images.T
        among = rows[:, causes]
        effects = np.linalg.solve(among + LEAST_PIVOT * np.eye(len(causes)), scores)
        prior_variances = np.maximum(effects**2, CAUSE_VARIANCE)
        precision = among + np.diag(1.0 / prior_variances)
        covariance = np.linalg.inv(precision)
        level = self.without_causes + 0.5 * scores @ covariance @ scores / self.variance
        level -= 0.5 * np.linalg.slogdet(precision * prior_variances)[1] + len(causes) * np.log(p)

        slopes = covariance @ rows
        diagonal = self.diagonal - np.einsum("kj,kj->j", rows, slopes)
        gains = _gains(self.scores - scores @ slopes, diagonal, self.variance) - np.log(p)
        gains[causes] = -np.inf
        return float(level), gains


def _gains(scores: Floats, diagonal: Floats, variance: float) -> Floats:
    """A cause's log Bayes factor. Its prior is as wide as its effect."""
    diagonal = np.maximum(diagonal, LEAST_PIVOT)
    prior_variance = np.maximum((scores / np.maximum(diagonal, 0.05)) ** 2, CAUSE_VARIANCE)
    pivots = diagonal + 1.0 / prior_variance
    return 0.5 * (scores**2 / (pivots * variance) - np.log(prior_variance * pivots))  # type: ignore[no-any-return]
