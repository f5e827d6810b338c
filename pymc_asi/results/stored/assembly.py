"""Putting draws, estimates and coefficients into the groups of a result."""

import json
import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_asi.arrays import Floats, Ints
from pymc_asi.data.layout import column_blocks
from pymc_asi.data.regression import CrossProducts, Data, always_names
from pymc_asi.engine import Coefficients
from pymc_asi.families.base import FAMILIES, Family
from pymc_asi.results.convergence.estimates import Estimates
from pymc_asi.results.stored.format import FORMAT_VERSION, LIBRARY_VERSION
from pymc_asi.results.stored.slices import SAMPLE

STORED_X_BYTES = 64e6
WHOLE_LD_VARIANTS = 1000
MOST_STORED_VARIANTS = 4000
LEAST_SET_PIP = 1e-4  # Of a predictor that no draw includes, for a credible set to take it.
MOST_STORED_ROWS = 256
LEAST_STORED_PIP = 0.002
# A block is large if so many columns have this correlation with one, on so many of the rows.
LARGE_BLOCK = 200
ALIKE = 0.95
COMPARED_ROWS = 256
CLASS = "class"


@dataclass(frozen=True)
class PosteriorDraws:
    """Arrays by chain and draw, with coefficients on the user's scale, and by class if need be."""

    members: Ints
    columns: Ints
    slopes: Floats
    intercept: Floats
    always: Floats
    parameters: list[Floats]  # The family's further ones. With a last axis if they differ by row.
    offset: Floats  # By row, or by chain, draw and row.
    weights: Floats  # Likewise.


@dataclass(frozen=True)
class Provenance:
    """What a result says of its own making."""

    indicator: str
    prior_pip: Floats
    prior_size: Floats
    tolerance: float
    notes: dict[str, Any] = field(default_factory=dict)


def padded(arrays: list[np.ndarray], fill: float) -> np.ndarray:
    """Concatenate matrices of different widths."""
    out = np.full((sum(map(len, arrays)), max(a.shape[1] for a in arrays)), fill, arrays[0].dtype)
    start = 0
    for array in arrays:
        out[start : start + len(array), : array.shape[1]] = array
        start += len(array)
    return out


def join(pieces: list[Coefficients]) -> Coefficients:
    columns, slopes, flat, sigma = map(list, zip(*pieces, strict=True))
    return Coefficients(
        padded(columns, -1), padded(slopes, 0.0), np.concatenate(flat), np.concatenate(sigma)
    )


def members_from_indicators(gamma: np.ndarray) -> Ints:
    """Each draw's members, padded with -1."""
    flat = gamma.reshape(-1, gamma.shape[-1])
    draw, member = np.nonzero(flat)
    sizes = np.bincount(draw, minlength=len(flat))
    members = np.full((len(flat), max(1, int(sizes.max()))), -1)
    members[np.arange(members.shape[1]) < sizes[:, None]] = member
    return members.reshape(*gamma.shape[:-1], -1)


def unscaled(
    data: Data, members: Ints, columns: Ints, slopes: Floats, flat: Floats
) -> tuple[Any, ...]:
    """X's own columns, their slopes, the intercept and the slopes of `always`, by draw.

    The last three get an axis of classes, if each class has its own.
    """
    contrasts = data.contrasts
    coding = data.coding
    width = 1 if contrasts is None else len(contrasts)
    columns = columns[:, ::width] // width
    slopes = slopes.reshape(*columns.shape, width)
    flat = flat.reshape(len(flat), -1, width)
    always = flat[:, 1:]
    intercept = flat[:, 0] - np.einsum("dqk,q->dk", always, data.always_centres)
    if coding is None:
        slopes = slopes * data.predictors.scales[columns, None]
        centres = data.predictors.centres
    else:
        own = columns_of(members, data.layout.starts)
        slopes, of_always = decoded(coding.weights, columns, slopes, own, always.shape[1])
        columns = own
        centres = coding.centres
        always = always + of_always
        intercept -= np.einsum("dqk,q->dk", of_always, centres[data.matrix.shape[1] :])
    intercept -= np.einsum("djk,dj->dk", slopes, centres[columns])
    parts = (data.unit * each for each in (slopes, intercept, always))
    return columns, *(each[..., 0] if contrasts is None else each @ contrasts for each in parts)


