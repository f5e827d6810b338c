"""The slab and its g, from `fit`'s arguments."""

from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.checks.notices import warn
from pymc_asi.checks.options import require_choice
from pymc_asi.data.priors.densities import Positive, read_positive, tabulate
from pymc_asi.data.priors.named import NAMED
from pymc_asi.data.regression import Data
from pymc_asi.engine import Projection, Slab

SLABS = ("student", "independent", "zellner")
STUDENT_NU = 2.0
ZELLNER_G = "zellner-siow"  # The default under that slab, where g is on the scale of n.
# The least default g beside a treatment: a confounder that is shrunk is only partly adjusted for.
TREATMENT_G = 1.0
HALF_NORMAL_SD = 2.0  # Of the default g where there is no σ.
TINY_SPREAD = 0.05


def slab_named(slab: str | None, g: Any) -> Slab:
    """All of it but the value of g and its prior. With no name, it is the one that g implies."""
    require_choice("slab", "independent" if slab is None else slab, SLABS)
    if not isinstance(g, str):
        return Slab(zellner=slab == "zellner", nu=STUDENT_NU if slab == "student" else 0.0)
    if slab not in (None, "zellner"):
        raise ValueError(f"g={g!r} is a prior for Zellner's slab. Leave `slab` out.")
    named = NAMED[name_of(g)]
    return Slab(zellner=True, own_g=named.own_g, shrinks=named.shrinks)


def name_of(g: str) -> str:
    if (name := g.lower().replace("_", "-").replace(" ", "-")) not in NAMED:
        raise ValueError(
            f"`g` must be a number, a distribution or one of {some(NAMED)}, not {g!r}."
        )
    return name


@lru_cache(maxsize=64)
def named_g(name: str, n: int, p: int) -> Positive:
    value = float(NAMED[name].value(n, p))
    density = NAMED[name].log_density
    return Positive(value, density and tabulate(lambda g: density(g, n, np.log), n), name)


def read_slab(slab: Slab, g: Any, data: Data) -> tuple[Slab, dict[str, str]]:
    """With its g, and how to describe the two."""
    if slab.needs_full_rank and not data.conjugate:
        raise ValueError(
            "Zellner's slab, which a named `g` implies, needs family='normal', no random "
            "effects and no imputing. Leave `slab` out, and give `g` as a number or a distribution."
        )
    if slab.zellner:
        warn_of_redundant_groups(data)
        g = ZELLNER_G if g is None else g
    if g is None:
        found = _default_g(data)
    elif isinstance(g, str):
        found = named_g(name_of(g), len(data.y), len(data.layout.order))
    else:
        found = read_positive(g, "g")
    if slab.nu and not data.family.has_scale:
        slab = replace(slab, nu=_nu_under_separation(data))
    name = "zellner" if slab.zellner else "independent"
    if slab.nu:
        name = "student"
    return replace(slab, g=found.value, g_table=found.table), {"g": found.description, "slab": name}


def _nu_under_separation(data: Data) -> float:
    """The least whole ν that leaves every slope a finite variance, even if classes are separated.

    The likelihood of a large slope β then grows as |β|^m, for m coefficients with flat priors.
    """
    flat = 1 + len(data.predictors.always)
    intercepts = max(1, len(data.classes) - 1)  # Or cutpoints.
    count = flat + intercepts - 1 if data.contrasts is None else flat * intercepts
    return count + 3.0


def _default_g(data: Data) -> Positive:
    if data.spreads[1] < TINY_SPREAD:
        warn(
            f"No column has an sd above {data.spreads[1]:.2g}, and the default prior on g suits an "
            "sd near 1, so it hides their effects. Use standardize=True, or pass `g`."
        )
    least = TREATMENT_G if data.treatment else 0.0
    if not data.family.has_scale:
        return _half_normal(least)
    return half_cauchy(least, 1.0 / data.typical_precision)


def warn_if_saturable(slab: Slab, most: int, data: Data) -> None:
    """`most` is the largest number of predictors that is allowed."""
    free = len(data.y) - 1 - len(data.predictors.always)
    if not slab.shrinks and np.sort(np.diff(data.predictors.starts))[::-1][:most].sum() >= free:
        warn(
            "With as many columns as rows, least squares can fit any y, and BIC favours that "
            "without limit. Pass `max_size`, or use a prior that shrinks, such as g='benchmark'."
        )


def warn_of_redundant_groups(data: Data) -> None:
    """Zellner's slab is defined only for columns of full rank."""
    predictors = data.predictors
    never = []
    projection = Projection(data.weights, predictors.always)
    for group in np.flatnonzero((np.diff(predictors.starts) > 1) & ~data.constant):
        columns = projection.apply(predictors.columns(slice(*predictors.starts[group : group + 2])))
        norms = np.linalg.norm(columns, axis=1, keepdims=True)
        units = columns / np.where(norms > 0, norms, 1.0)
        if (
            len(units) > projection.degrees_of_freedom
            or (np.linalg.qr(units.T, "r").diagonal() ** 2).min() < Slab.RANK_TOLERANCE
        ):
            never.append(group)
    if never:
        warn(
            f"Under Zellner's slab {some(data.layout.predictors[never])} can never enter: one of "
            "its columns is given by its others, the intercept and `always`. Drop that column, or "
            "use slab='independent'."
        )


def half_cauchy(least: float = 0.0, scale: float = 1.0) -> Positive:
    """`least` is in units of the scale."""
    table = _half_cauchy_table(least) + np.array([[np.log(scale)], [0.0]])
    limit = f" from {least * scale:g}" if least else ""
    return Positive((1.0 + least) * scale, table, f"HalfCauchy({scale:g}){limit}")


@cache
def _half_cauchy_table(least: float) -> Floats:
    return tabulate(lambda g: np.where(least <= g, np.log(2 / np.pi) - np.log1p(g * g), -np.inf))


@cache
def _half_normal(least: float) -> Positive:
    """Its light tail holds g where classes are separated, and the evidence grows with g."""
    table = tabulate(lambda g: np.where(least <= g, -0.5 * (g / HALF_NORMAL_SD) ** 2, -np.inf))
    limit = f" from {least:g}" if least else ""
    return Positive(1.0 + least, table, f"HalfNormal({HALF_NORMAL_SD:g}){limit}")
