"""Prior odds that are diluted in a large block of near copies, after George (2010).

The data can't tell one cause in such a block from two or three that share its effect. A prior that
expects several there would put them in, and the block's inclusion probabilities would sum to more
than 1. So a block counts as at most a tenth of the candidates.
"""

import numpy as np

from pymc_asi.arrays import Floats, Ints, Matrix
from pymc_asi.data.layout import dense
from pymc_asi.data.regression import CrossProducts, Data

# A block may count as this share, or as so many if more.
LARGEST_SHARE = 0.1
LEAST_BLOCK = 10
NEARNESS = 32  # A variant counts as |r| to this power of a copy.
SAMPLED_COLUMNS = 512
SAMPLED_ROWS = 2000
COLUMNS_AT_ONCE = 4096


def log_dilution(data: Data) -> Floats:
    """What is added to each predictor's prior log odds: 0, or less."""
    p = len(data.constant)
    largest = max(LEAST_BLOCK, LARGEST_SHARE * p)
    if p <= largest:
        return np.zeros(p)
    sample = _spread(p, SAMPLED_COLUMNS)
    weight = p / len(sample)
    if isinstance(data, CrossProducts):
        copies = weight * _nearness(data.matrix[sample]).sum(axis=0)
    else:
        copies = weight * _copies_among_genotypes(data, sample, largest / weight)
    return -np.log(np.maximum(copies / largest, 1.0)).round(2) + 0.0  # type: ignore[no-any-return]


def _copies_among_genotypes(data: Data, sample: Ints, largest: float) -> Floats:
    """How many each has in the sample. Spectra don't count, since their differences matter."""
    starts = data.layout.starts
    single = np.diff(starts) == 1
    rows = _spread(len(data.y), SAMPLED_ROWS)
    matrix = data.matrix

    def columns(predictors: Ints) -> Floats:
        return dense(matrix[np.ix_(rows, starts[predictors])]).astype(np.float64)

    copies = np.zeros(len(single))
    values = columns(sample[single[sample]])
    units = _units(values[:, _are_genotypes(values)])
    if _nearness(units.T @ units).sum(axis=0).max(initial=0.0) <= largest:
        return copies
    candidates = np.flatnonzero(single)
    for part in np.array_split(candidates, 1 + len(candidates) // COLUMNS_AT_ONCE):
        copies[part] = _nearness(units.T @ _units(columns(part))).sum(axis=0)
    return copies


def _spread(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def _are_genotypes(values: Floats) -> np.ndarray:
    """On a scale from 0 to 2, nine values in ten are close to a whole number."""
    dosages = 2.0 * (values - values.min(axis=0)) / np.ptp(values, axis=0).clip(min=1e-300)
    return (np.abs(dosages - dosages.round()) < 0.1).mean(axis=0) > 0.9  # type: ignore[no-any-return]


def _units(values: Floats) -> Floats:
    centred = values - values.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0).clip(min=1e-300)  # type: ignore[no-any-return]


def _nearness(correlations: Matrix) -> Floats:
    sizes = np.abs(correlations, dtype=np.float64)
    return np.power(sizes, NEARNESS, out=np.zeros(sizes.shape), where=sizes > 0.7)  # type: ignore[no-any-return]
