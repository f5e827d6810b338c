"""Signs that rows are grouped, or follow one another in time, in a fit that ignores it.

Both checks ask how much the variance of a selected column's score would grow if rows could be
correlated, and whether the column would then still stand out.
"""

from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import some
from pymc_asi.checks.notices import warn
from pymc_asi.data.layout import dense
from pymc_asi.data.regression import Data
from pymc_asi.results.stored.reading import Selection

# That are looked at.
MOST_ROWS = 20_000
MOST_COLUMNS = 300
SCREENED = 64
LEAST_GROWTH = 2.0  # Of the variance.
PLAIN_SQUARE = 4.0  # The z² that then still stands out.
SMOOTH_COLUMN = 0.5  # The least autocorrelation of one that runs along the rows.
WANDERING = 0.8  # The same of one that wanders.
FEWEST_GROUPS = 10
RUNS_PER_CLASS = 3
CHANCE = 5.0  # Standard errors by which a sign must be beyond it.


class Fitted(NamedTuple):
    """The selected columns, and one linear predictor's slopes, and its rows' scores and weights."""

    matrix: Floats
    always: Floats
    slopes: Floats
    score: Floats
    weight: Floats


def warn_if_dependent(selection: Selection, data: Data, scores: Floats, weights: Floats) -> None:
    """`scores` and `weights` are each row's slope and curvature, by linear predictor."""
    layout = data.layout
    rows = slice(MOST_ROWS)
    columns = np.flatnonzero(selection.pip[layout.owners[layout.order]] > 0.5)
    if not 0 < len(columns) <= min(MOST_COLUMNS, len(data.y) // 2):
        return
    owners = layout.owners[layout.order[columns]]
    single = np.diff(layout.starts) == 1
    # A product repeats its values wherever one part is 0, which is no sign of a group.
    plain = single & ~layout.predictors.isin(list(data.lower_terms))
    screened = np.union1d(owners[plain[owners]][:SCREENED], np.flatnonzero(plain)[:SCREENED])
    matrix, table = (dense(data.matrix[rows, each]) for each in (columns, layout.starts[screened]))
    groupings = _shared_groupings(table)
    means, squares = _slopes(selection, columns)
    if data.contrasts is not None:
        means = 2.0 * data.contrasts @ means
    fits = [
        Fitted(matrix, data.predictors.always[:, rows], *each)
        for each in zip(means / data.unit, scores[:, rows], weights[:, rows], strict=True)
    ]
    by_group = [
        _growth_in_groups(each, codes, single[owners]) for each in fits for codes in groupings
    ]
    by_time = [] if _is_sorted_by_response(data, rows) else [*map(_growth_in_time, fits)]
    grouped, serial = (
        single[owners] & (growth > LEAST_GROWTH) & (squares < PLAIN_SQUARE * growth)
        for growth in (np.max(each, axis=0, initial=1.0) for each in (by_group, by_time))
    )
    if grouped.any():
        sign = "The rows seem to come in groups, in which these are constant and residuals alike"
        cure = "Pass the groups' labels as `random=`"
    elif serial.any():
        sign = "Neighbouring rows have alike responses, and alike values of these"
        cure = (
            "If the rows are in groups, pass their labels as `random=`. If they are a series at "
            "times t, pass `random_cov=np.minimum.outer(t, t)`, or fit its changes"
        )
    else:
        return
    names = some(layout.shown(layout.predictors[owners[grouped | serial]]))
    warn(
        f"{sign}: {names}. The fit takes rows to be independent, so their inclusion probabilities "
        f"may be far too high. {cure}."
    )


def _is_sorted_by_response(data: Data, rows: slice) -> bool:
    """Classes count as sorted if they come in a few long runs, in any order."""
    y = data.y[rows]
    if len(data.classes):
        runs = 1 + np.count_nonzero(np.diff(y))
        return bool(runs <= RUNS_PER_CLASS * len(data.classes))
    return _turns(y) == 0 and not np.diff(y).all()  # With ties, so not a trend.


def _growth_in_groups(fitted: Fitted, codes: Ints, alone: np.ndarray) -> Floats:
    matrix, always, _, score, weight = fitted
    constant = alone & _are_constant(matrix, codes)
    between, within = _variances(codes, score, weight, int(constant.sum()))
    if not between:
        return np.ones(len(constant))
    partial = _partial(matrix, always, weight) * np.sqrt(weight)[:, None]
    sums = np.array([np.bincount(codes, each) for each in partial.T])
    growth = (within + between * np.square(sums).sum(axis=1)) * weight.sum() / (score @ score)
    return np.where(constant, growth, 1.0)


def _growth_in_time(fitted: Fitted) -> Floats:
    """By Bartlett's formula. Columns that wander can use up y's memory, so it is put back."""
    matrix, always, slopes, score, weight = fitted
    centred = matrix - np.average(matrix, 0, weight)
    smooth = np.flatnonzero(_first_autocorrelation(centred) > WANDERING)
    wandering = [at for at in smooth if _turns(matrix[:, at]) > len(matrix) / 10]
    if wandering:
        rest = np.hstack([np.delete(centred, wandering, axis=1), always.T])
        part = _partial((centred[:, wandering] @ slopes[wandering])[:, None], rest.T, weight)[:, 0]
        part *= part @ (np.sqrt(weight) * (centred[:, wandering] @ slopes[wandering]))
        score = score + np.sqrt(weight) * part
    residual = (score / np.sqrt(weight + 0.1 * weight.mean()))[:, None]
    residual = residual - residual.mean()
    if _first_autocorrelation(residual)[0] < (CHANCE / 2 if wandering else CHANCE) / np.sqrt(
        len(score)
    ):
        return np.ones(len(slopes))
    own = _autocorrelations(_partial(matrix, always, weight))
    serial = _autocorrelations(residual)
    terms = own[1:] * serial[1:] * np.cumprod((own[1:] > 0) & (serial[1:] > 0), axis=0)
    runs = (own[1] > SMOOTH_COLUMN) & ~np.array([*map(_is_sorted, matrix.T)])
    return np.where(runs, 1.0 + 2.0 * terms.sum(axis=0), 1.0)


def _slopes(selection: Selection, columns: Ints) -> tuple[Floats, Floats]:
    """Their means by class, and the largest square of a slope that is in over its sd."""
    means = []
    squares = np.zeros(len(columns))
    for slopes in (each[:, columns] for each in selection.slopes()):
        values = slopes.toarray()
        counts = np.diff(slopes.indptr).clip(min=1)
        means.append(values.mean(axis=0))
        values /= np.abs(values).max(axis=0, initial=1e-300)
        mean = values.sum(axis=0) / counts
        square = np.square(values).sum(axis=0) / counts
        squares = np.maximum(squares, mean**2 / (square - mean**2).clip(min=1e-300))
    return np.array(means), squares


def _shared_groupings(columns: Floats) -> list[Ints]:
    """By the repeated values of one column, where another is constant too, and no curve in it."""
    ordered = np.sort(columns, axis=0)
    found = list[Ints]()
    counts = 1 + (ordered[1:] != ordered[:-1]).sum(axis=0)
    open_to = (counts >= FEWEST_GROUPS) & (counts <= 0.6 * len(columns))
    for at in np.flatnonzero(open_to):
        if open_to[at]:
            _, firsts, codes = np.unique(columns[:, at], return_index=True, return_inverse=True)
            fewer = np.flatnonzero((counts > 1) & (counts <= counts[at]))
            constant = fewer[_are_constant(columns[:, fewer], codes)]
            open_to[constant[counts[constant] == counts[at]]] = False
            found += [codes] * any(_turns(columns[firsts, each]) > 2 for each in constant)
    return found


def _is_sorted(values: Floats) -> bool:
    """Throughout, or with many ties and within blocks. A series seldom is either."""
    steps = np.count_nonzero(np.diff(values))
    turns = _turns(values)
    return bool(turns <= 2 or (steps < len(values) / 2 and turns < 0.4 * steps))


def _turns(values: Floats) -> int:
    steps = np.sign(np.diff(values))
    return int(np.count_nonzero(np.diff(steps[steps != 0])))


def _are_constant(columns: Floats, codes: Ints) -> np.ndarray:
    some_row = np.zeros(codes.max() + 1, np.int64)
    some_row[codes] = np.arange(len(codes))
    return (columns[some_row[codes]] == columns).all(axis=0)  # type: ignore[no-any-return]


def _variances(codes: Ints, score: Floats, weight: Floats, selected: int) -> tuple[float, float]:
    """Between groups, or 0 if chance explains that, and within them.

    The first is from differences of neighbouring groups, so a curve in the column doesn't count.
    """
    totals = np.bincount(codes, weight)
    means = np.bincount(codes, score) / totals
    count = len(totals)
    left = score - weight * means[codes]
    within = float(left @ left / (weight - weight**2 / totals[codes]).sum())
    precisions = 1.0 / (1.0 / totals[1:] + 1.0 / totals[:-1])
    free = max(count - 1 - selected, 1)  # The groups' own selected columns took the rest.
    if free < count / 2:
        return within, within
    ratio = np.mean(precisions * np.diff(means) ** 2) / max(within, 1e-300) * count / free
    plain = ratio > 1.0 + CHANCE * np.sqrt(3.0 / count)
    return float(plain * within * (ratio - 1.0) / (2.0 * precisions.mean())), within


def _partial(matrix: Floats, always: Floats, weight: Floats) -> Floats:
    """What all the others leave of each weighted column, with a norm of 1."""
    whole = np.hstack([matrix, always.T])
    whole = (whole - np.average(whole, 0, weight)) * np.sqrt(weight)[:, None]
    whole /= np.abs(whole).max(axis=0).clip(min=1e-300)
    gram = whole.T @ whole
    ridge = 1e-8 * gram.diagonal() + 1e-12
    left = whole @ np.linalg.inv(gram + np.diag(ridge))[:, : matrix.shape[1]]
    return left / np.linalg.norm(left, axis=0).clip(min=1e-300)  # type: ignore[no-any-return]


def _first_autocorrelation(centred: Floats) -> Floats:
    products = np.einsum("ij,ij->j", centred[1:], centred[:-1])
    return products / np.einsum("ij,ij->j", centred, centred).clip(min=1e-300)  # type: ignore[no-any-return]


def _autocorrelations(columns: Floats) -> Floats:
    """By lag, up to a quarter of the rows."""
    size = 1 << (5 * len(columns) // 4).bit_length()
    spectrum = np.abs(np.fft.rfft(columns - columns.mean(axis=0), size, axis=0)) ** 2
    products = np.fft.irfft(spectrum, axis=0)[: 2 + len(columns) // 4]
    return products / products[0].clip(min=1e-300)  # type: ignore[no-any-return]
