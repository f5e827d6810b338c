"""The likelihood of z in clumps of linked variants, for every size of error at once.

What its causes leave of z is taken to be N(0, v ((1 - s) (C + K) + s I)) in each clump, where C
is the correlation of the z-scores that `ld` implies. One eigendecomposition for each c serves every
s and v.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.finemap.errors import error_covariance
from pymc_asi.finemap.locus import Locus

CLUMP = 128  # Variants that are compared with each other.
STRONGEST = 256  # Variants from which c is estimated.
SHRINKAGES = np.geomspace(1e-7, 1.0, 43)  # Of s.
ERROR_COST = 6.0  # What a mismatch must gain in log likelihood.
RIDGE = 1e-5  # For a column that these clumps say nothing about.
PRIOR_VARIANTS = 20  # v and s have the prior of so many variants that fit, or few would suit any.


class Noise(NamedTuple):
    """The likeliest noise for one choice of causes."""

    spectrum: "Spectrum"
    at: int  # In SHRINKAGES.
    variance: float  # v
    log_likelihood: float  # Less the costs.
    slopes: Floats
    residual: Floats
    mismatched: bool

    @property
    def shrinkage(self) -> float:
        return float(SHRINKAGES[self.at])

    @property
    def relative(self) -> float:
        return float(self.spectrum.relative * self.variance**0.5)

    def conditionals(self) -> tuple[Floats, Floats]:
        """Each residual's distance from its mean given the rest of its clump, and its sd."""
        spectrum = self.spectrum
        distances, variances = np.empty((2, len(self.residual)))
        for part, vectors, own in spectrum.clumps:
            precisions = spectrum.precisions[self.at, own]
            variances[part] = 1.0 / (np.square(vectors) @ precisions)
            distances[part] = vectors @ (precisions * (self.residual[part] @ vectors))
        return distances * variances, np.sqrt(variances * self.variance)


class Clump(NamedTuple):
    variants: Ints
    eigenvectors: Floats
    place: slice  # Of its eigenvalues, among those of all clumps.


class Spectrum:
    """For one c."""

    def __init__(self, locus: Locus, parts: list[Ints], relative: float = 0.0) -> None:
        self.parts = parts
        self.relative = relative
        self.clumps: list[Clump] = []
        eigenvalues = []
        start = 0
        for part in parts:
            covariance = locus.correlations_among(part)
            if relative:
                ld = locus.ld[np.ix_(part, part)]
                covariance += error_covariance(ld, locus.adjusted[part], relative)
            values, vectors = np.linalg.eigh(covariance)
            self.clumps.append(Clump(part, vectors, slice(start, start + len(part))))
            start += len(part)
            eigenvalues.append(values)
        self.values = np.concatenate(eigenvalues)
        values = self.values.clip(min=0.0)
        variances = values + SHRINKAGES[:, None] * (1.0 - values)
        self.precisions = 1.0 / variances
        self.log_determinants = np.log(variances).sum(axis=1)
        # The directions in a clump that `ld` has a say in.
        self.ranks = (values * self.precisions).sum(axis=1) * (1.0 - SHRINKAGES) / len(parts)

    def fit(self, z: Floats, columns: Floats) -> Noise:
        """By generalised least squares on these columns."""
        both = np.column_stack([columns, z])
        along = np.vstack([vectors.T @ both[part] for part, vectors, _ in self.clumps])
        products = (along.T * self.precisions[:, None]) @ along
        among = products[:, :-1, :-1]
        with_z = products[:, :-1, -1]
        among = among + RIDGE * np.eye(columns.shape[1])
        slopes = np.linalg.solve(among, with_z[..., None])[..., 0]
        left = along[:, -1] - slopes @ along[:, :-1].T
        squares = np.einsum("ai,ai->a", self.precisions, left**2) + PRIOR_VARIANTS

        count = len(along) + PRIOR_VARIANTS
        variances = np.maximum(squares / count, 1.0)
        levels = -0.5 * (self.log_determinants + count * np.log(variances) + squares / variances)
        levels -= ERROR_COST + 0.5 * PRIOR_VARIANTS * SHRINKAGES
        best = int(levels.argmax())
        without_error = -0.5 * (self.log_determinants[0] + squares[0])
        if without_error >= levels[best]:
            return Noise(self, 0, 1.0, without_error, slopes[0], z - columns @ slopes[0], False)
        residual = z - columns @ slopes[best]
        return Noise(self, best, variances[best], levels[best], slopes[best], residual, True)


def clumps_of(locus: Locus, strongest: int = 0) -> list[Ints]:
    """Each is the strongest variant left, and those most linked to it.

    Before those, so many of the `strongest` may make one clump, whatever their links.
    """
    left = np.argsort(-np.abs(locus.z), kind="stable")
    parts = [np.sort(left[:strongest])] if strongest else []
    left = left[strongest:]
    for count in range(math.ceil(len(left) / CLUMP), 0, -1):
        closest = np.argsort(-np.abs(locus.ld[left[0], left]), kind="stable")[: len(left) // count]
        parts.append(np.sort(left[closest]))
        left = np.delete(left, closest)
    return parts


def strongest_of(locus: Locus) -> Ints:
    """Without exact copies, which share their errors and would outweigh the rest."""
    chosen = np.argsort(-np.abs(locus.z), kind="stable")[: 3 * STRONGEST]
    sizes = np.abs(locus.z[chosen])
    copies = np.abs(locus.ld[np.ix_(chosen, chosen)]) > 0.9999
    copies &= np.abs(sizes[:, None] - sizes) < 1e-3
    return chosen[~np.triu(copies, 1).any(axis=0)][:STRONGEST]  # type: ignore[no-any-return]
