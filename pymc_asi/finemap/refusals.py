"""Input that no model of errors can rescue.

A tight block may have no negative correlation, and alleles may be chosen to make every z positive.
So a lack of signs is refused only where the data contradict it.
"""

import math

import numpy as np

from pymc_asi.finemap.clumps import Spectrum
from pymc_asi.finemap.locus import Locus
from pymc_asi.finemap.search import CLEAR_Z, Fit, best_fit

# In a clump. Rounding and missing calls stay well above the first.
LOWEST_EIGENVALUE = -1.0
LOWEST_WITH_ZEROS = -0.1
FEWEST_VARIANTS = 10  # For a lack of signs, or of spread, to mean anything.
CONTRADICTING_SHRINKAGE = 0.03
CONTRADICTING_TURNS = 3
MOST_TURNED = 12
MOST_TURNED_SHARE = 0.15  # Of the variants with a clear sign.
MOST_SHRINKAGE = 0.5
PLAIN_GAIN = 6.0  # In log likelihood.


def require_correlations(locus: Locus, lowest: float) -> None:
    if lowest > LOWEST_WITH_ZEROS:
        return
    sizes = np.abs(locus.ld[:: math.ceil(len(locus.ld) / 256)])  # Some rows show it.
    least = sizes[sizes > 0].min()
    if least > 0.05 and not sizes.all():
        cause = (
            f"Every r² below {least**2:.2g} is 0 in it, as in PLINK's table of pairs. Pass all of "
            "them: PLINK's `--r square`."
        )
    elif lowest < LOWEST_EIGENVALUE:
        cause = (
            "Work all of it out from one set of people, with one allele for each variant, and "
            "leave no pair out."
        )
    else:
        return
    raise ValueError(
        f"`ld` is far from any matrix of correlations: it has an eigenvalue of {lowest:.2g} or "
        f"less. {cause}"
    )


def require_z_scores(locus: Locus, spectrum: Spectrum) -> None:
    """With no signal at all, z has a mean square of 1 along each direction that `ld` has."""
    z = locus.z
    if (
        not z.any()
        or np.abs(z).max() > 1
        or np.count_nonzero(spectrum.values > 0.1) < FEWEST_VARIANTS
    ):
        return
    if z.min() >= 0:
        raise ValueError(
            "`z` lies between 0 and 1, so it looks like p-values. Pass signed z-scores: beta / se."
        )
    if np.mean(z**2) < 0.05:
        raise ValueError(
            "`z` is far smaller than even no signal would give, so it may hold effects. Pass "
            "beta / se."
        )


def require_agreement(locus: Locus, fit: Fit) -> None:
    if len(locus.z) >= FEWEST_VARIANTS:
        _require_signs(locus, fit)
        _require_aligned_alleles(locus, fit)


def _require_signs(locus: Locus, fit: Fit) -> None:
    contradicted = fit.noise.shrinkage > CONTRADICTING_SHRINKAGE
    contradicted |= len(fit.explanation.turned) >= CONTRADICTING_TURNS
    if locus.z.min() >= 0 and contradicted:
        raise ValueError(
            "`z` is never negative, and `ld` says that some of it must be. It may be |z|, χ², odds "
            "ratios or -log p. Pass signed z-scores: beta / se."
        )
    if locus.ld.min() >= 0 and (contradicted or _root_fits_better(locus, fit)):
        raise ValueError(
            "`ld` has no negative entry and doesn't fit `z`, so it may hold r² or |r|. Pass signed "
            "correlations: PLINK's --r, not --r2."
        )


def _require_aligned_alleles(locus: Locus, fit: Fit) -> None:
    clear = np.count_nonzero(np.abs(locus.z) > CLEAR_Z)
    too_many = len(fit.explanation.turned) > max(MOST_TURNED, MOST_TURNED_SHARE * clear)
    if too_many or fit.noise.shrinkage > MOST_SHRINKAGE:
        raise ValueError(
            "`ld` contradicts the z of too many variants to put right. Their alleles, or their "
            "order, must differ between the two. Align them with `match_variants`, and write `ld` "
            "with PLINK's `--keep-allele-order`."
        )


def _root_fits_better(locus: Locus, fit: Fit) -> bool:
    root = locus._replace(ld=np.sqrt(locus.ld))
    return best_fit(root, Spectrum(root, fit.noise.spectrum.parts)).score > fit.score + PLAIN_GAIN
