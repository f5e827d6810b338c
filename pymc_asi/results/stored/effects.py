"""Random effects in a result: storing them, and their values at fitted rows and at new ones."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import find, some
from pymc_asi.checks.notices import warn
from pymc_asi.data.regression import Data
from pymc_asi.results.stored.assembly import CLASS, plain_labels
from pymc_asi.results.stored.slices import SAMPLE
from pymc_asi.tables.covariance import is_numbered, positions_in, read_covariance, unlabelled
from pymc_asi.tables.frames import Table
from pymc_asi.tables.labels import Grouping, Labelling, labellings, match_labels
from pymc_asi.tables.rows import Rows

# From a block of rows to their sum of effects, by class or just one, chain, draw and row.
ByRow = Callable[[slice], Floats | float]
COVARIANCE = "random_cov"  # The name of the grouping that has a group for each row.
RANK_TOLERANCE = 1e-10


def with_effects(
    stored: xr.Dataset, data: Data, effects: Floats, blocks: Ints, sds: Floats
) -> xr.Dataset:
    """The three arrays are by chain and draw, as the engine has them."""
    n = len(data.y)
    contrasts = data.contrasts
    rows = Grouping(COVARIANCE, [], stored["row"].values.astype(str).tolist(), np.arange(n))
    groupings = data.groupings or (rows,)
    effects = effects * data.unit
    if contrasts is not None:
        effects = effects.reshape(*blocks.shape, -1, len(contrasts)) @ contrasts
    starts = np.cumsum([0, *(len(each.labels) for each in groupings)])
    codes = [each.codes + start for each, start in zip(groupings, starts, strict=False)]
    about = [{"name": e.name, "columns": e.columns, "groups": len(e.labels)} for e in groupings]
    labels = np.array([label for each in groupings for label in each.labels], object)
    stored = stored.assign(
        effects=((*SAMPLE, "effect_slot", CLASS)[: effects.ndim], effects),
        effect_block=(SAMPLE, blocks),
        random_sd=((*SAMPLE, "grouping"), sds),
        group_code=(("grouping", "row"), np.array(codes, np.int32)),
        group_label=("group", labels),
    ).assign_coords(grouping=np.array([each.name for each in groupings], object))
    means = np.full((len(labels), *effects.shape[3:]), np.nan)
    for block in np.unique(blocks):
        own = means[block * effects.shape[2] :][: effects.shape[2]]
        own[:] = effects[blocks == block].mean(axis=0)[: len(own)]
    stored["effect_mean"] = (("group", CLASS)[: means.ndim], means)
    return stored.assign_attrs(random=json.dumps(about))


def dense_effects(stored: xr.Dataset) -> dict[str, xr.DataArray]:
    """For the posterior. It has the effects only if each draw kept them all."""
    if "effects" not in stored:
        return {}
    sds = stored["random_sd"]
    labels = stored["group_label"].values
    about = _about(stored)
    variables = {"random_sd": sds if len(about) > 1 else sds.squeeze("grouping", drop=True)}
    if len(about) > 1:
        names = np.repeat([each["name"] for each in about], [each["groups"] for each in about])
        labels = np.array([f"{n}[{label}]" for n, label in zip(names, labels, strict=True)], object)
    if is_whole(stored):
        variables["random_effect"] = (
            stored["effects"].rename(effect_slot="group").assign_coords(group=labels)
        )
    return variables


def is_whole(stored: xr.Dataset) -> bool:
    return stored.sizes.get("effect_slot") == stored.sizes.get("group")


def at_fitted_rows(stored: xr.Dataset) -> ByRow:
    if "effects" not in stored:
        return lambda _: 0.0
    codes = stored["group_code"].values
    return lambda block: sum(_of_groups(stored, each[block]) for each in codes)


def at_new_rows(
    stored: xr.Dataset,
    scaled: bool,
    table: Table,
    rows: Rows,
    random: Any,
    covariance: Any,
    rng: Generator,
) -> ByRow:
    """A group that the fit had has its own effect, and any other a draw from the prior."""
    about = _about(stored)
    by_covariance = [each["name"] for each in about] == [COVARIANCE]
    if random is not None and (by_covariance or not about):
        raise ValueError("The fit had no `random`. Leave it out.")
    if covariance is not None and not by_covariance:
        raise ValueError("The fit had no `random_cov`. Leave it out.")
    if not about:
        return lambda _: 0.0
    sds = stored["random_sd"].values * (stored["spread"].values[..., None] if scaled else 1.0)
    if by_covariance:
        whole = _given_covariance(stored, covariance, rows, sds, rng)
        return lambda block: whole[None, ..., block]

    parts = []
    start = 0
    for at, new in enumerate(new_groupings(about, random, "random", table, rows)):
        own = pd.Index(stored["group_label"].values[start : start + about[at]["groups"]])
        known = np.full(rows.shape[0], -1) if new is None else match_labels(new, own)
        values = _of_groups(stored, start + known.clip(min=0))
        noise = rng.standard_normal((*values.shape[:3], (known < 0).sum()))
        if len(noise) > 1:  # Each class has half the variance, and only their contrasts count.
            noise = (noise - noise.mean(axis=0)) / np.sqrt(2.0)
        values[..., known < 0] = sds[..., at, None] * noise
        parts.append((values, np.arange(rows.shape[0]) if new is None else new.codes))
        start += len(own)
        if new is None:
            warn(
                f"The rows have no {about[at]['name']!r}, so each is taken to be of a new group. "
                "For the effects of known ones, pass their labels as `random=`."
            )
    return lambda block: sum(values[..., codes[block]] for values, codes in parts)


def new_groupings(
    about: list[dict[str, Any]], given: Any, argument: str, table: Table, rows: Rows
) -> list[Grouping | None]:
    """For each of the fit's: from the argument, or from the columns that it came from, or None."""
    found: list[Labelling | None] = [*labellings(given, table, argument, "X_new")]
    if given is None:
        names = pd.Index(table.names or [])
        there = [each["columns"] and (find(each["columns"], names) >= 0).all() for each in about]
        found = [
            Labelling.of_columns(each["columns"], table, argument, "X_new") if present else None
            for each, present in zip(about, there, strict=True)
        ]
    elif argument == "strata":
        found = [Labelling.crossed([each for each in found if each])]
    elif len(found) != len(about):
        raise ValueError(
            f"`random` has {len(found)} grouping(s), but the fit had "
            f"{some(each['name'] for each in about)}. Pass labels for each, in that order."
        )
    by_name = {each.name: each for each in found if each}
    if set(by_name) == {each["name"] for each in about}:
        found = [by_name[each["name"]] for each in about]
    return [
        each and Grouping.of(each, [rows.column(values, argument) for values in each.values])
        for each in found
    ]


