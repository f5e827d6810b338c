"""A walker that restarts again and again during tuning, to find the posterior's modes."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pymc_asi.engine.chain.chain import Chain
from pymc_asi.engine.chain.ensemble import Workspace, make_tallies
from pymc_asi.engine.jit import Floats, entry
from pymc_asi.engine.posterior.pass_space import member_bayes_factor, solve_members
from pymc_asi.engine.posterior.state import State, drop_predictor, members_of, score, state_at
from pymc_asi.engine.posterior.target import Target, log_size_odds
from pymc_asi.engine.tuning.starts import random_model

SHORTEST_TRIP, LONGEST_TRIP = 512, 2048
LARGEST_PRUNED = 100
# Gaps in mean log posterior. A trip within PROMISING of the replicas goes on, and one that
# ends within HIT has found a mode that matters. A replica RESCUE below a trip is in a poor one.
PROMISING, HIT, RESCUE = 8.0, 3.0, 12.0
# The search is over when nearly every trip hits, or when so many have that a mode with a much
# smaller basin should have been found as well.
LEAST_TRIPS, EASY_HIT_RATE, ENOUGH_HITS, MOST_TRIPS = 15, 0.8, 60, 1000
# Where jumps can't reach the modes anyway, finding them all is worth less.
DIFFUSE_SHARE = 1 / 3


class Scout:
    """Adds what it sees to the main chain's sightings and visits. It makes no jumps."""

    def __init__(self, walker: Chain, main: Chain) -> None:
        self.walker, self.main = walker, main
        walker.control.adapting = True
        walker.work = walker.work._replace(space=main.work.space)
        walker.control.watched_rung = -1  # So it needs no tallies by predictor.
        walker.tallies = make_tallies(1, 1, 0)._replace(
            sightings=main.tallies.sightings, visits=main.tallies.visits
        )
        self.trip_levels: list[float] = []
        self.settled = self.easy = self.diffuse = False
        self._best = 0.0

    def share_moves(self) -> None:
        """Take up what the main chain has learnt."""
        walker, main = self.walker, self.main.ensemble
        walker.ensemble = walker.ensemble._replace(
            rivals=main.rivals, splits=main.splits, atlas=main.atlas
        )
        walker.ensemble.tunings["swap_share"] = 0.5 if len(main.rivals.totals) else 0.0
        walker.ensemble.tunings["split_share"] = main.tunings["split_share"][0]

    def explore(
        self, iterations: int, levels: Floats, moved: bool, interrupted: Callable[[], bool]
    ) -> None:
        """Make trips. `levels` holds each replica's mean log posterior.

        If the posterior has `moved`, earlier trips keep their distance from the best replica.
        """
        walker, main = self.walker, self.main
        if moved:
            self.trip_levels = [old - self._best + levels.max() for old in self.trip_levels]
        self._best = levels.max()
        walker.cold = main.cold  # With its cache.
        walker.retarget(main.cold)
        length = int(np.clip(iterations // 8, SHORTEST_TRIP, LONGEST_TRIP))
        until = walker.control.iteration + iterations
        was_settled = self.settled
        while walker.control.iteration < until and not interrupted():
            self._restart()
            self._walk(length // 2, learning=False)  # A pass would learn from the random start.
            level = self._walk(length // 2)
            if levels.max() - PROMISING < level < levels.max() - HIT:
                level = self._walk(2 * length)
            self.trip_levels.append(level)
            worst = int(levels.argmin())
            if level > levels[worst] + RESCUE:
                main.move_to(walker.members(), walker.g(), worst)
                levels[worst] = level
            self._judge(levels.max())
            if self.settled and not (was_settled or self.easy):
                return

    def _judge(self, best: float) -> None:
        self._best = best
        reached = np.array(self.trip_levels)
        # The replicas may themselves be in a poor mode, so the better trips set the mark too.
        # Those are also the lucky ones, for which they give up a little.
        hits = reached > max(best, np.sort(reached)[len(reached) * 9 // 10] - HIT / 2) - HIT
        self.easy = bool(len(hits) >= LEAST_TRIPS and hits[-LEAST_TRIPS:].mean() >= EASY_HIT_RATE)
        done = max(hits.sum() / ENOUGH_HITS, len(hits) / MOST_TRIPS)
        self.settled = bool(self.easy or done >= (DIFFUSE_SHARE if self.diffuse else 1.0))

    def _restart(self) -> None:
        """Take three kinds of start in turn: each finds modes that the others miss."""
        walker, kind = self.walker, len(self.trip_levels) % 3
        pips = walker.ensemble.estimates[0, 0].astype(np.float64)
        promise = np.sqrt(pips + 0.1 / len(pips))
        if kind == 2:
            start = random_model(walker.cold, walker.rng, LARGEST_PRUNED, LARGEST_PRUNED, promise)
        else:
            usual = len(self.main.members())
            least, most = (int(np.clip(m * usual, 10 * m, usual + 15 * m)) for m in (2, 4))
            start = random_model(walker.cold, walker.rng, least, most, promise if kind else None)
        walker.move_to(start, self.main.g())
        if kind == 2:
            prune(walker.ensemble.states, walker.cold, walker.work, walker.rng)

    def _walk(self, iterations: int, learning: bool = True) -> float:
        walker = self.walker
        walker.control.pass_period = self.main.control.pass_period if learning else 0
        walker.tallies.levels[0] = 0.0
        walker.run(iterations)
        return float(walker.tallies.levels[0] / iterations)


@entry
def prune(states: State, target: Target, work: Workspace, rng: Generator) -> None:
    """Backward elimination with noise, which keeps predictors that only matter together."""
    state, starts = state_at(states, 0), target.design.starts
    while state.head.n_members:
        solve_members(state, work.space)
        size_odds = log_size_odds(target.parameters, state.head.n_members - 1)
        weakest, lowest, column = -1, math.inf, 0
        for j in members_of(state):
            log_odds = target.log_odds[j] + size_odds
            for _ in range(starts[j + 1] - starts[j]):
                log_odds += member_bayes_factor(state.head, target.parameters, work.space, column)
                column += 1
            noisy = log_odds + math.log(rng.standard_exponential())
            if log_odds < 0.0 and noisy < lowest:
                weakest, lowest = j, noisy
        if weakest < 0:
            return
        drop_predictor(state, starts, weakest, work.scratch.rotations)
        score(state, target.parameters)
