"""The compiled path for a hand-written model.

The engine moves on a normal surrogate, and every change is accepted by the model's own whole logp.
So a misread graph can cost speed, and never correctness.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymc.blocking import PointType

from pymc_asi.arrays import Floats, Ints
from pymc_asi.checks.names import some
from pymc_asi.engine import ROUND_LENGTH, Closure, CorrectedSampler, Model, warm_up
from pymc_asi.pymc.common.graph import Unsuitable, random_inputs
from pymc_asi.pymc.common.indicators import Indicators, binary_variables
from pymc_asi.pymc.common.logp import Logp
from pymc_asi.pymc.common.probing import Probes
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.tilt import NO_INTERACTIONS, OtherTerms, Tilt
from pymc_asi.pymc.common.updater import CompiledUpdater, Options, Update
from pymc_asi.pymc.common.values import Inputs
from pymc_asi.pymc.general.fallback import Fallback, FallbackChain
from pymc_asi.pymc.hand_written.density import log_likelihood
from pymc_asi.pymc.hand_written.likelihood import EffectLikelihood
from pymc_asi.pymc.hand_written.pseudo_priors import redraw_idle, writer
from pymc_asi.pymc.hand_written.surrogate import ModelSurrogate
from pymc_asi.pymc.hand_written.verdict import Verdict
from pymc_asi.pymc.recognition.design import find_linear_predictor
from pymc_asi.pymc.recognition.effects import Effects
from pymc_asi.pymc.recognition.form import Form
from pymc_asi.results.stored.format import HAND_WRITTEN, PATH_STATISTIC

# Effects up to which the whole Hessian is held: where rows would do, where they would leave
# shifted variables behind, and at all.
WHOLE_HESSIAN = (24, 1000, 3000)
PLUNGE = 10.0  # A fall in logp that is allowed in tuning, beyond a share for each value drawn.
SHARES_OF_THE_WAY = (1.0, 0.5, 0.25, 0.1, 0.01, 0.0)


class State(NamedTuple):
    columns: Ints
    point: Floats  # As `curvature` has it.


class HandWrittenUpdater(CompiledUpdater):
    sampler: CorrectedSampler
    most_subchains = 32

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
        coefficients = [*form.coefficient_variables, *form.always]
        # NUTS can move a product's two factors together only if it has both.
        taken = [] if form.is_bilinear else coefficients
        self.owned = [*indicators.owned, *taken]
        self.inputs = Inputs(model, form.expressions | indicators.expressions, compiling)
        above = random_inputs(model, form.expressions.values()).intersection(
            binary_variables(model)
        )
        self._gates = [model.rvs_to_values[each].name for each in above]
        self._logp = Logp(model, None, [indicators, true.moved], compiling)
        others = indicators.other_terms(model, [*form.terms, *form.coefficient_variables])
        self._other_terms = OtherTerms(model, indicators, others, compiling) if others else None
        self._fallback = Fallback(model, self._logp, taken, options)
        indicators.prior(self.inputs.fixed() | self.inputs.at(start), start)  # Which checks it.
        width = len(Effects(model, form).owners)
        warm_up((width if true.design is None else len(true.columns[0]), width), corrected=True)
        moved = some([each.name for each in coefficients])
        self.path = f"the compiled path, which also moves {moved}"
        if form.shifted_variables:
            shifted = some([each.name for each in form.shifted_variables])
            self.path += f", and shifts {shifted} to suit"

    def start_chain(self, point: PointType, tune: bool, rng: np.random.Generator) -> None:
        """Find a surrogate from a random model. Tuning starts at a draw from it."""
        super().start_chain(point, tune, rng)
        self._successor: FallbackChain | None = None
        self._effects = Effects(self.model, self.form)
        self._verdict = Verdict(
            self.indicators.size,
            bool(self._fallback.coefficients),
            self.options.steps_per_draw == "auto",
        )
        self._tilt = None if self._other_terms is None else Tilt(self._other_terms, point)
        opened = self._opened(point)
        self._take_in(opened, refresh=True)
        gamma = self.indicators.read(point)
        slots, whole = self._read(opened, gamma)
        surrogate = ModelSurrogate(self._true, self._effects, self._prior, whole)
        with np.errstate(all="ignore"):
            self._surrogate, scout = surrogate.approach(None, rng)
        if tune:
            draw = scout.draw(1, ROUND_LENGTH)
            [columns] = draw.columns
            noise = rng.standard_normal(surrogate.likelihood.n_flat)
            drawn = surrogate.coordinates.decode(columns, draw.slopes[0], noise)
            own = np.flatnonzero(self._effects.is_in(gamma))
            write = writer(self._effects, own, slots, self._logp.inputs, rng)
            reached = self._on_the_way(write, State(columns, drawn), whole)
            if not self._is_plunge(write, State(own, whole), reached):
                self._store(point, write, reached)
        start = Model(np.flatnonzero(self.indicators.read(point)), 1.0)
        settings = self.options.settings
        self.sampler = CorrectedSampler(
            surrogate.target, surrogate.likelihood, settings, rng, start
        )

    def update(self, point: PointType, tune: bool, rng: np.random.Generator) -> Update:
        due = tune and self._successor is None and self.schedule.is_due()
        if due and self._verdict.is_against(self.sampler):
            self._successor = FallbackChain(self._fallback, point, rng)
        if self._successor is None:
            update = self._update_by_surrogate(point, tune, due, rng)
        else:
            update = self._successor.update(point, tune, rng)
            self.refresh_values(point)
        gamma = self.indicators.read(point)
        self.indicators.draw_h(point, gamma, self.values, rng)
        if tune and self._successor is None:
            self._logp.hold(point)
            self._logp.inputs[1][:] = self._true.moved.read(point)
            self._verdict.note(self._logp, gamma)
        return update

    def _update_by_surrogate(
        self, point: PointType, tune: bool, due: bool, rng: np.random.Generator
    ) -> Update:
        surrogate = self._surrogate
        gamma = self.indicators.read(point)
        if due:
            self._revise(point, gamma)
        moved = self._take_in(point) or due
        slots, whole = self._read(point, gamma)
        if moved or self._true.others_move:
            surrogate.prior = self._prior
            surrogate.follow(whole, self._true.others_move or due)
            self.sampler.retarget(surrogate.target)
        if not tune:
            self.sampler.stop_tuning()
        reached, shares = self._move(point, gamma, slots, whole, rng)
        gamma = self.indicators.read(point)
        if tune:
            surrogate.note(*reached)
            if self._tilt is not None:
                self._tilt.note(gamma)
        own = {"model_size": int(np.count_nonzero(gamma)), PATH_STATISTIC: HAND_WRITTEN}
        return Update(self.sampler.statistics() | own, shares)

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
        self._true.hold(point, refresh)
        if name := indicators.integrated:  # At ½ it adds the same to every model.
            point = point | {name: np.zeros_like(point[name])}
        self._logp.hold(point)
        return moved or bool(changed)

    def _read(self, point: PointType, gamma: np.ndarray) -> tuple[Floats, Floats]:
        """The slots, and the point as the surrogate has it."""
        values = self._true.moved.read(point)
        count = self._effects.n_slots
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
        self._surrogate.prior = self._prior
        self._surrogate.revise(self._read(opened, gamma)[1])

    def _move(
        self,
        point: PointType,
        gamma: np.ndarray,
        slots: Floats,
        whole: Floats,
        rng: np.random.Generator,
    ) -> tuple[State, Floats]:
        """Returns where the chain has got to, and the indicators' shares of the way."""
        sampler = self.sampler
        coordinates = self._surrogate.coordinates
        sampler.move_to(Model(np.flatnonzero(gamma), coordinates.g))
        start = State(self._effects.columns_of(sampler.members), whole)
        if self._effects.idle_priors:
            slots = self._with_idle_renewed(gamma, slots, start, rng)
        write = writer(self._effects, start.columns, slots, self._logp.inputs, rng)
        sampler.place(*coordinates.encode(*start, rng))
        interactions = NO_INTERACTIONS if self._tilt is None else self._tilt.interactions
        with self._logp.handle() as logp:
            density = log_likelihood(coordinates.decoder, write, logp, interactions)
            shares = self.run_subchains(density, self._logp)

        # In tuning a restart, which knows only the surrogate, may have put it anywhere.
        if (position := sampler.position()) is None:
            return start, gamma
        reached = State(position.columns, coordinates.decode(*position))
        if sampler.tuning and self._is_plunge(write, start, reached):
            return start, gamma
        self._store(point, write, reached)
        return reached, shares

    def _with_idle_renewed(
        self, gamma: np.ndarray, slots: Floats, state: State, rng: np.random.Generator
    ) -> Floats:
        effects = self._effects
        others = state.point[: self._true.n_others]
        proposed, log_ratio = redraw_idle(effects, state.columns, slots, rng)
        log_ratio += self._logp(gamma, np.concatenate([effects.to_coefficients(proposed), others]))
        log_ratio -= self._logp(gamma, np.concatenate([effects.to_coefficients(slots), others]))
        return proposed if -rng.standard_exponential() < log_ratio else slots

    def _store(self, point: PointType, write: Closure, state: State) -> None:
        write(*state)
        gamma, moved = self._logp.inputs
        self.indicators.write(point, gamma)
        self._true.moved.write(point, moved)

    def _logp_at(self, write: Closure, state: State) -> float:
        write(*state)
        return self._logp(*self._logp.inputs)

    def _is_plunge(self, write: Closure, before: State, after: State) -> bool:
        """Whether the model's own logp falls by more than it may between two posterior draws."""
        drawn = len(before.columns) + len(after.columns) + self._surrogate.likelihood.n_flat
        allowance = PLUNGE + drawn * np.log(2.0 + self.indicators.size)
        return not self._logp_at(write, after) > self._logp_at(write, before) - allowance

    def _on_the_way(self, write: Closure, drawn: State, start: Floats) -> State:
        """As it was drawn, unless the logp is far higher part of the way there."""
        way = drawn.point - start
        states = [State(drawn.columns, start + share * way) for share in SHARES_OF_THE_WAY]
        logps = np.array([self._logp_at(write, each) for each in states])
        allowance = PLUNGE + len(drawn.columns) + self._surrogate.likelihood.n_flat
        return states[np.argmax(logps >= np.max(logps) - allowance)]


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
