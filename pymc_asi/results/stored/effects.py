"""Random effects in a result: storing them, and their values at the fitted rows."""

import json
import math
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_asi.arrays import Floats, Ints
from pymc_asi.data.random_terms import RandomTerm, walk_through
from pymc_asi.data.regression import Data
from pymc_asi.engine import Term
from pymc_asi.results.stored.assembly import CLASS
from pymc_asi.results.stored.slices import SAMPLE
from pymc_asi.tables.labels import Grouping

# From a slice of rows, or their positions, to their sum of effects: by class, chain, draw and row.
ByRow = Callable[[Any], Floats | float]
COVARIANCE = "random_cov"  # The name of the grouping that has a group for each row.


def with_effects(
    stored: xr.Dataset, data: Data, effects: Floats, blocks: Ints, parameters: Floats
) -> xr.Dataset:
    """The three arrays are by chain and draw, as the engine has them."""
    n = len(data.y)
    contrasts = data.contrasts
    rows = Grouping(COVARIANCE, [], stored["row"].values.astype(str).tolist(), np.arange(n))
    groupings = data.groupings or [rows]
    effects = effects * data.unit
    if contrasts is not None:
        effects = effects.reshape(*blocks.shape, -1, len(contrasts)) @ contrasts
    starts = np.cumsum([0, *(len(each.labels) for each in groupings)])
    codes = [each.codes + start for each, start in zip(groupings, starts, strict=False)]
    about = [{"name": e.name, "columns": e.columns, "groups": len(e.labels)} for e in groupings]
    firsts = np.cumsum([0, *(len(term.groupings) for term in data.random_terms)])
    for first, term in zip(firsts, data.random_terms, strict=False):
        about[first] |= term.about
    labels = np.array([label for each in groupings for label in each.labels], object)
    stored = stored.assign(
        effects=((*SAMPLE, "effect_slot", CLASS)[: effects.ndim], effects),
        effect_block=(SAMPLE, blocks),
        random_sd=((*SAMPLE, "grouping"), parameters[..., : len(groupings)]),
        group_code=(("grouping", "row"), np.array(codes, np.int32)),
        group_label=("group", labels),
    ).assign_coords(grouping=np.array([each.name for each in groupings], object))
    if data.n_correlations:
        odds = parameters[..., len(groupings) :]
        stored["partial_correlation"] = ((*SAMPLE, "pair_slot"), (odds - 1.0) / (odds + 1.0))
    if any("slopes" in term.about for term in data.random_terms):
        multipliers = np.vstack([term.term.multipliers for term in data.random_terms])
        stored["group_multiplier"] = (("grouping", "row"), multipliers)
    means = np.full((len(labels), *effects.shape[3:]), np.nan)
    for block in np.unique(blocks):
        own = means[block * effects.shape[2] :][: effects.shape[2]]
        own[:] = effects[blocks == block].mean(axis=0)[: len(own)]
    stored["effect_mean"] = (("group", CLASS)[: means.ndim], means)
    return stored.assign_attrs(random=json.dumps(about))


class StoredTerm(NamedTuple):
    """Effects are stored for the columns as the prior has them: centred and scaled."""

    about: dict[str, Any]  # Of its first grouping.
    groupings: slice
    first_group: int
    correlations: slice

    @property
    def size(self) -> int:
        return int(self.groupings.stop - self.groupings.start)

    @property
    def groups(self) -> slice:
        return slice(self.first_group, self.first_group + self.size * self.about["groups"])

    @property
    def to_users_columns(self) -> Floats:
        """The matrix that turns a group's effects into those of the user's own columns."""
        if "slopes" not in self.about:
            return np.eye(1)
        scales = np.array(self.about["scales"])
        if not self.about["intercept"]:
            return np.diag(1.0 / scales)
        matrix = np.diag(np.append(1.0, 1.0 / scales))
        matrix[0, 1:] = -np.array(self.about["centres"]) / scales
        return matrix

    def factor(self, stored: xr.Dataset) -> Floats:
        """Of the covariance of a group's effects, by chain and draw, and in units of any σ."""
        left = stored["random_sd"].values[..., self.groupings].copy()
        factor = np.zeros((*left.shape, self.size))
        for at, (a, b) in enumerate(zip(*np.tril_indices(self.size, -1), strict=True)):
            correlation = stored["partial_correlation"].values[..., self.correlations.start + at]
            factor[..., a, b] = correlation * left[..., a]
            left[..., a] *= np.sqrt(1.0 - correlation**2)
        return factor + left[..., None] * np.eye(self.size)


