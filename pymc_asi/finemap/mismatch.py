"""Whether z-scores and an LD matrix can both be right, and how far to trust the matrix."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.finemap.locus import Locus
from pymc_asi.finemap.residuals import Clumps, Fit
from pymc_asi.inputs.checks.names import some
from pymc_asi.inputs.checks.options import require_between

# s is a mean, and a few variants err far more: those that the panel lacks a recombinant for. So the
# search for causes, which would find just those, gets this multiple of it, up to the second.
TAIL, TAIL_SHRINKAGE = 30.0, 0.1
# Shrinking `ld` by s lets a cause's proxies explain s z² more. At most this much of it may count.
SHRINKAGE_GAIN = 25.0
# It warns beyond this s, or if v is raised by half and a panel of so many would do better.
GRAVE_SHRINKAGE, GRAVE_VARIANCE, GRAVE_PANEL = 0.08, 1.5, 200.0
ALLOWANCE = 3.0  # The factor by which a panel may seem worse than its size.
# In a clump. Rounding and missing calls stay well above the first.
LOWEST_EIGENVALUE, LOWEST_WITH_ZEROS = -1.0, -0.1
# A flip needs these log odds, and this |z|.
PLAIN_FLIP, FLIPPED_Z, MOST_FLIPS, SUSPECTS = 12.0, 2.0, 12, 3
SURPRISE = 3.0  # In sds, beyond which the other sign doesn't fit either.


class Diagnosis(NamedTuple):
    shrinkage: float = 0.0  # The share of `ld` that is replaced by the identity.
    panel_size: float = 0.0  # Of a panel that has the errors of `ld`, or 0 if it has none.
    doubts: str = ""  # For a MismatchWarning.
    flipped: Ints = np.zeros(0, np.int64)
    expected: Floats = np.zeros(0)  # Each z given the others, with any flips undone.
    sd: Floats = np.zeros(0)


def diagnose(locus: Locus, panel_size: int | None) -> Diagnosis:
    if panel_size is not None:
        require_between("panel_size", panel_size, 2, np.inf)
    clumps = Clumps(locus)
    _require_correlations(clumps)
    found = clumps.fit(locus.adjusted)
    z, aligned = _with_flips_undone(clumps, locus.adjusted, found)
    expected, sd = clumps.conditionals(aligned)
    expected += z - aligned.residual
    flipped, names = np.flatnonzero(z != locus.adjusted), locus.layout.variables
    shrinkage, size, doubts = 0.0, panel_size or np.inf, ""
    if found.mismatched:
        shrinkage, alike = float(found.shrinkage), _panel_that_errs_alike(clumps, found)
        grave = shrinkage > GRAVE_SHRINKAGE * (ALLOWANCE if panel_size else 1.0)
        shrinkage = max(shrinkage, min(TAIL * shrinkage, TAIL_SHRINKAGE))
        size = float(f"{min(size, alike, SHRINKAGE_GAIN / shrinkage):.2g}")
        allowed = min(GRAVE_PANEL, (panel_size or np.inf) / ALLOWANCE)
        if grave or (found.variance > GRAVE_VARIANCE and alike < allowed):
            worst = some(names[np.argsort(-np.abs(z - expected) / sd)[:3]])
            doubts = (
                f"`z` and `ld` fit as badly as if `ld` were from {size:,.0f} other people, and "
                f"variant {worst} worst. So signals beyond the strongest count for less. "
                f"{_causes(locus, shrinkage, panel_size)} See `check_ld`."
            )
    if len(flipped):
        doubts = (
            f"The alleles of variant {some(names[flipped])} seem to be the other way round in `z` "
            "and `ld`, which can make false credible sets or hide true ones. Align them with "
            "`match_variants`, or change the sign of z, or drop the variant. See `check_ld`."
        )
    return Diagnosis(shrinkage, size if size < np.inf else 0.0, doubts, flipped, expected, sd)


def _panel_that_errs_alike(clumps: Clumps, fit: Fit) -> float:
    """A panel of m gives v = (1 + explained / m) m / (m - rank)."""
    spread = fit.explained + fit.variance * clumps.rank(fit.shrinkage)
    return max(1.0, spread / (fit.variance - 1.0)) if fit.variance > 1.0 else np.inf


def _causes(locus: Locus, shrinkage: float, panel_size: int | None) -> str:
    if shrinkage > ALLOWANCE * GRAVE_SHRINKAGE:
        return (
            "Check that both count the same alleles, of the same variants in the same order, as "
            "`match_variants` makes them."
        )
    each = "" if np.ptp(locus.sizes) else " If n differs by variant, pass `n` for each."
    if panel_size is None:
        return f"If `ld` is from a reference panel, pass `panel_size`.{each}"
    return f"Check the alleles, and that the panel has the study's ancestry.{each}"


def _with_flips_undone(clumps: Clumps, z: Floats, fit: Fit) -> tuple[Floats, Fit]:
    """A flip hides behind the causes and the mismatch that it feigns, so each is judged undone."""
    for _ in range(MOST_FLIPS):
        tried = []
        for suspects in _suspects(clumps, z):
            undone = z.copy()
            undone[suspects] *= -1.0
            other = clumps.fit(undone)
            if _is_plain(clumps, z, suspects, other, other.score - fit.score):
                tried.append((undone, other))
        if not tried:
            break
        z, fit = max(tried, key=lambda each: each[1].score)
    return z, fit


def _is_plain(clumps: Clumps, z: Floats, suspects: Ints, undone: Fit, gain: float) -> bool:
    """The other sign must fit, and no causes may do better. Other faults it would only lessen."""
    expected, sd = (each[suspects] for each in clumps.conditionals(undone))
    left, z = undone.residual[suspects] - expected, z[suspects]
    if gain <= 0 or np.median(np.maximum(np.abs(left), sd) / np.abs(z)) > 1 / FLIPPED_Z:
        return False
    if gain > PLAIN_FLIP * len(suspects):
        return True
    # Else it is two linked causes that cancel, by a coincidence. But a cause fits with either sign.
    if len(suspects) > 1 or suspects[0] in undone.causes:
        return False
    return bool(
        abs(left[0]) < SURPRISE * sd[0] and 2.0 * z[0] * (z + left)[0] > PLAIN_FLIP * sd[0] ** 2
    )


def _suspects(clumps: Clumps, z: Floats) -> list[Ints]:
    """Single variants, and since many flips hide each other, all that contradict the strongest."""
    expected, sd = clumps.conditionals(clumps.without_causes(z))
    clear, lead = np.abs(z) > FLIPPED_Z, int(np.abs(z).argmax())
    log_odds = -2.0 * z * expected / sd**2 * clear
    singles = np.argsort(-log_odds)[: min(SUSPECTS, np.count_nonzero(log_odds > 1.0))]
    implied = z[lead] * clumps.locus.correlations_with(lead)
    against = np.flatnonzero(clear & (np.abs(z + implied) < np.abs(z) / FLIPPED_Z))
    return [*singles[:, None], *[against][: len(against) > 1]]


def _require_correlations(clumps: Clumps) -> None:
    if clumps.lowest > LOWEST_WITH_ZEROS:
        return
    ld = clumps.locus.ld
    sizes = np.abs(ld[:: -(-len(ld) // 256)])
    if (least := sizes[sizes > 0].min()) > 0.05 and not sizes.all():
        cause = (
            f"Every r² below {least**2:.2g} is 0 in it, as in PLINK's table of pairs. Pass all of "
            "them: PLINK's `--r square`."
        )
    elif clumps.lowest < LOWEST_EIGENVALUE:
        cause = (
            "Work all of it out from one set of people, with one allele for each variant, and "
            "leave no pair out."
        )
    else:
        return
    raise ValueError(
        f"`ld` is far from any matrix of correlations: it has an eigenvalue of {clumps.lowest:.2g} "
        f"or less. {cause}"
    )
