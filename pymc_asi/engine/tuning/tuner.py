"""Tuning in windows. After each, the rivals, atlas, mix of moves and ladder are revised."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from pymc_asi.engine.chain.chain import Chain, Settings
from pymc_asi.engine.chain.ensemble import EXCHANGE, FLIP, JUMP, SPLIT, SWAP, mean_acceptance
from pymc_asi.engine.chain.sweep import BURST
from pymc_asi.engine.chain.tempering import first_ladder, respace
from pymc_asi.engine.jit import Floats, Ints
from pymc_asi.engine.matrix.design import with_own_cache
from pymc_asi.engine.moves.adaptation import ASI
from pymc_asi.engine.moves.jumps import extend_atlas, make_visits, weigh
from pymc_asi.engine.moves.splits import make_splits
from pymc_asi.engine.moves.swaps import make_rivals, make_sightings, take_sightings
from pymc_asi.engine.posterior.target import Target
from pymc_asi.engine.tuning.scout import Scout
from pymc_asi.engine.tuning.starts import random_start
from pymc_asi.engine.tuning.survey import survey

FIRST_WINDOW, LONGEST_WINDOW = 2**9, 2**16
SHORTEST_PASS_PERIOD, LEAST_PASSES_PER_WINDOW = 64, 8
# To decide on a ladder, this many replicas are compared over windows at least this long. They
# disagree if some predictor's share of the iterations differs between them by this much.
WITNESSES, SHORTEST_EVIDENCE, DISAGREEMENT = 4, 2**15, 0.7
AGREEMENT = 0.15
DEEPENING = 0.6
SHORTEST_SURVEYED = 2**14
LEAST_SHARES = np.array([0.3, 0.15, 0.1, 0.05])  # Flips, swaps, splits, jumps.


class Tuner:
    """Owns a chain while it adapts. `freeze` gives a chain to sample with, and tuning can go on.

    Work is sized by counts alone, so that one seed gives one result.
    """

    def __init__(
        self,
        target: Target,
        inclusion: Floats,
        start: tuple[Ints, float],
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self.settings = settings
        p, automatic = len(inclusion), settings.temperatures == "auto"
        target = target._replace(design=with_own_cache(target.design))
        replicas = max(settings.replicas, WITNESSES if automatic else 1)
        starts = [start, *(random_start(target, rng) for _ in range(replicas - 1))]
        self.chain = chain = Chain(target, inclusion, starts, settings, rng)
        chain.control.adapting = True
        chain.control.iteration = BURST  # So that no pass learns from the start itself.
        self.window = self.remaining = FIRST_WINDOW
        self.pass_cost = 0.0  # In iterations.
        self._schedule_passes()
        self._rival_weights = sparse.csr_array((p, p))
        self._target_moved = False
        self.easy = False  # The replicas agree, and nearly every restart leads where they are.
        self._scout = None
        if settings.swaps:
            chain.tallies = chain.tallies._replace(
                sightings=make_sightings(int(np.clip(64 * p, 2**15, 2**19)), 2**15),
                visits=make_visits(2**16, 2**21),
            )
            self._scout = Scout(Chain(chain.cold, inclusion, [start], settings, rng), chain)
        if settings.temperatures != "auto":
            chain.reshape(first_ladder(settings.temperatures), replicas)

    @property
    def settled(self) -> bool:
        """Whether the search for modes has gone on for long enough.

        Under a posterior that keeps moving, the trips' levels are too noisy to tell.
        """
        return self._scout is None or self._scout.settled or self._target_moved

    def run(self, iterations: int, interrupted: Callable[[], bool] = bool) -> None:
        self._resize_occupancy(len(self.chain.cold.log_odds))
        while iterations:
            count = min(iterations, self.remaining)
            self.chain.run(count)
            iterations -= count
            self.remaining -= count
            if not self.remaining:
                self._review(interrupted)

    def chains(self) -> list[Chain]:
        return [self.chain] if self._scout is None else [self.chain, self._scout.walker]

    def retarget(self, target: Target) -> None:
        self.chain.retarget(target)
        self._target_moved = True

    def freeze(self, replicas: int = 1) -> Chain:
        if self.remaining < self.window:
            self._learn_moves()
        self._resize_occupancy(0)  # With very many predictors, the memory matters.
        return self.chain.frozen(replicas)

    def _resize_occupancy(self, p: int) -> None:
        tallies = self.chain.tallies
        if tallies.occupancy.shape[1] != p:
            self.chain.tallies = tallies._replace(occupancy=np.zeros((len(tallies.occupancy), p)))

    def deepen(self, hottest: float) -> None:
        """Take the ladder at least this deep, if its depth is left to the tuner."""
        if self.settings.temperatures == "auto" and hottest < self.chain.temperatures[-1]:
            self._set_ladder(hottest=hottest)

    def _review(self, interrupted: Callable[[], bool]) -> None:
        chain, finished = self.chain, self.window
        gap = np.ptp(chain.tallies.occupancy, axis=0).max() / finished
        if self._scout is not None:
            self._scout.diffuse = finished >= SHORTEST_EVIDENCE and not self._atlas_is_visited()
            effort = 0.5 if self.settled else 4 if finished >= SHORTEST_EVIDENCE else 1
            levels = self._levels(finished)
            self._scout.explore(int(effort * finished), levels, self._target_moved, interrupted)
            witnessed = len(levels) >= WITNESSES and not self._target_moved
            self.easy = bool(self._scout.easy and witnessed and gap < AGREEMENT)
        self._learn_moves()
        self._measure_pass()
        if self._survey_pays():
            survey(chain, int(2 * finished / self.pass_cost))
        self.window = self.remaining = min(2 * finished, LONGEST_WINDOW)
        self._schedule_passes()
        if self.settings.temperatures != "auto":
            self._set_ladder(count=self.settings.temperatures)
        else:
            stuck = finished >= SHORTEST_EVIDENCE and gap > DISAGREEMENT
            self._set_ladder(hottest=chain.temperatures[-1] * (DEEPENING if stuck else 1.0))
        chain.reserve(1)

    def _survey_pays(self) -> bool:
        """Only where there are several modes, and the atlas holds a fair part of the posterior."""
        rugged = self._scout is not None and not self._scout.easy and not self._target_moved
        return rugged and self.window >= SHORTEST_SURVEYED and self._atlas_is_visited()

    def _atlas_is_visited(self) -> bool:
        jumps = self.chain.tallies.counts[0, JUMP]
        return bool(jumps.proposed > 0.1 * jumps.tried)

    def _levels(self, iterations: int) -> Floats:
        """Each replica's mean log posterior, measured anew if the posterior has moved."""
        chain = self.chain
        if self._target_moved:
            iterations = FIRST_WINDOW // 2
            chain.tallies.levels[:] = 0.0
            chain.run(iterations)
        return chain.tallies.levels / iterations

    def _set_ladder(self, hottest: float | None = None, count: int = 0) -> None:
        chain = self.chain
        acceptance = mean_acceptance(chain.tallies.counts[:-1, EXCHANGE])
        rejection = 1.0 - np.nan_to_num(acceptance, nan=0.5)
        ladder = respace(chain.temperatures, rejection, hottest=hottest, count=count)
        chain.reshape(ladder, chain.ensemble.walker_at.shape[1])
        chain.ensemble.tunings["jump_share"][1:] = 0.0
        chain.control.watched_rung = len(ladder) - 1

    def _learn_moves(self) -> None:
        """Fold the window's sightings and visits into the rivals and the atlas."""
        if self._scout is None:
            return
        chain = self.chain
        seen = take_sightings(chain.tallies.sightings, len(chain.cold.log_odds))
        self._rival_weights = 0.7 * self._rival_weights + seen
        reweigh = partial(weigh, target=chain.cold, g=chain.g(), trial=chain.work.scratch.trial)
        chain.ensemble = chain.ensemble._replace(
            rivals=make_rivals(self._rival_weights),
            splits=make_splits(chain.tallies.sightings.trios, len(chain.cold.log_odds)),
            atlas=extend_atlas(
                chain.ensemble.atlas, chain.tallies.visits, reweigh if self._target_moved else None
            ),
        )
        self._share_work()
        self._scout.share_moves()

    def _share_work(self) -> None:
        """Give each kind of move a floor, and the rest by the flips it achieves for its work."""
        ensemble = self.chain.ensemble
        counts = self.chain.tallies.counts[:, [FLIP, SWAP, SPLIT, JUMP]]
        usable = np.ones(counts.shape)
        usable[:, SWAP] = len(ensemble.rivals.totals) > 0
        usable[:, SPLIT] = len(ensemble.splits.trios) > 0
        usable[:, JUMP] = 0.0
        usable[0, JUMP] = len(ensemble.atlas.keys) > 1  # Its weights suit no other temperature.
        merit = usable * (counts["flips"] + 1.0) / (counts["work"] + counts["tried"] + 10.0)
        floors = usable * LEAST_SHARES
        spare = 1.0 - floors.sum(axis=1, keepdims=True)
        shares = floors + spare * merit / merit.sum(axis=1, keepdims=True)
        ensemble.tunings["swap_share"] = shares[:, SWAP]
        ensemble.tunings["split_share"] = shares[:, SPLIT]
        ensemble.tunings["jump_share"] = shares[:, JUMP]

    def _measure_pass(self) -> None:
        """Estimate a pass's cost from the operations that it and an iteration take."""
        chain = self.chain
        width, n = len(chain.cold.response_products), len(chain.cold.response)
        k = chain.ensemble.states.head["n_columns"].mean()
        new_rows = chain.control.new_rows / max(1, chain.control.passes)
        product = 8.0 + 0.01 * n if len(chain.cold.design.packed.sums) else 0.2 * n
        per_column = 15.0 + 2.0 * k + 0.15 * k**2 + product * new_rows
        self.pass_cost = float(width * per_column / (400.0 + 20.0 * k + k**2))

    def _schedule_passes(self) -> None:
        if self.settings.swaps or self.chain.control.method == ASI:
            dear = self.pass_cost > LONGEST_WINDOW  # The passes are then nearly all of the work.
            least = LEAST_PASSES_PER_WINDOW // (2 if dear else 1)
            period = min(2.0 * self.pass_cost, self.window / least)
            self.chain.control.pass_period = power_of_two(max(period, SHORTEST_PASS_PERIOD))


def power_of_two(value: float) -> int:
    return 2 ** round(float(np.log2(value)))
