"""One chain: its walkers at every temperature, and the memory that they need."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from pymc_asi.engine.chain.ensemble import (
    CONTROL,
    COUNTS,
    DRAW,
    EXCHANGE,
    Ensemble,
    Workspace,
    make_tallies,
)
from pymc_asi.engine.chain.sweep import BURST, advance, place
from pymc_asi.engine.jit import Floats, Ints, Records
from pymc_asi.engine.matrix.design import with_own_cache
from pymc_asi.engine.moves.adaptation import METHODS, TUNING, start_proposal
from pymc_asi.engine.moves.jumps import empty_atlas
from pymc_asi.engine.moves.proposal import MAX_ZETA, FlipProposal, proposal_at
from pymc_asi.engine.moves.splits import make_splits
from pymc_asi.engine.moves.swaps import TRIO, make_rivals
from pymc_asi.engine.posterior.pass_space import make_pass_space
from pymc_asi.engine.posterior.state import (
    make_scratch,
    make_states,
    members_of,
    row_start,
    state_at,
)
from pymc_asi.engine.posterior.target import Target


@dataclass(frozen=True)
class Settings:
    """Which sampler a chain runs."""

    method: str = "asi"
    replicas: int = 1
    temperatures: int | Literal["auto"] = 1
    swaps: bool = True
    target_accept: float = 0.234
    thresholds: tuple[float, float] = (0.01, 0.1)


class Chain:
    """Walkers that share one adaptation: one for each of `starts`, on each rung.

    A start is a list of members and a value of g. The chain begins with one rung. It
    writes to the cache of the target's design, which no other thread may be using.
    """

    def __init__(
        self,
        target: Target,
        inclusion: Floats,
        starts: Sequence[tuple[Ints, float]],
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        p, replicas = len(target.log_odds), len(starts)
        self.rng = rng
        self.cold = self.hot = target
        self.control = np.zeros(1, CONTROL)[0]
        self.control.method = METHODS[settings.method]
        self.control.target_accept = settings.target_accept
        self.control.lower_threshold, self.control.upper_threshold = settings.thresholds
        self.ensemble = Ensemble(
            states=make_states(replicas, 0),
            walker_at=np.arange(replicas).reshape(1, replicas),
            heading=np.zeros(replicas, np.int64),
            tunings=np.zeros(1, TUNING),
            proposals=FlipProposal(np.zeros((1, p)), np.zeros((1, p)), np.zeros((1, 2 * p))),
            estimates=np.array([[inclusion, np.minimum(inclusion, 1.0 - inclusion)]], np.float32),
            rivals=make_rivals(sparse.csr_array((p, p))),
            splits=make_splits(np.zeros(0, TRIO), p),
            atlas=empty_atlas(),
        )
        self.tallies = make_tallies(1, replicas, p)
        self._earlier = np.zeros((EXCHANGE + 1, COUNTS.itemsize // 8))
        tuning = self.ensemble.tunings[0]
        tuning.temperature = 1.0
        tuning.damped = settings.swaps
        proposal = proposal_at(self.ensemble.proposals, 0)
        start_proposal(proposal, tuning, self.ensemble.estimates[0], self.control.method)
        self._widest = int(np.diff(target.design.starts).max())
        self.work = Workspace(make_scratch(0), make_pass_space(target, 0))
        self.reserve(1)
        for replica, (members, g) in enumerate(starts):
            self.move_to(members, g, replica)

    @property
    def temperatures(self) -> Floats:
        return self.ensemble.tunings["temperature"]

    def members(self, replica: int = 0, rung: int = 0) -> Ints:
        return members_of(state_at(self.ensemble.states, self.ensemble.walker_at[rung, replica]))

    def g(self, replica: int = 0, rung: int = 0) -> float:
        return float(self.ensemble.states.head["g"][self.ensemble.walker_at[rung, replica]])

    def run(self, iterations: int) -> None:
        control = self.control
        until = int(control.iteration) + iterations
        while True:
            advance(
                self.ensemble,
                self.cold,
                self.hot,
                control,
                self.tallies,
                self.work,
                until,
                self.rng,
            )
            if control.iteration == until:
                return
            columns = int(self.ensemble.states.head["n_columns"].max())
            if columns > control.room:
                self.reserve(columns)
                continue
            design = with_own_cache(self.cold.design, columns + columns // 4)
            self.cold = self.cold._replace(design=design)
            self.hot = self.hot if control.targets_differ else self.cold

    def move_to(self, members: Ints, g: float, replica: int = 0, rung: int = 0) -> None:
        """Put a walker at the given model, or as near to it as has positive probability."""
        target = self.hot if rung else self.cold
        forced = np.flatnonzero(target.log_odds == np.inf)
        members = np.concatenate([forced, members[np.isfinite(target.log_odds[members])]])
        starts = target.design.starts
        columns = int((starts[members + 1] - starts[members]).sum())
        if target.parameters.zellner:
            columns = min(columns, int(target.parameters.degrees_of_freedom))
        if columns > self.control.room:
            self.reserve(columns)
        walker = int(self.ensemble.walker_at[rung, replica])
        place(self.ensemble.states, walker, target, members, float(g))
        if not np.array_equal(self.members(replica, rung)[: len(forced)], forced):
            raise ValueError(
                "The predictors with prior probability 1 are collinear, so under Zellner's slab "
                "no model is possible. Drop one of them, or use slab='independent'."
            )

    def retarget(self, target: Target) -> None:
        """Follow a posterior that other variables have changed.

        After tuning the hot rungs keep the posterior that they had: they stay draws from a
        fixed distribution, and exchanges with the full ratio are exact.
        """
        same_design = target.design.squared_norms is self.cold.design.squared_norms
        self.cold = target._replace(design=self.cold.design) if same_design else target
        n_rungs, n_replicas = self.ensemble.walker_at.shape
        self.control.targets_differ = n_rungs > 1 and not self.control.adapting
        if not self.control.targets_differ:
            self.hot = self.cold
        for rung in range(1 if self.control.targets_differ else n_rungs):
            for replica in range(n_replicas):
                self.move_to(self.members(replica, rung), self.g(replica, rung), replica, rung)

    def reshape(self, temperatures: Floats, replicas: int) -> None:
        """Change the ladder, or drop replicas. A new rung copies the nearest old one."""
        old = self.ensemble
        distance = np.abs(np.log(temperatures)[:, None] - np.log(self.temperatures))
        same_length = distance.shape[0] == distance.shape[1]
        nearest = np.arange(len(distance)) if same_length else distance.argmin(axis=1)
        walkers = old.walker_at[nearest, :replicas]
        tunings = old.tunings[nearest]
        tunings["temperature"] = temperatures
        kept = slice(None) if same_length else nearest  # A slice spares the copies.
        self.ensemble = old._replace(
            walker_at=np.arange(walkers.size).reshape(walkers.shape),
            heading=np.zeros(walkers.size, np.int64),
            tunings=tunings,
            proposals=FlipProposal(*(field[kept] for field in old.proposals)),
            estimates=old.estimates[kept],
        )
        self._copy_states(walkers.ravel(), old.states.columns.shape[1])
        self.clear_tallies()

    def clear_tallies(self) -> None:
        """Count afresh. What has been gathered for swaps and jumps stays."""
        self._earlier = self.totals()
        fresh = make_tallies(
            len(self.temperatures), self.ensemble.walker_at.shape[1], len(self.cold.log_odds)
        )
        if self.control.adapting:
            fresh = fresh._replace(conditionals=np.zeros(0))
        self.tallies = fresh._replace(sightings=self.tallies.sightings, visits=self.tallies.visits)
        self.control.passes = self.control.new_rows = 0

    def conditionals(self, members: Ints, g: float) -> Floats:
        """Each predictor's probability given the rest of a model. This moves the chain."""
        self.move_to(members, g)
        self.control.pass_period = 1
        self.tallies.conditionals[:] = 0.0
        self.run(1)
        return self.tallies.conditionals

    def totals(self) -> Floats:
        """All counts so far, by kind of move: the cold rung's, and every rung's exchanges."""
        counts = self.tallies.counts.view(np.float64).reshape(-1, *self._earlier.shape)
        totals = self._earlier + counts[0]
        totals[EXCHANGE] += counts[1:, EXCHANGE].sum(axis=0)
        return totals

    def frozen(self, replicas: int) -> "Chain":
        """A copy that no longer adapts, with this chain's first replicas.

        It shares the proposals, so it is of no use once this chain has adapted further.
        """
        chain = copy.copy(self)
        chain.control = np.array([self.control], CONTROL)[0]
        chain.control.adapting = False
        chain.control.iteration = chain.control.round_trips = 0
        chain.control.pass_period = chain.control.watched_rung = 0
        chain.tallies = make_tallies(1, 0, 0)
        chain.reshape(self.temperatures, replicas)
        chain.reserve(1)
        return chain

    def run_keeping(self, iterations: int, period: int) -> tuple[Records, Ints]:
        """Run, and return a draw for every `period` iterations, with members padded by -1."""
        self.control.draw_period, self.control.n_draws = period, 0
        self.tallies = self.tallies._replace(draws=np.zeros(iterations // period + 1, DRAW))
        self._widen_draws()
        self.run(iterations)
        self.control.draw_period = 0
        draws = self.tallies.draws[: self.control.n_draws]
        widest = draws["model_size"].max(initial=0)
        return draws, self.tallies.drawn_members[: len(draws), :widest].copy()

    def _widen_draws(self) -> None:
        if self.control.draw_period:
            old, count = self.tallies.drawn_members, self.control.n_draws
            new = np.full((len(self.tallies.draws), self.ensemble.states.members.shape[1]), -1)
            if count:
                new[:count, : old.shape[1]] = old[:count]
            self.tallies = self.tallies._replace(drawn_members=new)

    def reserve(self, columns: int) -> None:
        """Make room for models of this many columns, and for whatever one burst could add.

        A proposal that doesn't fit is rejected. A burst's additions are at most Poisson, and
        the room left for them makes that less likely than 1e-20.
        """
        width = len(self.cold.response_products)
        room = min(width, max(int(self.control.room), columns + columns // 2, 16))
        self.control.room = room
        mean = BURST * (1.0 + MAX_ZETA * self.ensemble.proposals.rates[:, 1].max())
        additions = math.ceil(mean + 10.0 * math.sqrt(mean) + 40.0)
        capacity = min(width, room + additions * self._widest)
        capacity = max(capacity, self.ensemble.states.columns.shape[1])
        self._copy_states(np.arange(self.ensemble.walker_at.size), capacity)
        self._widen_draws()
        self.work = Workspace(
            make_scratch(capacity), make_pass_space(self.cold, room, self.work.space)
        )

    def _copy_states(self, walkers: Ints, capacity: int) -> None:
        old, new = self.ensemble.states, make_states(len(walkers), capacity)
        new.head[:] = old.head[walkers]
        k = int(old.head["n_columns"].max())
        for source, out, used in zip(old[1:], new[1:], (k, k, row_start(k), k), strict=True):
            out[:, :used] = source[walkers, :used]
        self.ensemble = self.ensemble._replace(states=new)
