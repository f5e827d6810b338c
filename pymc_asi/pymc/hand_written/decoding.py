"""From a point of the engine to the model's effects and other variables, in compiled code.

`coordinates` explains the map, and works out these arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import add_multiple, copy, dot, fill
from pymc_asi.engine.jit.external import kernel
from pymc_asi.pymc.recognition.coefficient_priors import LOG_ROOT_TAU


class Spikes(NamedTuple):
    """The spike parts, given the slab parts."""

    # By spike.
    columns: Ints = np.zeros(0, np.int64)
    units: Floats = np.zeros(0)
    centre: Floats = np.zeros(0)
    right: Floats = np.zeros((0, 0))  # The right singular vectors of the spikes' columns.
    # By singular vector.
    narrowing: Floats = np.zeros(0)
    gain: Floats = np.zeros(0)
    along: Floats = np.zeros(0)  # Working space.
    # By column. The last three describe a member's slab part, given its whole effect.
    crossed: Floats = np.zeros((0, 0))
    slab_mean: Floats = np.zeros(0)
    share: Floats = np.zeros(0)
    split_sd: Floats = np.zeros(0)


class Decoding(NamedTuple):
    # By column.
    units: Floats
    spike_mean: Floats
    bonus: Floats
    follow: Floats
    # For the other variables.
    base: Floats
    spread: Floats
    spikes: Spikes
    g: Floats  # Of one entry.
    point: Floats  # The result: the other variables, and then the effects.


@kernel
def decode(decoding: Decoding, columns: Ints, values: Floats) -> float:
    """Returns what makes the model's logp a likelihood under the engine's own prior."""
    n_always = len(decoding.spread)
    slopes = values[n_always + len(decoding.spikes.columns) :]
    others = decoding.point[: len(decoding.base)]
    effects = decoding.point[len(others) :]
    copy(decoding.spike_mean, effects, len(effects))
    total = 0.0
    for i in range(len(columns)):
        effects[columns[i]] += slopes[i] * decoding.units[columns[i]]
        total += decoding.bonus[columns[i]] + 0.5 * slopes[i] ** 2 / decoding.g[0]
    if len(decoding.spikes.columns):
        _add_spikes(decoding, columns, values[n_always:], effects)
        total += _log_split(decoding, columns, slopes, effects)

    copy(decoding.base, others, len(others))
    for column in range(len(effects)):
        if effects[column]:
            add_multiple(others, effects[column], decoding.follow[column])
    for q in range(n_always):
        add_multiple(others, values[q], decoding.spread[q])
    return total


@kernel
def _add_spikes(decoding: Decoding, columns: Ints, noise: Floats, effects: Floats) -> None:
    """The slopes come after the spikes' `noise`."""
    spikes = decoding.spikes
    along = spikes.along
    slopes = noise[len(spikes.columns) :]
    fill(along, 0.0)
    for s in range(len(spikes.columns)):
        add_multiple(along, noise[s], spikes.right[s])
    for r in range(len(along)):
        displaced = 0.0
        for i in range(len(columns)):
            displaced += slopes[i] * decoding.units[columns[i]] * spikes.crossed[columns[i], r]
        along[r] = (spikes.narrowing[r] - 1.0) * along[r] - spikes.gain[r] * displaced
    for s in range(len(spikes.columns)):
        standard = spikes.centre[s] + noise[s] + dot(along, spikes.right[s])
        effects[spikes.columns[s]] += spikes.units[s] * standard


@kernel
def _log_split(decoding: Decoding, columns: Ints, slopes: Floats, effects: Floats) -> float:
    """The log density of the members' slab parts, given their whole effects."""
    spikes = decoding.spikes
    total = 0.0
    for i in range(len(columns)):
        column = columns[i]
        sd = spikes.split_sd[column]
        if sd > 0.0:
            surplus = effects[column] - decoding.spike_mean[column] - spikes.slab_mean[column]
            mean = spikes.slab_mean[column] + spikes.share[column] * surplus
            standard = (slopes[i] * decoding.units[column] - mean) / sd
            total -= 0.5 * standard * standard + math.log(sd) + LOG_ROOT_TAU
    return total
