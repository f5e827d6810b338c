"""Rows that the columns with flat priors can fit perfectly, so that a coefficient has no bound."""

import numpy as np
from scipy.special import expit

from pymc_asi.arrays import Floats
from pymc_asi.checks.notices import warn
from pymc_asi.data.regression import Data, always_names

ROUNDS = 25


def _unbounded_rows(extremes: np.ndarray, counted: np.ndarray, always: Floats) -> np.ndarray:
    """Newton's method moves their η by about 1 in every round, long after the rest has settled."""
    # Only which rows are extreme matters, so the others are all put half way.
    ones = np.ones((1, len(extremes)))
    basis = np.linalg.qr(np.vstack([ones, always]).T)[0]
    share = 0.5 + 0.5 * extremes
    eta = np.zeros(len(extremes))
    for _ in range(ROUNDS):
        chance = expit(eta)
        information = basis.T @ (basis * (counted * chance * (1.0 - chance))[:, None])
        pull = basis.T @ (counted * (share - chance))
        step = basis @ np.linalg.lstsq(information, pull, rcond=1e-15)[0]
        eta += step
        if np.abs(step).max() < 1e-3:
            break
    return (extremes != 0) & counted & (np.abs(step) > 0.1)  # type: ignore[no-any-return]


def warn_if_unbounded(data: Data, always: Floats, y_name: str) -> bool:
    """`always` has the flat columns as the user gave them."""
    layout = data.layout
    centred = data.predictors.always
    counted = data.trials > 0
    ways = data.family.extremes(data.observed) if len(centred) else []
    rows = np.any([_unbounded_rows(each, counted, centred) for each in ways if each.any()], axis=0)
    if not rows.any():
        return False
    names = always_names(layout, data.always_layout)
    factors = layout.factors(layout.forced) + data.always_layout.factors(data.always_layout.levels)
    cells = {name: always[:, j] != 0 for j, name in enumerate(names)}
    for name, levels in factors:
        labels = [f"{name}[{level}]" for level in levels[1:]]
        dummies = [cells[label] for label in labels if label in cells]
        if dummies:
            cells[f"{name}[{levels[0]}]"] = ~np.any(dummies, axis=0)
    empty = [name for name, cell in cells.items() if rows[cell].all()]
    if empty:
        listed = ", ".join(map(repr, empty[:8]))
        cause = f"`{y_name}` has no events, or nothing else, for {listed} in `always`"
    else:
        listed = ", ".join(map(repr, names[:8]))
        cause = f"`always` ({listed}) predicts {rows.sum()} rows of `{y_name}` perfectly"
    warn(
        f"{cause}. Under its flat prior a coefficient then has no bound: ignore it and the "
        "intercept. Merge that level with another, drop those rows, or give the column h=1 "
        "instead."
    )
    return True
