"""A chain whose target is a surrogate, and whose cold replicas follow the true likelihood."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from pymc_asi.arrays import Floats, Halt, Ints
from pymc_asi.engine.collapsed.chain import Chain, Model
from pymc_asi.engine.collapsed.costs import move_cost
from pymc_asi.engine.collapsed.draws import Draws
from pymc_asi.engine.collapsed.moves.table import INDEX
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.collapsed.tallies import N_COUNTS
from pymc_asi.engine.correction import settings
from pymc_asi.engine.correction.joint import make_point_space
from pymc_asi.engine.correction.likelihood.parts import (
    OF_ROWS,
    OF_SUBSAMPLE,
    Likelihood,
    n_groupings,
)
from pymc_asi.engine.correction.likelihood.space import make_row_space
from pymc_asi.engine.correction.loop import advance_corrected
from pymc_asi.engine.correction.memory import SUBCHAINS, Correction
from pymc_asi.engine.correction.notes import make_notes
from pymc_asi.engine.correction.points import make_points, resized
from pymc_asi.engine.correction.steps import first_steps
from pymc_asi.engine.jit import copy_record, new_record
from pymc_asi.engine.settings import ROUND_LENGTH, Settings, turnover

LOGP_NANOSECONDS = 10_000.0  # Of a likelihood without rows, whose true cost is unknown.


class Position(NamedTuple):
    """A replica's coefficients."""

    columns: Ints
    slopes: Floats
    noise: Floats  # Of the flat columns, and then of any random effects.


