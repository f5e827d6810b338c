"""Efron's partial likelihood: its ties, and its sums where rows come to be at risk late.

A row is then at risk for a range of the event times. A running sum would have to take its risk out
again, and could lose all its digits. A binary tree over the times needs only additions.
"""

import math
from typing import Any

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.engine.jit.external import exp, kernel, log
from pymc_asi.families.base import Observed
from pymc_asi.families.special import log_rising

# The fields of the data. The last is by event time, within each stratum in turn. A row is among
# the others at risk from time FIRST until before time STOP, which is that of any event of its own.
EVENTS, LOG_HAZARD, FIRST, STOP, WEIGHTS, COUNTS = range(6)
EXPECTED = 2  # The row of the outputs that has each row's expected events.


def ranges_at_risk(rows: Observed) -> list[np.ndarray]:
    """The fields from FIRST on."""
    assert rows.start is not None
    n = len(rows.y)
    strata = np.broadcast_to(rows.strata, n)
    is_event = rows.event > 0
    times, which = np.unique((strata + 1j * rows.y)[is_event], return_inverse=True)
    first = np.searchsorted(times, strata + 1j * rows.start, "right")
    stop = np.searchsorted(times, strata + 1j * rows.y, "right") - is_event
    return [first, stop, rows.weights, np.bincount(which, rows.weights[is_event], n)]


@kernel
def harmonic(start: Any, count: Any) -> Any:
    """The slope of `log_rising` in its start, to 2e-4 for a start of at least 1."""
    stop = start + count
    near = start + 1.5
    firsts = count / start / stop + count / (start + 1.0) / (stop + 1.0)
    return firsts + np.log1p(count / near) + ((stop + 1.5) ** -2.0 - near**-2.0) / 24.0


@kernel
def tied(others: float, failing: float, count: float) -> tuple[float, float, float]:
    """Efron's log denominator for any count of events, and its slopes in the two sums of risks."""
    if count == 1.0:
        return log(others + failing), 1.0 / (others + failing), 1.0 / (others + failing)
    failing = max(failing, 1e-100 * others)
    ratio = others / failing * count
    value = count * math.log(failing / count) + log_rising(ratio + 1.0, count)
    slope = harmonic(ratio + 1.0, count)
    return value, slope * count / failing, (count - ratio * slope) / failing


@kernel
def with_poisson_terms(data: Floats, eta: Floats, out: Floats, log_denominators: float) -> float:
    """Given the expected events, fill in each row's term and slope. See `cox`."""
    events = data[EVENTS]
    log_hazard = data[LOG_HAZARD]
    values = out[0]
    slopes = out[1]
    expected = out[EXPECTED]
    means = out[3]
    total = -log_denominators
    all_means = 0.0
    all_events = 0.0
    for i in range(len(eta)):
        means[i] = exp(eta[i] + log_hazard[i])
        values[i] = events[i] * eta[i] - means[i]
        total += events[i] * eta[i]
        all_means += means[i]
        all_events += events[i]
    for i in range(len(eta)):
        slopes[i] = events[i] - expected[i] + (all_events / all_means - 1.0) * means[i]
    return total + all_events * math.log(all_means) - all_means


@kernel
def sum_late_rows(data: Floats, _: Floats, linear: Floats, out: Floats) -> float:
    """Node j of the tree has the children 2j and 2j + 1, and time t is node m + t."""
    eta = linear[0]
    counts = data[COUNTS]
    failing = out[0]
    risks = out[EXPECTED]
    tree = out[3:].reshape(2 * len(eta))
    top = -math.inf
    m = 0
    for i in range(len(eta)):
        top = max(top, eta[i])
        m += counts[i] > 0.0
    tree[: 2 * m] = 0.0
    failing[:m] = 0.0
    for i in range(len(eta)):
        risks[i] = data[WEIGHTS, i] * exp(max(eta[i] - top, -600.0))
        _add_to_range(tree, m + int(data[FIRST, i]), m + int(data[STOP, i]), risks[i])
        if data[EVENTS, i] > 0.0:
            failing[int(data[STOP, i])] += risks[i]
    for node in range(2, 2 * m):
        tree[node] += tree[node // 2]

    # The leaves have the others' risk. They get the hazard's jumps, and the nodes their sums.
    total = 0.0
    for t in range(m):
        value, tree[m + t], failing[t] = tied(tree[m + t], failing[t], counts[t])
        total += value + counts[t] * top
    for node in range(m - 1, 0, -1):
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    for i in range(len(eta)):
        hazard = _sum_of_range(tree, m + int(data[FIRST, i]), m + int(data[STOP, i]))
        if data[EVENTS, i] > 0.0:
            hazard += failing[int(data[STOP, i])]
        risks[i] *= hazard
    return with_poisson_terms(data, eta, out, total)


@kernel
def _add_to_range(tree: Floats, first: int, stop: int, value: float) -> None:
    while first < stop:
        tree[first] += value * (first & 1)
        tree[stop - 1] += value * (stop & 1)
        first = (first + 1) // 2
        stop //= 2


@kernel
def _sum_of_range(tree: Floats, first: int, stop: int) -> float:
    total = 0.0
    while first < stop:
        total += tree[first] * (first & 1) + tree[stop - 1] * (stop & 1)
        first = (first + 1) // 2
        stop //= 2
    return total
