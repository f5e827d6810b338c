"""One chain: its replicas at every temperature, and the memory that they need."""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.engine.collapsed.costs import move_cost, sweep_cost
from pymc_asi.engine.collapsed.draws import SCHEDULE, Draws, Trace
from pymc_asi.engine.collapsed.loop import advance
from pymc_asi.engine.collapsed.memory import CONTROL, Ladder, Memory
from pymc_asi.engine.collapsed.moves.table import INDEX, Situation, shares_in
from pymc_asi.engine.collapsed.posterior.conditionals import make_sweep_space
from pymc_asi.engine.collapsed.posterior.constraints import has_relatives
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide
from pymc_asi.engine.collapsed.posterior.state import make_states, make_workspace
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.collapsed.proposals.flips import MAX_ZETA, STEEPEST_RATE
from pymc_asi.engine.collapsed.proposals.modes import ModeTable, make_visits
from pymc_asi.engine.collapsed.proposals.tuned import first_proposals
from pymc_asi.engine.collapsed.tallies import EXCHANGE, Tallies, make_counts
from pymc_asi.engine.jit import copy_record, new_record
from pymc_asi.engine.jit.variates import poisson_bound
from pymc_asi.engine.linalg.design import with_own_cache
from pymc_asi.engine.linalg.triangular import row_start
from pymc_asi.engine.settings import ROUND_LENGTH, Settings

LEAST_RESERVED = 16
# Memory is set aside for no more in one round. A large h can call for tens of thousands.
MOST_ADDITIONS = 512


class Model(NamedTuple):
    """Where a replica is, with the slopes integrated out."""

    members: Ints
    g: float
    local_scales: Floats | None = None  # By member. 1 if they aren't given.