def columns_of(members: Ints, starts: Ints) -> Ints:
    """Of each row of members. Both are padded with -1."""
    widths = np.append(np.diff(starts), 0)[members]
    counts = widths.sum(axis=1)
    each = widths.ravel()
    within = np.arange(each.sum()) - np.repeat(np.cumsum(each) - each, each)
    columns = np.full((len(members), counts.max(initial=0)), -1)
    held = np.arange(columns.shape[1]) < counts[:, None]
    columns[held] = np.repeat(starts[members.ravel()], each) + within
    return columns


def decoded(
    weights: sparse.csc_array, columns: Ints, slopes: Floats, own: Ints, n_always: int
) -> tuple[Floats, Floats]:
    """From slopes of coded `columns`, those of the user's `own` and of the last `n_always`.

    The slopes are by draw, slot and linear predictor.
    """
    held = own >= 0
    out = np.zeros((*own.shape, slopes.shape[2]))
    always = np.zeros((len(own), n_always, slopes.shape[2]))
    if not held.any():
        return out, always
    for k in range(slopes.shape[2]):
        whole = spread_out(columns, slopes[..., k], weights.shape[1]).tocsr() @ weights.T
        whole.sort_indices()
        out[held, k] = whole[np.nonzero(held)[0], own[held]]
        always[..., k] = whole[:, weights.shape[0] - n_always :].toarray()
    return out, always


def spread_out(positions: Ints, values: np.ndarray, width: int) -> sparse.csc_array:
    positions = positions.reshape(-1, positions.shape[-1])
    used = positions >= 0
    entries = values.reshape(positions.shape)[used], (np.nonzero(used)[0], positions[used])
    return sparse.csc_array(entries, shape=(len(positions), width))


def on_users_scale(data: Data, members: Ints, drawn: Coefficients) -> PosteriorDraws:
    """`drawn` has a row for each chain and draw of `members`."""
    by_row = members.reshape(len(drawn.sigma), members.shape[2])
    parts = (*unscaled(data, by_row, *drawn[:3]), data.unit * drawn.sigma)
    by_draw: list[Any] = [each.reshape(members.shape[:2] + each.shape[1:]) for each in parts]
    columns, slopes, intercept, always, sigma = by_draw
    return PosteriorDraws(
        members, columns, slopes, intercept, always, [sigma], data.offset, data.weights
    )


def plain_labels(index: pd.Index) -> np.ndarray:
    """As netCDF can hold them: numbers and dates as they are, and the rest as text."""
    labels = index.to_flat_index().to_numpy()
    if labels.dtype.kind in "iufM":
        return labels
    return np.array([str(each) for each in labels], object)


def selection_group(
    data: Data, draws: PosteriorDraws, estimates: Estimates, record: Provenance
) -> xr.Dataset:
    """All that the result functions need, for every predictor, in arrays that netCDF holds."""
    chains, count = draws.members.shape[:2]
    stored = _columns_to_store(data, draws.columns, estimates.pip)
    variables = _of_predictors(estimates, record) | _of_draws(data, draws)
    coords = {
        "chain": np.arange(chains),
        "draw": np.arange(count),
        "predictor": data.layout.predictors.to_numpy(),
        "stored_column": stored,
        # With these three, xarray can join runs whose largest models differ.
        "member": np.arange(max(1, draws.members.shape[2])),
        "slot": np.arange(max(1, draws.slopes.shape[2])),
        "size": np.arange(len(record.prior_size)),
    }
    if isinstance(data, CrossProducts):
        variables |= _of_summary_statistics(data, stored, estimates.pip)
        coords["other_column"] = stored
    elif len(data.y):
        variables |= _of_rows(data, draws, stored)
        has_labels = data.row_index is not None
        coords["row"] = plain_labels(data.row_index) if has_labels else np.arange(len(data.y))
    if draws.always.shape[2]:
        names = always_names(data.layout, data.always_layout)
        coords["always"] = np.array([str(name) for name in names])

    attributes = {
        "format_version": FORMAT_VERSION,
        "library_version": LIBRARY_VERSION,
        "indicator": record.indicator,
        "tolerance": record.tolerance,
        "dense_variables": "[]",
        "chains": chains,
        "draws": count,
        "predictors": len(record.prior_pip),
        **_attributes_of(data),
    }
    if draws.intercept.ndim == 3:
        coords[CLASS] = np.array(data.classes, object)
    elif data.family.parameter_dim != "row":  # A cutpoint lies between two classes.
        pairs = ["|".join(pair) for pair in pairwise(data.classes)]
        coords[data.family.parameter_dim] = np.array(pairs, object)
    elif data.classes:
        attributes["positive_class"] = data.classes[1]
    return xr.Dataset(variables, coords, attributes | record.notes)


