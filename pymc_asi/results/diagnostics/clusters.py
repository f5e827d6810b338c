"""Ways to put rows in clusters, within which they may be dependent, and the cure for each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.data.layout import dense
from pymc_asi.data.random_terms import RandomTerm, is_constant_within
from pymc_asi.data.regression import Data

STRETCHES = 12
SHORTEST_STRETCH = 4
SCREENED = 64  # Columns, for groups that weren't declared.
FEWEST_GROUPS = 10
RUNS_PER_CLASS = 3


class Clusters(NamedTuple):
    codes: Ints  # By row.
    cause: str
    cure: str
    counts: Floats | float = 1.0  # Of the independent clusters that each stands for.
    # Of the robust variance to the model's. From the second, even a sure term is doubted.
    least_ratio: float = 2.0
    worst_ratio: float = np.inf
    level: float = 0.01  # Of the test of that ratio. It is higher where there are other grounds.
    is_declared: bool = False
    is_serial: bool = False


def ways_to_cluster(data: Data, n: int) -> Iterator[Clusters]:
    """Of the first `n` rows."""
    family = data.family
    counts = np.ones(n) if family.precision_weights else data.weights[:n]
    cause = f"some rows vary far more than family={family.name!r} allows"
    least = 2.0 if family.discrete else 3.0  # A measurement's spread is seldom quite constant.
    yield Clusters(np.arange(n), cause, family.for_wild_rows, counts, least, worst_ratio=4.0)

    declared = {_subject(term): term for term in reversed(data.random_terms)}
    for name, term in declared.items():
        if name is not None:
            yield _declared(name, term.term.codes[:n])
    if (counts != 1).any():  # Equal rows have been brought together, and their order is lost.
        return
    for name, codes in _undeclared(data, n):
        if not any(is_constant_within(codes, term.term.codes[:n]) for term in data.random_terms):
            cause = f"rows with the same {name!r} are alike, and seem to be a group"
            cure = "Declare the groups, as `(1 | group)` in a formula or as `random=`."
            yield Clusters(codes, cause, cure)
    if n >= STRETCHES * SHORTEST_STRETCH and not _is_sorted_by_response(data, n):
        cure = (
            "If they are a series, add `rw(time)` to the formula, or `rw(time | group)` for "
            "several. If they come in groups, add `(1 | group)`, or pass `random=`."
        )
        codes = np.arange(n) * STRETCHES // n
        yield Clusters(codes, "neighbouring rows are alike", cure, level=0.2, is_serial=True)


def _subject(term: RandomTerm) -> str | None:
    """The name of its groups. A walk has none of its own."""
    if "time" in term.about:
        return None
    return str(term.about.get("subject", term.groupings[0].name))


def _declared(name: str, codes: Ints) -> Clusters:
    cause = f"the groups of {name!r} differ in more than the random terms allow"
    cure = (
        f"Give each its own slope in what varies within it, as `(1 + time | {name})`, or a level "
        f"that wanders, as `rw(time | {name})`."
    )
    return Clusters(codes, cause, cure, worst_ratio=0.0, level=0.05, is_declared=True)


def _undeclared(data: Data, n: int) -> Iterator[tuple[str, Ints]]:
    """By the repeated values of one column, where another is constant too, and no curve in it."""
    layout = data.layout
    # A product repeats its values wherever one part is 0, which is no sign of a group.
    is_plain = (np.diff(layout.starts) == 1) & ~layout.predictors.isin(list(data.lower_terms))
    screened = np.flatnonzero(is_plain)[:SCREENED]
    columns = dense(data.matrix[:n, layout.starts[screened]])
    distinct = 1 + np.count_nonzero(np.diff(np.sort(columns, axis=0), axis=0), axis=0)
    is_open = (distinct >= FEWEST_GROUPS) & (distinct <= 0.6 * n)
    for at in np.flatnonzero(is_open):
        if not is_open[at]:
            continue
        _, firsts, codes = np.unique(columns[:, at], return_index=True, return_inverse=True)
        coarser = np.flatnonzero((distinct > 1) & (distinct <= distinct[at]))
        constant = coarser[is_constant_within(columns[:, coarser], codes)]
        is_open[constant[distinct[constant] == distinct[at]]] = False  # They give the same groups.
        if any(_turns(columns[firsts, each]) > 2 for each in constant):
            yield layout.shown(layout.predictors[screened[[at]]]).tolist()[0], codes


def _is_sorted_by_response(data: Data, n: int) -> bool:
    """Classes count as sorted if they come in a few long runs, in any order."""
    y = data.y[:n]
    if len(data.classes):
        runs = 1 + np.count_nonzero(np.diff(y))
        return bool(runs <= RUNS_PER_CLASS * len(data.classes))
    return _turns(y) == 0 and not np.diff(y).all()  # With ties, so not a trend.


def _turns(values: Floats) -> int:
    steps = np.sign(np.diff(values))
    return int(np.count_nonzero(np.diff(steps[steps != 0])))
