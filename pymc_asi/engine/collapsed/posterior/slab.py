"""The prior on the included coefficients, and so a model's evidence and shrinkage.

Nothing else in the engine knows which slab it has.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.posterior.densities import log_quantile
from pymc_asi.engine.jit import Record, entry, kernel, routine
from pymc_asi.engine.jit.elementary import vector_log
from pymc_asi.engine.jit.external import address_of, call
from pymc_asi.engine.jit.variates import chi_square

# Under Zellner's slab, a column with less than this share of its squared norm left over by
# the model's other columns makes the model rank-deficient.
RANK_TOLERANCE = 1e-11
# Differences of squares below these shares are rounding error.
PIVOT_FLOOR = 1e-14
RESIDUAL_FLOOR = 1e-12

# Of a target's parameters. The first three are read by position, in `_own_g_address`.
FIELDS = {
    "total_squares": np.float64,
    "degrees_of_freedom": np.float64,
    "rows": np.float64,
    "noise_variance": np.float64,  # 0 if it is integrated out.
    "lead_squares": np.float64,  # These two are for `discounted`, or 0.
    "panel_size": np.float64,
    "g": np.float64,
    "random_g": np.bool_,
    "nu": np.float64,  # Of Student's slab, and else 0.
    "zellner": np.bool_,
    "shrinks": np.bool_,
    "own_g": np.int64,  # An address, or 0.
    "most_columns": np.float64,
    "rank_tolerance": np.float64,
}


@dataclass(frozen=True)
class Slab:
    """N(0, σ² g I), or with `zellner` N(0, σ² g (X'X)⁻¹).

    A `nu` above 0 makes it Student's slab: predictor j's variance is σ² g λ_j, and its local scale
    λ_j is InverseGamma(ν/2, ν/2). In the other slabs every λ_j is 1.

    With `g_table`, rows of log g and of its log density, `g` is only where a chain starts. Under
    Zellner's slab a model may have its `own_g(g, k, r2, n, q)`, for k columns with this R², n rows
    and q flat columns. That is plain arithmetic, which Numba and PyTensor both take. Unless the
    slab `shrinks`, the fit is that of least squares, and g only charges for the model's size.
    """

    g: float = 1.0
    g_table: Floats | None = None
    zellner: bool = False
    own_g: Callable[..., Any] | None = None
    shrinks: bool = True
    nu: float = 0.0

    RANK_TOLERANCE: ClassVar[float] = RANK_TOLERANCE
    PIVOT_FLOOR: ClassVar[float] = PIVOT_FLOOR
    RESIDUAL_FLOOR: ClassVar[float] = RESIDUAL_FLOOR

    @property
    def needs_full_rank(self) -> bool:
        return self.zellner

    @property
    def has_random_g(self) -> bool:
        return self.g_table is not None or self.own_g is not None

    def g_quantile(self, share: float) -> float:
        return self.g if self.g_table is None else math.exp(log_quantile(self.g_table, share))

    def times(self, factor: float) -> "Slab":
        """With g so many times larger."""
        shift = np.array([[math.log(factor)], [0.0]])
        table = None if self.g_table is None else self.g_table + shift
        return replace(self, g=self.g * factor, g_table=table)

    def most_columns(self, degrees_of_freedom: Any) -> Any:
        """What depends on a model's residual needs one degree of freedom for it."""
        spare = self.own_g is not None or not self.shrinks
        return degrees_of_freedom - int(spare) if self.zellner else math.inf

    def fields(self, degrees_of_freedom: float) -> dict[str, Any]:
        """Those of FIELDS that the slab sets."""
        return {
            "g": self.g,
            "random_g": self.g_table is not None,
            "nu": self.nu,
            "zellner": self.zellner,
            "shrinks": self.shrinks,
            "own_g": 0 if self.own_g is None else _own_g_address(self.own_g),
            "most_columns": self.most_columns(degrees_of_freedom),
            "rank_tolerance": RANK_TOLERANCE if self.zellner else 0.0,
        }


@cache
def _own_g_address(own_g: Callable[..., Any]) -> int:
    kernel(own_g)

    def each_model(sizes: Floats, parameters: Floats, explained: Floats, out: Floats) -> float:
        total = parameters[0]
        n = parameters[2]
        q = parameters[2] - parameters[1]
        k = sizes[0]
        fit = explained[0]
        g = out[0]
        for j in range(len(g)):
            r2 = min(max(fit[j] / total, 0.0), 1.0 - RESIDUAL_FLOOR)
            g[j] = own_g(g[j], max(k[j], 1.0), r2, n, q)
        return 0.0

    each_model.__qualname__ = f"each_model.{own_g.__name__}"
    return address_of(kernel(each_model), own_g)


@routine
def score_models(
    parameters: Record, g: float, sizes: Floats, explained: Floats, out: Floats
) -> None:
    """Turn `out` from each model's log |I + diag(g λ) X'X| into its log evidence.

    `sizes` are in columns. `explained` is y'X (X'X + ridge)⁻¹ X'y, and is used up.
    """
    if not parameters.zellner:
        for j in range(len(out)):
            out[j] *= -0.5
    elif parameters.own_g:
        for j in range(len(out)):
            out[j] = g
        call(parameters.own_g, len(out), 1, sizes, parameters, explained, out)
        for j in range(len(out)):
            explained[j] *= out[j] / (1.0 + out[j])
            out[j] = -0.5 * sizes[j] * vector_log(1.0 + out[j])
    else:
        charge = 0.5 * math.log1p(g)
        shrink = shrinkage(parameters, g)
        for j in range(len(out)):
            explained[j] *= shrink
            out[j] = -charge * sizes[j]
    if parameters.panel_size > 0.0:
        lead = parameters.lead_squares / (1.0 + 1.0 / (g * parameters.rows))
        size = parameters.panel_size
        for j in range(len(out)):
            explained[j] = discounted(explained[j], lead, size)
    total = parameters.total_squares
    floor = RESIDUAL_FLOOR * parameters.total_squares
    if parameters.noise_variance > 0.0:
        weight = 0.5 / parameters.noise_variance
        for j in range(len(out)):
            out[j] += weight * explained[j]
    else:
        weight = 0.5 * (parameters.degrees_of_freedom if parameters.shrinks else parameters.rows)
        for j in range(len(out)):
            out[j] -= weight * vector_log(max(total - explained[j], floor))


@kernel
def discounted(explained: float, lead: float, size: float) -> float:
    """What a model explains, if X'X is estimated from `size` other rows.

    The `lead` column's share needs no X'X. Beyond it, the errors of X'X multiply the residual's
    variance by 1 + explained / size, so each further gain is divided by that.
    """
    return min(explained, lead) + size * vector_log((size + max(explained, lead)) / (size + lead))


@entry
def scored(parameters: Record, g: float, sizes: Floats, explained: Floats, out: Floats) -> None:
    """`score_models`, for Python."""
    score_models(parameters, g, sizes, explained, out)


@kernel
def log_evidence(
    parameters: Record, g: float, size: int, explained: float, log_determinant: float, space: Floats
) -> float:
    """Of one model. `score_models` takes arrays, so the caller lends `space` for three numbers."""
    sizes = space[:1]
    fits = space[1:2]
    out = space[2:]
    sizes[0] = size
    fits[0] = explained
    out[0] = log_determinant
    score_models(parameters, g, sizes, fits, out)
    return out[0]  # type: ignore[no-any-return]


@kernel
def g_of_model(parameters: Record, g: float, size: int, explained: float, space: Floats) -> float:
    """`space` is as for `log_evidence`."""
    if not parameters.own_g:
        return g
    sizes = space[:1]
    fits = space[1:2]
    out = space[2:]
    sizes[0] = size
    fits[0] = explained
    out[0] = g
    call(parameters.own_g, 1, 1, sizes, parameters, fits, out)
    return out[0]  # type: ignore[no-any-return]


@kernel
def shrinkage(parameters: Record, g: float) -> float:
    """The share of a model's explained squares that leaves the residual, at its own g."""
    return g / (1.0 + g) if parameters.zellner and parameters.shrinks else 1.0


@kernel
def standard_squares(parameters: Record, squares: float, explained: float) -> float:
    """The sum of the squares of a model's slopes, in the units in which their variance is g."""
    total = parameters.total_squares
    residual = max(total - explained, RESIDUAL_FLOOR * total) / parameters.degrees_of_freedom
    variance: float = parameters.noise_variance if parameters.noise_variance else residual
    return (explained if parameters.zellner else squares) / variance


@kernel
def residual_freedom(parameters: Record, size: int) -> float:
    return parameters.degrees_of_freedom - (0 if parameters.shrinks else size)  # type: ignore[no-any-return]


@kernel
def ridge(parameters: Record, precision: float) -> float:
    """What a slope's prior `precision` adds to the diagonal of X'X."""
    return 0.0 if parameters.zellner else precision


@kernel
def draw_local_scale(parameters: Record, rng: Generator) -> float:
    """From its prior. Only members keep theirs, so an outsider draws one whenever it is tried."""
    if parameters.nu == 0.0:
        return 1.0
    return parameters.nu / chi_square(parameters.nu, rng)  # type: ignore[no-any-return]


@kernel
def usable_pivot(pivot: float, squared_norm: float, least: float, tolerance: float) -> float:
    """A squared Cholesky pivot kept clear of rounding error, or 0 for a deficient rank.

    `least` is the ridge, and `tolerance` the slab's `rank_tolerance`.
    """
    pivot = max(pivot, least, PIVOT_FLOOR * squared_norm)
    return pivot if pivot > tolerance * squared_norm else 0.0
