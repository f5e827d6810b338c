"""The coefficients that the likelihood doesn't see, and the user's variables at a given point.

A slot is active if it holds an effect, and else idle. Idle ones keep their values, which their
prior renews. Beside each active one stands a draw from its prior, for when it falls idle.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_asi.arrays import Floats, Ints, as_floats
from pymc_asi.engine import (
    Closure,
    copy,
    dot,
    row_start,
    solve_lower,
    solve_transposed,
)
from pymc_asi.engine.jit.external import kernel
from pymc_asi.pymc.recognition.coefficient_priors import LOG_ROOT_TAU, Correlated, Independent
from pymc_asi.pymc.recognition.effects import Effects


def _active(effects: Effects, columns: Ints) -> np.ndarray:
    active = np.zeros(effects.n_slots, bool)
    if len(effects.spiked):
        active[effects.spike_slots[effects.spiked]] = True
        active[effects.spike_slots[columns]] = False
    active[effects.slab_slots[columns]] = True
    return active


def redraw_idle(
    effects: Effects, columns: Ints, slots: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Returns a proposal, and the log ratio of the way back to the way there."""
    proposed = slots.copy()
    log_ratio = 0.0
    active = _active(effects, columns)
    for where, prior in effects.idle_priors:
        old = slots[where]
        kept = active[where].nonzero()[0]
        new = prior.complete(prior.draw(rng), kept, old[kept])
        proposed[where] = new
        log_ratio += prior.log_density(old) - prior.log_density(new)
    return proposed, log_ratio


class _Joint(NamedTuple):
    """The slots whose prior is correlated, as one normal vector."""

    slots: Ints = np.zeros(0, np.int64)
    location: Floats = np.zeros(0)
    covariance: Floats = np.zeros((0, 0))
    # Working space for the active ones: their places, the factor of their covariance, two vectors.
    chosen: Ints = np.zeros(0, np.int64)
    factor: Floats = np.zeros(0)
    vectors: Floats = np.zeros((2, 0))


class _Unmixing(NamedTuple):
    """From the slots of the mixed blocks to the user's own variables."""

    slots: Ints = np.zeros(0, np.int64)
    origin: Floats = np.zeros(0)
    inverse: Floats = np.zeros((0, 0))
    centred: Floats = np.zeros(0)  # Working space.


class _Writing(NamedTuple):
    """The first seven are as in `Effects`."""

    owners: Ints
    slab_slots: Ints
    spike_slots: Ints
    spiked: Ints
    shift: Floats
    multiplier: Floats
    spike_multiplier: Floats
    pseudo: Floats  # By slot: its value whenever it is idle.
    hidden: Floats  # By column: what its entry adds to the log density of the hidden draws.
    joint: _Joint
    unmixing: _Unmixing
    is_active: np.ndarray  # Working space, by slot.
    gamma: np.ndarray
    moved: Floats


def writer(
    effects: Effects,
    columns: Ints,
    slots: Floats,
    outputs: list[np.ndarray],
    rng: np.random.Generator,
) -> Closure:
    """Draw the pseudo-priors, for a chain that has these columns and slots.

    The closure takes any columns and a point as `curvature` has it. It puts the indicators and the
    moved variables in `outputs`, and returns the log density of the draws that are then hidden.
    """
    pseudo = slots.copy()
    by_slot = np.zeros(len(slots))
    active = _active(effects, columns)
    for where, prior in effects.idle_priors:
        new = active[where].nonzero()[0]
        pseudo[where] = prior.complete(slots[where], new, prior.draw(rng)[new])
        if isinstance(prior, Independent):
            by_slot[where] = prior.log_densities(pseudo[where])
    hidden = by_slot[effects.slab_slots]
    hidden[effects.spiked] -= by_slot[effects.spike_slots[effects.spiked]]
    gamma, moved = outputs
    writing = _Writing(
        owners=effects.owners,
        slab_slots=effects.slab_slots,
        spike_slots=effects.spike_slots,
        spiked=effects.spiked,
        shift=effects.shift,
        multiplier=effects.multiplier,
        spike_multiplier=effects.spike_multiplier,
        pseudo=pseudo,
        hidden=hidden,
        joint=_joint(effects),
        unmixing=_unmixing(effects),
        is_active=active,
        gamma=gamma,
        moved=moved,
    )
    return Closure(_write, writing)


