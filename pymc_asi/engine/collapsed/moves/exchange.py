"""Exchanges between temperatures, and the ladder that evens out their rejection rates."""

import math

import numpy as np
from numpy.random import Generator

from pymc_asi.arrays import Floats
from pymc_asi.engine.collapsed.memory import ACCEPTANCE, PROPOSED, Ensemble
from pymc_asi.engine.collapsed.moves.metropolis import EXCHANGE, acceptance_probability
from pymc_asi.engine.collapsed.posterior.state import (
    State,
    log_prior,
    members_of,
    rebuild,
    state_at,
)
from pymc_asi.engine.collapsed.posterior.target import Target, Tempering
from pymc_asi.engine.correction.points import Points
from pymc_asi.engine.correction.subchain import correct
from pymc_asi.engine.jit import Record, kernel, routine
from pymc_asi.engine.settings import IDEAL_REJECTION, MAX_TEMPERATURES

LEAST_TEMPERATURE = 1e-3
HEADING_HOT, HEADING_COLD = 1, 2


@routine
def exchange(
    ensemble: Ensemble,
    cold: Target,
    hot: Target,
    points: Points,
    control: Record,
    counts: Floats,
    odd: int,
    trial: State,
    rng: Generator,
) -> None:
    """Offer exchanges to the even pairs of temperatures, or to the odd pairs."""
    state_index, heading = ensemble.state_index, ensemble.heading
    n_temperatures, n_replicas = state_index.shape
    for replica in range(n_replicas):
        for temperature in range(odd, n_temperatures - 1, 2):
            lower, upper = state_index[temperature, replica], state_index[temperature + 1, replica]
            # Slopes can be carried from model to model only at one g, so g stays where it is.
            corrected, heads = (
                temperature == 0 and replica < control.corrected,
                ensemble.states.head,
            )
            crossing, log_ratio = corrected or (temperature == 0 and control.targets_differ), 0.0
            for side in range(2):  # The colder replica goes up, and then the hotter down.
                state = state_at(ensemble.states, upper if side else lower)
                here = Tempering(ensemble.tunings[temperature + side].power, ensemble.hot_log_odds)
                there = Tempering(
                    ensemble.tunings[temperature + 1 - side].power, ensemble.hot_log_odds
                )
                log_ratio += log_tempered(state, there) - log_tempered(state, here)
                if crossing:
                    source, destination = (hot, cold) if side else (cold, hot)
                    g = heads[lower if side else upper].g if corrected else state.head.g
                    log_ratio += _log_crossing(state, source, destination, g, there, trial)
            probability = acceptance_probability(log_ratio)
            counts[temperature, EXCHANGE, PROPOSED] += 1
            counts[temperature, EXCHANGE, ACCEPTANCE] += probability
            accepted = rng.random() < probability
            if accepted and corrected:
                state = state_at(ensemble.states, lower)
                accepted = correct(points, replica, state, trial, points.spare, cold, rng)[0]
                if accepted:
                    heads[lower].g, heads[upper].g = heads[upper].g, heads[lower].g
            if accepted:
                state_index[temperature, replica], state_index[temperature + 1, replica] = (
                    upper,
                    lower,
                )
                heads[lower].factored = heads[upper].factored = not crossing
        coldest, hottest = state_index[0, replica], state_index[n_temperatures - 1, replica]
        if heading[coldest] == HEADING_COLD:
            control.round_trips += 1
        heading[coldest] = HEADING_HOT
        if heading[hottest] == HEADING_HOT:
            heading[hottest] = HEADING_COLD


@routine
def log_tempered(state: State, tempering: Tempering) -> float:
    """The part of a model's tempered log posterior that depends on the temperature."""
    hot_log_odds = 0.0
    for i in range(state.head.n_members):
        hot_log_odds += float(tempering.hot_log_odds[state.members[i]])
    return tempering.power * (state.head.log_evidence - hot_log_odds)  # type: ignore[no-any-return]


@kernel
def _log_crossing(
    state: State, source: Target, destination: Target, g: float, tempering: Tempering, trial: State
) -> float:
    """What more it takes where two temperatures' posteriors differ in more than tempering."""
    members = members_of(state)
    if not rebuild(state, destination, g, trial):
        return -math.inf
    total: float = tempering.power * (trial.head.log_evidence - state.head.log_evidence)
    total += log_prior(destination, members)
    return total - log_prior(source, members)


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
    slope = barrier[-1] / depth[-1] if len(depth) > 1 else 1.0
    barrier, depth = np.append(barrier, barrier[-1] + slope), np.append(depth, depth[-1] + 1.0)
    total = np.interp(-math.log(hottest or LEAST_TEMPERATURE), depth, barrier)
    if count:
        total = min(total, (count - 1) * (IDEAL_REJECTION + 0.1))
    else:
        count = min(MAX_TEMPERATURES, 1 + max(1, round(total / IDEAL_REJECTION)))
    ladder = np.exp(-np.interp(np.linspace(0.0, total, count), barrier, depth))
    if count == len(temperatures):  # The rates are noisy, so go only half way.
        ladder[:-1] = np.sqrt(ladder * temperatures)[:-1]
        ladder[-1] = hottest or math.sqrt(ladder[-1] * temperatures[-1])
    return np.minimum.accumulate(ladder)
