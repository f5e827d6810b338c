"""The compiled path for a hand-written model.

The engine moves on a normal surrogate, and every change is accepted by the model's own whole logp.
So a misread graph can cost speed, and never correctness.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from pymc.blocking import PointType

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import some
from pymc_asi.engine import ROUND_LENGTH, CorrectedSampler, Model, warm_up
from pymc_asi.pymc.common.graph import Unsuitable, random_inputs
from pymc_asi.pymc.common.indicators import Indicators, binary_variables
from pymc_asi.pymc.common.packing import PackedFunction
from pymc_asi.pymc.common.probing import Probes
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.tilt import OtherTerms, Tilt
from pymc_asi.pymc.common.updater import CompiledUpdater, Options, log
from pymc_asi.pymc.common.values import Inputs
from pymc_asi.pymc.general.fallback import Fallback
from pymc_asi.pymc.hand_written.likelihood import EffectLikelihood
from pymc_asi.pymc.hand_written.surrogate import ModelSurrogate
from pymc_asi.pymc.recognition.design import find_linear_predictor
from pymc_asi.pymc.recognition.effects import Effects
from pymc_asi.pymc.recognition.form import Form

MOST_SUBCHAINS = 16
# Effects up to which the whole Hessian is held: where rows would do, where they would leave
# shifted variables behind, and at all.
WHOLE_HESSIAN = (24, 1000, 3000)
# From this draw of tuning on, a surrogate is given up if it is accepted, or turns, less than this.
FIRST_VERDICT = 48
HOPELESS_ACCEPTANCE = 0.03
HOPELESS_ANGLE = 0.02
PLUNGE = 10.0  # A fall in logp that is allowed in tuning, beyond a share for each value drawn.
SHARES_OF_THE_WAY = (1.0, 0.5, 0.25, 0.1, 0.01, 0.0)


class HandWrittenUpdater(CompiledUpdater):
    usual_moves = 512
    sampler: CorrectedSampler | None

    def __init__(
        self, points: Probes, indicators: Indicators, form: Form, options: Options
    ) -> None:
        model = points.model
        super().__init__(model, indicators, options)
        start = read(model).start
        compiling = options.compile_kwargs
        form, true = _with_likelihood(points, indicators, form, options)
        self.form = form
        self._true = true
        self.owned = [*indicators.owned, *form.coefficient_variables, *form.always]
        self.inputs = Inputs(model, form.expressions | indicators.expressions, compiling)
        above = random_inputs(model, form.expressions.values()).intersection(
            binary_variables(model)
        )
        self._gates = [model.rvs_to_values[each].name for each in above]
        self._logp = PackedFunction(model, [model.logp()], [indicators, true.moved], compiling)
        self._logp.hold(start)
        self._logp(indicators.read(start), true.moved.read(start))  # PyMC 6 compiles at this call.
        others = indicators.other_terms(model, [*form.terms, *form.coefficient_variables])
        self._other_terms = OtherTerms(model, indicators, others, compiling) if others else None
        self.refresh_values(start)
        indicators.prior(self.values, start)  # Which checks it.
        width = len(Effects(model, form).owners)
        warm_up((width if true.design is None else len(true.columns[0]), width), corrected=True)
        self.reset()
        moved = some([each.name for each in (*form.coefficient_variables, *form.always)])
        self.path = f"the compiled path, which also moves {moved}"
        if form.shifted_variables:
            shifted = some([each.name for each in form.shifted_variables])
            self.path += f", and shifts {shifted} to suit"

    def reset(self) -> None:
        super().reset()
        self._fallback: Fallback | None = None
        self._surrogate: ModelSurrogate = None  # type: ignore[assignment]

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> dict[str, float]:
        if self._fallback is not None:
            return self._fallback.update(point, tune, rng)
        if self.sampler is None:
            self.sampler = self._open(point, tune, rng)
        due = tune and self.schedule.is_due()
        if due and self._give_up(rng):
            return self.update(point, tune, rng)
        surrogate = self._surrogate
        gamma = self.indicators.read(point)
        if due:
            self._revise(point, gamma)
        moved = self._take_in(point) or due
        slots, whole = self._read(point, gamma)
        if moved or self._true.others_move:
            surrogate.follow(whole, self._true.others_move or due)
            self.sampler.retarget(surrogate.target)
        if not tune:
            self.sampler.stop_tuning()
        gamma, columns, whole = self._move(point, gamma, slots, whole, rng)
        self.indicators.draw_h(point, gamma, self.values, rng)
        if tune:
            self.thinning.note(np.flatnonzero(gamma))
            surrogate.note(columns, whole)
            if self._tilt is not None:
                self._tilt.note(gamma)
        return self.sampler.statistics() | {"model_size": int(np.count_nonzero(gamma))}

    def _take_in(self, point: PointType, refresh: bool = False) -> bool:
        """The other variables' values. Returns whether the prior or the effects have changed."""
        indicators = self.indicators
        changed = self.refresh_values(point)
        if not changed.issubset(indicators.expressions):
            self._effects.update(self.values, changed)
        moved = refresh or indicators.conditions_on_h
        if moved or not changed.isdisjoint(indicators.expressions):
            prior = indicators.prior(self.values, point)
            self._prior = prior if self._tilt is None else self._tilt.applied(prior)
            if self._surrogate is not None:
                self._surrogate.prior = self._prior
        self._true.hold(point, refresh)
        if name := indicators.integrated:  # At ½ it adds the same to every model.
            point = point | {name: np.zeros_like(point[name])}
        self._logp.hold(point)
        return moved or bool(changed)

    def _read(self, point: PointType, gamma: np.ndarray) -> tuple[Floats, Floats]:
        """The slots, and the point as the surrogate has it."""
        values = self._true.moved.read(point)
        count = self._effects.slots.size
        slots = self._effects.to_slots(values[:count])
        return slots, np.concatenate([values[count:], self._effects.read(gamma, slots)])

    def _opened(self, point: PointType) -> PointType:
        """The Hessian is of all effects, also those that another step's indicators now keep out."""
        return point | {name: np.ones_like(point[name]) for name in self._gates}

    def _revise(self, point: PointType, gamma: np.ndarray) -> None:
        if self._tilt is not None:
            self._tilt.revise(point)
        opened = self._opened(point)
        self._take_in(opened, refresh=True)
        self._surrogate.revise(self._read(opened, gamma)[1])

    def _move(
        self,
        point: PointType,
        gamma: np.ndarray,
        slots: Floats,
        whole: Floats,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, Ints, Floats]:
        """Returns the new indicators, their columns, and the point as the surrogate has it."""
        sampler = self.sampler
        effects = self._effects
        coordinates = self._surrogate.coordinates
        assert sampler is not None
        others = whole[: self._true.n_others]
        first = self._true.n_others
        sampler.move_to(Model(np.flatnonzero(gamma), coordinates.g))
        columns = effects.columns_of(sampler.members)
        if effects.has_idle:
            proposed, log_ratio = effects.redraw_idle(columns, slots, rng)
            before, after = (
                float(self._logp(gamma, np.concatenate([effects.to_coefficients(each), others]))[0])
                for each in (slots, proposed)
            )
            slots = proposed if -rng.standard_exponential() < log_ratio + after - before else slots
        effects.draw_pseudo_priors(columns, slots, rng)
        sampler.place(*coordinates.encode(columns, others, whole[first:], rng))
        self.run_subchains(self._surrogate.callback, self._density, MOST_SUBCHAINS)
        # In tuning a restart, which knows only the surrogate, may have put it anywhere.
        if (reached := sampler.position()) is None:
            return gamma, np.flatnonzero(effects.is_in(gamma)), whole
        others, values = coordinates.decode(*reached)
        if sampler.tuning and self._is_plunge(gamma, whole, reached[0], others, values):
            return gamma, columns, whole
        gamma, moved, _ = self._packed(reached[0], others, values)
        self.indicators.write(point, gamma)
        self._true.moved.write(point, moved)
        return gamma, reached[0], np.concatenate([others, values])

    def _is_plunge(
        self, gamma: np.ndarray, whole: Floats, columns: Ints, others: Floats, values: Floats
    ) -> bool:
        """Whether the model's own logp falls by more than it may between two posterior draws.

        The move is from `gamma` and `whole` to the other three.
        """
        first = self._true.n_others
        own = np.flatnonzero(self._effects.is_in(gamma))
        before = self._logp_at(own, whole[:first], whole[first:])
        drawn = len(own) + len(columns) + self._surrogate.callback.n_flat
        allowance = PLUNGE + drawn * np.log(2.0 + len(gamma))
        return not self._logp_at(columns, others, values) > before - allowance

    def _logp_at(self, columns: Ints, others: Floats, values: Floats) -> float:
        gamma, moved, _ = self._packed(columns, others, values)
        return float(self._logp(gamma, moved)[0])

    def _packed(
        self, columns: Ints, others: Floats, values: Floats
    ) -> tuple[np.ndarray, Floats, float]:
        """As the logp takes them, and the log density of the hidden pseudo-prior draws."""
        gamma = np.zeros(self._effects.p + 1, np.int8)
        gamma[self._effects.owners[columns]] = 1
        coefficients, hidden = self._effects.write(columns, values)
        return gamma[:-1], np.concatenate([coefficients, others]), hidden

    def _density(self, columns: Ints, slopes: Floats, noise: Floats) -> float:
        coordinates = self._surrogate.coordinates
        others, values = coordinates.decode(columns, slopes, noise)
        gamma, moved, total = self._packed(columns, others, values)
        total += coordinates.log_excess(columns, slopes, values)
        if self._tilt is not None:
            total -= self._tilt.pairs(gamma.nonzero()[0])
        return total + float(self._logp(gamma, moved)[0])

    def _open(self, point: PointType, tune: bool, rng: np.random.Generator) -> CorrectedSampler:
        """Find a surrogate from a random model. Tuning starts at a draw from it."""
        self.indicators.require_binary(point)
        self._effects = Effects(self.model, self.form)
        self._counts = np.zeros(2)
        self._tilt = None if self._other_terms is None else Tilt(self._other_terms, point)
        opened = self._opened(point)
        self._take_in(opened, refresh=True)
        gamma = self.indicators.read(point)
        effects = self._effects
        slots, whole = self._read(opened, gamma)
        first = ModelSurrogate(self._true, effects, self._prior, whole)
        with np.errstate(all="ignore"):
            self._surrogate, scout = first.approach(None, rng)
        draw = scout.draw(1, ROUND_LENGTH)
        [columns] = draw.columns
        [slopes] = draw.slopes
        if tune:
            noise = rng.standard_normal(first.callback.n_flat)
            effects.draw_pseudo_priors(np.flatnonzero(effects.is_in(gamma)), slots, rng)
            drawn = np.concatenate(first.coordinates.decode(columns, slopes, noise))
            others, values = self._on_the_way(columns, whole, drawn)
            if not self._is_plunge(gamma, whole, columns, others, values):
                gamma, moved, _ = self._packed(columns, others, values)
                self.indicators.write(point, gamma)
                self._true.moved.write(point, moved)
        start = Model(np.flatnonzero(self.indicators.read(point)), 1.0)
        return CorrectedSampler(first.target, first.likelihood, self.options.settings, rng, start)

    def _on_the_way(self, columns: Ints, start: Floats, drawn: Floats) -> tuple[Floats, Floats]:
        """The others and the effects: as drawn, unless the logp is far higher part of the way."""
        first = self._true.n_others
        points = [start + share * (drawn - start) for share in SHARES_OF_THE_WAY]
        logps = np.array([self._logp_at(columns, each[:first], each[first:]) for each in points])
        logps[np.isnan(logps)] = -np.inf
        allowance = PLUNGE + len(columns) + self._surrogate.callback.n_flat
        chosen = points[np.argmax(logps >= np.max(logps) - allowance)]
        return chosen[:first], chosen[first:]

    def _give_up(self, rng: np.random.Generator) -> bool:
        assert self.sampler is not None
        counts = np.array(self.sampler.subchain_counts())
        proposed, accepted = counts - self._counts
        if accepted >= 1.0:  # A stuck chain proposes too little for one window to tell.
            self._counts = counts
        refused = accepted + 1.0 < HOPELESS_ACCEPTANCE * proposed
        if self.schedule.draws < FIRST_VERDICT or not (
            refused or self.sampler.angle < HOPELESS_ANGLE
        ):
            return False
        log.warning(
            "The likelihood is far from normal in the coefficients of %s, so this chain goes on by "
            "the general path and NUTS. That is exact too, but slower.",
            some([each.name for each in self.indicators.variables]),
        )
        self._fallback = Fallback(
            self.model, self.indicators.variables, self.owned, self.options, rng
        )
        return True


def _with_likelihood(
    points: Probes, indicators: Indicators, form: Form, options: Options
) -> tuple[Form, EffectLikelihood]:
    """By row weights where the effects are many and have rows, and else for the whole Hessian."""
    model = points.model
    compiling = options.compile_kwargs
    width = len(Effects(model, form).owners)
    if width > WHOLE_HESSIAN[bool(form.shifted_variables)]:
        with suppress(Exception):  # The whole Hessian needs none of this.
            design = find_linear_predictor(points, form)
            if design is not None and design.entries.shape[1] == 1:
                plain = replace(form, always=design.always, shifted_variables=[])
                true = EffectLikelihood(model, plain, indicators, design, compiling)
                if true.rows_are_independent(read(model).start):
                    return plain, true
    if width > WHOLE_HESSIAN[2]:
        raise Unsuitable(
            f"it switches over {WHOLE_HESSIAN[2]:,} coefficients, which takes one linear "
            "predictor, `X @ (gamma * beta)`, in a likelihood with independent rows"
        )
    return form, EffectLikelihood(model, form, indicators, None, compiling)
