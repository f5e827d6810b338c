"""Jumps between modes: an independence proposal over a table of the best models met.

A table may instead have scopes, which are sets of predictors. A jump then changes one scope and
leaves the rest, so it serves a posterior in which no whole model is ever met twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import sparse

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import settings
from pymc_asi.engine.collapsed.moves.metropolis import JUMP, Change, no_change, random_index
from pymc_asi.engine.collapsed.posterior.constraints import position
from pymc_asi.engine.collapsed.posterior.densities import first_above
from pymc_asi.engine.collapsed.posterior.state import Scratch, State, build, log_posterior
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.jit import Records, entry, kernel, record_type, routine
from pymc_asi.engine.jit.lending import lend

MODEL = record_type(key=np.int64, start=np.int64, stop=np.int64, log_weight=np.float64)
MOST_SCOPES = 16


class ModeTable(NamedTuple):
    """Each scope's models in order of their `keys`, with running totals of their weights."""

    models: Records
    members: Ints
    keys: Ints
    totals: Floats
    bounds: Ints  # Scope i has the models bounds[i]:bounds[i + 1].
    scopes: NDArray[np.uint16]  # By predictor, a bit for each. Empty for one scope of them all.


class Visits(NamedTuple):
    """The models met since the table was last drawn up: the best in each bucket of keys."""

    models: Records
    members: Ints  # The first entry counts the others that are in use.


def make_visits(models: int, size: float = 0.0) -> Visits:
    """Room for about this many models of this size."""
    buckets = np.zeros(min(models, 2 * settings.TABLE_MODELS), MODEL)
    buckets["log_weight"] = -np.inf
    room = min(models, 4 * settings.TABLE_MODELS) * settings.span(size)
    return Visits(buckets, np.zeros(1 + int(room), np.int64))


def empty_table() -> ModeTable:
    nothing, bounds = np.zeros(0, np.int64), np.zeros(2, np.int64)
    return ModeTable(
        np.zeros(0, MODEL), nothing, nothing, np.zeros(0), bounds, np.zeros(0, np.uint16)
    )


def scoped_table(gamma: sparse.csc_array, scopes: list[Ints]) -> ModeTable:
    """The states of each scope in these draws, weighted by their frequencies."""
    if not scopes:
        return empty_table()
    bits, parts = np.zeros(gamma.shape[1], np.uint16), []
    for i, scope in enumerate(scopes):
        bits[scope] |= 1 << i
        states = gamma[:, scope].toarray() > 0
        keys = np.bitwise_xor.reduce(states * _mixed(scope.astype(np.uint64)), axis=1) >> 1
        keys, draws, counts = np.unique(keys, return_index=True, return_counts=True)
        states = states[draws]
        parts.append(
            (keys, counts, counts.cumsum(), states.sum(axis=1), scope[states.nonzero()[1]])
        )
    keys, counts, totals, sizes, members = map(np.concatenate, zip(*parts, strict=True))
    models, stops = np.zeros(len(keys), MODEL), np.cumsum(sizes)
    models["start"], models["stop"], models["log_weight"] = stops - sizes, stops, np.log(counts)
    bounds = np.cumsum([0, *(len(part[0]) for part in parts)], dtype=np.int64)
    return ModeTable(models, members, keys.astype(np.int64), 1.0 * totals, bounds, bits)


def extend_table(
    table: ModeTable, visits: Visits, reweigh: Callable[[Records, Ints], None] | None = None
) -> ModeTable:
    """The best distinct models of both, by new weights if `reweigh` sets any."""
    new, used = visits.models[visits.models["log_weight"] > -np.inf], 1 + visits.members[0]
    models = np.concatenate([new, table.models]).view(MODEL)
    for bound in ("start", "stop"):
        models[bound][len(new) :] += used
    members = np.concatenate([visits.members[:used], table.members])
    models = models[np.unique(models["key"], return_index=True)[1]]
    if reweigh is not None:
        reweigh(models, members)
    ranked = np.sort(models["log_weight"])[-settings.TABLE_MODELS :]
    if len(ranked) == 0 or ranked[-1] == -np.inf:
        return empty_table()
    models = models[models["log_weight"] >= max(ranked[0], ranked[-1] - settings.TABLE_DEPTH)]
    sizes = models["stop"] - models["start"]
    stops = np.cumsum(sizes)
    members = members[np.arange(stops[-1]) + np.repeat(models["stop"] - stops, sizes)]
    models["start"], models["stop"] = stops - sizes, stops
    totals = np.cumsum(np.exp(models["log_weight"] - ranked[-1]))
    bounds = np.array([0, len(models)], np.int64)
    return ModeTable(models, members, models["key"].copy(), totals, bounds, table.scopes)


@entry
def weigh(models: Records, members: Ints, target: Target, g: float, trial: State) -> None:
    """Set each model's weight to its log posterior under `target`, with local scales of 1."""
    state, lent = lend(trial), lend(target)
    ones = trial.local_scales
    for i in range(len(ones)):
        ones[i] = 1.0
    for i in range(len(models)):
        possible = build(state, lent, members[models[i].start : models[i].stop], ones, g)
        models[i].log_weight = log_posterior(state, lent) if possible else -np.inf


@kernel
def _mixed(predictor: Any) -> Any:
    bits = (predictor + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def model_key(members: Ints) -> int:
    """A 63-bit hash that ignores the members' order."""
    key = np.uint64(0)
    for i in range(len(members)):
        key ^= _mixed(np.uint64(members[i]))
    return np.int64(key >> np.uint64(1))  # type: ignore[return-value]


@routine
def _find(keys: Ints, key: int) -> int:
    index = first_above(keys, key - 1)
    return index if len(keys) and keys[index] == key else -1


@routine
def note_visit(visits: Visits, known: Ints, members: Ints, log_weight: float) -> None:
    """`known` holds the table's keys."""
    key, start = model_key(members), 1 + visits.members[0]
    held = visits.models[key % len(visits.models)]
    if log_weight <= held.log_weight or (held.key == key and held.log_weight > -np.inf):
        return
    if start + len(members) <= len(visits.members) and _find(known, key) < 0:
        for i in range(len(members)):
            visits.members[start + i] = members[i]
        visits.members[0] += len(members)
        held.key, held.start, held.stop = key, start, start + len(members)
        held.log_weight = log_weight


@routine
def propose_jump(members: Ints, table: ModeTable, scratch: Scratch, rng: Generator) -> Change:
    """From a model in the table, go to any other, chosen by weight. From elsewhere, stay."""
    scope, own, count = random_index(len(table.bounds) - 1, rng), scratch.trial.members, 0
    for i in range(len(members)):
        if not len(table.scopes) or table.scopes[members[i]] >> scope & 1:
            own[count] = members[i]
            count += 1
    first, stop = table.bounds[scope], table.bounds[scope + 1]
    index = _find(table.keys[first:stop], model_key(own[:count]))
    if index < 0:
        return no_change(JUMP)
    here, totals = table.models[first + index], table.totals[first:stop]
    there = table.models[first + first_above(totals, rng.random() * totals[-1])]
    wanted = table.members[there.start : there.stop]
    n_drops = _difference(own[:count], wanted, scratch.drops)
    n_adds = _difference(wanted, own[:count], scratch.adds)
    return Change(JUMP, n_drops, n_adds, here.log_weight - there.log_weight)


@routine
def _difference(these: Ints, those: Ints, out: Ints) -> int:
    count = 0
    for i in range(len(these) - 1, -1, -1):
        if position(those, len(those), these[i]) < 0:
            out[count] = these[i]
            count += 1
    return count
