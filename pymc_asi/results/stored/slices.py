"""Results that their user has cut, reordered or joined with xarray."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pymc_asi.data.layout import Layout

SAMPLE = ("chain", "draw")
PADDING = {"members": -1, "columns": -1, "slopes": 0.0, "slab_squares": 0.0}
# These belong to the run. Joining along `chain` repeats them for each.
OF_THE_RUN = (
    "pip", "mcse", "r_hat", "prior_pip", "prior_size", "position", "y", "trials", "row_label", "X",
    "always_X", "ld", "z", "event", "stratum", "stratum_label", "group_code", "group_label",
    "effect_mean", "treatment_pip", "gram", "squares", "products", "n", "log_odds", "scale",
    "log_jacobian", "coded_width", "coding_source", "coding_column", "coding_weight",
    "coding_centre", "flipped", "set_aside", "start", "group_multiplier", "table",
    "incomplete_position", "latent_moments",
)  # fmt: skip


def with_sample_dims(group: xr.Dataset) -> xr.Dataset:
    """`sel(chain=0)` leaves a scalar where a dimension was."""
    for dim in SAMPLE[::-1]:
        if dim in group.coords and dim not in group.dims:
            group = group.expand_dims(dim)
    return group


def tidied(stored: xr.Dataset) -> tuple[xr.Dataset, bool]:
    """The selection group in its usual form, and whether its draws are still those of the run."""
    whole = set(SAMPLE) <= set(stored.dims) and "chain" not in stored["pip"].dims
    if not whole:
        stored = _reshaped(with_sample_dims(stored))
    if "draws" in stored.attrs:
        whole &= [stored.sizes[dim] for dim in SAMPLE] == [
            stored.attrs["chains"],
            stored.attrs["draws"],
        ]
    else:  # Format 1 doesn't say how many it had.
        whole &= bool(np.allclose(stored["chain_pip"].mean("chain"), stored["pip"], atol=1e-5))
        whole &= bool((np.diff(stored["draw"].values, prepend=-1) == 1).all())
    return _in_fitted_order(stored), whole


def _reshaped(stored: xr.Dataset) -> xr.Dataset:
    fixed: dict[Hashable, xr.DataArray] = {}
    for name, values in stored.items():
        extra = [dim for dim in SAMPLE if dim in values.dims]
        if name in PADDING:
            fixed[name] = values.fillna(PADDING[name]).astype(type(PADDING[name]))
        elif (
            name in OF_THE_RUN
            or str(name).endswith("_table")
            or (name in ("offset", "weights") and len(extra) == 1)
        ):
            fixed[name] = values = values.isel(dict.fromkeys(extra, 0), drop=True)
            if name in ("X", "ld", "gram"):  # Each run stored the columns that it drew.
                fixed[name] = stored[name].max(extra).fillna(0.0)
            elif name == "y" and (stored[name] != values).any():
                raise ValueError(
                    "`idata` joins results for different data. Join only runs of one model."
                )
        elif name == "chain_pip" and "draw" in extra:
            fixed[name] = values.isel(draw=0, drop=True)
    return stored.assign(fixed).transpose(*SAMPLE, ...)


def _in_fitted_order(stored: xr.Dataset) -> xr.Dataset:
    """Draws refer to predictors by position."""
    fitted = (
        Layout.from_json(stored.attrs["layout"]).predictors if "position" not in stored else None
    )
    p = stored.attrs["predictors"] if fitted is None else len(fitted)
    if stored.sizes.get("predictor") != p:
        raise ValueError(
            f"`idata` has been cut down to some of its {p} predictors. Pass it whole, and choose "
            "among the rows of the answer."
        )
    if fitted is None:
        positions = stored["position"].values
    else:
        positions = fitted.get_indexer(pd.Index(stored["predictor"].values))
    if (positions < 0).any() or (np.diff(positions) == 1).all():
        return stored
    return stored.isel(predictor=np.argsort(positions))
