"""The model of mismatch: what its causes leave of z is N(0, v ((1 - s) C + s I)).

C is the correlation of the z-scores that `ld` implies. s stands for the directions that `ld`
wrongly rules out, and v for the errors that strong signals pass on to every other variant.
"""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.finemap.locus import Locus

CLUMP = 128  # Variants that are compared with each other.
SHRINKAGES = np.geomspace(1e-8, 1.0, 49)
# In log likelihood: what any mismatch must gain, and what a cause must, beyond log p.
MISMATCH_COST, CAUSE_COST = 6.0, 3.0
PRIOR_VARIANTS = 20  # v and s have the prior of so many variants that fit, or few would suit any.
LEAST_VARIANCE, MOST_SIGNALS = 0.01, 12  # A cause has this much variance of its own.


class Fit(NamedTuple):
    residual: Floats
    causes: tuple[int, ...]
    explained: float
    shrinkage: float  # s
    variance: float  # v
    score: float  # The log likelihood, less the costs.
    mismatched: bool


class Clumps:
    """C's spectrum in clumps, each the strongest variant left and those most linked to it."""

    def __init__(self, locus: Locus) -> None:
        self.locus, self.parts = locus, _clumps(locus)
        pairs = [np.linalg.eigh(locus.correlations_among(part)) for part in self.parts]
        self.cause_cost = CAUSE_COST + np.log(len(locus.z))
        self.vectors = [vectors for _, vectors in pairs]
        self.lowest = min(float(values[0]) for values, _ in pairs)
        values = np.concatenate([values for values, _ in pairs]).clip(min=0.0)
        variances = values + SHRINKAGES[:, None] * (1.0 - values)
        self.precisions, self.log_determinants = 1.0 / variances, np.log(variances).sum(axis=1)
        self.ranks = (values * self.precisions).sum(axis=1) * (1.0 - SHRINKAGES) / len(pairs)

    def rank(self, shrinkage: float) -> float:
        """The directions in a clump that `ld` has a say in."""
        return float(self.ranks[SHRINKAGES.searchsorted(shrinkage)])

    def _along(self, z: Floats) -> Floats:
        pairs = zip(self.parts, self.vectors, strict=True)
        return np.concatenate([z[part] @ vectors for part, vectors in pairs])

    def without_causes(
        self, residual: Floats, causes: tuple[int, ...] = (), explained: float = 0.0
    ) -> Fit:
        """At the likeliest s and v, unless no mismatch will do."""
        squares = self.precisions @ np.square(self._along(residual)) + PRIOR_VARIANTS
        count = len(residual) + PRIOR_VARIANTS
        variances = np.maximum(squares / count, 1.0)
        levels = -0.5 * (self.log_determinants + count * np.log(variances) + squares / variances)
        levels -= MISMATCH_COST + 0.5 * PRIOR_VARIANTS * SHRINKAGES
        best, none = int(levels.argmax()), -0.5 * (self.log_determinants[0] + squares[0])
        score = max(levels[best], none) - len(causes) * self.cause_cost
        if none >= levels[best]:
            return Fit(residual, causes, explained, SHRINKAGES[0], 1.0, score, False)
        return Fit(residual, causes, explained, SHRINKAGES[best], variances[best], score, True)

    def fit(self, z: Floats) -> Fit:
        """By a forward search for plain causes.

        Linked causes of opposite sign hide each other, so where no single variant is plain, the
        most surprising one is tried with a partner.
        """
        best = found = self.without_causes(z)
        rows, variances, plain = np.zeros((MOST_SIGNALS, len(z))), np.ones(len(z)), True
        for count in range(MOST_SIGNALS):
            free = variances > LEAST_VARIANCE
            gains = free * found.residual**2 / variances.clip(min=LEAST_VARIANCE)
            before, plain = plain, gains.max() >= 2.0 * self.cause_cost
            if not free.any() or not (before or plain):
                break
            if not plain:
                expected, sd = self.conditionals(found)
                gains = free * (1.0 + np.abs(found.residual - expected) / sd)
            cause = int(gains.argmax())
            own = np.sqrt(variances[cause])
            rows[count] = (self.locus.correlations_with(cause) - rows[:, cause] @ rows) / own
            effect, variances = found.residual[cause] / own, variances - rows[count] ** 2
            residual = found.residual - effect * rows[count]
            found = self.without_causes(
                residual, (*found.causes, cause), found.explained + effect**2
            )
            best = max(best, found, key=lambda each: each.score)
        return best

    def conditionals(self, fit: Fit) -> tuple[Floats, Floats]:
        """The mean and sd of each residual, given the others of its clump."""
        expected, variances = np.empty((2, len(fit.residual)))
        precisions, first = self.precisions[SHRINKAGES.searchsorted(fit.shrinkage)], 0
        for part, vectors in zip(self.parts, self.vectors, strict=True):
            own, first = precisions[first : first + len(part)], first + len(part)
            variances[part] = 1.0 / (np.square(vectors) @ own)
            pull = vectors @ (own * (fit.residual[part] @ vectors))
            expected[part] = fit.residual[part] - variances[part] * pull
        return expected, np.sqrt(variances * fit.variance)


def _clumps(locus: Locus) -> list[Ints]:
    left, parts = np.argsort(-np.abs(locus.z), kind="stable"), []
    for count in range(-(-len(left) // CLUMP), 0, -1):
        closest = np.argsort(-np.abs(locus.ld[left[0], left]), kind="stable")[: len(left) // count]
        parts.append(np.sort(left[closest]))
        left = np.delete(left, closest)
    return parts
