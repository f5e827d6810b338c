"""One chain: its replicas at every temperature, and the memory that they need."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_asi.arrays import NEVER, Floats, Halt, Ints
from pymc_asi.engine.collapsed.draws import Draws, make_trace
from pymc_asi.engine.collapsed.loop import advance
from pymc_asi.engine.collapsed.memory import CONTROL, Ensemble, make_tallies
from pymc_asi.engine.collapsed.moves.metropolis import EXCHANGE
from pymc_asi.engine.collapsed.moves.swap import Candidates, make_candidates
from pymc_asi.engine.collapsed.posterior.inverse import is_too_wide
from pymc_asi.engine.collapsed.posterior.pass_space import make_pass_space
from pymc_asi.engine.collapsed.posterior.state import make_scratch, make_states
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.collapsed.proposals.flips import (
    MAX_ZETA,
    STEEPEST_RATE,
    FlipProposal,
    make_proposals,
)
from pymc_asi.engine.collapsed.proposals.learning import first_tuning
from pymc_asi.engine.collapsed.proposals.modes import empty_table, make_visits
from pymc_asi.engine.correction.likelihood.parts import Likelihood
from pymc_asi.engine.correction.points import make_points
from pymc_asi.engine.jit.external import MOST_PARAMETERS
from pymc_asi.engine.jit.variates import poisson_bound
from pymc_asi.engine.linalg.design import with_own_cache
from pymc_asi.engine.linalg.triangular import row_start
from pymc_asi.engine.settings import BLOCK_LENGTH, Settings

Point = tuple[
    Ints, Floats, Floats
]  # Columns, their slopes, and the noise of all that follows them.
# Beyond a room that is half again the model. One early pass can call for tens of thousands.
MOST_ADDITIONS = 512


class Model(NamedTuple):
    """Where a replica is, with the slopes integrated out."""

    members: Ints
    g: float
    local_scales: Floats | None = None  # By member. 1 if they aren't given.


class Chain:
    """Replicas that share one adaptation: one for each of `starts`, at each temperature.

    It begins with one temperature, makes only the paper's moves, and tallies only their counts.
    """

    def __init__(
        self,
        target: Target,
        starts: Sequence[Model],
        settings: Settings,
        rng: np.random.Generator,
        likelihood: Likelihood,
    ) -> None:
        """With a `likelihood` the target is its surrogate: see `control.corrected`."""
        self.p = p = len(target.log_odds)
        self.rng = rng
        self.cold = self.hot = target._replace(design=with_own_cache(target.design))
        self.control = np.zeros(1, CONTROL)[0]
        self.control.method = Settings.METHODS[settings.method]
        self.control.target_accept = settings.target_accept
        self.control.lower_threshold, self.control.upper_threshold = settings.thresholds
        self.control.sizes = 1.0
        self.points = make_points(likelihood, 0, 0, 1, None)
        self._widths = np.diff(target.design.starts)
        self._widest = int(self._widths.max())
        swapped = ~is_too_wide(target.design.starts, np.arange(p))
        self._band = int(self._widths.max(where=swapped, initial=1))
        self.ensemble = Ensemble(
            make_states(0, 0),
            np.zeros((0, 0), np.int64),
            np.zeros(0, np.int64),
            *first_tuning(target.inclusion()),
            make_proposals(1, p),
            make_candidates(1, p),
            hot_log_odds=np.zeros(p, np.float32),
            table=empty_table(),
            focus=np.zeros(0, np.float32),
            scoped_table=empty_table(),
        )
        self.tallies, self.visits = make_tallies(1), make_visits(0)
        self._earlier = self.tallies.counts[0].copy()
        self.space = make_pass_space(len(target.response_products), p, 0)
        self.keep_draws(0, BLOCK_LENGTH)
        self.restart(starts)

    @property
    def temperatures(self) -> Floats:
        return self.ensemble.tunings["power"]

    @property
    def likelihood(self) -> Likelihood:
        return self.points.likelihood

    @property
    def corrects(self) -> bool:
        return bool(self.likelihood.form.address)

    @property
    def replicas(self) -> int:
        return int(self.ensemble.state_index.shape[1])

    def members(self, replica: int = 0, temperature: int = 0) -> Ints:
        index, states = self.ensemble.state_index[temperature, replica], self.ensemble.states
        return states.members[index, : states.head["n_members"][index]]

    def g(self, replica: int = 0, temperature: int = 0) -> float:
        return float(
            self.ensemble.states.head["g"][self.ensemble.state_index[temperature, replica]]
        )

    def model(self, replica: int = 0, temperature: int = 0) -> Model:
        members = self.members(replica, temperature)
        index = self.ensemble.state_index[temperature, replica]
        local_scales = self.ensemble.states.local_scales[index, : len(members)]
        return Model(members, self.g(replica, temperature), local_scales)

    def run(self, iterations: int, halt: Halt = NEVER) -> int:
        """Returns the iterations made: all, unless halted."""
        control, start = self.control, int(self.control["iteration"])
        control["until"] = start + iterations
        while not advance(
            self.ensemble, self.cold, self.hot, self.points, control, self.tallies, self.visits,
            self.trace, self.scratch, self.space, halt, self.rng,
        ):  # fmt: skip
            columns = int(self.ensemble.states.head["n_columns"].max())
            if columns > control.room:
                self.reserve(columns)
                continue
            design = with_own_cache(self.cold.design, columns + columns // 4)
            self.cold = self.cold._replace(design=design)
            self.hot = self.hot if control.targets_differ else self.cold
        if control["impossible"]:
            raise ValueError(
                "The predictors with prior probability 1 are collinear, so under Zellner's slab "
                "no model is possible. Drop one of them, or use slab='independent'."
            )
        return int(control["iteration"]) - start

    def move_to(self, model: Model, replica: int = 0, temperature: int = 0) -> None:
        """Put a replica at the given model, or as near to it as has positive probability."""
        target = self.hot if temperature else self.cold
        parameters = target.parameters
        members = model.members
        if parameters["n_free"] < self.p:
            free = members[np.isfinite(target.log_odds[members])]
            members = np.concatenate([np.flatnonzero(target.log_odds == np.inf), free])
        columns = len(members) if self._widest == 1 else int(self._widths[members].sum())
        if columns > parameters["most_columns"]:
            columns = int(parameters["most_columns"]) + 1
            members = members[:columns]
        if columns > self.control["room"]:
            self.reserve(columns)
        index, states = self.ensemble.state_index[temperature, replica], self.ensemble.states
        local_scales: list[float] | float = 1.0
        if model.local_scales is not None and parameters["nu"]:
            given = dict(zip(model.members.tolist(), model.local_scales.tolist(), strict=True))
            local_scales = [given.get(member, 1.0) for member in members.tolist()]
        states.members[index, : len(members)] = members
        states.local_scales[index, : len(members)] = local_scales
        g = model.g if parameters["random_g"] else parameters["g"]
        states.head[index] = (len(members), columns, g, 0.0, 0.0, False, False)
        if temperature == 0:
            self.points.heads["placed"][replica] = False

    def point(self, replica: int = 0) -> Point | None:
        if not self.points.heads["placed"][replica]:
            return None
        columns, flat = self.members(replica).copy(), self.points.likelihood.form["n_flat"]
        if self._widest > 1:
            widths, stops = self._widths[columns], self.cold.design.starts[columns + 1]
            columns = np.arange(widths.sum()) + np.repeat(stops - np.cumsum(widths), widths)
        values = self.points.values[replica, : flat + len(columns)].copy()
        effects = self.points.parameters[replica, MOST_PARAMETERS:]
        return columns, values[flat:], np.concatenate([values[:flat], effects])

    def log_likelihood(self) -> float:
        """At the first replica's point."""
        return float(self.points.heads["log_likelihood"][0])

    def place(self, slopes: Floats, noise: Floats, replica: int = 0) -> None:
        """After `move_to`, with the slopes in the order of those members."""
        flat = self.likelihood.form["n_flat"]
        self.points.values[replica, : flat + len(slopes)] = np.concatenate([noise[:flat], slopes])
        self.points.parameters[replica, MOST_PARAMETERS:] = noise[flat:]
        self.points.heads["placed"][replica], self.points.heads["measured"][replica] = True, False

    def restart(self, starts: Sequence[Model]) -> None:
        """Replace all replicas, on a chain of one temperature."""
        count = len(starts)
        self.ensemble = self.ensemble._replace(
            states=make_states(count, 0, self._band),
            state_index=np.arange(count).reshape(1, count),
            heading=np.zeros(count, np.int64),
        )
        self.control.room, self.points = 0, make_points(self.likelihood, count, 0, 1, None)
        self.reserve(1)
        for replica, start in enumerate(starts):
            self.move_to(start, replica)
        self.start_tallies()

    def retarget(self, target: Target, likelihood: Likelihood | None = None) -> None:
        """Follow a posterior that other variables have changed, or a revised surrogate.

        In the first case, after tuning, the hot replicas keep the posterior that they had: they
        stay draws from a fixed distribution, and exchanges with the full ratio are exact. Any
        points have to be placed again.
        """
        same_design = target.design.squared_norms is self.cold.design.squared_norms
        design = self.cold.design if same_design else target.design
        design = design if same_design or target.parameters["lazy"] else with_own_cache(design)
        self.cold = target if design is target.design else target._replace(design=design)
        if likelihood is not None:
            self.points = self.points._replace(likelihood=likelihood)
            self.points.moments[:] = self.points.totals[:] = 0.0
        n_temperatures, revised = len(self.ensemble.tunings), likelihood is not None
        differ = n_temperatures > 1 and not (self.control["adapting"] or revised)
        self.control["targets_differ"] = differ
        self.hot = self.hot if differ else self.cold
        for temperature in range(1 if differ else n_temperatures):
            for replica in range(self.replicas):
                self.move_to(self.model(replica, temperature), replica, temperature)

    def reshape(self, temperatures: Floats, replicas: int) -> None:
        """Change the ladder, or drop replicas. A new temperature copies the nearest old one."""
        old = self.ensemble
        distance = np.abs(np.log(temperatures)[:, None] - np.log(self.temperatures))
        same_length = distance.shape[0] == distance.shape[1]
        nearest = np.arange(len(distance)) if same_length else distance.argmin(axis=1)
        indices = old.state_index[nearest, :replicas]
        tunings = old.tunings[nearest]
        tunings["power"] = temperatures
        kept = slice(None) if same_length else nearest  # A slice spares the copies.
        self.ensemble = old._replace(
            state_index=np.arange(indices.size).reshape(indices.shape),
            heading=np.zeros(indices.size, np.int64),
            tunings=tunings,
            estimates=old.estimates[kept],
            proposals=FlipProposal._make(field[kept] for field in old.proposals),
            candidates=Candidates._make(field[kept] for field in old.candidates),
        )
        self.control.room = 0
        self.reserve(int(old.states.head["n_columns"][indices].max()), indices.ravel())
        self.start_tallies()

    def frozen(self, replicas: int, n_temperatures: int | None = None) -> "Chain":
        """A copy that no longer adapts, with this chain's first replicas and coldest temperatures.

        It shares the proposals, so it is of no use once this chain has adapted further.
        """
        chain = copy.copy(self)
        chain.control = np.array([self.control], CONTROL)[0]
        chain.control.adapting, chain.control.noting = False, 0.0
        chain.control.iteration = chain.control.round_trips = chain.control.pass_period = 0
        chain.control.corrected = min(self.control.corrected, replicas)
        chain.visits = make_visits(0)
        chain.keep_draws(0, BLOCK_LENGTH)
        chain.reshape(self.temperatures[:n_temperatures], replicas)
        return chain

    def start_tallies(
        self, batches: int = 0, length: int = 2**62, ends: int = 1, conditionals: bool = False
    ) -> None:
        """Count afresh, in batches of this length, at the ladder's cold end or at both."""
        self._earlier = self.totals()
        shape = (ends if batches else 0, self.replicas, batches, self.p)
        self.tallies = make_tallies(len(self.temperatures))._replace(
            occupancy=np.zeros(shape, np.int32),
            conditionals=np.zeros((batches if conditionals else 0, self.p)),
        )
        self.control.origin, self.control.batch_length = self.control.iteration, length
        self.control.passes = self.control.new_rows = 0

    def shares(self) -> np.ndarray:
        """The occupancy, as shares of a batch, or of as much of the first as has been run."""
        iterations = min(self.control.batch_length, self.control.iteration - self.control.origin)
        return self.tallies.occupancy.astype(np.float32) / np.float32(
            max(1, iterations // BLOCK_LENGTH)
        )

    def totals(self) -> Floats:
        """All counts so far, by kind of move: the cold replicas', and all exchanges."""
        totals: Floats = self._earlier + self.tallies.counts[0]
        if len(self.tallies.counts) > 1:
            totals[EXCHANGE] += self.tallies.counts[1:, EXCHANGE].sum(axis=0)
        return totals

    def keep_draws(self, count: int, period: int) -> None:
        """Keep the first replica's next `count` draws, at the multiples of `period`."""
        first, room = (int(self.control.iteration) // period + 1) * period, int(self.control.room)
        self.trace = make_trace(count, first, period, room, self.likelihood, self.rng)

    def take_draws(self) -> Draws:
        """Those kept so far. It keeps no more."""
        draws = self.trace.draws.take(slice(self.trace.schedule.count)).trimmed()
        self.keep_draws(0, BLOCK_LENGTH)
        return draws

    def reserve(self, columns: int, indices: Ints | None = None) -> None:
        """Make room for models of this many columns, and for whatever one block could add.

        A proposal that doesn't fit is rejected. A block's additions are at most Poisson, and
        the room left for them makes that less likely than 1e-20, up to MOST_ADDITIONS.
        """
        width, ensemble = len(self.cold.response_products), self.ensemble
        room = min(width, max(int(self.control.room), columns + columns // 2, 16))
        self.control.room = room
        # Until the proposals are set, their rates are known only from the estimates.
        rate = ensemble.proposals.rates[:, 1].max()
        rate = rate or 2.0 * STEEPEST_RATE * ensemble.estimates[0, 0].sum()
        mean = BLOCK_LENGTH * (1.0 + MAX_ZETA * rate)
        additions = min(poisson_bound(mean), MOST_ADDITIONS)
        tables = ensemble.table.models, ensemble.scoped_table.models
        tabled = max((models["stop"] - models["start"]).max(initial=0) for models in tables)
        # The union of two models can hold a predictor twice: see `carry`.
        most = 2 * width if self.corrects and self.cold.parameters["nu"] else width
        capacity = min(most, room + (additions + int(tabled)) * self._widest)

        old = ensemble.states
        indices = np.arange(len(old.head)) if indices is None else indices
        new = make_states(len(indices), capacity, self._band)
        new.head[:] = old.head[indices]
        new.head["swept"] = False
        k = int(new.head["n_columns"].max())
        for name in ("members", "local_scales", "columns", "precisions", "fitted"):
            getattr(new, name)[:, :k] = getattr(old, name)[indices, :k]
        new.factor[:, : row_start(k)] = old.factor[indices, : row_start(k)]
        self.ensemble = ensemble._replace(states=new)
        self.scratch = make_scratch(capacity, self._band)
        self.points = make_points(self.likelihood, self.replicas, capacity, self._band, self.points)
        self.space = make_pass_space(width, self.p, room, self.space)
        if room > self.trace.draws.columns.shape[1]:
            self.trace = self.trace._replace(draws=self.trace.draws.with_width(room))
