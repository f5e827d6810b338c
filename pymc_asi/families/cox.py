"""Times that may be censored, by Efron's partial likelihood.

That is no sum over rows, and has no intercept. The engine gets a Poisson term for each row, at a
fixed baseline hazard, to fit its surrogate to. With S the sum of those terms' means and D events,
the likelihood is multiplied by S^D exp(-S). That holds the engine's intercept, and integrates to a
constant over it, so the posterior of everything else is untouched.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats, as_floats
from pymc_asi.checks.notices import warn
from pymc_asi.engine import Observations
from pymc_asi.engine.jit.external import exp, kernel
from pymc_asi.families.base import Family, Observed, Parameters
from pymc_asi.families.risk_sets import (
    EVENTS,
    EXPECTED,
    LOG_HAZARD,
    harmonic,
    ranges_at_risk,
    sum_late_rows,
    tied,
    with_poisson_terms,
)
from pymc_asi.tables.rows import Column

# Without late entry, the data's last fields have the rows by stratum, with the latest first.
ORDER, ENDS, SORTED_WEIGHTS, SORTED_EVENTS = range(2, 6)
END_OF_TIES = 1
END_OF_STRATUM = 2
PAD_LAST = ((0, 0), (0, 0), (0, 1))
MOST_STEPS = 128  # Of a survival curve, in working out its area.


class Baseline(NamedTuple):
    """One stratum's cumulative hazard by chain, draw and time, for an η of `level`."""

    times: Floats  # 0, and those of the events.
    hazard: Floats
    level: Floats
    last: float  # The longest that anyone was followed.


class Cox(Family):
    name = "cox"
    discrete = has_intercept = False
    has_event = has_strata = True

    def read(self, column: Column, trials: Floats) -> tuple[Floats, list[str]]:
        y = column.numbers()
        column.require(y >= 0, "must hold times that aren't negative", "Correct it.")
        return y, []

    def start(self, rows: Observed, offset: Floats) -> Floats:
        return offset - offset.mean()  # type: ignore[no-any-return]

    def sum_rows(self) -> Callable[..., float]:
        return _sum_rows

    def observations(
        self, rows: Observed, offset: Floats, values: Sequence[float], tables: Sequence[Any]
    ) -> Observations:
        found = super().observations(rows, offset, values, tables)
        events = rows.weights * rows.event
        level = np.log(events.sum() / exp(found.start).sum()) + np.zeros(len(events))
        if rows.start is None:
            fields = _latest_first(rows)
        else:
            fields = ranges_at_risk(rows)
            found = replace(found, sum_rows=sum_late_rows)
        data = as_floats([events, level, *fields])
        return replace(found, data=data, refit=_with_baseline).refitted(found.start)

    def log_partial_likelihood(self, rows: Observed, eta: Floats) -> float:
        observations = self.observations(rows, eta, [], [])
        out = np.empty((5, len(eta)))
        total = observations.sum_rows(observations.data, np.zeros(0), as_floats(eta[None]), out)
        means = np.exp(eta + observations.data[LOG_HAZARD]).sum()
        return float(total - observations.data[EVENTS].sum() * np.log(means) + means)

    def log_density(self, rows: Observed, eta: Floats, parameters: Parameters) -> Floats:
        raise ValueError(
            "Cox's partial likelihood has no term for each row, since it compares each with all "
            "the others at risk, so there is none for LOO to leave out. Use `score_survival` on "
            "held-out rows, or family='weibull'."
        )

    def for_prediction(
        self,
        parameters: Parameters,
        fitted: Callable[[], tuple[Observed, Floats]],
        new: Observed,
        rng: Generator,
    ) -> Parameters:
        """The baseline of each stratum that is wanted."""
        rows, eta = fitted()
        strata = np.broadcast_to(rows.strata, len(rows.y))
        return [
            {
                each: _baseline(rows, eta, np.flatnonzero(strata == each), rng)
                for each in np.unique(new.strata).tolist()
            }
        ]

    def survival(self, rows: Observed, eta: Floats, parameters: Parameters, times: Floats) -> Any:
        def curve(baseline: Baseline, risk: Floats) -> Floats:
            if times.max(initial=0.0) > baseline.last:
                warn(
                    f"`times` reach {times.max():g}, but nobody was followed beyond "
                    f"{baseline.last:g}. Cox's model says nothing of what comes later, and the "
                    "curve is left level there."
                )
            at = np.searchsorted(baseline.times, times, "right") - 1
            return np.exp(-baseline.hazard[..., None, at] * risk[..., None])

        return _by_stratum(curve, rows, eta, parameters[0], times.shape)

    def expected(self, rows: Observed, eta: Floats, parameters: Parameters) -> Floats:
        """The restricted mean: of the lesser of the time, and the longest follow-up."""

        def area(baseline: Baseline, risk: Floats) -> Floats:
            widths = np.diff(baseline.times, append=baseline.last)
            total = np.zeros(risk.shape)
            for some in np.array_split(np.arange(len(widths)), min(len(widths), MOST_STEPS)):
                if width := widths[some].sum():
                    hazard = baseline.hazard[..., some] @ (widths[some] / width)
                    total += width * np.exp(-hazard[..., None] * risk)
            return total

        return _by_stratum(area, rows, eta, parameters[0])

    def draw(self, rows: Observed, eta: Floats, parameters: Parameters, rng: Generator) -> Any:
        """Censored at the longest follow-up."""

        def time(baseline: Baseline, risk: Floats) -> Floats:
            spent = rng.standard_exponential(risk.shape)
            count = len(baseline.times)
            at = np.zeros(risk.shape, np.int64)
            for bit in reversed(range(count.bit_length())):  # The last time that is outlived.
                further = np.minimum(at + 2**bit, count - 1)
                outlived = np.take_along_axis(baseline.hazard, further, -1) * risk < spent
                at = np.where(outlived, further, at)
            return np.append(baseline.times, baseline.last)[at + 1]

        return _by_stratum(time, rows, eta, parameters[0])

    def extremes(self, rows: Observed) -> list[np.ndarray]:
        return [-1 * (rows.event == 0)]


