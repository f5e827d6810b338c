"""Exchanges between temperatures, and the ladder that evens out their rejection rates."""

import math

import numpy as np

from pymc_asi.engine.jit import Floats, kernel, routine
from pymc_asi.engine.moves.moves import acceptance_probability
from pymc_asi.engine.posterior.state import State, build, log_prior, members_of
from pymc_asi.engine.posterior.target import Target

MAX_TEMPERATURES = 24
# The rejection rate between neighbours at which round trips are cheapest (Syed et al., 2022).
IDEAL_REJECTION = 0.5
LEAST_TEMPERATURE = 1e-3


@kernel
def exchange_probability(colder: State, hotter: State, gap: float) -> float:
    """For two states of one posterior at temperatures `gap` apart."""
    return acceptance_probability(gap * (hotter.head.log_evidence - colder.head.log_evidence))


@routine
def log_transfer_ratio(
    state: State,
    source: Target,
    source_temperature: float,
    destination: Target,
    destination_temperature: float,
    trial: State,
) -> float:
    """One half of the exchange ratio between two posteriors that differ in more than heat."""
    members = members_of(state)
    if not build(trial, destination, members, state.head.g):
        return -math.inf
    there = destination_temperature * trial.head.log_evidence + log_prior(destination, members)
    return there - source_temperature * state.head.log_evidence - log_prior(source, members)


def first_ladder(count: int) -> Floats:
    return np.geomspace(1.0, max(0.7 ** (count - 1), LEAST_TEMPERATURE), count)


def respace(
    temperatures: Floats, rejection: Floats, *, hottest: float | None = None, count: int = 0
) -> Floats:
    """A ladder from 1 down whose neighbours reject exchanges equally often.

    `rejection` holds the rates seen on the present ladder. The new one reaches `hottest` with
    as many temperatures as that needs, or goes as far as `count` temperatures can.
    """
    hottest = hottest and max(hottest, LEAST_TEMPERATURE)
    depth = -np.log(temperatures)
    barrier = np.concatenate([[0.0], np.cumsum(np.maximum(rejection, 0.01))])
    # Beyond the present ladder, the barrier is taken to grow as it has so far.
    slope = barrier[-1] / depth[-1] if len(depth) > 1 else 2.0
    barrier, depth = np.append(barrier, barrier[-1] + slope), np.append(depth, depth[-1] + 1.0)
    total = np.interp(-math.log(hottest or LEAST_TEMPERATURE), depth, barrier)
    if count:
        total = min(total, (count - 1) * (IDEAL_REJECTION + 0.1))
    else:
        count = min(MAX_TEMPERATURES, 1 + math.ceil(total / IDEAL_REJECTION))
    ladder = np.exp(-np.interp(np.linspace(0.0, total, count), barrier, depth))
    if count == len(temperatures):  # The rates are noisy, so go only half way.
        ladder[:-1] = np.sqrt(ladder * temperatures)[:-1]
        ladder[-1] = hottest or math.sqrt(ladder[-1] * temperatures[-1])
    return np.minimum.accumulate(ladder)
