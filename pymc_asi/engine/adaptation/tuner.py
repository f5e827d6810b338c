"""Tuning in windows. After each, the mode table, the candidates and the ladder are revised."""

import numpy as np
from scipy.special import logit

from pymc_asi.arrays import NEVER, Halt, Ints
from pymc_asi.engine import settings as judgement
from pymc_asi.engine.adaptation.costs import longest_subchain, pass_cost, pass_period, power_of_two
from pymc_asi.engine.adaptation.restarts import Restarts
from pymc_asi.engine.adaptation.revision import (
    note_rows_for,
    note_visits,
    revise_candidates,
    revise_table,
)
from pymc_asi.engine.adaptation.starts import random_start
from pymc_asi.engine.adaptation.windows import Window
from pymc_asi.engine.collapsed.chain import Chain, Model
from pymc_asi.engine.collapsed.memory import mean_acceptance
from pymc_asi.engine.collapsed.moves.exchange import first_ladder, respace
from pymc_asi.engine.collapsed.moves.metropolis import EXCHANGE
from pymc_asi.engine.collapsed.posterior.sizes import typical_log_odds
from pymc_asi.engine.collapsed.posterior.target import Target
from pymc_asi.engine.collapsed.proposals.learning import PIPS
from pymc_asi.engine.collapsed.proposals.modes import weigh
from pymc_asi.engine.correction.likelihood.parts import Likelihood
from pymc_asi.engine.correction.subchain import SUBCHAIN
from pymc_asi.engine.jit import Records
from pymc_asi.engine.settings import BLOCK_LENGTH, Settings, span

WEIGHED_AT_ONCE = 64


