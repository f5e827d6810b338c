"""The format of a result, which docs/results.md describes. Any change to it needs a migration."""

import zlib
from importlib import metadata

import numpy as np

FORMAT_VERSION = 4
# A step method can't set attributes on PyMC's result, so the version travels as a statistic.
FORMAT_STATISTIC = "asi_format"
# Each draw names in turn an indicator that its chain has never seen take its state, or holds -1.
UNPROVEN_STATISTIC = "asi_unproven"
# The fingerprint of the model that was sampled.
MODEL_STATISTIC = "asi_model"
# With a variable's name after it: that variable holds indicators, and has this place in the model.
INDICATOR_STATISTIC = "asi_indicator_"
# Likewise: for each entry, the share of the draw's moves after which it was 1.
SHARE_STATISTIC = "asi_share_"
# Likewise: the draw's `checksum`. The shares have no labels, and this shows if they still fit.
CHECKSUM_STATISTIC = "asi_checksum_"
# The slowest path that made the draw.
PATH_STATISTIC = "asi_path"
MARGINAL, HAND_WRITTEN, GENERAL = range(3)
GROUP = "selection"
# A statistic of `fit` for the families other than the normal. It lacks a constant.
TOTAL_LOG_LIKELIHOOD = "total_log_likelihood"

try:
    LIBRARY_VERSION = metadata.version("pymc-asi")
except metadata.PackageNotFoundError:  # Imported from a checkout.
    LIBRARY_VERSION = "unknown"


def require_known_format(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result has format {version}, and pymc-asi {LIBRARY_VERSION} reads formats up "
            f"to {FORMAT_VERSION}. Upgrade pymc-asi."
        )


def indicator_code(name: str) -> int:
    """Plus a flat index, the value of UNPROVEN_STATISTIC for an entry of this variable."""
    return (zlib.crc32(name.encode()) >> 12) << 32


def checksum(gamma: np.ndarray) -> np.ndarray:
    """The sum of the squared positions of the 1s along the last axis, which start at 1."""
    return np.einsum("...j,j", gamma, np.arange(1, gamma.shape[-1] + 1) ** 2)
