"""All that differs between PyMC 5 with ArviZ 0.x and PyMC 6 with ArviZ 1.x."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import xarray as xr

# What `pm.sample` returns: `arviz.InferenceData` or `xarray.DataTree`.
Result = Any
_DATATREE = int(pm.__version__.split(".")[0]) >= 6


def make_result(groups: Mapping[str, xr.Dataset]) -> Result:
    if _DATATREE:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """The groups of a result of either kind, whichever generation is installed."""
    if isinstance(result, xr.DataTree):
        return {name: node.to_dataset() for name, node in result.children.items()}
    if callable(getattr(result, "groups", None)):
        return {name: result[name] for name in result.groups()}
    raise TypeError(
        f"`idata` must be what `pm.sample` or `fit` returned, not a {type(result).__name__}."
    )


def with_groups(result: Result, groups: Mapping[str, xr.Dataset]) -> Result:
    """A new result with these groups added or replaced. The arrays are shared."""
    merged = make_result(groups_of(result) | dict(groups))
    merged.attrs.update(result.attrs)
    return merged
