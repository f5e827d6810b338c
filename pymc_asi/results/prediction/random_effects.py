"""Random effects at new rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import find, some
from pymc_asi.checks.notices import warn
from pymc_asi.data.formula.design import new_columns
from pymc_asi.data.random_terms import times_of
from pymc_asi.results.stored.assembly import plain_labels
from pymc_asi.results.stored.effects import COVARIANCE, ByRow, StoredTerm, of_groups, terms_of
from pymc_asi.tables.covariance import is_numbered, positions_in, read_covariance, unlabelled
from pymc_asi.tables.frames import Table
from pymc_asi.tables.labels import Grouping, Labelling, labellings, match_labels
from pymc_asi.tables.rows import Rows

RANK_TOLERANCE = 1e-10


class NewRows(NamedTuple):
    table: Table
    rows: Rows
    context: Mapping[str, Any]


def at_new_rows(
    stored: xr.Dataset, scaled: bool, new: NewRows, random: Any, covariance: Any, rng: Generator
) -> ByRow:
    """A group that the fit had has its own effect, and any other a draw from the prior."""
    terms = terms_of(stored)
    by_covariance = [each.about["name"] for each in terms] == [COVARIANCE]
    if random is not None and (by_covariance or not terms):
        raise ValueError("The fit had no `random`. Leave it out.")
    if covariance is not None and not by_covariance:
        raise ValueError("The fit had no `random_cov`. Leave it out.")
    if not terms:
        return lambda _: 0.0
    unit = stored["spread"].values[..., None] if scaled else np.ones(1)
    if by_covariance:
        sds = stored["random_sd"].values * unit
        whole = _given_covariance(stored, covariance, new.rows, sds, rng)
        return lambda block: whole[None, ..., block]

    groupings = _subjects(terms, random, new)
    parts = []
    for term in terms:
        factor = term.factor(stored) * unit[..., None]
        grouping = groupings.get(_subject_of(term))
        if "times" in term.about:
            parts.append(_of_walk(stored, term, factor[..., 0, 0], grouping, new, rng))
        else:
            parts += _of_block(stored, term, factor, grouping, new, rng)
    return lambda block: sum(by[block] * values[..., codes[block]] for values, codes, by in parts)


class _Part(NamedTuple):
    values: Floats  # By class, chain, draw and group.
    codes: Ints  # By row, as is the next.
    multipliers: Floats


def _subject_of(term: StoredTerm) -> Any:
    """The name of the labels that it needs, if it does."""
    return term.about.get("subject", term.about["name"])


def _subjects(terms: list[StoredTerm], random: Any, new: NewRows) -> dict[str, Grouping | None]:
    columns = {_subject_of(term): term.about["columns"] for term in terms if _subject_of(term)}
    about = [{"name": name, "columns": own} for name, own in columns.items()]
    found = new_groupings(about, random, "random", new.table, new.rows)
    for name, grouping in zip(columns, found, strict=True):
        if grouping is None:
            warn(
                f"The rows have no {name!r}, so each is taken to be of a new group. For the "
                "effects of known ones, pass their labels as `random=`."
            )
    return dict(zip(columns, found, strict=True))


def _standard_noise(shape: tuple[int, ...], rng: Generator) -> Floats:
    """The first axis is the classes. Each has half the variance, and only their contrasts count."""
    noise = rng.standard_normal(shape)
    return (noise - noise.mean(axis=0)) / np.sqrt(2.0) if len(noise) > 1 else noise


def _of_block(
    stored: xr.Dataset,
    term: StoredTerm,
    factor: Floats,
    grouping: Grouping | None,
    new: NewRows,
    rng: Generator,
) -> list[_Part]:
    """An intercept, or slopes and perhaps that."""
    about = term.about
    n = new.rows.shape[0]
    multipliers = np.ones((int(about.get("intercept", True)), n))
    if "slopes" in about:
        values = new_columns(about["recipe"], new.table, new.context, "X_new").values
        values = (values[:, about["slopes"]] - about["centres"]) / about["scales"]
        multipliers = np.vstack([multipliers, values.T])
    labels = pd.Index(stored["group_label"].values[term.groups][: about["groups"]])
    known = np.full(n, -1) if grouping is None else match_labels(grouping, labels)
    firsts = range(term.first_group, term.groups.stop, about["groups"])
    effects = np.stack([of_groups(stored, first + known.clip(min=0)) for first in firsts], axis=3)
    noise = _standard_noise((*effects.shape[:4], int((known < 0).sum())), rng)
    effects[..., known < 0] = np.matmul(factor, noise)
    codes = np.arange(n) if grouping is None else grouping.codes
    return [_Part(effects[..., at, :], codes, each) for at, each in enumerate(multipliers)]


def _of_walk(
    stored: xr.Dataset,
    term: StoredTerm,
    sd: Floats,
    grouping: Grouping | None,
    new: NewRows,
    rng: Generator,
) -> _Part:
    """Between fitted times it is a Brownian bridge, and beyond them it wanders on."""
    about = term.about
    n = new.rows.shape[0]
    [place] = find([about["time"]], pd.Index(new.table.names or []))
    if place < 0:
        raise ValueError(f"The fit had {about['name']}, so `X_new` needs {about['time']!r}.")
    times = times_of(new.table.column(place), about["time"], "X_new")
    if about["series"] is None:
        subjects, known = np.zeros(n, np.int64), np.zeros(1, np.int64)
    elif grouping is None:
        subjects, known = np.arange(n), np.full(n, -1)
    else:
        subjects, known = grouping.codes, match_labels(grouping, pd.Index(about["series"]))
    pairs, codes = np.unique(subjects + 1j * times, return_inverse=True)
    firsts = term.first_group + np.cumsum([0, *map(len, about["times"])])
    shape = of_groups(stored, firsts[:1]).shape[:3]
    steps = sd[..., None] / np.sqrt(about["unit"]) * _standard_noise((*shape, len(pairs)), rng)

    values = np.empty(steps.shape)
    for subject, series in enumerate(known):
        own = np.flatnonzero(pairs.real == subject)
        if series < 0:
            gaps = np.append(about["first_step"], np.diff(pairs.imag[own]))
            values[..., own] = (np.sqrt(gaps) * steps[..., own]).cumsum(axis=-1)
        else:
            levels = of_groups(stored, np.arange(firsts[series], firsts[series + 1]))
            fitted = np.array(about["times"][series])
            values[..., own] = _bridged(fitted, levels, pairs.imag[own], steps[..., own])
    return _Part(values, codes, np.ones(n))


def _bridged(fitted: Floats, levels: Floats, times: Floats, steps: Floats) -> Floats:
    """At ascending times, given a walk's levels at the fitted ones. `steps` are for unit time."""
    values = np.empty(steps.shape)
    n_early = np.searchsorted(times, fitted[0])
    gaps = np.diff(times[:n_early], append=fitted[0])
    backwards = (np.sqrt(gaps) * steps[..., :n_early])[..., ::-1].cumsum(axis=-1)
    values[..., :n_early] = levels[..., :1] + backwards[..., ::-1]
    for at in range(n_early, len(times)):
        after = np.searchsorted(fitted, times[at], "right")
        last_time, last = fitted[after - 1], levels[..., after - 1]
        if at > n_early and times[at - 1] > last_time:
            last_time, last = times[at - 1], values[..., at - 1]
        gap = times[at] - last_time
        if after < len(fitted):
            share = gap / (fitted[after] - last_time)
            last = last + share * (levels[..., after] - last)
            gap *= 1.0 - share
        values[..., at] = last + np.sqrt(gap) * steps[..., at]
    return values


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