def terms_of(stored: xr.Dataset) -> list[StoredTerm]:
    about = about_groupings(stored)
    terms = []
    at = 0
    first_group = 0
    pairs = 0
    while at < len(about):
        own = about[at]
        size = len(own["slopes"]) + own["intercept"] if "slopes" in own else 1
        correlations = slice(pairs, pairs + math.comb(size, 2))
        terms.append(StoredTerm(own, slice(at, at + size), first_group, correlations))
        at += size
        first_group += size * own["groups"]
        pairs = correlations.stop
    return terms


def dense_effects(stored: xr.Dataset) -> dict[str, xr.DataArray]:
    """For the posterior, on the user's own columns. The effects only if each draw kept them all."""
    if "effects" not in stored:
        return {}
    about = about_groupings(stored)
    sds = stored["random_sd"].copy()
    correlations = {}
    effects = stored["effects"].copy() if "group_multiplier" in stored else stored["effects"]
    for term in terms_of(stored):
        factor = term.to_users_columns @ term.factor(stored) / np.sqrt(term.about.get("unit", 1.0))
        lengths = np.linalg.norm(factor, axis=-1)
        sds.values[..., term.groupings] = lengths
        names = [each["name"] for each in about[term.groupings]]
        for b, a in combinations(range(term.size), 2):
            product = (factor[..., a, :] * factor[..., b, :]).sum(axis=-1)
            correlations[f"{names[b]}, {names[a]}"] = product / (lengths[..., a] * lengths[..., b])
        if "slopes" in term.about and is_whole(stored):
            own = effects.values[:, :, term.groups]
            by_effect = own.reshape(*own.shape[:2], term.size, -1)
            own[...] = (term.to_users_columns @ by_effect).reshape(own.shape)

    variables = {"random_sd": sds if len(about) > 1 else sds.squeeze("grouping", drop=True)}
    if correlations:
        coords = {dim: stored[dim] for dim in SAMPLE} | {"pair": np.array([*correlations], object)}
        variables["random_correlation"] = xr.DataArray(np.dstack([*correlations.values()]), coords)
    labels = stored["group_label"].values
    if len(about) > 1:
        owners = np.repeat([each["name"] for each in about], [each["groups"] for each in about])
        pairs = zip(owners, labels, strict=True)
        labels = np.array([f"{owner}[{label}]" for owner, label in pairs], object)
    if is_whole(stored):
        variables["random_effect"] = effects.rename(effect_slot="group").assign_coords(group=labels)
    return variables


def for_fitting_again(stored: xr.Dataset) -> list[RandomTerm]:
    """The random terms as they were fitted."""
    about = about_groupings(stored)
    found = []
    for term in terms_of(stored):
        count = term.about["groups"]
        codes = (
            stored["group_code"].values[term.groupings.start].astype(np.int64) - term.first_group
        )
        labels = stored["group_label"].values[term.groups][:count].tolist()
        groupings = [
            Grouping(e["name"], e["columns"], labels, codes) for e in about[term.groupings]
        ]
        own = Term(codes, count, multipliers_of(stored)[term.groupings])
        if "times" in term.about:
            own = walk_through(own, term.about)
        kept = {
            key: each
            for key, each in term.about.items()
            if key not in ("name", "columns", "groups")
        }
        found.append(RandomTerm(groupings, own, kept))
    return found


def multipliers_of(stored: xr.Dataset) -> Floats:
    """By grouping and fitted row."""
    if "group_multiplier" in stored:
        return stored["group_multiplier"].values
    return np.ones(stored["group_code"].shape)


def is_whole(stored: xr.Dataset) -> bool:
    return stored.sizes.get("effect_slot") == stored.sizes.get("group")


def at_fitted_rows(stored: xr.Dataset) -> ByRow:
    if "effects" not in stored:
        return lambda _: 0.0
    codes = stored["group_code"].values
    pairs = list(zip(codes, multipliers_of(stored), strict=True))
    return lambda block: sum(by[block] * of_groups(stored, each[block]) for each, by in pairs)


def about_groupings(stored: xr.Dataset) -> list[dict[str, Any]]:
    return json.loads(stored.attrs.get("random", "[]"))  # type: ignore[no-any-return]


def of_groups(stored: xr.Dataset, groups: Ints) -> Floats:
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
