"""Tuning in windows. After each, the mode table, the candidates and the ladder are revised."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logit

from pymc_asi.arrays import NEVER, Halt, Ints
from pymc_asi.engine import settings
from pymc_asi.engine.adaptation.ladder import first_ladder, respace
from pymc_asi.engine.adaptation.periods import power_of_two, sweep_period
from pymc_asi.engine.adaptation.restarts import Restarts
from pymc_asi.engine.adaptation.revision import note_visits, revise_candidates, revise_table
from pymc_asi.engine.adaptation.windows import Window
from pymc_asi.engine.collapsed.chain import Chain
from pymc_asi.engine.collapsed.posterior.replica import Replica
from pymc_asi.engine.collapsed.posterior.sizes import typical_log_odds
from pymc_asi.engine.collapsed.proposals.modes import weigh
from pymc_asi.engine.collapsed.tallies import COLD_END, EXCHANGE, mean_acceptance
from pymc_asi.engine.jit import Records
from pymc_asi.engine.settings import ROUND_LENGTH, Settings

WEIGHED_AT_ONCE = 64
RESTARTS_VISITS = 2048  # Iterations, beyond those of a window, whose models may be noted.


class Tuner:
    """Owns a chain while it adapts. `freeze` gives a chain to sample with, and tuning can go on.

    Work is sized by counts alone, so that one seed gives one result. If it is `alone`, it
    deepens an automatic ladder by its own replicas. If not, the caller pools several chains'.
    """

    def __init__(self, chain: Chain, choice: Settings, alone: bool) -> None:
        self.chain = chain
        self.choice = choice
        self.alone = alone
        self.window_length = settings.FIRST_WINDOW
        self.remaining = settings.FIRST_WINDOW
        self.last: Window | None = None
        self.size = min(float(chain.cold.inclusion().sum()), 8.0)  # Of the usual model.
        self.restarts = Restarts() if choice.swaps and choice.restarts else None
        self.target_moved = False
        self._is_open = False

        chain.proposals.tuning["adapting"] = True
        self._mix_moves()
        if choice.temperatures != "auto":
            chain.reshape(first_ladder(choice.temperatures), chain.replicas)
        chain.run(0)  # Which checks the starts.
        self.sweep_cost = chain.sweep_cost()

    def run(self, iterations: int, halt: Halt = NEVER) -> int:
        """Returns the iterations made: all, unless halted."""
        done = 0
        while done < iterations and not halt[0]:
            if not self._is_open:
                self._open_window()
            count = self.chain.run(min(iterations - done, self.remaining), halt)
            done += count
            self.remaining -= count
            if not self.remaining:
                self._review(halt)
        return done

    def freeze(self, replicas: int = 1, halt: Halt = NEVER) -> Chain:
        if self._is_open:
            self._close_window(halt)
        return self.chain.frozen(replicas)

    def deepen(self, hottest: float) -> None:
        """Between windows, take the ladder this deep, if its depth is left to the tuner."""
        if self.choice.temperatures == "auto" and hottest < self.chain.powers[-1]:
            self._respace_ladder(hottest)

    def so_far(self) -> Window | None:
        """The last window, or the present one if more of that has been run."""
        control = self.chain.control
        done = int(control.iteration - control.origin) if self._is_open else 0
        if done < (ROUND_LENGTH if self.last is None else self.last.iterations):
            return self.last
        by_end = self.chain.shares()[:, :, 0]
        return Window(done, by_end[COLD_END], by_end[-1], float(self.chain.powers[-1]))

    def _moves(self, iterations: int) -> int:
        return round(iterations * float(self.chain.control.moves_per_iteration))

    def _open_window(self) -> None:
        """Its buffers last no longer than it does."""
        self._is_open = True
        chain = self.chain
        chain.start_tallies(1, ends=min(2, len(chain.powers)))
        if self.choice.swaps:
            iterations = self.remaining + self._moves(self.remaining) + RESTARTS_VISITS
            note_visits(chain, iterations, self.size)
        if self.choice.swaps or self.choice.method == "asi":
            period = sweep_period(self.sweep_cost, self.size, self.window_length)
            period = min(period, self.window_length / settings.SWEEPS_PER_WINDOW[0])
            chain.control.sweep_period = power_of_two(max(period, 4 * ROUND_LENGTH))

    def _review(self, halt: Halt) -> None:
        chain = self.chain
        window = self.so_far()
        assert window is not None
        self.last = window
        self.size = window.size
        self.sweep_cost = chain.sweep_cost()
        if self.choice.swaps:
            revise_candidates(chain, window.cold.mean(axis=0))
            self._set_hot_log_odds()
        if self.restarts is not None and self.window_length > settings.FIRST_WINDOW:
            effort = self._moves(self.window_length) * chain.replicas
            if self.restarts.settled:
                effort //= 8
            self.restarts.explore(chain, self.size, effort, halt)

        if self.choice.temperatures != "auto":
            self._respace_ladder(None)
        else:
            self._respace_ladder(Window.needed_depth([window]) if self.alone else window.hottest)
        self._close_window(halt)
        self.window_length *= 2
        self.remaining = self.window_length

    def _close_window(self, halt: Halt) -> None:
        self._is_open = False
        chain = self.chain
        reweigh: Callable[[Records, Ints], None] | None = None
        if self.target_moved:
            reweigh = partial(_reweigh, chain, halt)
        revise_table(chain, reweigh)
        self._mix_moves()
        chain.reshape(chain.powers, chain.replicas)  # Which fits the memory to the models.

    def _mix_moves(self) -> None:
        if not self.choice.swaps:
            return
        at_start = self.last is None
        share = settings.NO_CANDIDATE_SHARE_AT_START if at_start else settings.NO_CANDIDATE_SHARE
        self.chain.proposals.tuning["no_candidate_share"] = share
        self.chain.mark_stale()
        self.chain.mix_moves(settings.FLIPS_PER_TURNOVER / settings.turnover(self.size))

    def _set_hot_log_odds(self) -> None:
        """So that at the ladder's hot end a predictor is in about as often as at the cold."""
        if self.choice.temperatures == 1:
            return
        prior = typical_log_odds(self.chain.cold, self.size)
        belief = logit(self.chain.proposals.pips[0].clip(1e-30, settings.HOT_BELIEF))
        raised_by = np.where(np.isfinite(prior), belief - prior, 0.0)
        self.chain.ladder.hot_log_odds[:] = raised_by.clip(min=0.0)

    def _respace_ladder(self, hottest: float | None) -> None:
        """Down to `hottest`, or else with as many temperatures as it has."""
        chain = self.chain
        if len(chain.powers) == 1 and hottest in (None, 1.0):
            return
        acceptance = mean_acceptance(chain.tallies.counts[:-1, EXCHANGE])
        rejection = 1.0 - np.nan_to_num(acceptance, nan=0.5)
        chain.reshape(respace(chain.powers, rejection, hottest), chain.replicas)


def _reweigh(chain: Chain, halt: Halt, models: Records, members: Ints) -> None:
    """Under the chain's present target. Those that time leaves no chance to weigh are left out."""
    models["log_weight"] = -np.inf
    space = chain.workspace
    replica = Replica(
        space.trial, chain.cold, 1.0, chain.ladder.hot_log_odds, chain.typical_scales, False, space
    )
    for first in range(0, len(models), WEIGHED_AT_ONCE):
        if halt[0]:
            return
        some = models[first : first + WEIGHED_AT_ONCE]
        weigh(some, members, replica, chain.g())
