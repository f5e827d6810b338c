"""The arrays in which a likelihood is evaluated. All replicas of a chain share them."""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.correction.likelihood.parts import OF_SUBSAMPLE, Likelihood
from pymc_asi.engine.correction.settings import SMALL_SUPPORT
from pymc_asi.engine.jit.external import MOST_FIELDS, SPARE_OUTPUTS
from pymc_asi.engine.jit.variates import poisson_bound

CACHE_BYTES = 2**24
MOST_CACHED_COLUMNS = 509  # A prime, so that evenly spaced columns don't share a slot.


MOST_CORRELATED = 8  # Groupings in one term.


class EffectSpace(NamedTuple):
    # By random effect.
    values: Floats  # At the point last evaluated, as are the next.
    pulls: Floats  # The slopes of their log prior.
    saved: Floats
    linear_terms: Floats
    proposed: Floats
    gains: Floats
    log_proposal_ratios: Floats
    precisions: Floats
    shifts: Floats
    # By linear predictor and place: see `bands`.
    factor: Floats
    centres: Floats
    standard: Floats
    matrices: Floats  # For one term: the prior precision of a block, and two more on the way to it.


class HoleSpace(NamedTuple):
    # At the point last evaluated.
    flat: Floats  # The point's place along each flat direction.
    differences: Floats  # By entry of a column that is in.
    eta: Floats  # What those add to η.
    # By incomplete row, for a move.
    chosen: Ints
    old_levels: Ints
    old_latents: Floats
    old_terms: Floats
    # For the copula.
    means: Floats
    factor: Floats
    column: Floats


class FewRows(NamedTuple):
    """For the likelihood of m chosen rows. The last two hold rows of length m, end to end."""

    chosen: Ints
    column: Floats
    eta: Floats
    data: Floats
    outputs: Floats


class RowSpace(NamedTuple):
    eta: Floats  # At the point last evaluated, as are the next.
    outputs: Floats  # Each row's log likelihood, and then its slopes in η.
    residuals: Floats  # Those slopes at the chain's point, while others are evaluated.
    distances: Floats  # Of η from the surrogate's centre.
    cached: Floats  # Columns of an X that isn't copied, each in the slot that its number gives.
    cached_columns: Ints
    effects: EffectSpace
    holes: HoleSpace
    few: FewRows


def make_row_space(likelihood: Likelihood) -> RowSpace:
    n = likelihood.rows.n
    size = n * likelihood.linear.width
    slots = 0
    if n and not len(likelihood.linear.columns):
        slots = min(MOST_CACHED_COLUMNS, 1 + CACHE_BYTES // (8 * n))
    m = most_chosen_rows(likelihood)
    return RowSpace(
        eta=np.zeros(size),
        outputs=np.zeros(size + (1 + SPARE_OUTPUTS) * n),
        residuals=np.zeros(size),
        distances=np.zeros(size),
        cached=np.zeros((slots, n)),
        cached_columns=np.full(slots, -1),
        effects=_effect_space(likelihood),
        holes=_hole_space(likelihood),
        few=FewRows(
            chosen=np.zeros(m, np.int64),
            column=np.zeros(m),
            eta=np.zeros(m),
            data=np.zeros(m * MOST_FIELDS),
            outputs=np.zeros(m * (2 + SPARE_OUTPUTS)),
        ),
    )


def _effect_space(likelihood: Likelihood) -> EffectSpace:
    shape = likelihood.effects.bands.shape
    by_effect = np.zeros((9, len(likelihood.effects.base)))
    by_place = np.zeros((2, *shape[:2]))
    matrices = np.zeros((3, MOST_CORRELATED, MOST_CORRELATED))
    return EffectSpace(*by_effect, np.zeros(shape), *by_place, matrices)  # type: ignore[call-arg]


def _hole_space(likelihood: Likelihood) -> HoleSpace:
    entries, copula = likelihood.holes
    size, n = copula.latents.shape
    count = len(copula.rows)
    return HoleSpace(
        flat=np.zeros(likelihood.n_flat),
        differences=np.zeros(len(entries.rows)),
        eta=np.zeros(n * likelihood.linear.width),
        chosen=np.zeros(count, np.int64),
        old_levels=np.zeros(count, np.int64),
        old_latents=np.zeros(count),
        old_terms=np.zeros(count),
        means=np.zeros(n),
        factor=np.zeros(size * size),
        column=np.zeros(size),
    )


def most_chosen_rows(likelihood: Likelihood) -> int:
    """Of a subsample, but for once in 1e20 times, or else of a column that moves on its own."""
    if likelihood.kind == OF_SUBSAMPLE:
        subsample = likelihood.subsample
        return len(subsample.always) + poisson_bound(2.0 * float(subsample.totals[-1]))
    n = likelihood.rows.n
    return min(n, max(SMALL_SUPPORT, n // 2))
