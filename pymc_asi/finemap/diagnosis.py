"""Which errors a locus has, and what to tell the user of them."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.checks.options import require_between
from pymc_asi.finemap.background import Background
from pymc_asi.finemap.clumps import Noise, Spectrum, clumps_of, strongest_of
from pymc_asi.finemap.errors import Errors, Products, products_of
from pymc_asi.finemap.locus import Locus
from pymc_asi.finemap.refusals import require_agreement, require_correlations, require_z_scores
from pymc_asi.finemap.search import Fit, best_fit

# The estimate of s is a mean, and a few variants err far more: those that the panel lacks a
# recombinant for. The sampler would find just those, so it gets a multiple of s, up to a limit.
TAIL = 30.0
TAIL_SHRINKAGE = 0.1
# Shrinking `ld` by s lets a cause's proxies explain s z² more. At most this much of it may count.
SHRINKAGE_GAIN = 25.0

RELATIVE_ERRORS = (0.002, 0.006, 0.015, 0.035, 0.08, 0.16)  # The values of c that are tried.
RELATIVE_COST = 10.0  # What one must gain in log likelihood.
MARGIN = 1.5  # The sampler gets this multiple of c.
NEGLIGIBLE = 0.5  # An error in the largest z², or less.
CUBIC = 0.1
# A statistic with such errors isn't linear in the effects, so a strong signal misstates the others
# by about a fiftieth of its z. So does a panel of this size.
NONLINEAR_PANEL = 2500.0
# A panel's errors look like those of z, and to allow for those blurs a signal whose z is exact. So
# from this s on there is no cubic term, and c has a limit and must gain more in log likelihood.
PANEL_SHRINKAGE = 3e-4
MOST_BESIDE_A_PANEL = 0.015
COST_BESIDE_A_PANEL = 40.0

# It warns beyond this s, or if v is raised by half and a panel of so many would do better.
GRAVE_SHRINKAGE = 0.08
GRAVE_VARIANCE = 1.5
GRAVE_PANEL = 200.0
ALLOWANCE = 3.0  # The factor by which a panel may seem worse than its size.


class Diagnosis(NamedTuple):
    errors: Errors
    products: Products
    doubts: str = ""  # For a MismatchWarning.
    expected: Floats = np.zeros(0)  # Each adjusted z, given the others as they were turned.
    sd: Floats = np.zeros(0)


def diagnose(locus: Locus, panel_size: int | None, check: bool = True) -> Diagnosis:
    """Without `check`, only the errors of a panel that is declared are allowed for."""
    if panel_size is not None:
        require_between("panel_size", panel_size, 2, np.inf)
    elif not check:
        return Diagnosis(Errors(), products_of(locus, Errors()))
    spectrum = Spectrum(locus, clumps_of(locus))
    require_correlations(locus, spectrum.values.min())
    require_z_scores(locus, spectrum)
    fit = best_fit(locus, spectrum)
    require_agreement(locus, fit)
    distances, sd = fit.noise.conditionals()
    distances[list(fit.explanation.set_aside)] += fit.noise.slopes[len(fit.explanation.causes) :]
    fit = fit._replace(noise=_with_relative_errors(locus, fit, panel_size is not None))
    errors = _errors(locus, fit, panel_size)
    products = products_of(locus, errors)
    if errors.shrinkage < TAIL_SHRINKAGE:  # A small panel's errors stand for a background too.
        background = Background(products)
        if t := background.likeliest(fit.noise.variance, fit.explanation.causes):
            errors = errors._replace(background=t)
            products = background.integrated_out(t)

    doubts = _of_variants(locus, errors) + _of_the_panel(locus, fit, errors, panel_size)
    doubts = f"{doubts}See `check_ld`." if doubts and check else ""
    return Diagnosis(errors, products, doubts, fit.z - distances, sd)


def _with_relative_errors(locus: Locus, fit: Fit, has_panel: bool) -> Noise:
    """The noise at the likeliest c, if that fits better than none and makes a difference."""
    locus = locus.turning(fit.explanation.turned)
    parts = [strongest_of(locus)]
    tried = [Spectrum(locus, parts).fit(fit.z, fit.columns)]
    for relative in RELATIVE_ERRORS:
        tried.append(Spectrum(locus, parts, relative).fit(fit.z, fit.columns))
        if tried[-1].log_likelihood < tried[-2].log_likelihood - 1.0:
            break
    best = max(tried, key=lambda each: each.log_likelihood)
    gain = best.log_likelihood - tried[0].log_likelihood
    cost = RELATIVE_COST
    if has_panel or best.shrinkage > PANEL_SHRINKAGE or best is tried[-1]:
        modest = [each for each in tried if each.spectrum.relative <= MOST_BESIDE_A_PANEL]
        best = max(modest, key=lambda each: each.log_likelihood)
        cost = COST_BESIDE_A_PANEL
    if gain <= cost or best.relative * np.max(fit.z**2) <= NEGLIGIBLE:
        return fit.noise
    # The weaker variants have a say in s and v.
    return Spectrum(locus, fit.noise.spectrum.parts, best.spectrum.relative).fit(fit.z, fit.columns)


def _errors(locus: Locus, fit: Fit, panel_size: int | None) -> Errors:
    noise = fit.noise
    turned = np.array(sorted(fit.explanation.turned), np.int64)
    set_aside = np.array(sorted(fit.explanation.set_aside), np.int64)
    shrinkage = 0.0
    sizes = [float(panel_size)] if panel_size else []
    if noise.relative:
        sizes.append(NONLINEAR_PANEL)
    if noise.mismatched:
        shrinkage = max(noise.shrinkage, min(TAIL * noise.shrinkage, TAIL_SHRINKAGE))
        sizes += [_panel_that_errs_alike(locus, fit), SHRINKAGE_GAIN / shrinkage]
    size = float(f"{min(sizes, default=0.0):.2g}")
    cubic = CUBIC if noise.relative and noise.shrinkage <= PANEL_SHRINKAGE else 0.0
    return Errors(shrinkage, MARGIN * noise.relative, 0.0, size, turned, set_aside, cubic)


def _panel_that_errs_alike(locus: Locus, fit: Fit) -> float:
    """A panel of m gives v = (1 + explained / m) m / (m - rank)."""
    noise = fit.noise
    causes = list(fit.explanation.causes)
    if noise.variance <= 1.0:
        return np.inf
    among = locus.ld[np.ix_(causes, causes)].astype(np.float64)
    explained = fit.z[causes] @ np.linalg.solve(among, fit.z[causes])
    spread = explained + noise.variance * noise.spectrum.ranks[noise.at]
    return max(1.0, float(spread / (noise.variance - 1.0)))


def _of_variants(locus: Locus, errors: Errors) -> str:
    names = locus.layout.variables
    text = ""
    if len(errors.turned):
        text += (
            f"The alleles of variant {some(names[errors.turned])} seem to be the other way round "
            "in `z` and `ld`, so the fit has turned the sign of z. "
        )
    if len(errors.set_aside):
        text += (
            f"The z of variant {some(names[errors.set_aside])} is at odds with its neighbours', "
            "so the fit has set it aside. "
        )
    return text


def _of_the_panel(locus: Locus, fit: Fit, errors: Errors, panel_size: int | None) -> str:
    noise = fit.noise
    allowed = min(GRAVE_PANEL, (panel_size or np.inf) / ALLOWANCE)
    spread = noise.variance > GRAVE_VARIANCE and _panel_that_errs_alike(locus, fit) < allowed
    if not spread and noise.shrinkage <= GRAVE_SHRINKAGE * (ALLOWANCE if panel_size else 1.0):
        return ""
    cure = "Check that both count the same alleles, of the same variants in the same order."
    if panel_size is None:
        cure += " If `ld` is from a reference panel, pass `panel_size`."
    if not np.ptp(locus.sizes):
        cure += " If n differs by variant, pass `n` for each."
    return (
        f"`z` and `ld` fit as badly as if `ld` were from {errors.panel_size:,.0f} other people, so "
        f"signals beyond the strongest count for less. {cure} "
    )