def _about(stored: xr.Dataset) -> list[dict[str, Any]]:
    return json.loads(stored.attrs.get("random", "[]"))  # type: ignore[no-any-return]


def _of_groups(stored: xr.Dataset, groups: Ints) -> Floats:
    """By class, chain, draw and group. A draw that didn't keep one borrows from a draw that did."""
    effects = stored["effects"].values
    blocks = stored["effect_block"].values.ravel()
    effects = effects.reshape(len(blocks), effects.shape[2], -1)
    out = np.empty((len(blocks), len(groups), effects.shape[2]))
    kept = effects.shape[1]
    for block in np.unique(groups // kept):
        pool = np.flatnonzero(blocks == block)
        if not len(pool):
            raise ValueError(
                "There are so many groups that each draw kept the effects of only some, and those "
                "that are left lack some that are needed. Use all the draws, of a whole run."
            )
        draws = np.resize(pool, len(blocks))
        own = groups // kept == block
        draws[pool] = pool
        out[:, own] = effects[np.ix_(draws, groups[own] % kept)]
    return np.moveaxis(out, 2, 0).reshape(out.shape[2], *stored["effect_block"].shape, len(groups))


def _given_covariance(
    stored: xr.Dataset, given: Any, rows: Rows, sds: Floats, rng: Generator
) -> Floats:
    """Their normal distribution given the fitted rows' effects."""
    effects = stored["effects"].values
    n = stored.sizes["row"]
    m = rows.shape[0]
    if given is None:
        raise ValueError(
            "The fit had `random_cov`, so new rows need it too: a square matrix for the fitted "
            "rows and then the new ones, or one that is labelled and has both."
        )
    matrix, labels = read_covariance(given)
    old = np.arange(n)
    if labels is not None and rows.index is not None and "row_label" in stored:
        labels = pd.Index(plain_labels(labels))
        wanted = pd.Index(plain_labels(rows.index))
        old = positions_in(labels, pd.Index(stored["row_label"].values), "rows", "the fit")
        new = positions_in(labels, wanted, "rows", "`X_new`")
        if is_numbered(labels) and len(labels) == n + m and np.isin(new, old).any():
            raise ValueError(
                "`random_cov` has the default index, and `X_new` has labels of the fitted rows. "
                "Give the new rows their own, or pass `random_cov.to_numpy()` to match by position."
            )
    elif labels is not None and not is_numbered(labels):
        raise unlabelled("the fitted rows or `X_new`")
    elif len(matrix) == n + m or len(matrix) == n == m:
        new = np.arange(len(matrix) - m, len(matrix))
    else:
        raise ValueError(
            f"`random_cov` has {len(matrix):,} rows. It needs the {n:,} that were fitted and then "
            f"the {m:,} new ones, or labels by which to find them."
        )
    values, vectors = np.linalg.eigh(matrix[np.ix_(old, old)])
    kept = values > max(RANK_TOLERANCE * values[-1], -values[0])
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    crossed = matrix[np.ix_(new, old)] @ whitening
    values, vectors = np.linalg.eigh(matrix[np.ix_(new, new)] - crossed @ crossed.T)
    noise = rng.standard_normal((*sds.shape[:2], m)) * np.sqrt(values.clip(min=0.0))
    return effects @ (whitening @ crossed.T) + sds * (noise @ vectors.T)  # type: ignore[no-any-return]
