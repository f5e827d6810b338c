"""The terms that a model's effects enter, as a function of them, with every indicator at 1."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats
from pymc_asi.pymc.common.gradient import Gradient
from pymc_asi.pymc.common.indicators import Indicators
from pymc_asi.pymc.common.packing import Packing
from pymc_asi.pymc.common.probing import jittered
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.common.values import UNCOMPILED, PointFunction
from pymc_asi.pymc.recognition.coefficient_priors import STANDARDS, describe_prior
from pymc_asi.pymc.recognition.design import LinearPredictor
from pymc_asi.pymc.recognition.effects import Effects
from pymc_asi.pymc.recognition.form import Form


class EffectLikelihood:
    """With the priors of the other variables that move. A point is as `curvature` has it.

    Given a `design`, each row's η can be shifted too.
    """

    def __init__(
        self,
        model: pm.Model,
        form: Form,
        indicators: Indicators,
        design: LinearPredictor | None,
        options: Mapping[str, Any],
    ) -> None:
        reading = read(model)
        others = [*form.shifted_variables, *form.always]
        self.moved = Packing(model, [*form.coefficient_variables, *others], "float64")
        self.n_others = Packing(model, others, "float64").size
        self.n_always = Packing(model, form.always, "float64").size
        own = [
            t for t in reading.terms_with(others) if reading.inputs(t).isdisjoint(form.indicators)
        ]
        terms = list(dict.fromkeys([*form.terms, *own]))
        self.design = design
        if design is None:
            logp = model.logp(vars=terms)
            extra = []
        else:
            extra = [pt.dvector()]
            logp = _shifted_logp(model, terms, design.nodes[0], extra[0])
            parts = [design.matrix * design.gains[design.entries[:, 0]], design.columns[..., 0].T]
            self._columns = PointFunction(
                model, [*parts, always_prior(model, form.always)[1]], UNCOMPILED
            )
        self._gradient = Gradient(model, logp, indicators, self.moved, options, extra)
        self._ones = np.ones(indicators.size, np.int8)
        self._no_shift: list[Any] = []
        self.others_move = bool(self._gradient.held_names or form.shifted_variables)
        self.hold(reading.start, refresh=True)
        self._gradient(self._ones, self.moved.read(reading.start), *self._no_shift)  # It compiles.

    def hold(self, point: PointType, refresh: bool = False) -> None:
        """With `refresh`, a design's columns are read again."""
        self._gradient.hold(point)
        if refresh and self.design is not None:
            self.columns = [np.array(each, np.float64) for each in self._columns(point)]
            self._no_shift = [np.zeros(len(self.columns[0]))]

    def _values(self, effects: Effects, point: Floats) -> Floats:
        return np.concatenate([effects.all_in(point[self.n_others :]), point[: self.n_others]])

    def value(self, effects: Effects, point: Floats) -> float:
        return float(self._gradient(self._ones, self._values(effects, point), *self._no_shift)[0])

    def slopes(self, effects: Effects, point: Floats) -> Floats:
        slopes = self._gradient.at(self._ones, self._values(effects, point), *self._no_shift)
        return np.concatenate([slopes[effects.n_slots : self.moved.size], effects.pull(slopes)])

    def row_slopes(self, effects: Effects, point: Floats, shift: Floats | float) -> Floats:
        values = self._values(effects, point)
        shifts = self._no_shift[0] + shift
        return self._gradient.at(self._ones, values, shifts)[self.moved.size :]

    def rows_are_independent(self, start: PointType) -> bool:
        """Whether a shift of some rows' η leaves the other rows' slopes alone."""
        rng = np.random.default_rng(0)
        point = jittered(start, rng)
        self.hold(point)
        values = 1e-6 * self.moved.read(point)
        shifted = rng.random(len(self._no_shift[0])).round()
        before, after = (
            self._gradient.at(self._ones, values, step * shifted)[self.moved.size :][shifted == 0]
            for step in (0.0, 0.1)
        )
        return bool(np.allclose(before, after, 1e-9, 0.0))


def always_prior(model: pm.Model, always: list[TensorVariable]) -> TensorVariable:
    """Their means, and their precisions, entry by entry."""
    parts = [pt.zeros((2, 0))]
    for each in always:
        kind, given = describe_prior(each) or ("normal", {"location": 0.0, "scale": np.inf})
        moments = given["location"], (STANDARDS[kind].width * given["scale"]) ** -2.0
        parts.append(
            pt.stack([pt.broadcast_to(m, read(model).shape(each)).ravel() for m in moments])
        )
    return pt.concatenate(parts, axis=1)


def _shifted_logp(
    model: pm.Model, terms: list[TensorVariable], eta: TensorVariable, shift: TensorVariable
) -> TensorVariable:
    """What `model.logp` would be, had the model added `shift` to η."""
    old = [*model.basic_RVs, *model.potentials]
    shifted = eta + pt.specify_shape(shift.reshape(eta.shape), eta.type.shape).astype(eta.dtype)
    new = dict(zip(old, graph_replace(old, {eta: shifted}, strict=False), strict=True))
    maps = {
        "rvs_to_values": {new[each]: model.rvs_to_values[each] for each in model.basic_RVs},
        "rvs_to_transforms": {new[each]: model.rvs_to_transforms[each] for each in model.basic_RVs},
    }
    variables = [new[each] for each in terms if each in model.basic_RVs]
    potentials = [new[each] for each in terms if each in model.potentials]
    parts = transformed_conditional_logp(variables, **maps)
    parts += replace_rvs_by_values(potentials, **maps) if potentials else []
    return pt.sum([each.sum() for each in parts])