class CorrectedChain(Chain):
    """It samples the surrogate alone until `start_correcting` is called."""

    def __init__(
        self,
        target: Target,
        likelihood: Likelihood,
        starts: Sequence[Model],
        choice: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.likelihood = likelihood
        self.subchains = new_record(SUBCHAINS, refresh_chance=settings.LEAST_REFRESH_CHANCE)
        self.subchain_counts = np.zeros(N_COUNTS)
        self.points = make_points(likelihood, len(starts))
        self.steps = first_steps(len(likelihood.effects.base))
        self.notes = make_notes(likelihood)
        self.rows = make_row_space(likelihood)
        super().__init__(target, starts, choice, rng)
        self.control.moves_per_iteration = settings.FIRST_MOVES_PER_ITERATION

    def correction(self) -> Correction:
        return Correction(
            subchains=self.subchains,
            counts=self.subchain_counts,
            likelihood=self.likelihood,
            points=self.points,
            steps=self.steps,
            notes=self.notes,
            space=self.point_space,
            rows=self.rows,
        )

    def _advance(self, halt: Halt) -> bool:
        return advance_corrected(self.memory(halt), self.correction(), self.rng)

    def start_correcting(self) -> None:
        """Also after a change of the surrogate."""
        self.subchains.updates //= 4
        self.steps.restart_adaptation()
        if not self.likelihood.has_rows:  # The caller has one point, and limits the subchains.
            self.subchains.n_corrected = 1
            return
        self.subchains.n_corrected = self.replicas
        size = self.states.head["n_members"].mean()
        moves_per_evaluation = self._evaluation_cost() / move_cost(self.cold, self.mean_columns)
        self.limit_subchains(turnover(size) + settings.LONGEST_SUBCHAIN * moves_per_evaluation)
        if self.likelihood.kind == OF_ROWS:
            self._share_out_work()

    def _share_out_work(self) -> None:
        """Between subchains, new coefficients, and births and deaths."""
        moves = ROUND_LENGTH * float(self.control.moves_per_iteration)
        one_move = move_cost(self.cold, self.mean_columns)
        chance = moves * one_move / (settings.EVALUATIONS_PER_REFRESH * self._evaluation_cost())
        self.subchains.refresh_chance = np.clip(chance, settings.LEAST_REFRESH_CHANCE, 1.0)

        has_candidates = self.cold_shares[INDEX["swap"]] > 0.0
        is_dear = one_move > settings.DEAR_MOVE * self._rows_cost()
        do_pay = has_candidates and is_dear and moves < settings.SHORT_SUBCHAIN
        self.subchains.birth_death_chance = settings.BIRTH_DEATH_CHANCE if do_pay else 0.0

    def limit_subchains(self, moves: float) -> None:
        """To this mean length."""
        most = moves / ROUND_LENGTH
        self.subchains["most_moves_per_iteration"] = most
        self.control["moves_per_iteration"] = min(self.control["moves_per_iteration"], most)

    def note_enough_of(self, iterations: int) -> None:
        """Have enough of the next iterations count towards a revision of the surrogate."""
        chance = max(self.subchains.refresh_chance, self.subchains.birth_death_chance)
        refreshes = chance * self.replicas * iterations / ROUND_LENGTH
        self.subchains.noted_share = settings.ENOUGH_NOTES / refreshes

    def iteration_cost(self) -> float:
        cost = super().iteration_cost()
        if self.subchains.birth_death_chance:
            return float(settings.BIRTH_DEATH_TRIES * self._rows_cost() / ROUND_LENGTH)
        if self.subchains.n_corrected:
            cost += 2.0 / ROUND_LENGTH * self._evaluation_cost()
        return cost

    def _evaluation_cost(self) -> float:
        """Of the true likelihood at the end of a subchain, in rough nanoseconds."""
        likelihood = self.likelihood
        if not likelihood.has_rows:
            return LOGP_NANOSECONDS
        k = self.mean_columns + likelihood.n_flat
        if likelihood.kind == OF_SUBSAMPLE:
            return 500.0 + 3.0 * k**2 + (20.0 + 2.0 * k) * likelihood.subsample.usual_rows
        return k**2 + self._rows_cost()

    def _rows_cost(self) -> float:
        """The part of that which needs no factor."""
        likelihood = self.likelihood
        by_column = 0.25 * (likelihood.rows.n + len(likelihood.effects.base))
        by_rows = 4.0 * len(likelihood.linear.base) * (1 + n_groupings(likelihood))
        return 500.0 + by_rows + (self.mean_columns + likelihood.n_flat) * by_column

    # Its points.

    def position(self, replica: int = 0) -> Position | None:
        """None until it is placed."""
        if not self.points.head["placed"][replica]:
            return None
        columns = self.members(replica).copy()
        if self._widest > 1:
            widths = self.widths[columns]
            stops = self.cold.design.starts[columns + 1]
            columns = np.arange(widths.sum()) + np.repeat(stops - np.cumsum(widths), widths)
        n_flat = self.likelihood.n_flat
        values = self.points.values[replica]
        noise = np.concatenate([values[:n_flat], self.points.effect_noise[replica]])
        return Position(columns, values[n_flat : n_flat + len(columns)].copy(), noise)

    def place(self, slopes: Floats, noise: Floats, replica: int = 0) -> None:
        """After `move_to`, with the slopes in the order of those members."""
        n_flat = self.likelihood.n_flat
        points = self.points
        points.values[replica, :n_flat] = noise[:n_flat]
        points.values[replica, n_flat : n_flat + len(slopes)] = slopes
        points.effect_noise[replica] = noise[n_flat:]
        points.head["placed"][replica] = True
        points.head["evaluated"][replica] = False

    def revise_surrogate(self, target: Target, likelihood: Likelihood) -> None:
        """The points then have to be placed again."""
        self.likelihood = likelihood
        for sums in self.notes:
            sums[:] = 0.0
        self.retarget(target, everywhere=True)

    # What it adds to the collapsed chain's bookkeeping.

    def move_to(self, model: Model, replica: int = 0, temperature: int = 0) -> None:
        super().move_to(model, replica, temperature)
        if temperature == 0:
            self.points.head["placed"][replica] = False
            self.points.head["is_diagonal"][replica] = False

    def take_place_of(self, other: Self) -> None:
        super().take_place_of(other)
        if (position := other.position()) is not None:
            self.place(position.slopes, position.noise)

    def frozen(self, replicas: int) -> Self:
        chain = super().frozen(replicas)
        chain.subchain_counts = self.subchain_counts.copy()
        chain.subchains = copy_record(self.subchains)
        chain.subchains.n_corrected = min(self.subchains.n_corrected, replicas)
        chain.subchains.noted_share = 0.0
        return chain

    def _blank_draws(self, count: int) -> Draws:
        likelihood = self.likelihood
        draws = super()._blank_draws(count)
        return draws._replace(
            flat=self.rng.standard_normal((count, likelihood.n_flat)),  # The surrogate's noise.
            parameters=np.zeros((count, len(likelihood.further.table_starts) - 1)),
            effects=np.zeros((count, likelihood.effects.n_kept)),
            imputed=np.zeros((count, likelihood.linear.width * len(likelihood.holes.copula.rows))),
        )

    def reserve(self, columns: int = 1, kept: Ints | None = None) -> None:
        super().reserve(columns, kept)
        capacity = self.states.columns.shape[1]
        n_flat = self.likelihood.n_flat
        self.points = resized(self.points, self.replicas, n_flat + capacity)
        self.point_space = make_point_space(n_flat, capacity, self._widest_swapped)

    def _most_columns(self) -> int:
        """Under Student's slab, the union of two models can hold a predictor twice."""
        return super()._most_columns() * (2 if self.cold.parameters["nu"] else 1)
