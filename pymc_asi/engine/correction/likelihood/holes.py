"""What a point's values for the missing predictors add to η, and to the gradient."""

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine.correction.likelihood.parts import Entries, Likelihood
from pymc_asi.engine.correction.likelihood.space import HoleSpace, RowSpace
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.linalg.vectors import add_multiple, dot, fill


@routine
def add_holes(
    likelihood: Likelihood, columns: Ints, slopes: Floats, levels: Ints, rows: RowSpace
) -> None:
    """After `predict_rows`."""
    entries = likelihood.holes.entries
    space = rows.holes
    n = likelihood.rows.n
    width = likelihood.linear.width
    fill(space.eta, 0.0)
    for j in range(len(columns)):
        column = columns[j] // width
        if j % width == 0:
            _look_up(entries, column, levels, space)
        _scatter(entries, column, slopes[j], space, space.eta[j % width * n :])
    for forced in range(len(entries.forced)):
        column = _forced_column(entries, forced)
        _look_up(entries, column, levels, space)
        for k in range(width):
            slope = dot(space.flat, entries.forced[forced, k])
            _scatter(entries, column, slope, space, space.eta[k * n :])
    add_multiple(rows.eta, 1.0, space.eta)


@routine
def gradient_of_holes(
    likelihood: Likelihood, columns: Ints, by_row: Floats, space: HoleSpace, out: Floats
) -> None:
    """Add their part, in the flat directions and then in the slopes. `by_row` is that in η."""
    entries = likelihood.holes.entries
    n = likelihood.rows.n
    width = likelihood.linear.width
    for j in range(len(columns)):
        own = by_row[j % width * n :]
        out[likelihood.n_flat + j] += _gather(entries, columns[j] // width, space, own)
    for forced in range(len(entries.forced)):
        for k in range(width):
            slope = _gather(entries, _forced_column(entries, forced), space, by_row[k * n :])
            add_multiple(out[: likelihood.n_flat], slope, entries.forced[forced, k])


@kernel
def _forced_column(entries: Entries, forced: int) -> int:
    return len(entries.starts) - 1 - len(entries.forced) + forced


@routine
def _look_up(entries: Entries, column: int, levels: Ints, space: HoleSpace) -> None:
    holes = entries.holes
    strides = entries.strides
    firsts = entries.firsts
    tables = entries.tables
    differences = space.differences
    for entry in range(entries.starts[column], entries.starts[column + 1]):
        at = firsts[entry]
        for i in range(holes.shape[1]):
            at += strides[entry, i] * levels[holes[entry, i]]
        differences[entry] = tables[at]


@routine
def _scatter(entries: Entries, column: int, slope: float, space: HoleSpace, eta: Floats) -> None:
    rows = entries.rows
    differences = space.differences
    for entry in range(entries.starts[column], entries.starts[column + 1]):
        eta[rows[entry]] += slope * differences[entry]


@routine
def _gather(entries: Entries, column: int, space: HoleSpace, by_row: Floats) -> float:
    total = 0.0
    for entry in range(entries.starts[column], entries.starts[column + 1]):
        total += by_row[entries.rows[entry]] * space.differences[entry]
    return total