def _latest_first(rows: Observed) -> list[np.ndarray]:
    strata = np.broadcast_to(rows.strata, len(rows.y))
    order = np.lexsort((-rows.y, strata))
    ends = np.where(np.diff(rows.y[order], append=-1.0), END_OF_TIES, 0)
    ends = np.where(np.diff(strata[order], append=-1), END_OF_STRATUM, ends)
    return [order, ends, rows.weights[order], (rows.weights * rows.event)[order]]


def _by_stratum(
    function: Callable[[Baseline, Floats], Floats],
    rows: Observed,
    eta: Floats,
    baselines: dict[int, Baseline],
    shape: tuple[int, ...] = (),
) -> Floats:
    out = np.empty(eta.shape + shape)
    strata = np.broadcast_to(rows.strata, eta.shape[2])
    for stratum in np.unique(strata).tolist():
        own = strata == stratum
        baseline = baselines[stratum]
        out[:, :, own] = function(baseline, exp(np.minimum(eta[..., own] - baseline.level, 300.0)))
    return out


def _baseline(rows: Observed, eta: Floats, chosen: np.ndarray, rng: Generator) -> Baseline:
    """Each jump is a gamma draw about Efron's estimate, so that intervals allow for its error."""
    order = chosen[np.argsort(rows.y[chosen], kind="stable")]
    times, firsts = np.unique(rows.y[order], return_index=True)
    weights = rows.weights[order]
    event = rows.event[order]
    own = eta[..., order]
    level = own.max(axis=-1, keepdims=True)
    risks = weights * np.exp(np.maximum(own - level, -300.0))
    counts = np.add.reduceat(weights * event, firsts)
    at_risk = np.add.reduceat(risks, firsts, -1)[..., ::-1].cumsum(axis=-1)[..., ::-1]
    if rows.start is not None:  # Less those that are yet to enter.
        by_start = np.argsort(rows.start[order], kind="stable")
        later = np.pad(risks[..., by_start][..., ::-1].cumsum(axis=-1)[..., ::-1], PAD_LAST)
        at_risk = at_risk - later[..., np.searchsorted(rows.start[order][by_start], times)]
    failing = np.add.reduceat(risks * event, firsts, -1)
    at = counts > 0
    ratio = (at_risk[..., at] / failing[..., at] - 1.0).clip(min=0.0) * counts[at]
    jumps = harmonic(ratio + 1.0, counts[at]) / failing[..., at]
    hazard = (jumps * rng.standard_gamma(counts[at], jumps.shape)).cumsum(axis=-1)
    padded = np.pad(hazard, [(0, 0), (0, 0), (1, 0)])
    return Baseline(np.append(0.0, times[at]), padded, level, float(times[-1]))