def _joint(effects: Effects) -> _Joint:
    parts = [each for each in effects.idle_priors if isinstance(each[1], Correlated)]
    if not parts:
        return _Joint()
    slots = np.r_[tuple(where for where, _ in parts)]
    return _Joint(
        slots=slots,
        location=np.concatenate([prior.location for _, prior in parts]),
        covariance=_diagonal([prior.covariance for _, prior in parts]),  # type: ignore[union-attr]
        chosen=np.empty(len(slots), np.int64),
        factor=np.empty(row_start(len(slots))),
        vectors=np.empty((2, len(slots))),
    )


def _unmixing(effects: Effects) -> _Unmixing:
    if not effects.mixed:
        return _Unmixing()
    slots = np.r_[tuple(effects.mixed.values())]
    origins, _, inverses = zip(*(effects.unmixing[name] for name in effects.mixed), strict=True)
    origin = as_floats(np.concatenate(origins))
    return _Unmixing(slots, origin, _diagonal(list(inverses)), np.empty(len(slots)))


def _diagonal(blocks: list[Floats]) -> Floats:
    return as_floats(block_diag(*blocks) if len(blocks) > 1 else blocks[0])


@kernel
def _write(writing: _Writing, columns: Ints, point: Floats) -> float:
    n_slots = len(writing.pseudo)
    slots = writing.moved[:n_slots]
    others = writing.moved[n_slots:]
    effects = point[len(others) :]
    gamma = writing.gamma
    is_active = writing.is_active
    copy(point, others, len(others))
    copy(writing.pseudo, slots, n_slots)
    gamma[:] = 0
    is_active[:] = False

    for i in range(len(writing.spiked)):
        column = writing.spiked[i]
        spike = writing.spike_slots[column]
        slots[spike] = effects[column] / writing.spike_multiplier[i]
        is_active[spike] = True
    total = 0.0
    for column in columns:
        spike = writing.spike_slots[column]
        slots[spike] = writing.pseudo[spike]
        is_active[spike] = False
        slab = writing.slab_slots[column]
        slots[slab] = (effects[column] - writing.shift[column]) / writing.multiplier[column]
        is_active[slab] = True
        total += writing.hidden[column]
        if writing.owners[column] < len(gamma):
            gamma[writing.owners[column]] = 1

    total += _condition_on_active(writing, slots)
    _unmix(writing.unmixing, slots)
    return total


@kernel
def _condition_on_active(writing: _Writing, slots: Floats) -> float:
    """Under a correlated prior, idle slots keep their distance from their conditional mean.

    Returns the marginal log density of the draws that the active ones hide.
    """
    joint = writing.joint
    k = 0
    for i in range(len(joint.slots)):
        if writing.is_active[joint.slots[i]]:
            joint.chosen[k] = i
            k += 1
    chosen = joint.chosen[:k]
    deviations = joint.vectors[0, :k]
    pull = joint.vectors[1, :k]
    total = 0.0
    for a in range(k):
        row = joint.factor[row_start(a) :]
        for b in range(a + 1):
            row[b] = joint.covariance[chosen[a], chosen[b]]
        solve_lower(joint.factor, row[:a])
        row[a] = 1.0 / math.sqrt(row[a] - dot(row[:a], row))
        total += math.log(row[a]) - LOG_ROOT_TAU
        slot = joint.slots[chosen[a]]
        deviations[a] = writing.pseudo[slot] - joint.location[chosen[a]]
        pull[a] = slots[slot] - writing.pseudo[slot]

    solve_lower(joint.factor, deviations)
    solve_lower(joint.factor, pull)
    solve_transposed(joint.factor, pull)
    for a in range(k):
        covariances = joint.covariance[chosen[a]]
        for i in range(len(joint.slots)):
            if not writing.is_active[joint.slots[i]]:
                slots[joint.slots[i]] += pull[a] * covariances[i]
    return total - 0.5 * dot(deviations, deviations)


@kernel
def _unmix(unmixing: _Unmixing, slots: Floats) -> None:
    for i in range(len(unmixing.slots)):
        unmixing.centred[i] = slots[unmixing.slots[i]] - unmixing.origin[i]
    for i in range(len(unmixing.slots)):
        slots[unmixing.slots[i]] = dot(unmixing.centred, unmixing.inverse[i])
