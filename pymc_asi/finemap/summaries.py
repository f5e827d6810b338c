"""A locus with its errors allowed for: as the engine's data, and as a table for the user."""

import json
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Ints
from pymc_asi.data.layout import Layout
from pymc_asi.data.regression import CrossProducts
from pymc_asi.engine import Predictors, Totals
from pymc_asi.finemap.diagnosis import diagnose
from pymc_asi.finemap.errors import Errors
from pymc_asi.finemap.locus import Locus, read_locus

SUMMARY = "summary"  # In a result, in the place of a family.


def check_ld(
    z: Any, ld: Any, n: Any, *, panel_size: int | None = None, missing: str = "error"
) -> pd.DataFrame:
    """Compare each z-score with what the others, and the LD matrix, lead one to expect.

    The arguments are those of `fine_map`, which makes this same check.

    Returns
    -------
    pandas.DataFrame
        One row a variant: `z`; `expected` and `sd`, given the other z-scores; `flipped`, where the
        fit turns z's sign; and `set_aside`, where it leaves z out. `attrs` has the errors that
        `fine_map` allows for, each 0 if there is none: `mismatch`, the share of `ld` that is
        replaced by the identity; `relative_error`, of z; and `background`, the variance that every
        variant's effect adds to its own z. `panel_size` is that of a panel with the errors of `ld`,
        or infinity, and `warning` is the text of any `MismatchWarning`.

    Examples
    --------
    With the names from the example of `fine_map`:

    >>> wrong = z.copy()
    >>> wrong[6] = -wrong[6]
    >>> asi.check_ld(wrong, ld, 5000).query("flipped").index.tolist()
    [6]
    """
    locus = read_locus(z, ld, n, missing)
    found = diagnose(locus, panel_size)
    errors = found.errors
    # Back on the scale of z, so that a variant that is as expected lies on the diagonal.
    columns = {
        "z": locus.z,
        "expected": locus.units * found.expected,
        "sd": locus.units * found.sd,
        "flipped": _mask(locus, errors.turned),
        "set_aside": _mask(locus, errors.set_aside),
    }
    table = pd.DataFrame(columns, locus.layout.shown(locus.layout.variables.rename("variant")))
    size = errors.panel_size or np.inf
    table.attrs = _sizes_of(errors) | {"panel_size": size, "warning": found.doubts}
    return table


def read_summaries(locus: Locus, panel_size: int | None, check: bool) -> CrossProducts:
    """They stand for n rows in which the response has a mean square of 1."""
    errors, products, doubts, *_ = diagnose(locus, panel_size, check)
    n = locus.n
    p = len(locus.z)
    given = locus.given
    diagonal = n * products.diagonal
    scores = n * products.scores / np.sqrt(n - 1)
    total = n - products.absorbed * n / (n - 1)
    lead = float((scores**2 / diagonal.clip(min=1e-300)).max())
    by_predictor = {
        "z": locus.z,
        "n": locus.sizes,
        "flipped": _mask(locus, errors.turned),
        "set_aside": _mask(locus, errors.set_aside),
    }
    notes = _sizes_of(errors) | {
        "family": SUMMARY,
        "n": n,
        "doubts": doubts,
        "reordered": int(given.reordered),
        "dropped": json.dumps(np.delete(np.arange(len(given.names)), given.kept).tolist()),
    }
    no_rows = np.zeros(0)
    return CrossProducts(
        layout=locus.layout,
        always_layout=Layout(0),
        predictors=Predictors(
            locus.ld, np.zeros(p), np.ones(p), np.arange(p + 1), np.zeros((0, 0))
        ),
        always_centres=no_rows,
        constant=np.zeros(p, bool),
        y=no_rows,
        weights=no_rows,
        offset=no_rows,
        trials=no_rows,
        gram=products.gram,
        factor=n * products.factor,
        diagonal=diagonal,
        products=scores,
        totals=Totals(total, n - 1, n, 0.0, lead, errors.panel_size),
        by_predictor=by_predictor,
        notes=notes,
    )


def _mask(locus: Locus, variants: Ints) -> np.ndarray:
    return np.isin(np.arange(len(locus.z)), variants)


def _sizes_of(errors: Errors) -> dict[str, Any]:
    return {
        "mismatch": errors.shrinkage,
        "relative_error": errors.relative,
        "background": errors.background,
    }