class Chain:
    """Replicas that share one adaptation: one for each of `starts`, at each temperature.

    It begins with one temperature, and makes only the move of `settings.method`. It writes to the
    target's cache of Gram rows, so no chain on another thread may share that.
    """

    def __init__(
        self, target: Target, starts: Sequence[Model], settings: Settings, rng: np.random.Generator
    ) -> None:
        self.p = len(target.log_odds)
        self.rng = rng
        self.method = settings.method
        self.cold = target
        self.hot = target
        self.control = new_record(CONTROL, moves_per_iteration=1.0)
        self.proposals = first_proposals(target.inclusion(), settings)
        self.typical_scales = np.ones(self.p, np.float32)
        self.mean_log_scales = np.zeros(self.p, np.float32)
        self.mix_moves(method_share=1.0)

        self.widths = np.diff(target.design.starts)  # Each predictor's number of columns.
        self._widest = int(self.widths.max())
        swapped = ~is_too_wide(target.design.starts, np.arange(self.p))
        self._widest_swapped = int(self.widths.max(where=swapped, initial=1))

        self.ladder = _ladder(np.ones(1), np.zeros(self.p, np.float32), len(starts))
        self.tallies = Tallies(make_counts(1))
        self._earlier_counts = self.tallies.counts[0].copy()
        self.visits = make_visits()
        self.sweep_space = make_sweep_space(len(target.response_products), self.p)
        self.keep_draws(0, ROUND_LENGTH)
        self.restart(starts)

    # Where it is.

    @property
    def powers(self) -> Floats:
        return self.ladder.powers

    @property
    def replicas(self) -> int:
        return int(self.ladder.state_index.shape[1])

    @property
    def adapting(self) -> bool:
        return bool(self.proposals.tuning["adapting"][0])

    def members(self, replica: int = 0, temperature: int = 0) -> Ints:
        index = self.ladder.state_index[temperature, replica]
        return self.states.members[index, : self.states.head["n_members"][index]]

    def g(self, replica: int = 0, temperature: int = 0) -> float:
        return float(self.states.head["g"][self.ladder.state_index[temperature, replica]])

    def model(self, replica: int = 0, temperature: int = 0) -> Model:
        members = self.members(replica, temperature)
        index = self.ladder.state_index[temperature, replica]
        local_scales = self.states.local_scales[index, : len(members)]
        return Model(members, self.g(replica, temperature), local_scales)

    # Running.

    def run(self, iterations: int, halt: Halt = NEVER) -> int:
        """Returns the iterations made: all, unless halted."""
        start = int(self.control["iteration"])
        self.control["until"] = start + iterations
        while not self._advance(halt):
            self._find_more_memory()
        if self.control["impossible"]:
            raise ValueError(
                "The predictors with prior probability 1 are collinear, so under Zellner's slab "
                "no model is possible. Drop one of them, or use slab='independent'."
            )
        return int(self.control["iteration"]) - start

    def memory(self, halt: Halt = NEVER) -> Memory:
        return Memory(
            control=self.control,
            halt=halt,
            cold=self.cold,
            hot=self.hot,
            cold_shares=self.cold_shares,
            hot_shares=self.hot_shares,
            states=self.states,
            ladder=self.ladder,
            proposals=self.proposals,
            typical_scales=self.typical_scales,
            mean_log_scales=self.mean_log_scales,
            tallies=self.tallies,
            visits=self.visits,
            trace=self.trace,
            workspace=self.workspace,
            sweep_space=self.sweep_space,
        )

    def _advance(self, halt: Halt) -> bool:
        return advance(self.memory(halt), self.rng)

    def iteration_cost(self) -> float:
        """Of one replica, in rough nanoseconds."""
        return float(self.control.moves_per_iteration) * move_cost(self.cold, self.mean_columns)

    def sweep_cost(self) -> float:
        """In iterations, with as many new Gram rows as the latest sweeps needed."""
        new_rows = self.control.new_gram_rows / max(1, self.control.sweeps)
        return sweep_cost(self.cold, self.mean_columns, new_rows) / self.iteration_cost()

    @property
    def mean_columns(self) -> float:
        return float(self.states.head["n_columns"].mean())

    # The moves.

    def mix_moves(self, method_share: float) -> None:
        """The paper's move gets at most this share, and the others theirs as the table says."""
        self._method_share = method_share
        relatives = has_relatives(self.cold.constraints)
        hot = Situation(self.method, method_share, relatives, has_modes=False)
        # The mode table's weights suit the coldest temperature alone.
        cold = hot._replace(has_modes=len(self.proposals.table.keys) > 1)
        self.cold_shares = share_vector(shares_in(cold))
        self.hot_shares = share_vector(shares_in(hot))

    def set_table(self, table: ModeTable) -> None:
        self.proposals = self.proposals._replace(table=table)
        self.mix_moves(self._method_share)
        self.reserve()

    def mark_stale(self) -> None:
        """Have the loop set its proposals afresh from their estimates."""
        self.proposals.tuning["stale"] = True

    # Changing the replicas and their targets.

    def move_to(self, model: Model, replica: int = 0, temperature: int = 0) -> None:
        """Put a replica at the given model, or as near to it as has positive probability."""
        target = self.hot if temperature else self.cold
        parameters = target.parameters
        members = model.members
        if parameters["n_free"] < self.p:
            forced = np.flatnonzero(target.log_odds == np.inf)
            members = np.concatenate([forced, members[np.isfinite(target.log_odds[members])]])
        columns = len(members) if self._widest == 1 else int(self.widths[members].sum())
        if columns > parameters["most_columns"]:  # One too many stays, for the loop to judge.
            columns = int(parameters["most_columns"]) + 1
            members = members[:columns]
        if columns > self.control["reserved"]:
            self.reserve(columns)

        local_scales: list[float] | float = 1.0
        if model.local_scales is not None and parameters["nu"]:
            given = dict(zip(model.members.tolist(), model.local_scales.tolist(), strict=True))
            local_scales = [given.get(member, 1.0) for member in members.tolist()]
        index = self.ladder.state_index[temperature, replica]
        self.states.members[index, : len(members)] = members
        self.states.local_scales[index, : len(members)] = local_scales
        head = self.states.head[index]
        head["n_members"] = len(members)
        head["n_columns"] = columns
        head["g"] = model.g if parameters["random_g"] else parameters["g"]
        head["has_factor"] = False

    def take_place_of(self, other: Self) -> None:
        """Put the first replica where the other chain's is."""
        self.move_to(other.model())

    def restart(self, starts: Sequence[Model]) -> None:
        """Replace all replicas, on a chain of one temperature."""
        self.states = make_states(len(starts), 0, self._widest_swapped)
        self.ladder = _ladder(self.powers, self.ladder.hot_log_odds, len(starts))
        self.control.reserved = 0
        self.reserve()
        for replica, start in enumerate(starts):
            self.move_to(start, replica)
        self.start_tallies()

    def retarget(self, target: Target, everywhere: bool = False) -> None:
        """Follow a posterior that other variables have changed.

        After tuning the hot replicas keep the posterior that they had, unless it is to change
        `everywhere`. They then stay draws from a fixed distribution, so that exchanges are exact.
        """
        if target.design.squared_norms is self.cold.design.squared_norms:
            if target.design is not self.cold.design:
                target = target._replace(design=self.cold.design)  # With its cache.
        elif not target.parameters["lazy"]:
            target = target._replace(design=with_own_cache(target.design))
        self.cold = target

        differ = len(self.powers) > 1 and not (everywhere or self.adapting)
        self.control["targets_differ"] = differ
        if not differ:
            self.hot = target
        retargeted = [0] if differ else range(len(self.powers))
        for temperature in retargeted:
            for replica in range(self.replicas):
                self.move_to(self.model(replica, temperature), replica, temperature)

    def reshape(self, powers: Floats, replicas: int) -> None:
        """Change the ladder, or drop replicas. A new temperature copies the nearest old one."""
        nearest: Ints | slice = slice(None)
        if len(powers) != len(self.powers):
            nearest = np.abs(np.log(powers)[:, None] - np.log(self.powers)).argmin(axis=1)
        kept = self.ladder.state_index[nearest, :replicas].ravel()
        self.proposals = self.proposals.take(nearest)
        self.ladder = _ladder(powers, self.ladder.hot_log_odds, len(kept) // len(powers))
        self.control.reserved = 0
        self.reserve(int(self.states.head["n_columns"][kept].max()), kept)
        self.start_tallies()

    def frozen(self, replicas: int) -> Self:
        """A copy that no longer adapts, with this chain's first replicas.

        It shares the proposals, so it is of no use once this chain has adapted further.
        """
        chain = copy.copy(self)
        chain.control = copy_record(self.control)
        chain.control.iteration = 0
        chain.control.round_trips = 0
        chain.control.sweep_period = 0
        chain.visits = make_visits()
        chain.keep_draws(0, ROUND_LENGTH)
        chain.reshape(self.powers, replicas)
        chain.proposals.tuning["adapting"] = False
        return chain

    # What it counts and keeps.

    def start_tallies(
        self, batches: int = 0, length: int = 2**62, ends: int = 1, conditionals: bool = False
    ) -> None:
        """Count afresh, in batches of this length, at the ladder's cold end or at both."""
        self._earlier_counts = self.counts()
        self.tallies = Tallies(
            make_counts(len(self.powers)),
            occupancy=np.zeros((ends if batches else 0, self.replicas, batches, self.p), np.int32),
            conditionals=np.zeros((batches if conditionals else 0, self.p)),
        )
        self.control.origin = self.control.iteration
        self.control.batch_length = length
        self.control.sweeps = 0
        self.control.new_gram_rows = 0

    def shares(self) -> np.ndarray:
        """The occupancy, as shares of a batch, or of as much of the first as has been run."""
        iterations = min(self.control.batch_length, self.control.iteration - self.control.origin)
        rounds = max(1, iterations // ROUND_LENGTH)
        return self.tallies.occupancy.astype(np.float32) / np.float32(rounds)

    def counts(self) -> Floats:
        """All so far, by kind of move: the cold replicas', and all exchanges."""
        counts: Floats = self._earlier_counts + self.tallies.counts[0]
        if len(self.tallies.counts) > 1:
            counts[EXCHANGE] += self.tallies.counts[1:, EXCHANGE].sum(axis=0)
        return counts

    def keep_draws(self, count: int, period: int) -> None:
        """Keep the first replica's next `count` draws, at the multiples of `period`."""
        first = (int(self.control.iteration) // period + 1) * period
        schedule = new_record(SCHEDULE, next=first, period=period)
        self.trace = Trace(schedule, self._blank_draws(count))

    def _blank_draws(self, count: int) -> Draws:
        return Draws.blank(count, int(self.control.reserved))

    def take_draws(self) -> Draws:
        """Those kept so far. It keeps no more."""
        draws = self.trace.draws.take(slice(self.trace.schedule.count)).trimmed()
        self.keep_draws(0, ROUND_LENGTH)
        return draws

    # Memory.

    def reserve(self, columns: int = 1, kept: Ints | None = None) -> None:
        """For models of this many columns and half as many again. `kept` chooses the states."""
        wanted = max(int(self.control.reserved), columns + columns // 2, LEAST_RESERVED)
        reserved = min(wanted, len(self.cold.response_products))
        self.control.reserved = reserved
        capacity = min(reserved + self._most_additions() * self._widest, self._most_columns())

        old = self.states
        kept = np.arange(len(old.head)) if kept is None else kept
        self.states = make_states(len(kept), capacity, self._widest_swapped)
        self.states.head[:] = old.head[kept]
        self.states.head["has_inverse"] = False
        k = int(self.states.head["n_columns"].max())
        for name in ("members", "local_scales", "columns", "precisions", "fitted"):
            getattr(self.states, name)[:, :k] = getattr(old, name)[kept, :k]
        self.states.factor[:, : row_start(k)] = old.factor[kept, : row_start(k)]

        self.workspace = make_workspace(capacity, self._widest_swapped)
        self.sweep_space = self.sweep_space.for_models_of(reserved)
        if reserved > self.trace.draws.width:
            self.trace = self.trace._replace(draws=self.trace.draws.with_width(reserved))

    def _most_additions(self) -> int:
        """In one round, but for once in 1e20 times. A proposal that doesn't fit is rejected."""
        rate = self.proposals.flips.rates[:, 1].max()
        if rate == 0.0:  # The flips are yet to be set.
            rate = 2.0 * STEEPEST_RATE * self.proposals.pips[0].sum()
        by_flips = poisson_bound(ROUND_LENGTH * (1.0 + MAX_ZETA * rate))
        return min(by_flips, MOST_ADDITIONS) + self.proposals.table.largest_size

    def _most_columns(self) -> int:
        return len(self.cold.response_products)

    def _find_more_memory(self) -> None:
        """For the largest model itself, or else for its rows of the Gram matrix."""
        columns = int(self.states.head["n_columns"].max())
        if columns > self.control.reserved:
            self.reserve(columns)
            return
        design = with_own_cache(self.cold.design, columns + columns // 4)
        self.cold = self.cold._replace(design=design)
        if not self.control.targets_differ:
            self.hot = self.cold


def share_vector(shares: Mapping[str, float]) -> Floats:
    vector = np.zeros(len(INDEX))
    for name, share in shares.items():
        vector[INDEX[name]] = share
    return vector


def _ladder(powers: Floats, hot_log_odds: np.ndarray, replicas: int) -> Ladder:
    state_index = np.arange(len(powers) * replicas).reshape(len(powers), replicas)
    return Ladder(np.array(powers), hot_log_odds, state_index, np.zeros(state_index.size, np.int64))
