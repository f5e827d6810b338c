"""A locus as the engine's data, allowing for an LD matrix that is not quite the study's own."""

import json
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats, Matrix
from pymc_asi.engine import Predictors, Totals
from pymc_asi.finemap.locus import Locus, read_locus
from pymc_asi.finemap.mismatch import Diagnosis, diagnose
from pymc_asi.inputs.checks.memory import require_memory
from pymc_asi.inputs.regression.data import CrossProducts
from pymc_asi.inputs.regression.layout import Layout

SUMMARY = "summary"  # In a result, in the place of a family.
LEAST_EIGENVALUE = 1e-3  # Of the z-scores' correlations, where n differs. Less may be rounding.


def check_ld(
    z: Any, ld: Any, n: Any, *, panel_size: int | None = None, missing: str = "error"
) -> pd.DataFrame:
    """Compare each z-score with what the others, and the LD matrix, lead one to expect.

    The arguments are those of `fine_map`, which makes this same check.

    Returns
    -------
    pandas.DataFrame
        One row a variant: `z`; `expected` and `sd`, given the other z-scores; and `flipped`,
        which says that its alleles seem to be the other way round in `ld`. In `attrs`, `mismatch`
        is the share of `ld` that `fine_map` replaces by the identity, 0 for the study's own;
        `panel_size` is that of a panel with the errors that it allows for, or infinity; and
        `warning` is the text of any `MismatchWarning` that this check makes it give.
    """
    locus = read_locus(z, ld, n, missing)
    found = diagnose(locus, panel_size)
    # Back on the scale of z, so that a variant that is as expected lies on the diagonal.
    columns = {
        "z": locus.z,
        "expected": locus.units * found.expected,
        "sd": locus.units * found.sd,
        "flipped": np.isin(np.arange(len(locus.z)), found.flipped),
    }
    table = pd.DataFrame(columns, locus.layout.shown(locus.layout.variables.rename("variant")))
    size = found.panel_size or np.inf
    table.attrs = {"mismatch": found.shrinkage, "panel_size": size, "warning": found.doubts}
    return table


def read_summaries(locus: Locus, panel_size: int | None, check: bool) -> CrossProducts:
    return summaries_of(locus, diagnosis_of(locus, panel_size, check))


def diagnosis_of(locus: Locus, panel_size: int | None, check: bool) -> Diagnosis:
    found = diagnose(locus, panel_size) if check or panel_size is not None else Diagnosis()
    return found if check else found._replace(doubts="")


def summaries_of(locus: Locus, found: Diagnosis) -> CrossProducts:
    n, p, none = locus.n, len(locus.z), np.zeros(0)
    gram, z, share, diagonal = locus.ld, locus.adjusted, 1.0 - found.shrinkage, np.ones(p)
    if np.ptp(locus.sizes):
        gram, z = _whitened(locus, found.shrinkage)
        share, diagonal = 1.0, np.diagonal(gram).astype(np.float64)
    products = n * z / np.sqrt(n - 1)
    lead = float((products**2 / (n * diagonal)).max())
    given = locus.given
    notes = {
        "family": SUMMARY,
        "n": n,
        "mismatch": found.shrinkage,
        "doubts": found.doubts,
        "reordered": int(given.reordered),
        "dropped": json.dumps(np.delete(np.arange(len(given.names)), given.kept).tolist()),
    }
    return CrossProducts(
        locus.layout,
        Layout(0),
        Predictors(locus.ld, np.zeros(p), np.ones(p), np.arange(p + 1), np.zeros((0, 0))),
        none,
        np.zeros(p, bool),
        none,
        none,
        none,
        none,
        gram=gram,
        factor=n * share,
        diagonal=n * diagonal,
        products=products,
        totals=Totals(n, n - 1, n, 0.0, lead, found.panel_size),
        by_predictor={"z": locus.z, "n": locus.sizes},
        notes=notes,
    )


def _whitened(locus: Locus, shrinkage: float) -> tuple[Matrix, Floats]:
    """What stands for `ld` and z where n differs: z ~ N(D R λ, C), for C = D R D + I - D².

    They are rounded to float32, since LAPACK's last digits depend on its threads.
    """
    p, roots = len(locus.z), locus.roots
    require_memory(
        48.0 * p * p, f"An `n` for each of {p:,} variants", "Split the locus, or pass one `n`."
    )
    covariance = locus.correlations_among(np.arange(p)) * (1.0 - shrinkage)
    np.fill_diagonal(covariance, 1.0)
    values, vectors = np.linalg.eigh(covariance)
    kept = values > LEAST_EIGENVALUE
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    np.fill_diagonal(covariance, roots**2)
    X = whitening.T @ covariance / roots
    z = X.T @ (locus.adjusted @ whitening)
    return (X.T @ X).astype(np.float32), z.astype(np.float32).astype(np.float64)
