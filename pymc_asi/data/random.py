"""Random effects and strata: reading them, and refusing those that the data can't tell apart."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_asi.arrays import Floats
from pymc_asi.checks.memory import require_memory
from pymc_asi.data.random_terms import RandomTerm, is_constant_within
from pymc_asi.data.regression import Data, always_names
from pymc_asi.data.rotation import Rotation
from pymc_asi.engine import Projection
from pymc_asi.engine.jit.external import MOST_PARAMETERS
from pymc_asi.families.base import taking
from pymc_asi.tables.covariance import is_numbered, positions_in, read_covariance, unlabelled
from pymc_asi.tables.labels import Grouping

MOST_GROUPINGS = 8


def covariance_of_rows(given: Any, index: pd.Index | None, kept: np.ndarray, n: int) -> Floats:
    """`kept` has the places, among the n that were given, of the rows that are left."""
    matrix, labels = read_covariance(given)
    if labels is not None and index is not None:
        if is_numbered(labels) and len(labels) == n and not index.is_unique:
            raise ValueError(
                "`random_cov` has the default index, and the data's index repeats labels. Reset "
                "that, or pass `random_cov.to_numpy()` to match by position."
            )
        kept = positions_in(labels, index, "rows", "the data")
    elif labels is not None and not is_numbered(labels):
        raise unlabelled("the data")
    elif len(matrix) != n:
        raise ValueError(
            f"`random_cov` has {len(matrix):,} rows, but the data have {n:,}. Pass one for each, "
            "or label both so that they can be matched."
        )
    return matrix[np.ix_(kept, kept)]


def with_random_effects(data: Data, terms: list[RandomTerm], covariance: Floats | None) -> Data:
    if covariance is not None:
        if not data.family.conjugate:
            raise ValueError(
                f"`random_cov` applies only to {taking(lambda each: each.conjugate)}. Use `random` "
                "for groups, or write the model in PyMC with a pm.MvNormal effect."
            )
        if data.is_incomplete:
            raise ValueError(
                "`random_cov` and missing='impute' can't be combined. Use missing='drop', or for a "
                "series write `rw(time)` in a formula."
            )
        if terms:
            raise ValueError(
                "`random` and `random_cov` can't be combined. Add the groups to the matrix: "
                "a constant wherever two rows share a group."
            )
        return replace(data, rotation=Rotation.of_covariance(data, covariance))
    data = replace(data, random_terms=tuple(terms))
    if data.n_random > MOST_GROUPINGS:
        raise ValueError(
            f"The random terms have {data.n_random} intercepts, slopes and walks, and the limit is "
            f"{MOST_GROUPINGS}."
        )
    if len(data.classes) + data.n_random + data.n_correlations > MOST_PARAMETERS:
        raise ValueError("There are too many classes beside these random terms. Merge some.")
    with_intercept = [term.groupings[0] for term in terms if term.has_intercept]
    for at, grouping in enumerate(with_intercept):
        _require_informative(data, grouping, with_intercept[:at])
    names = [each.name for each in data.groupings]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The random terms have {repeated[0]!r} twice. Drop one.")
    if (
        data.family.conjugate
        and not data.is_incomplete
        and len(terms) == 1
        and terms[0].is_intercept
    ):
        return replace(data, rotation=Rotation.of_grouping(data, terms[0].term.codes))
    return data


def _require_informative(data: Data, grouping: Grouping, earlier: list[Grouping]) -> None:
    name = grouping.name
    count = len(grouping.labels)
    codes = grouping.codes
    if count == 1:
        raise ValueError(
            f"`random` has one group in {name!r}: {grouping.labels[0]!r}. Its effect is the "
            "intercept. Leave it out."
        )
    if data.family.has_scale and is_constant_within(data.y - data.offset, grouping.codes):
        what = "a group for each row" if count == len(codes) else "no group in which `y` varies"
        raise ValueError(
            f"`random` has {what} in {name!r}, so its effects can't be told from the noise. "
            "Leave it out, and fit one row for each group."
        )
    for other in earlier:
        if len(other.labels) == count and is_constant_within(other.codes, grouping.codes):
            raise ValueError(
                f"`random` has {other.name!r} and {name!r}, which are the same groups. Drop one."
            )


def with_strata(data: Data, strata: Grouping) -> Data:
    """The engine gets the columns less their strata's means, which the baselines absorb anyway."""
    if not data.family.has_strata:
        raise ValueError(
            f"`strata` applies only to {taking(lambda each: each.has_strata)}. Put that column in "
            "`always`, or in `random`."
        )
    predictors = data.predictors
    codes = strata.codes
    require_memory(16.0 * np.prod(predictors.matrix.shape), "X within its strata", "Screen it.")
    counts = np.bincount(codes)
    firsts = np.unique(codes, return_index=True)[1]
    columns = predictors.columns(slice(None))
    always = predictors.always.copy()
    for column in (*columns, *always):
        column -= column[firsts][codes]  # A column that is constant in each becomes exactly 0.
        column -= (np.bincount(codes, column) / counts)[codes]
    if redundant := Projection(data.weights, always).redundant:
        raise ValueError(
            f"The `always` column {always_names(data.layout, data.always_layout)[redundant[0]]!r} "
            "is given by `strata` and those before it. Drop it."
        )
    zeros = np.zeros(len(columns))
    within = predictors._replace(
        matrix=columns.T, centres=zeros, scales=zeros + 1.0, always=always, mapped=False
    )
    constant = ~np.logical_or.reduceat(columns.any(axis=1), predictors.starts[:-1])
    return replace(data, strata=strata, within_strata=within, constant=constant)