def _of_predictors(estimates: Estimates, record: Provenance) -> dict[str, Any]:
    return {
        "pip": ("predictor", estimates.pip),
        "chain_pip": (("chain", "predictor"), estimates.chain_pip.astype(np.float32)),
        "mcse": ("predictor", estimates.mcse),
        "r_hat": ("predictor", estimates.r_hat),
        "prior_pip": ("predictor", record.prior_pip),
        "position": ("predictor", np.arange(len(record.prior_pip), dtype=np.int32)),
        "prior_size": ("size", record.prior_size),
    }


def _of_draws(data: Data, draws: PosteriorDraws) -> dict[str, Any]:
    by_class = (CLASS,) if draws.intercept.ndim == 3 else ()
    variables: dict[str, Any] = {
        "members": ((*SAMPLE, "member"), _at_least_one_wide(draws.members, -1).astype(np.int32)),
        "columns": ((*SAMPLE, "slot"), _at_least_one_wide(draws.columns, -1).astype(np.int32)),
        "slopes": ((*SAMPLE, "slot", *by_class), _at_least_one_wide(draws.slopes, 0.0)),
        "intercept": ((*SAMPLE, *by_class), draws.intercept),
    }
    for name, values in zip(stored_names(data.family), draws.parameters, strict=False):
        variables[name] = ((*SAMPLE, data.family.parameter_dim)[: values.ndim], values)
    if draws.always.shape[2]:
        variables["always_slopes"] = ((*SAMPLE, "always", *by_class), draws.always)
    return variables


def _at_least_one_wide(values: np.ndarray, fill: float) -> np.ndarray:
    """In the axis after chain and draw. In netCDF, a length of 0 means no limit."""
    if values.shape[2]:
        return values.copy()
    return np.full((*values.shape[:2], 1, *values.shape[3:]), fill, values.dtype)


def _of_rows(data: Data, draws: PosteriorDraws, stored: Ints) -> dict[str, Any]:
    def by_row(values: Floats) -> tuple[tuple[str, ...], Floats]:
        return ((*SAMPLE, "row") if values.ndim == 3 else ("row",)), values

    variables: dict[str, Any] = {
        "y": ("row", data.y),
        "offset": by_row(draws.offset),
        "weights": by_row(draws.weights),
        "X": (("row", "stored_column"), _taken(data.matrix, stored)),
    }
    if data.row_index is not None:
        variables["row_label"] = ("row", plain_labels(data.row_index))
    if data.log_jacobian is not None:
        variables["log_jacobian"] = ("row", data.log_jacobian)
    if data.family.has_trials:
        variables["trials"] = ("row", data.trials)
    if data.family.has_event:
        variables["event"] = ("row", data.event.astype(np.int8))
    if data.start is not None:
        variables["start"] = ("row", data.start)
    if data.strata is not None:
        variables["stratum"] = ("row", data.strata.codes.astype(np.int32))
        variables["stratum_label"] = ("strata", np.array(data.strata.labels, object))
    if draws.always.shape[2]:
        variables["always_X"] = (("row", "always"), data.predictors.always.T + data.always_centres)
    return variables


def _of_summary_statistics(data: CrossProducts, stored: Ints, pip: Floats) -> dict[str, Any]:
    variables: dict[str, Any] = {
        name: ("predictor", values) for name, values in data.by_predictor.items()
    }
    variables |= _cross_products(data, pip)
    ld = data.matrix[np.ix_(stored, stored)].astype(np.float32)
    variables["ld"] = (("stored_column", "other_column"), ld)
    return variables