class Tuner:
    """Owns a chain while it adapts. `freeze` gives a chain to sample with, and tuning can go on.

    Work is sized by counts alone, so that one seed gives one result. If it is `alone`, it
    deepens an automatic ladder by its own replicas; if not, the caller pools several chains'.
    """

    def __init__(
        self,
        target: Target,
        start: Model,
        settings: Settings,
        rng: np.random.Generator,
        alone: bool,
        likelihood: Likelihood,
    ) -> None:
        self.settings, self.alone = settings, alone
        compared = settings.temperatures == "auto" or not alone
        replicas = max(settings.replicas, judgement.COMPARED_REPLICAS if compared else 1)
        starts = [start, *(random_start(target, rng, settings) for _ in range(replicas - 1))]
        self.chain = chain = Chain(target, starts, settings, rng, likelihood)
        chain.control.adapting = True
        chain.control.replacing = settings.swaps and judgement.SCORE_REPLACEMENTS
        self.window = self.remaining = judgement.FIRST_WINDOW
        self.last: Window | None = None
        self.size = min(float(target.inclusion().sum()), 8.0)
        restarting = settings.swaps and settings.restarts and judgement.LEAST_RESTARTS
        self.restarts = Restarts() if restarting else None
        self._target_moved = self._open = False
        self._mix_moves()
        if settings.temperatures != "auto":
            chain.reshape(first_ladder(settings.temperatures), replicas)
        if chain.corrects:
            chain.control.sizes[SUBCHAIN] = judgement.FIRST_SUBCHAIN
        chain.run(0)  # Which checks the starts.
        self.pass_cost = pass_cost(chain)  # In iterations.

    def run(self, iterations: int, halt: Halt = NEVER) -> int:
        """Returns the iterations made: all, unless halted."""
        done = 0
        while done < iterations and not halt[0]:
            if not self._open:
                self._open_window()
            count = self.chain.run(min(iterations - done, self.remaining), halt)
            done += count
            self.remaining -= count
            if not self.remaining:
                self._review(halt)
        return done

    def retarget(self, target: Target, likelihood: Likelihood | None = None) -> None:
        self.chain.retarget(target, likelihood)
        self._target_moved = True

    def freeze(self, replicas: int = 1, halt: Halt = NEVER) -> Chain:
        if self._open:
            self._close_window(halt)
        self._start_correcting()
        return self.chain.frozen(replicas)

    def deepen(self, hottest: float) -> None:
        """Between windows, take the ladder this deep, if its depth is left to the tuner."""
        if self.settings.temperatures == "auto" and hottest < self.chain.temperatures[-1]:
            self._set_ladder(hottest)

    def so_far(self) -> Window | None:
        """The last window, or the present one if more of that has been run."""
        done = self.chain.control.iteration - self.chain.control.origin if self._open else 0
        if done < max(BLOCK_LENGTH, 0 if self.last is None else self.last.iterations):
            return self.last
        shares = self.chain.shares()[:, :, 0]
        return Window(int(done), shares[0], shares[-1], float(self.chain.temperatures[-1]))

    def _start_correcting(self) -> None:
        """The first window is left to the surrogate, which may never lead back from far out."""
        chain, control = self.chain, self.chain.control
        if not chain.corrects:
            return
        control.updates = control.updates // 4  # The surrogate may have changed.
        if not chain.likelihood.form.n_rows:  # The caller then sets the length of a subchain.
            control.corrected = 1
            return
        control.corrected, control.longest_subchain = chain.replicas, longest_subchain(chain)
        control.sizes[SUBCHAIN] = min(control.sizes[SUBCHAIN], control.longest_subchain)

    def _moves(self, iterations: int) -> int:
        return round(iterations * float(self.chain.control.sizes[SUBCHAIN]))

    def _open_window(self) -> None:
        """Its buffers last no longer than it does."""
        chain, self._open = self.chain, True
        chain.start_tallies(1, ends=min(2, len(chain.temperatures)))
        if self.last is not None or not chain.likelihood.form.n_rows:  # Its caller places it.
            self._start_correcting()
        note_rows_for(chain, self.remaining)
        if self.settings.swaps:
            note_visits(
                chain, self.remaining + self._moves(self.remaining) + 2048, self.size
            )  # With the restarts'.
        if self.settings.swaps or self.settings.method == "asi":
            period = pass_period(self.pass_cost, self.size, self.window)
            period = min(period, self.window / judgement.PASSES_PER_WINDOW[0])
            chain.control.pass_period = power_of_two(max(period, 4 * BLOCK_LENGTH))

    def _review(self, halt: Halt) -> None:
        chain = self.chain
        self.last = window = self.so_far()
        assert window is not None
        self.size = window.size
        self.pass_cost = pass_cost(chain)
        if self.settings.swaps:
            revise_candidates(chain, window.cold.mean(axis=0))
            self._set_hot_log_odds()
        if self.restarts is not None and self.window > judgement.FIRST_WINDOW:
            effort = (
                self._moves(self.window) * chain.replicas // (8 if self.restarts.settled else 1)
            )
            self.restarts.explore(chain, self.size, effort, halt)
        if self.settings.temperatures != "auto":
            self._set_ladder(None)
        else:
            self._set_ladder(Window.needed_depth([window]) if self.alone else window.hottest)
        self._close_window(halt)
        self.window = self.remaining = 2 * self.window

    def _close_window(self, halt: Halt) -> None:
        chain, self._open = self.chain, False

        def reweigh(models: Records, members: Ints) -> None:
            for first in range(0, len(models), WEIGHED_AT_ONCE):
                some = models[first : first + WEIGHED_AT_ONCE]
                some["log_weight"] = -np.inf
                if not halt[0]:
                    weigh(some, members, chain.cold, chain.g(), chain.scratch.trial)

        revise_table(chain, reweigh if self._target_moved else None)
        self._mix_moves()
        chain.reshape(chain.temperatures, chain.replicas)  # Which fits the memory to the models.

    def _mix_moves(self) -> None:
        control = self.chain.control
        if self.settings.swaps:
            first = self.last is None
            control.idle_share = judgement.IDLE_SHARE_AT_START if first else judgement.IDLE_SHARE
            self.chain.ensemble.tunings["stale"] = True
            control.swap_share = max(1e-9, 1.0 - judgement.FLIPS_PER_SPAN / span(self.size))

    def _set_hot_log_odds(self) -> None:
        """So that at the ladder's hot end a predictor is in about as often as at the cold."""
        chain = self.chain
        if self.settings.temperatures == 1 or not judgement.HOT_BELIEF:
            return
        prior = typical_log_odds(chain.cold, self.size)
        belief = logit(chain.ensemble.estimates[0, PIPS].clip(1e-30, judgement.HOT_BELIEF))
        chain.ensemble.hot_log_odds[:] = np.where(np.isfinite(prior), belief - prior, 0.0).clip(
            min=0.0
        )

    def _set_ladder(self, hottest: float | None) -> None:
        """Down to `hottest`, or else with as many temperatures as it has."""
        chain = self.chain
        if len(chain.temperatures) > 1 or (hottest or 1.0) < 1.0:
            acceptance = mean_acceptance(chain.tallies.counts[:-1, EXCHANGE])
            rejection = 1.0 - np.nan_to_num(acceptance, nan=0.5)
            count = 0 if hottest else len(chain.temperatures)
            ladder = respace(chain.temperatures, rejection, hottest=hottest, count=count)
            chain.reshape(ladder, chain.replicas)
