"""The mode table, of the best models that a chain has met, and how it is drawn up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import Floats, Ints
from pymc_asi.engine import settings
from pymc_asi.engine.collapsed.posterior.factor import build, log_posterior
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.proposals.local_scales import log_proposal_over_prior
from pymc_asi.engine.jit import Records, entry, kernel, record_type, routine
from pymc_asi.engine.jit.lending import lend
from pymc_asi.engine.linalg.vectors import copy, first_above

# A model's members are members[start:stop], in the array that goes with it.
MODEL = record_type(key=np.int64, start=np.int64, stop=np.int64, log_weight=np.float64)
Reweigh = Callable[[Records, Ints], None]  # Sets new weights for models with these members.


class ModeTable(NamedTuple):
    """The models in order of their `keys`, with running totals of their weights."""

    models: Records = np.zeros(0, MODEL)
    members: Ints = np.zeros(0, np.int64)
    keys: Ints = np.zeros(0, np.int64)
    totals: Floats = np.zeros(0)

    @property
    def largest_size(self) -> int:
        return int((self.models["stop"] - self.models["start"]).max(initial=0))


class Visits(NamedTuple):
    """The models met since the table was last drawn up: the best in each bucket of keys."""

    models: Records
    members: Ints
    n_used: Ints  # One number: how much of `members` is taken.


def make_visits(count: int = 0, size: float = 0.0) -> Visits:
    """For about so many models of this size. With none, no visits are noted."""
    buckets = np.zeros(min(count, 2 * settings.TABLE_MODELS), MODEL)
    buckets["log_weight"] = -np.inf
    capacity = min(count, 4 * settings.TABLE_MODELS) * settings.turnover(size)
    return Visits(buckets, np.zeros(int(capacity), np.int64), np.zeros(1, np.int64))


def extend_table(table: ModeTable, visits: Visits, reweigh: Reweigh | None = None) -> ModeTable:
    """The best distinct models of both."""
    [n_used] = visits.n_used
    new = visits.models[visits.models["log_weight"] > -np.inf]
    old = table.models.copy()
    old["start"] += n_used
    old["stop"] += n_used
    models = np.concatenate([new, old]).view(MODEL)
    members = np.concatenate([visits.members[:n_used], table.members])
    _, distinct = np.unique(models["key"], return_index=True)
    models = models[distinct]
    if reweigh is not None:
        reweigh(models, members)

    ranked = np.sort(models["log_weight"])[-settings.TABLE_MODELS :]
    if len(ranked) == 0 or ranked[-1] == -np.inf:
        return ModeTable()
    best = ranked[-1]
    models = models[models["log_weight"] >= max(ranked[0], best - settings.TABLE_DEPTH)]

    # Close the gaps that the other models leave among the members.
    sizes = models["stop"] - models["start"]
    stops = np.cumsum(sizes)
    members = members[np.arange(stops[-1]) + np.repeat(models["stop"] - stops, sizes)]
    models["start"] = stops - sizes
    models["stop"] = stops
    totals = np.cumsum(np.exp(models["log_weight"] - best))
    return ModeTable(models, members, models["key"].copy(), totals)


@entry
def weigh(models: Records, members: Ints, replica: Replica, g: float) -> None:
    """Set each model's weight under the replica's target, at its members' typical scales.

    The replica's state serves as space.
    """
    lent = lend(replica)
    state = lent.state
    for i in range(len(models)):
        own = members[models[i].start : models[i].stop]
        for j in range(len(own)):
            state.local_scales[j] = replica.typical_scales[own[j]]
        models[i].log_weight = -np.inf
        if build(state, lent.target, own, state.local_scales, g):
            value = log_posterior(state, lent.target)
            models[i].log_weight = value - log_proposal_over_prior(lent, state)


@kernel
def model_key(members: Ints) -> int:
    """A 63-bit hash that ignores the members' order. Each is scrambled as in SplitMix64."""
    key = np.uint64(0)
    for i in range(len(members)):
        bits = (np.uint64(members[i]) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        key ^= bits ^ (bits >> np.uint64(31))
    return np.int64(key >> np.uint64(1))  # type: ignore[return-value]


@routine
def find_model(table: ModeTable, key: int) -> int:
    """Its index, or -1."""
    index = first_above(table.keys, key - 1)
    return index if len(table.keys) and table.keys[index] == key else -1


@routine
def note_visit(visits: Visits, table: ModeTable, members: Ints, log_weight: float) -> None:
    """Keep the model if it is new, and better than the one in its bucket."""
    key = model_key(members)
    held = visits.models[key % len(visits.models)]
    is_held = held.key == key and held.log_weight > -np.inf
    if is_held or log_weight <= held.log_weight:
        return
    start = visits.n_used[0]
    stop = start + len(members)
    if stop <= len(visits.members) and find_model(table, key) < 0:
        copy(members, visits.members[start:], len(members))
        visits.n_used[0] = stop
        held.key = key
        held.start = start
        held.stop = stop
        held.log_weight = log_weight