def _attributes_of(data: Data) -> dict[str, Any]:
    attributes: dict[str, Any] = {
        "family": data.family.name,
        "layout": data.layout.to_json(),
        "always_layout": data.always_layout.to_json(),
    }
    if isinstance(data, CrossProducts):
        attributes |= data.notes
        attributes["totals"] = json.dumps(data.totals)
    if data.family != FAMILIES.get(data.family.name, data.family):
        attributes["link"] = data.family.link
    if data.strata is not None:
        strata = {"name": data.strata.name, "columns": data.strata.columns}
        attributes["stratified"] = json.dumps([strata])
    if data.classes:
        attributes["classes"] = json.dumps(data.classes)
    return attributes


def _cross_products(data: CrossProducts, pip: Floats) -> dict[str, Any]:
    """All that the evidence needs, for any one variant beside the likeliest ones."""
    count = min(MOST_STORED_ROWS, np.count_nonzero(pip > LEAST_STORED_PIP))
    likeliest = np.sort(np.argsort(-pip, kind="stable")[: max(1, count)])
    rows = (data.factor * data.gram[likeliest]).astype(np.float32)
    rows[np.arange(len(likeliest)), likeliest] = data.diagonal[likeliest]
    return {
        "likely": ("likely", likeliest),
        "gram": (("likely", "predictor"), rows),
        "squares": ("predictor", data.diagonal),
        "products": ("predictor", data.products),
    }


def stored_names(family: Family) -> list[str]:
    """Of its further parameters. The first is "spread", which is 1 if there is none."""
    return ["spread", *list(family.parameters)[1:]]


def _taken(matrix: Any, columns: Ints) -> np.ndarray:
    """Read in the order in which the matrix lies."""
    if sparse.issparse(matrix):
        return np.asarray(matrix[:, columns].toarray())
    return np.asarray(matrix.take(columns, 1) if matrix.flags.c_contiguous else matrix[:, columns])


def _columns_to_store(data: Data, columns: Ints, pip: Floats) -> Ints:
    """All of a modest matrix. Else the most often drawn, and then those that a set may take."""
    matrix = data.matrix
    if isinstance(data, CrossProducts):
        whole = WHOLE_LD_VARIANTS
        most = MOST_STORED_VARIANTS
    else:
        most = int(STORED_X_BYTES / (max(1, matrix.shape[0]) * matrix.dtype.itemsize))
        whole = most // 2
        most = max(16, most)
    if matrix.shape[1] <= whole:
        return np.arange(matrix.shape[1])
    worth = np.repeat(pip, np.diff(data.layout.starts))
    worth += np.bincount(columns[columns >= 0], minlength=len(worth))
    wanted = np.flatnonzero(worth > LEAST_SET_PIP)
    wanted = wanted[np.argsort(-worth[wanted], kind="stable")[:most]]
    unmet = np.setdiff1d(_large_blocks(data, columns, wanted), wanted)
    chosen = np.sort(np.concatenate([wanted, unmet])[:most])
    return chosen if len(chosen) else np.zeros(1, int)


def _large_blocks(data: Data, columns: Ints, met: Ints) -> Ints:
    """Of near copies, about the members of the chains' first draws.

    A run can't meet every column of such a block, and a credible set needs them all.
    """
    matrix = data.matrix
    first = columns[:, 0]
    members = np.unique(first[first >= 0])
    if isinstance(data, CrossProducts):
        alike = np.abs(matrix[members]) > ALIKE
        return np.flatnonzero(alike[alike.sum(axis=1) >= LARGE_BLOCK].any(axis=0))
    rows = matrix[:: math.ceil(matrix.shape[0] / COMPARED_ROWS)]
    units = unit_columns(rows[:, members])
    # Those that were met show whether there is a block, which spares most runs a read of X.
    alike = np.abs(units.T @ unit_columns(rows[:, met])) > ALIKE
    units = units[:, alike.sum(axis=1) >= LARGE_BLOCK]
    if not units.size:
        return np.zeros(0, np.int64)
    parts = [np.abs(units.T @ unit_columns(rows[:, block])) for block in column_blocks(rows)]
    return np.flatnonzero(np.concatenate([part.max(axis=0) for part in parts]) > ALIKE)


def unit_columns(values: Any) -> Floats:
    """Centred and of length 1, so that their products are correlations."""
    units = np.array(values.toarray() if sparse.issparse(values) else values, np.float64)
    units -= units.mean(axis=0)
    units /= np.linalg.norm(units, axis=0).clip(min=1e-300)
    return units
