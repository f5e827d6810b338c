"""A model's evidence in PyTensor, as `engine.collapsed.posterior.slab` has it for Numba."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_asi.engine import Slab, Totals


def log_evidence(
    slab: Slab,
    g: Any,
    gram: Any,
    products: Any,
    squares: Any,
    flat: Any,
    rows: Any,
    unit: Any = 1.0,
    totals: Totals | None = None,
) -> Any:
    """From X'X, X'y and y'y, with y in `unit`s. The first `flat` columns have flat priors.

    They share one factor with the chosen ones, so no matrix is ever empty. `totals` may say that
    X'X is a panel's.
    """
    norms = pt.diagonal(gram)
    k = gram.shape[0] - flat
    freedom = rows - flat
    floor = slab.PIVOT_FLOOR * norms
    ridge = floor + 1e-300 if slab.zellner else pt.maximum(1.0 / g, floor)
    factor = pt.linalg.cholesky(gram + pt.diag(ridge * (pt.arange(flat + k) >= flat)))
    fitted = pt.linalg.solve_triangular(factor, products, lower=True, b_ndim=1)
    pivots = pt.diagonal(factor)
    total = squares - pt.sum(fitted[:flat] ** 2)
    explained = pt.sum(fitted[flat:] ** 2)
    if slab.own_g is not None:
        r2 = pt.clip(explained / total, 0.0, 1.0 - slab.RESIDUAL_FLOOR)
        g = slab.own_g(g, pt.maximum(k, 1.0), r2, rows, flat)
    if slab.zellner:
        possible = pt.all(pivots**2 > slab.RANK_TOLERANCE * norms + 1e-200)
        possible &= k <= slab.most_columns(freedom)
        value = pt.switch(possible, -0.5 * k * pt.log1p(g), -np.inf)
        explained *= g / (1.0 + g) if slab.shrinks else 1.0
    else:
        value = -pt.log(pivots[flat:]).sum() - 0.5 * k * pt.log(g)
    value -= pt.log(pivots[:flat]).sum()
    if totals is not None and (size := totals.panel_size):
        lead = totals.lead_squares / (1.0 + 1.0 / (g * rows))
        beyond = size * pt.log((size + pt.maximum(explained, lead)) / (size + lead))
        explained = pt.minimum(explained, lead) + beyond
    residual = pt.maximum(total - explained, slab.RESIDUAL_FLOOR * total)
    return value - (freedom if slab.shrinks else rows) * (0.5 * pt.log(residual) + pt.log(unit))
