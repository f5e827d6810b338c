"""Whether chains agree: split R-hat, for any number of quantities."""

from collections.abc import Mapping

import numpy as np

from pymc_asi.arrays import Floats, Ints

# `fit` goes on until every R-hat is below the first. Any result warns above the second.
SETTLED_R_HAT = 1.02
WARNED_R_HAT = 1.05
# Over half the number of draws, more than chance adds to the R-hat of independent ones.
CHANCE = 8.0
FEWEST_DRAWS = 8
JUDGED_EFFECTS = 64


def some_effects(effects: Floats, axis: int) -> Floats:
    """Random effects all move alike, so a few stand for them."""
    count = effects.shape[axis]
    return effects.take(np.arange(0, count, 1 + count // JUDGED_EFFECTS), axis)


def high_r_hats(variables: Mapping[str, Floats], limit: float) -> dict[str, float]:
    """For arrays by chain and draw, each one's largest R-hat, if that is above the limit."""
    found = {}
    for name, values in variables.items():
        chains, draws = values.shape[:2]
        if draws < FEWEST_DRAWS or values.size == 0:
            continue
        flat = values.reshape(chains, draws, -1)
        half = draws // 2
        worst = 0.0
        step = max(1, 2**20 // (chains * draws))
        for first in range(0, flat.shape[2], step):
            block = np.nan_to_num(flat[:, draws % 2 :, first : first + step])
            block = block.reshape(2 * chains, half, -1)
            sample = block[:, :: 1 + half // 32]
            centre = np.median(sample, axis=(0, 1))
            block = _squashed(block - centre, np.abs(sample - centre).mean(axis=(0, 1)))
            worst = max(worst, r_hat(block.mean(axis=1), np.square(block).mean(axis=1)).max())
        if worst > limit + CHANCE / half:
            found[name] = float(worst)
    return found


def high_slope_r_hats(columns: Ints, slopes: Floats, limit: float) -> dict[int, float]:
    """The same by column, for the slopes of draws by chain, draw and slot."""
    chains, draws, _ = columns.shape
    half = draws // 2
    skipped = draws % 2
    if draws < FEWEST_DRAWS:
        return {}
    columns = columns[:, skipped:].reshape(2 * chains, -1)
    held = columns >= 0
    used, which = np.unique(columns[held], return_inverse=True)
    values = slopes[:, skipped:].reshape(held.shape)[held]
    values = _squashed(values, (np.bincount(which, np.abs(values)) / np.bincount(which))[which])
    cell = np.nonzero(held)[0] * len(used) + which
    means, squares = (
        np.bincount(cell, each, len(held) * len(used)).reshape(len(held), -1) / half
        for each in (values, values**2)
    )
    r_hats = r_hat(means, squares)
    high = r_hats > limit + CHANCE / half
    return dict(zip(used[high].tolist(), r_hats[high].tolist(), strict=True))


def _squashed(values: Floats, scale: Floats) -> Floats:
    """Bounded, as ranks are, so that a heavy tail neither hides a difference nor makes one."""
    return values / (np.abs(values) + 2.0 * scale + 1e-300)


def r_hat(means: Floats, squares: Floats) -> Floats:
    """From each half chain's mean and mean square. What never varies has 1."""
    within = (squares - means**2).mean(axis=0)
    between = means.var(axis=0, ddof=1)
    rounding = 1e-14 * squares.mean(axis=0) + 1e-300
    return np.sqrt(1.0 + between / np.maximum(within, rounding))