def _with_baseline(observations: Observations, eta: Floats) -> Floats:
    """The Poisson terms' means keep their sum, and so the intercept its meaning."""
    data = observations.data.copy()
    expected = observations.outputs(eta, np.zeros(0))[EXPECTED]
    expected = expected.clip(min=1e-200) * exp(eta[0] + data[LOG_HAZARD]).sum() / expected.sum()
    data[LOG_HAZARD] = np.log(expected) - eta[0]
    return data


@kernel
def _sum_rows(data: Floats, _: Floats, linear: Floats, out: Floats) -> float:
    """Risks are taken against the highest so far, so that no sum of them vanishes."""
    order = data[ORDER]
    ends = data[ENDS]
    weights = data[SORTED_WEIGHTS]
    counts = data[SORTED_EVENTS]
    eta = linear[0]
    of_others = out[0]
    of_failing = out[1]
    expected = out[EXPECTED]
    risks = out[3]
    tops = out[4]
    top = -math.inf
    for j in range(len(eta)):
        own = eta[int(order[j])]
        top = max(top, own)
        tops[j] = top
        risks[j] = own - top
        if ends[j] == END_OF_STRATUM:
            top = -math.inf
    for j in range(len(eta)):
        risks[j] = weights[j] * exp(risks[j])

    # From the last time to the first: the risk of those who fail at a time, and of the others.
    total = 0.0
    others = 0.0
    failing = 0.0
    count = 0.0
    for j in range(len(eta)):
        if j and tops[j] > tops[j - 1]:
            shrink = math.exp(tops[j - 1] - tops[j])
            others = shrink * others
            failing = shrink * failing
        own = risks[j] * (counts[j] > 0.0)
        others += risks[j] - own
        failing += own
        count += counts[j]
        of_others[j] = 0.0
        of_failing[j] = 0.0
        if ends[j] and count:
            value, of_others[j], of_failing[j] = tied(others, failing, count)
            total += value + count * tops[j]
            others += failing
            failing = 0.0
            count = 0.0
        if ends[j] == END_OF_STRATUM:
            others = 0.0

    # From the first time to the last: the cumulative hazard, as the row has an event or not.
    if_event = 0.0
    if_not = 0.0
    for j in range(len(eta) - 1, -1, -1):
        if ends[j] == END_OF_STRATUM:
            if_not = 0.0
        elif tops[j] < tops[j + 1]:
            shrink = math.exp(tops[j] - tops[j + 1])
            if_not = shrink * if_not
            if_event = shrink * if_event
        if ends[j]:
            if_event = if_not + of_failing[j]
            if_not += of_others[j]
        expected[int(order[j])] = risks[j] * (if_event if counts[j] else if_not)

    return with_poisson_terms(data, eta, out, total)
