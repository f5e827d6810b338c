"""Jumps between modes: an independence proposal over the best models met in tuning."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_asi.engine.jit import Floats, Ints, Records, entry, kernel, record_type
from pymc_asi.engine.moves.moves import Change, no_change
from pymc_asi.engine.posterior.state import Scratch, State, build, log_prior, position
from pymc_asi.engine.posterior.target import Target, first_above

ENTRY = record_type(
    key=np.int64,
    start=np.int64,
    stop=np.int64,
    log_weight=np.float64,
    visits=np.int32,
    explored=np.bool_,
)
# The atlas holds the best models, down to DEPTH below the best of all in log posterior. It also
# holds poorer ones where a walker has lingered, so that a chain that falls in can jump out.
BEST_MODELS, DEPTH = 2**15, 20.0
TRAPS, LINGERING = 2**13, 3


class Atlas(NamedTuple):
    """Models in order of their `keys`, with running totals of their weights."""

    entries: Records
    members: Ints
    keys: Ints
    totals: Floats


class Visits(NamedTuple):
    """The new models met since the atlas was last drawn up, at most one to a bucket of keys."""

    entries: Records
    members: Ints
    used: Ints


def make_visits(models: int, members: int) -> Visits:
    entries = np.zeros(models, ENTRY)
    entries["log_weight"] = -np.inf
    return Visits(entries, np.zeros(members, np.int64), np.zeros(1, np.int64))


def empty_atlas() -> Atlas:
    return Atlas(np.zeros(0, ENTRY), np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


def admission_level(entries: Records) -> float:
    """The least log weight that counts among the best."""
    ranked = np.sort(entries["log_weight"])
    return float(max(ranked[-BEST_MODELS:][0], ranked[-1] - DEPTH))


def extend_atlas(
    atlas: Atlas, visits: Visits, reweigh: Callable[[Records, Ints], None] | None = None
) -> Atlas:
    """The best distinct models of both, by new weights if `reweigh` sets any. Empties `visits`."""
    new = visits.entries[visits.entries["log_weight"] > -np.inf]
    entries = np.concatenate([new, atlas.entries]).view(ENTRY)
    for bound in ("start", "stop"):
        entries[bound][len(new) :] += visits.used[0]
    members = np.concatenate([visits.members[: visits.used[0]], atlas.members])
    visits.entries["log_weight"] = -np.inf
    visits.used[0] = 0
    if len(entries) == 0:
        return atlas

    entries = entries[np.unique(entries["key"], return_index=True)[1]]
    if reweigh is not None:
        reweigh(entries, members)
        entries = entries[entries["log_weight"] > -np.inf]
        if len(entries) == 0:
            return empty_atlas()
    kept = entries["log_weight"] >= admission_level(entries)
    traps = np.flatnonzero(~kept & (entries["visits"] >= LINGERING))
    kept[traps[np.argsort(-entries["visits"][traps], kind="stable")[:TRAPS]]] = True
    entries = entries[kept]
    sizes = entries["stop"] - entries["start"]
    stops = np.cumsum(sizes)
    members = members[np.arange(stops[-1]) + np.repeat(entries["stop"] - stops, sizes)]
    entries["start"], entries["stop"] = stops - sizes, stops
    totals = np.cumsum(np.exp(entries["log_weight"] - entries["log_weight"].max()))
    return Atlas(entries, members, entries["key"].copy(), totals)


@entry
def weigh(entries: Records, members: Ints, target: Target, g: float, trial: State) -> None:
    """Set each model's weight to its log posterior under `target`."""
    for model in entries:
        own = members[model.start : model.stop]
        model.log_weight = -np.inf
        if build(trial, target, own, g):
            model.log_weight = trial.head.log_evidence + log_prior(target, own)


@kernel
def model_key(members: Ints) -> int:
    """A 63-bit hash that ignores the members' order."""
    key = np.uint64(0)
    for predictor in members:
        bits = np.uint64(predictor + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        key ^= bits ^ (bits >> np.uint64(31))
    return np.int64(key >> np.uint64(1))  # type: ignore[return-value]


@kernel
def _find(atlas: Atlas, key: int) -> int:
    index = first_above(atlas.keys, key - 1)
    return index if len(atlas.keys) and atlas.keys[index] == key else -1


@kernel
def note_visit(
    visits: Visits, atlas: Atlas, members: Ints, log_posterior: float, lingered: int
) -> None:
    """`lingered` is 1 if a walker at temperature 1 stands at the model, and else 0."""
    key, start = model_key(members), visits.used[0]
    held = visits.entries[key % len(visits.entries)]
    if held.log_weight > -np.inf:
        if held.key == key:
            held.visits += lingered
            return
        if held.visits >= LINGERING or log_posterior <= held.log_weight:
            return
    if start + len(members) > len(visits.members) or _find(atlas, key) >= 0:
        return
    for i in range(len(members)):
        visits.members[start + i] = members[i]
    visits.used[0] += len(members)
    held.key, held.start, held.stop = key, start, visits.used[0]
    held.log_weight, held.visits = log_posterior, lingered


@kernel
def propose_jump(members: Ints, atlas: Atlas, scratch: Scratch, rng: np.random.Generator) -> Change:
    """From a model in the atlas, go to any other, chosen by weight. From elsewhere, stay."""
    index = _find(atlas, model_key(members))
    if index < 0:
        return no_change()
    here = atlas.entries[index]
    there = atlas.entries[first_above(atlas.totals, rng.random() * atlas.totals[-1])]
    wanted = atlas.members[there.start : there.stop]
    n_drops = _difference(members, wanted, scratch.drops)
    n_adds = _difference(wanted, members, scratch.adds)
    return Change(n_drops, n_adds, here.log_weight - there.log_weight)


@kernel
def _difference(these: Ints, those: Ints, out: Ints) -> int:
    count = 0
    for i in range(len(these) - 1, -1, -1):
        if position(those, these[i]) < 0:
            out[count] = these[i]
            count += 1
    return count
