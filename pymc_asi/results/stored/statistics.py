"""What a step method has left in `sample_stats` for the result functions."""

import re

import numpy as np
import xarray as xr

from pymc_asi.results.stored.format import (
    CHECKSUM_STATISTIC,
    FORMAT_STATISTIC,
    GENERAL,
    HAND_WRITTEN,
    MARGINAL,
    PATH_STATISTIC,
    SHARE_STATISTIC,
    UNPROVEN_STATISTIC,
    checksum,
    indicator_code,
)
from pymc_asi.results.stored.slices import SAMPLE

_PREFIX = re.compile(r"sampler_\d+__(?=asi_)")
_ADVICE = "Don't rely on these probabilities yet. Try more `tune` and `draws`"
_BY_PATH = {
    MARGINAL: ", or `step=pymc_asi.ASIStep(temperatures='auto')`.",
    HAND_WRITTEN: ", or `step=pymc_asi.ASIStep(temperatures='auto')`.",
    GENERAL: ", or rewrite the model for the compiled path, as the step's log says.",
}


def without_prefixes(statistics: xr.Dataset) -> xr.Dataset:
    """Zarr and McBackend put a step's number before its statistics.

    Those that several steps have get a last dimension, as in PyMC's usual trace.
    """
    found: dict[str, list[xr.DataArray]] = {}
    for name, values in statistics.items():
        if _PREFIX.match(str(name)):
            found.setdefault(_PREFIX.sub("", str(name)), []).append(values)
    for name, parts in found.items():
        joined = xr.concat(parts, f"{name}_step") if parts[1:] else parts[0]
        statistics = statistics.assign({name: joined.transpose(*SAMPLE, ...)})
    return statistics


def shares_of(variable: xr.DataArray, statistics: xr.Dataset) -> np.ndarray:
    """By chain, draw and entry. If the step's own don't fit these draws, it gives the draws."""
    gamma: np.ndarray = variable.values.reshape(*variable.shape[:2], -1)
    names = [SHARE_STATISTIC + str(variable.name), CHECKSUM_STATISTIC + str(variable.name)]
    if not set(names) <= set(statistics):
        return gamma
    own = statistics[names]
    for dim in SAMPLE:  # The posterior may have been cut alone.
        wanted = variable.get_index(dim)
        there = own.get_index(dim)
        if there.is_unique and not there.equals(wanted) and wanted.isin(there).all():
            own = own.sel({dim: wanted})
    shares, checksums = (own[name].transpose(*SAMPLE, ...).values for name in names)
    fits = shares.shape == gamma.shape and np.array_equal(checksums, checksum(gamma))
    return shares if fits else gamma


def unproven(variable: xr.DataArray, statistics: xr.Dataset) -> np.ndarray:
    """By entry: whether no chain has seen it move to its state."""
    codes = indicator_code(str(variable.name)) + np.arange(variable[0, 0].size)
    if UNPROVEN_STATISTIC not in statistics:
        return np.zeros(len(codes), bool)
    by_chain = statistics[UNPROVEN_STATISTIC].transpose("chain", ...).values
    return np.all([np.isin(codes, each) for each in by_chain], axis=0)


def advice_for(statistics: xr.Dataset) -> str:
    """What would help a run of `pm.sample` that hasn't converged."""
    if PATH_STATISTIC in statistics:
        return _ADVICE + _BY_PATH[int(statistics[PATH_STATISTIC].max())]
    if FORMAT_STATISTIC in statistics:
        return f"{_ADVICE}."
    return f"{_ADVICE}, or `step=pymc_asi.ASIStep()`."
