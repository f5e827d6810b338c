"""The general path: any binary variables, driven by the model's compiled logp.

It runs the engine's proposals and adaptation uncompiled, since a logp call dominates anyway.
"""

import math
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pytensor.tensor import TensorVariable
from scipy.special import expit

from pymc_asi.arrays import Floats
from pymc_asi.checks.names import some
from pymc_asi.engine import RATES, ROUND_LENGTH, Change, PaperMoves
from pymc_asi.pymc.common.indicators import Indicators
from pymc_asi.pymc.common.logp import Logp
from pymc_asi.pymc.common.packing import Packing
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.updater import Options, Update, Updater
from pymc_asi.pymc.general.conditional import Conditional
from pymc_asi.pymc.general.redraws import Redraws, switched_entries
from pymc_asi.pymc.general.starts import DispersedStart
from pymc_asi.results.stored.format import GENERAL, PATH_STATISTIC, UNPROVEN_STATISTIC

# A scan that offered every flip would be periodic where all are accepted.
SCAN_SHARE = 0.85
SWAP_SHARE = 0.2
FIRST_WEIGHING = 32  # The draw of tuning from which extras may be dropped.
TRIAL_PERIOD = 8  # Draws of tuning, for each trial of the adaptive moves while they lose.
MOST_MOVES = 1 / 4  # Adaptive ones beside a scan, as a share of p.
# Of an adaptive move, which runs uncompiled, to one flip of a scan. That calls the logp either
# through Python or by address.
MOVE_COST = {False: 4.0, True: 12.0}


def _chance(log_ratio: float) -> float:
    return math.exp(min(log_ratio, 0.0))


@dataclass
class GeneralReplica:
    gamma: np.ndarray
    logp: float = -math.inf
    heading_cold: bool | None = None


