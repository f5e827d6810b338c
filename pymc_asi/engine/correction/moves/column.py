"""Many tries at one column's slope and indicator, which read only the rows that it changes.

A column that few rows speak about has a skewed posterior that no parabola fits. The flat columns
take up its commonest value, so the other rows keep their η.
"""

import math

from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.moves.metropolis import log_prior_flip, random_index
from pymc_asi.engine.collapsed.posterior.constraints import position
from pymc_asi.engine.collapsed.posterior.state import Scratch, State, copy_state, evaluate_change
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering
from pymc_asi.engine.correction.likelihood.parts import (
    Likelihood,
    RowSpace,
    gather_data,
    read_column,
)
from pymc_asi.engine.correction.moves.direct import (
    blind_slope,
    log_slab_over_blind,
    own_or_drawn_scale,
)
from pymc_asi.engine.correction.points import Points, measure
from pymc_asi.engine.jit import kernel, routine
from pymc_asi.engine.jit.external import SPARE_OUTPUTS, call
from pymc_asi.engine.settings import COLUMN_TRIES

# Rows of the room, after that of the column's values.
OUTPUTS, ETA, DATA = 1, 3 + SPARE_OUTPUTS, 4 + SPARE_OUTPUTS


@routine
def move_column(
    state: State,
    target: Target,
    tempering: Tempering,
    predictor: int,
    points: Points,
    replica: int,
    at_point: bool,
    scratch: Scratch,
    rng: Generator,
) -> bool:
    """Of a block it moves one slope. Takes and returns whether the rows' η is at the point."""
    likelihood, rows, starts = points.likelihood, points.rows, target.design.starts
    width, k = starts[predictor + 1] - starts[predictor], state.head.n_columns
    column = starts[predictor] + random_index(width, rng)
    at, flat, point = (
        position(state.columns, k, column),
        likelihood.form.n_flat,
        points.values[replica],
    )
    m = _find_support(likelihood, rows, column) if at >= 0 or width == 1 else 0
    if m == 0:
        return at_point
    if not at_point:
        measure(state, points, replica, point)
    local_scale = own_or_drawn_scale(state, target, predictor, rng)
    g = state.head.g * local_scale
    was_in, flip_odds = int(at >= 0), -math.inf
    if width == 1:
        flip_odds = log_prior_flip(
            state, target, tempering, predictor, was_in, local_scale, scratch
        )
    if (
        flip_odds > -math.inf
        and evaluate_change(state, target, scratch, was_in, 1 - was_in) == -math.inf
    ):
        flip_odds = -math.inf

    # An independence sampler, which proposes in and out equally often.
    gather_data(likelihood, rows.support[:m], rows.room[DATA * m :])
    norm, parameters = target.design.squared_norms[column], points.parameters[replica]
    is_in, slope = was_in, point[flat + at] if was_in else 0.0
    old = slope
    fit = before = _sum_support(likelihood, parameters, rows, m, 0.0)
    rest = log_slab_over_blind(slope, norm, g) if was_in else 0.0
    for _ in range(COLUMN_TRIES if rest > -math.inf else 0):
        entering = int(rng.random() < 0.5)
        proposed = blind_slope(norm, g, rng) if entering else 0.0
        new_rest = log_slab_over_blind(proposed, norm, g) if entering else 0.0
        new_rest += flip_odds if entering != was_in else 0.0
        if new_rest > -math.inf and (entering or is_in):
            value = _sum_support(likelihood, parameters, rows, m, proposed - old)
            if math.log(1.0 - rng.random()) < value + new_rest - (fit + rest) < math.inf:
                is_in, slope, fit, rest = entering, proposed, value, new_rest

    _shift(likelihood, rows, m, slope - old, point)
    points.heads[replica].log_likelihood += fit - before
    if is_in:
        point[flat + (at if was_in else k)] = slope
    for i in range(flat + at, flat + k - 1 if was_in and not is_in else 0):
        point[i] = point[i + 1]
    if is_in != was_in:
        copy_state(scratch.trial, state)
    return True


@routine
def _find_support(likelihood: Likelihood, rows: RowSpace, column: int) -> int:
    """The rows that differ from the commonest value, if three rows show one. 0 if too many."""
    values, support, changes, m = read_column(likelihood, rows, column), rows.support, rows.room, 0
    first, middle, last = values[0], values[len(values) // 2], values[-1]
    usual = first if first in (middle, last) else middle if middle == last else 0.0
    for i in range(len(values)):
        if values[i] != usual:
            if m == len(support):
                return 0
            support[m], changes[m] = i, values[i] - usual
            m += 1
    return m


@routine
def _sum_support(
    likelihood: Likelihood, parameters: Floats, rows: RowSpace, m: int, step: float
) -> float:
    """Its log likelihood, were the slope larger by `step`."""
    room, support, present = rows.room, rows.support, rows.eta
    eta, data, outputs = room[ETA * m :], room[DATA * m :], room[OUTPUTS * m :]
    for i in range(m):
        eta[i] = present[support[i]] + step * room[i]
    return call(likelihood.form.address, m, 1, data, parameters, eta, outputs)


@kernel
def _shift(likelihood: Likelihood, rows: RowSpace, m: int, step: float, point: Floats) -> None:
    """η, and the flat columns' noise."""
    for i in range(m if step else 0):
        row, change = rows.support[i], step * rows.room[i]
        rows.eta[row] += change
        for q in range(likelihood.form.n_flat):
            point[q] += change * likelihood.loadings[q, row]
