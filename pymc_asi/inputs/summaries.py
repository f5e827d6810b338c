"""A locus as the engine's data, allowing for an LD matrix that is not quite the study's own."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.engine import Floats, Predictors, Prior, Target, summary_target
from pymc_asi.inputs.data import Data
from pymc_asi.inputs.layout import Layout
from pymc_asi.inputs.loci import Locus, read_locus
from pymc_asi.inputs.mismatch import Comparison, compare
from pymc_asi.inputs.names import some
from pymc_asi.inputs.options import require_between

SUMMARY = "summary"  # In the place of a family.
# The most variants that are compared at once: in a first look, and where that shows a mismatch.
GLANCE, SCRUTINY = 128, 2000
# Above these mismatches in turn: `ld` is mended; σ² is fixed and raised; and there is a warning.
SLIGHT, NOTABLE, GRAVE = 1e-5, 0.002, 0.015
# What errors in `ld` add to the variance of z, over max z²: this over the panel's size, or else
# this times the mismatch. Less gave false sets on simulated panels, and more loses power.
PANEL_NOISE, MISMATCH_NOISE = 3.0, 0.3
PLAIN_FLIP = 10.0  # Log odds, after that noise. A panel's errors alone seldom give as much.


@dataclass(frozen=True)
class Summaries(Data):
    """It has no rows. `predictors.matrix` is the LD matrix."""

    z: Floats = field(default_factory=lambda: np.zeros(0))
    correlations: Floats = field(default_factory=lambda: np.zeros(0))  # With the trait.
    n: int = 0
    mismatch: float = 0.0  # The share of `ld` that is replaced by the identity.
    noise_variance: float | None = None  # Fixed where the residual could go below 0.
    doubts: str = ""  # For a MismatchWarning.

    def target(self, prior: Prior) -> Target:
        matrix = self.predictors.matrix
        return summary_target(
            matrix, self.correlations, self.n, prior, self.mismatch, self.noise_variance
        )


def check_ld(z: Any, ld: Any, n: int) -> pd.DataFrame:
    """Compare each z-score with what the others, and the LD matrix, lead one to expect.

    The arguments are those of `fine_map`. Beyond 2,000 variants they are compared in runs of
    neighbours, and the 2,000 strongest with each other.

    Returns
    -------
    One row a variant: `z`; `expected` and `sd`, given the other z-scores; and `flipped`, which
    says that its alleles seem to be the other way round in `ld`. `attrs["mismatch"]` is the share
    of `ld` that must be replaced by the identity to fit z best: near 0 for the study's own.
    """
    locus = read_locus(z, ld, n)
    found = compare(locus.adjusted, locus.ld, SCRUTINY)
    # Back on the scale of z, so that a variant that is as expected lies on the diagonal.
    units = np.sqrt((locus.z**2 + locus.n - 2) / (locus.n - 1))
    columns = {
        "z": locus.z,
        "expected": units * found.expected,
        "sd": units * found.sd,
        "flipped": found.flipped,
    }
    table = pd.DataFrame(columns, locus.layout.shown(locus.layout.variables.rename("variant")))
    table.attrs["mismatch"] = found.mismatch
    return table


def read_summaries(locus: Locus, panel_size: int | None, check: bool) -> Summaries:
    if panel_size is not None:
        require_between("panel_size", panel_size, 2, np.inf)
    z, p = locus.adjusted, len(locus.z)
    mismatch, noise, doubts = 0.0, None, ""
    if check or panel_size is not None:
        found = compare(z, locus.ld, GLANCE)
        if p > GLANCE and panel_size is None and found.mismatch > GRAVE:
            found = compare(z, locus.ld, SCRUTINY)
        mismatch = found.mismatch * (found.mismatch > SLIGHT)
        if panel_size is not None or mismatch > NOTABLE:
            share = max(PANEL_NOISE / (panel_size or np.inf), MISMATCH_NOISE * mismatch)
            noise = 1.0 + share * np.square(z).max()
        doubts = _doubts(found, noise, locus.layout.variables, panel_size) if check else ""
    none = np.zeros(0)
    return Summaries(
        locus.layout, Layout(0), Predictors(locus.ld, np.zeros(p), np.ones(p), np.arange(p + 1), np.zeros((0, 0))),
        none, np.zeros(p, bool), none, none, none, none, SUMMARY,
        z=locus.z, correlations=z / np.sqrt(locus.n - 1), n=locus.n, mismatch=mismatch, noise_variance=noise, doubts=doubts,
    )  # fmt: skip


def _doubts(found: Comparison, noise: float | None, names: pd.Index, panel_size: int | None) -> str:
    worst = np.argsort(-found.surprise, kind="stable")
    flipped = found.flipped & (found.log_odds_of_flip > PLAIN_FLIP * (noise or 1.0))
    if flipped.any():
        return (
            f"The alleles of variant {some(names[worst[flipped[worst]]])} seem to be the other way "
            "round in `z` and `ld`, which can make false credible sets. Check them, and change "
            "the sign of z or drop the variant. See `check_ld`."
        )
    if panel_size is None and found.mismatch > GRAVE:
        return (
            f"`z` and `ld` can't be from the same people: the mismatch is {found.mismatch:.2g}, "
            f"and variant {some(names[worst[:3]])} fit worst. If `ld` is from a reference panel, "
            "pass `panel_size`. See `check_ld`."
        )
    return ""