class GeneralUpdater(Updater):
    """Replicas help with tuning. After it, hot ones keep the other variables where they were."""

    def __init__(
        self,
        model: pm.Model,
        reasons: dict[TensorVariable, str],
        options: Options,
        logp: Logp | None = None,
    ) -> None:
        """A `logp` of the indicators and of some continuous variables spares compiling one."""
        self.owned = list(reasons)
        self.settings = options.settings
        self.steps_per_draw = options.steps_per_draw
        reading = read(model)
        self.indicators = Indicators(model, self.owned, lambda _: False)
        self.alone = len(self.owned) == len(model.free_RVs)
        if logp is None:
            near = set().union(*map(reading.inputs, reading.terms_with(self.owned)))
            floats = [v for v in model.free_RVs if v in near and v.dtype.startswith("float")]
            terms = reading.terms_with([*self.owned, *floats])
            packings = [self.indicators, Packing(model, floats, "float64")]
            logp = Logp(model, terms, packings, options.compile_kwargs)
        self._logp = logp
        self.values = logp.packings[1]
        self.switched = switched_entries(model, self.indicators, self.values)
        whose = {why: [v.name for v in reasons if reasons[v] == why] for why in reasons.values()}
        why = ". ".join(f"For {some(names, 3)}: {why}" for why, names in whose.items())
        self.path = f"the general path, which is slower. {why}"
        if self.settings.temperatures == "auto":
            self.path += ". Here temperatures='auto' means 1: pass a number for a ladder"

    def start_chain(self, point: PointType, tune: bool, rng: np.random.Generator) -> None:
        self.indicators.require_binary(point)
        gamma = self.indicators.read(point)
        p = self.indicators.size
        settings = self.settings
        self.proposals = PaperMoves(p, settings)
        count = len(self.proposals.at)
        self.ladders = [
            [GeneralReplica(gamma) for _ in range(count)] for _ in range(settings.replicas)
        ]
        self.hot: Conditional | None = None
        self.rates = dict.fromkeys(RATES, 0.0)
        self.redraws = Redraws(self.switched or [])
        weighed = np.zeros(p, bool)
        for j, entries in enumerate(self.switched or []):
            weighed[j] = j in self.redraws.entries or not len(entries)
        self.start = DispersedStart(self.indicators, weighed, self.alone)
        self.moves = 1 + p // 32
        self.yields = np.zeros((2, 2))
        self.iteration = 0
        self.round_trips = 0
        self.tuning = True

    def _given(self, point: PointType) -> Conditional:
        return Conditional(self._logp, dict(point), self.values.read(point))

    def _redraw(
        self, point: PointType, gamma: np.ndarray, tune: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """The proposals are fitted at the first draw, and at ever longer intervals in tuning."""
        self._logp.hold(point)
        values = self.values.read(point)
        draw = self.start.draw
        is_fitting = self.hot is None or (tune and draw >= 8 and draw.bit_count() == 1)
        if is_fitting:
            self.redraws.fit(self._logp, gamma, values)
        if is_fitting and draw >= FIRST_WEIGHING:
            self.redraws.drop_losers()
        offered = self.redraws.offered(is_fitting, rng)
        gamma, values = self.redraws.move(self._logp, gamma, values, offered, rng)
        self.values.write(point, values)
        return gamma

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> Update:
        gamma = self.indicators.read(point)
        if self.tuning and not tune:
            self._stop_tuning(gamma, self._given(point))
        held = self.start.hold(gamma, self._given(point), rng) if tune else None
        before = gamma if held is None else held
        gamma = self._redraw(point, before, tune, rng) if self.redraws.entries else before
        if tune or self.hot is None:
            self.hot = self._given({name: np.array(value) for name, value in point.items()})
        densities = [self._given(point), *[self.hot] * (len(self.proposals.at) - 1)]
        self.ladders[0][0].gamma = gamma

        self.seen: dict[str, list[float]] = {name: [] for name in (*RATES, "flips")}
        if held is not None and not self.alone:
            iterations, shares = 0, gamma.astype(np.float64)
        elif self.steps_per_draw == "auto":
            iterations, shares = self._scan_and_move(densities, tune, rng)
        else:
            iterations, shares = self._move_only(self.steps_per_draw, densities, tune, rng)
        cold = self.ladders[0][0]
        self.start.note(before, cold.gamma)
        if cold.logp == -math.inf and not tune:
            names = some([each.name for each in self.owned])
            raise ValueError(
                f"The model's logp is -inf at every value tried for {names}. "
                "Start from a possible one with `initvals`, and see `model.debug()`."
            )
        self.indicators.write(point, cold.gamma)
        return Update(self._statistics(iterations * len(self.ladders)), shares)

    def _stop_tuning(self, gamma: np.ndarray, density: Conditional) -> None:
        """Drop the extras that change less than their cost in flips of a scan would."""
        self.tuning = False
        del self.ladders[1:]
        self.start.note_forced(density.log_odds(gamma))
        self.redraws.drop_losers()
        if self.yields.any():
            self.moves = self._moves_that_pay()

    def _statistics(self, iterations: int) -> dict[str, float]:
        gamma = self.ladders[0][0].gamma
        self.rates |= {n: sum(self.seen[n]) / len(self.seen[n]) for n in RATES if self.seen[n]}
        return self.rates | {
            "flips": sum(self.seen["flips"]) / max(iterations, 1),
            UNPROVEN_STATISTIC: self.start.next_unproven(gamma),
            PATH_STATISTIC: GENERAL,
            "zeta": float(self.proposals.at[0].tuning.zeta),
            "model_size": int(gamma.sum()),
            "iterations": iterations,
            "temperatures": len(self.proposals.at),
            "round_trips": self.round_trips,
        }

    def _move_only(
        self, count: int, densities: list[Conditional], tune: bool, rng: np.random.Generator
    ) -> tuple[int, Floats]:
        """Returns the iterations and the shares, as the next does."""
        for ladder in self.ladders:
            for replica, density in zip(ladder, densities, strict=True):
                replica.logp = density(replica.gamma)
        totals = np.zeros(self.indicators.size)
        for _ in range(count):
            self._iterate(densities, tune, rng)
            totals += self.ladders[0][0].gamma
        return count, totals / count

    def _scan_and_move(
        self, densities: list[Conditional], tune: bool, rng: np.random.Generator
    ) -> tuple[int, Floats]:
        """A Gibbs scan, and as many adaptive moves as earn their evaluations."""
        chances = [
            self._scan(temperature, replica, densities[temperature], tune, rng)
            for ladder in self.ladders
            for temperature, replica in enumerate(ladder)
        ]
        flips = self.seen["flips"]
        by_scans = sum(flips)
        scans = len(flips)
        moves = self.moves
        is_trial = tune and self.start.draw % TRIAL_PERIOD == 0
        if is_trial or len(densities) > 1:  # A ladder's exchanges come with these moves.
            moves = max(moves, 1)
        if tune and moves and self.settings.method == "asi":
            for temperature, own in enumerate(self.proposals.at):
                own.learn_from_sweep(chances[temperature])
        for _ in range(moves):
            self._iterate(densities, tune, rng)
        p = self.indicators.size
        if tune:
            self.yields *= 0.995
            self.yields += [(by_scans, scans * p), (sum(flips) - by_scans, len(flips) - scans)]
            self.moves = self._moves_that_pay()
        return p + moves, chances[0]

    def _moves_that_pay(self) -> int:
        by_scan, by_move = (self.yields[:, 0] + 0.1) / (self.yields[:, 1] + 1.0)
        surplus = by_move / (MOVE_COST[self._logp.is_by_address] * by_scan) - 1.0
        return math.ceil(self.indicators.size * min(max(surplus, 0.0), MOST_MOVES))

    def _scan(
        self,
        temperature: int,
        replica: GeneralReplica,
        density: Conditional,
        tune: bool,
        rng: np.random.Generator,
    ) -> Floats:
        """Offer each flip in turn. Returns each indicator's probability, given the rest by then."""
        p = len(replica.gamma)
        power = float(self.proposals.powers[temperature])
        thresholds = -rng.standard_exponential(p) / power
        thresholds[rng.random(p) > SCAN_SHARE] = math.inf
        before = replica.gamma
        replica.gamma, replica.logp, log_odds = density.scan(before, rng.permutation(p), thresholds)
        chances = np.where(np.isnan(log_odds), replica.gamma, expit(power * log_odds))
        if temperature == 0:
            self.seen["flips"].append(int(np.count_nonzero(replica.gamma != before)))
        if tune and temperature == 0:
            self.redraws.note_scan(np.where(before, 1.0 - chances, chances))
        return chances

    def _iterate(self, densities: list[Conditional], tune: bool, rng: np.random.Generator) -> None:
        period = max(16, self.indicators.size)  # A sweep costs p evaluations.
        sweeping = self.steps_per_draw != "auto" and self.settings.method == "asi"
        if tune and sweeping and self.iteration % period == 0:
            ladder = self.ladders[self.iteration // period % len(self.ladders)]
            for temperature, replica in enumerate(ladder):
                self._learn_from_sweep(temperature, replica, densities[temperature])
        for ladder in self.ladders:
            for temperature, replica in enumerate(ladder):
                self._move(temperature, replica, densities[temperature], tune, rng)
        self.iteration += 1
        if len(self.proposals.at) > 1 and self.iteration % ROUND_LENGTH == 0:
            rejections = [self._exchange(ladder, densities, rng) for ladder in self.ladders]
            self.proposals.learn_from_exchanges(rejections if tune else [])

    def _move(
        self,
        temperature: int,
        replica: GeneralReplica,
        density: Conditional,
        tune: bool,
        rng: np.random.Generator,
    ) -> None:
        own = self.proposals.at[temperature]
        members = np.flatnonzero(replica.gamma)
        swapping = self.settings.swaps and rng.random() < SWAP_SHARE
        if not swapping:
            change = own.propose(members, rng)
        elif 0 < len(members) < own.p:
            outsiders = np.flatnonzero(replica.gamma == 0)
            leaving = members[[rng.integers(len(members))]]
            change = Change(leaving, outsiders[[rng.integers(len(outsiders))]], 0.0)
        else:
            return
        drops, adds, log_proposal_ratio = change
        if len(drops) + len(adds) == 0:
            return
        proposed = replica.gamma.copy()
        proposed[drops] = 0
        proposed[adds] = 1
        logp = density(proposed)
        acceptance = 1.0
        if replica.logp > -math.inf:  # An impossible start wanders until it finds its way out.
            log_ratio = self.proposals.powers[temperature] * (logp - replica.logp)
            acceptance = _chance(log_ratio + log_proposal_ratio)
        accepted = rng.random() < acceptance
        if accepted:
            replica.gamma = proposed
            replica.logp = logp
        if temperature == 0:
            self.seen["swap_acceptance" if swapping else "acceptance"].append(acceptance)
            self.seen["flips"].append(accepted * (len(drops) + len(adds)))
        if tune and not swapping:
            own.learn_from_acceptance(change, acceptance)

    def _learn_from_sweep(
        self, temperature: int, replica: GeneralReplica, density: Conditional
    ) -> None:
        if replica.logp == -math.inf:
            return
        log_odds = self.proposals.powers[temperature] * density.log_odds(replica.gamma)
        self.proposals.at[temperature].learn_from_sweep(expit(log_odds))

    def _exchange(
        self, ladder: list[GeneralReplica], densities: list[Conditional], rng: np.random.Generator
    ) -> Floats:
        """Offer exchanges to the even pairs, then the odd. Returns their chances of rejection."""
        pairs = range(len(ladder) - 1)
        rejection = np.zeros(len(ladder) - 1)
        for temperature in (*pairs[::2], *pairs[1::2]):
            colder = ladder[temperature]
            hotter = ladder[temperature + 1]
            down = hotter.logp
            up = colder.logp
            if temperature == 0:  # These two see the other variables at different values.
                down = densities[0](hotter.gamma)
                up = densities[1](colder.gamma)
            t_cold, t_hot = self.proposals.powers[temperature : temperature + 2].tolist()
            log_ratio = t_cold * (down - colder.logp) + t_hot * (up - hotter.logp)
            acceptance = 0.0 if math.isnan(log_ratio) else _chance(log_ratio)
            rejection[temperature] = 1.0 - acceptance
            self.seen["exchange_rate"].append(acceptance)
            if rng.random() < acceptance:
                colder.logp = up
                hotter.logp = down
                ladder[temperature] = hotter
                ladder[temperature + 1] = colder
        self.round_trips += bool(ladder[0].heading_cold)
        ladder[0].heading_cold = False
        if ladder[-1].heading_cold is False:
            ladder[-1].heading_cold = True
        return rejection
