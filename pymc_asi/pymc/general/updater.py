"""The general path: any binary variables, driven by the model's compiled logp.

It runs the engine's proposals and adaptation uncompiled, since a logp call dominates anyway.
"""

import math
from collections.abc import Callable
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
from pymc_asi.pymc.common.packing import PackedFunction, Packing
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.updater import Options, Updater
from pymc_asi.pymc.general.redraws import Redraws, switched_entries
from pymc_asi.pymc.general.starts import DispersedStart
from pymc_asi.results.stored.format import UNPROVEN_STATISTIC

Density = Callable[[np.ndarray], float]
# A scan that offered every flip would be periodic where all are accepted.
SCAN_SHARE = 0.85
SWAP_SHARE = 0.2
MOVES_PER_SCAN = (1 / 32, 1 / 4)  # The least and the most, as shares of p.
MOVE_COST = 4.0  # Of an adaptive move, which runs uncompiled, to one flip of a scan.
MOST_REDRAWS = 16  # In a draw.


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
    ) -> None:
        self.owned = list(reasons)
        (self.settings, self.steps_per_draw, compiling) = options
        settings = self.settings
        reading = read(model)
        self.indicators = indicators = Indicators(model, self.owned, lambda _: False)
        self.alone = len(self.owned) == len(model.free_RVs)
        near = set().union(*map(reading.inputs, reading.terms_with(self.owned)))
        floats = [v for v in model.free_RVs if v in near and v.dtype.startswith("float")]
        self.values = Packing(model, floats, "float64")
        self.switched = switched_entries(model, indicators, self.values)
        logp = model.logp(vars=reading.terms_with([*self.owned, *floats]))
        self._logp = PackedFunction(model, [logp], [indicators, self.values], compiling)
        self._given(reading.start)(indicators.read(reading.start))  # PyMC 6 compiles at this call.
        whose = {why: [v.name for v in reasons if reasons[v] == why] for why in reasons.values()}
        why = ". ".join(f"For {some(names, 3)}: {why}" for why, names in whose.items())
        self.path = f"the general path, which is slower. {why}"
        if settings.temperatures == "auto":
            self.path += ". Here temperatures='auto' means 1: pass a number for a ladder"
        self.reset()

    def reset(self) -> None:
        self.ladders: list[list[GeneralReplica]] = []
        self.hot: Density | None = None

    def _start(self, point: PointType) -> None:
        self.indicators.require_binary(point)
        gamma = self.indicators.read(point)
        p = self.indicators.size
        settings = self.settings
        self.proposals = PaperMoves(p, settings)
        count = len(self.proposals.at)
        self.ladders = [
            [GeneralReplica(gamma) for _ in range(count)] for _ in range(settings.replicas)
        ]
        self.rates = dict.fromkeys(RATES, 0.0)
        self.redraws = Redraws(self.switched or [])
        weighed = np.zeros(p, bool)
        for j, entries in enumerate(self.switched or []):
            weighed[j] = j in self.redraws.entries or not len(entries)
        self.start = DispersedStart(self.indicators, weighed, self.alone)
        self.moves = 1 + p // 32
        self.yields = np.zeros((2, 2))
        self.iteration = self.round_trips = 0

    def _joint(self, point: PointType) -> Callable[[np.ndarray, Floats], float]:
        function = self._logp.at_point(point)

        def density(gamma: np.ndarray, values: Floats) -> float:
            logp = float(function(gamma, values)[0])
            return -math.inf if math.isnan(logp) else logp

        return density

    def _given(self, point: PointType) -> Density:
        """The logp of the indicators, with the other variables as they are now."""
        joint = self._joint(point)
        values = self.values.read(point)
        return lambda gamma: joint(gamma, values)

    def _redraw(
        self, point: PointType, gamma: np.ndarray, tune: bool, rng: np.random.Generator
    ) -> np.ndarray:
        """The proposals are fitted at the first draw, and at ever longer intervals in tuning."""
        joint = self._joint(point)
        values = self.values.read(point)
        draw = self.start.draw
        if fitting := self.hot is None or (tune and draw >= 8 and draw.bit_count() == 1):
            self.redraws.fit(joint, gamma, values)
        count = len(gamma) if fitting else MOST_REDRAWS
        gamma, values = self.redraws.move(joint, gamma, values, count, rng)
        self.values.write(point, values)
        return gamma

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> dict[str, float]:
        if not self.ladders:
            self._start(point)
        gamma = self.indicators.read(point)
        held = self.start.hold(gamma, self._given(point), rng) if tune else None
        before = gamma if held is None else held
        gamma = self._redraw(point, before, tune, rng) if self.redraws.entries else before
        if tune or self.hot is None:
            self.hot = self._given({name: np.array(value) for name, value in point.items()})
        if not tune:
            del self.ladders[1:]
        densities = [self._given(point), *[self.hot] * (len(self.proposals.at) - 1)]
        self.ladders[0][0].gamma = gamma
        for ladder in self.ladders:
            for replica, density in zip(ladder, densities, strict=True):
                replica.logp = density(replica.gamma)

        self.seen: dict[str, list[float]] = {name: [] for name in (*RATES, "flips")}
        iterations = (
            0 if held is not None and not self.alone else self._make_moves(densities, tune, rng)
        )
        cold = self.ladders[0][0]
        self.start.note(before, cold.gamma)
        if cold.logp == -math.inf and not tune:
            names = some([each.name for each in self.owned])
            raise ValueError(
                f"The model's logp is -inf at every value tried for {names}. "
                "Start from a possible one with `initvals`, and see `model.debug()`."
            )
        self.indicators.write(point, cold.gamma)
        self.rates |= {n: sum(self.seen[n]) / len(self.seen[n]) for n in RATES if self.seen[n]}
        iterations *= len(self.ladders)
        return self.rates | {
            "flips": sum(self.seen["flips"]) / max(iterations, 1),
            UNPROVEN_STATISTIC: self.start.next_unproven(cold.gamma),
            "zeta": float(self.proposals.at[0].tuning.zeta),
            "model_size": int(cold.gamma.sum()),
            "iterations": iterations,
            "temperatures": len(self.proposals.at),
            "round_trips": self.round_trips,
        }

    def _make_moves(self, densities: list[Density], tune: bool, rng: np.random.Generator) -> int:
        """By default a Gibbs scan, and as many adaptive moves as earn their evaluations."""
        if self.steps_per_draw != "auto":
            for _ in range(self.steps_per_draw):
                self._iterate(densities, tune, rng)
            return self.steps_per_draw
        p = self.indicators.size
        flips = self.seen["flips"]
        for ladder in self.ladders:
            for temperature, replica in enumerate(ladder):
                self._scan(temperature, replica, densities[temperature], tune, rng)
        scanned = len(flips)
        for _ in range(self.moves):
            self._iterate(densities, tune, rng)
        iterations = p + self.moves
        if tune:
            self.yields *= 0.98
            self.yields += [(sum(part), len(part)) for part in (flips[:scanned], flips[scanned:])]
            by_scan, by_move = (self.yields[:, 0] + 0.1) / (self.yields[:, 1] + 1.0)
            self.moves = (
                round(p * np.clip(by_move / (MOVE_COST * by_scan) - 1.0, *MOVES_PER_SCAN)) or 1
            )
        return iterations

    def _scan(
        self,
        temperature: int,
        replica: GeneralReplica,
        density: Density,
        tune: bool,
        rng: np.random.Generator,
    ) -> None:
        """Offer each flip in turn, in place. What they would gain also tunes the proposals."""
        gamma = replica.gamma.copy()
        power = float(self.proposals.powers[temperature])
        order = rng.permutation(len(gamma))
        order = order if tune else order[rng.random(len(order)) < SCAN_SHARE]
        thresholds = -rng.standard_exponential(len(order))
        thresholds[tune & (rng.random(len(order)) > SCAN_SHARE)] = math.inf
        log_odds = np.zeros(len(gamma))
        flips = 0
        for j, threshold in zip(order.tolist(), thresholds.tolist(), strict=True):
            gamma[j] = new = 1 - gamma[j]
            logp = density(gamma)
            gain = math.inf if replica.logp == -math.inf else power * (logp - replica.logp)
            if tune:
                log_odds[j] = gain if new else -gain
            if gain > threshold:
                replica.logp = logp
                flips = flips + 1
            else:
                gamma[j] = 1 - new
        replica.gamma = gamma
        if temperature == 0 and len(order):
            self.seen["flips"] += [flips / len(order)] * len(order)
        if tune and self.settings.method == "asi":
            self.proposals.at[temperature].learn_from_sweep(expit(np.nan_to_num(log_odds)))

    def _iterate(self, densities: list[Density], tune: bool, rng: np.random.Generator) -> None:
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
        density: Density,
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
        self, temperature: int, replica: GeneralReplica, density: Density
    ) -> None:
        if replica.logp == -math.inf:
            return
        own = self.proposals.at[temperature]
        gamma = replica.gamma.copy()
        log_odds = np.empty(len(gamma))
        for j in range(len(gamma)):
            gamma[j] ^= 1
            log_odds[j] = (density(gamma) - replica.logp) * (1 if gamma[j] else -1)
            gamma[j] ^= 1
        own.learn_from_sweep(expit(self.proposals.powers[temperature] * log_odds))

    def _exchange(
        self, ladder: list[GeneralReplica], densities: list[Density], rng: np.random.Generator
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
