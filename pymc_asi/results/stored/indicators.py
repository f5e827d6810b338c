"""Which of a posterior's variables are the indicators, and what their entries are called."""

import itertools
from collections.abc import Sequence

import pandas as pd
import xarray as xr

from pymc_asi.results.stored.format import INDICATOR_STATISTIC

Names = str | Sequence[str] | None


def indicator_names(posterior: xr.Dataset, statistics: xr.Dataset, wanted: list[str]) -> list[str]:
    """Unless some are `wanted`: "gamma"; or all that the step took; or all that are binary."""

    def binary(name: str) -> bool:
        values = posterior[name].values
        return bool(((values == 0) | (values == 1)).all())

    for name in wanted:
        if name not in posterior:
            raise ValueError(f"`var_name` is {name!r}, but the posterior has {list(posterior)}.")
        if not binary(name):
            raise ValueError(f"`var_name` is {name!r}, which is not binary. Name an indicator.")
    if wanted:
        return list(dict.fromkeys(wanted))
    found = [str(n) for n in posterior if posterior[n].dtype.kind in "biu" and binary(str(n))]
    if not found:
        raise ValueError(f"The posterior has no binary variable, only {list(posterior)}.")
    if "gamma" in found:
        return ["gamma"]
    taken = [name for name in found if INDICATOR_STATISTIC + name in statistics]
    return sorted(taken, key=lambda n: float(statistics[INDICATOR_STATISTIC + n].max())) or found


def labels_of(variables: list[xr.DataArray]) -> pd.Index:
    """One variable's coordinates. Several have the variables' names in front, as in ArviZ."""
    axes = [
        [pd.Index(each[dim].values.tolist(), name=dim) for dim in each.dims[2:]]
        for each in variables
    ]
    if len(variables) == 1 and axes[0]:
        return pd.MultiIndex.from_product(axes[0]) if axes[0][1:] else axes[0][0]
    return pd.Index(
        [
            f"{each.name}[{', '.join(map(str, cell))}]" if cell else each.name
            for each, own in zip(variables, axes, strict=True)
            for cell in itertools.product(*own)
        ]
    )
