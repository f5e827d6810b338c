"""Imputed predictors in a result: what they add to η at the fitted rows, and their own model."""

import json

import numpy as np
import xarray as xr

from pymc_asi.arrays import Floats
from pymc_asi.data.copula import Variable, second_moments
from pymc_asi.data.regression import Data
from pymc_asi.results.stored.assembly import CLASS
from pymc_asi.results.stored.slices import SAMPLE


def with_imputation(
    stored: xr.Dataset, data: Data, imputed: Floats, latents: list[Floats]
) -> xr.Dataset:
    """`imputed` is by chain and draw, as the engine has it. `latents` has some draws of those."""
    assert data.holes is not None
    moments = np.mean([second_moments(each) for each in latents], axis=0)
    stored = stored.assign(latent_moments=(("latent", "other_latent"), moments))
    if data.is_incomplete:
        rows = data.holes.copula.rows
        imputed = np.moveaxis(imputed.reshape(*imputed.shape[:2], -1, len(rows)), 2, 3)
        imputed = imputed[..., 0] if data.contrasts is None else imputed @ data.contrasts
        dims = (*SAMPLE, "incomplete_row", CLASS)[: imputed.ndim]
        stored = stored.assign(
            imputed=(dims, data.unit * imputed), incomplete_position=("incomplete_row", rows)
        )
    return stored.assign_attrs(variables=json.dumps([each.as_plain() for each in data.variables]))


def variables_of(stored: xr.Dataset) -> list[Variable]:
    """None, unless the fit imputed."""
    return list(map(Variable.from_plain, json.loads(stored.attrs.get("variables", "[]"))))


def at_rows(values: Floats, positions: np.ndarray, n: int, block: slice | np.ndarray) -> Floats:
    """A block of n rows, of which those at `positions` have `values` and the others 0.

    Both arrays are by class, chain, draw and row.
    """
    places = np.full(n, -1)
    places[positions] = np.arange(len(positions))
    places = places[block]
    out = np.zeros((*values.shape[:3], len(places)))
    out[..., places >= 0] = values[..., places[places >= 0]]
    return out
