"""A hand-written model's own draws as a result like `fit`'s.

Where the effects are the slopes of a matrix's columns, they are on its scale and can predict.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats
from pymc_asi.data.layout import Layout
from pymc_asi.data.regression import Data
from pymc_asi.engine import Predictors
from pymc_asi.pymc.common.graph import Unsuitable, random_inputs, value_now
from pymc_asi.pymc.common.indicators import Indicators
from pymc_asi.pymc.common.packing import Packing
from pymc_asi.pymc.common.probing import Probe, Probes, alike
from pymc_asi.pymc.common.values import PosteriorValues, Values
from pymc_asi.pymc.recognition.design import find_linear_predictor
from pymc_asi.pymc.recognition.effects import Effects
from pymc_asi.pymc.recognition.form import Form
from pymc_asi.pymc.recognition.search import recognise
from pymc_asi.pymc.recovery.averaging import each_draw
from pymc_asi.pymc.recovery.labels import classes_of, labels_of, layout_of
from pymc_asi.pymc.recovery.links import Link, find_link
from pymc_asi.results.convergence.estimates import Estimates
from pymc_asi.results.stored.assembly import PosteriorDraws, members_from_indicators
from pymc_asi.results.stored.reading import Selection

# The last part holds notes for the result.
Recovered = tuple[Data, PosteriorDraws, Estimates, dict[str, Any]]


def read_own_draws(selection: Selection, model: pm.Model, indicators: Indicators) -> Recovered:
    """The terms of any other indicators become part of the offset."""
    points = Probes(model)
    form = recognise(points, indicators.variables)
    if idle := [each.name for each in indicators.variables if each not in form.indicators]:
        raise Unsuitable(f"{idle[0]!r} switches none. Leave it out, with `var_name`")
    return _Reader(selection, points, indicators, form).read()


class _Reader:
    """X's columns are `entries` of the blocks' effects, with one entry for each class."""

    def __init__(
        self, selection: Selection, points: Probes, indicators: Indicators, form: Form
    ) -> None:
        self.selection = selection
        self.indicators = indicators
        self.form = form
        model = points.model
        effects = Effects(model, form)
        self.model = model
        self.effects = effects
        self.places = np.argsort(effects.order)  # Of the blocks' entries, among the effects.
        owners = effects.owners[self.places]
        design = find_linear_predictor(points, form)
        if design is not None and np.ptp(owners[design.entries], axis=1).any():
            design = None  # A column is in for some classes and not for others.
        self.design = design
        self.link = Link()
        terms = [each for each in form.terms if each not in model.free_RVs] or form.terms
        self.response = terms[0]
        self.always = form.always if design is None else design.always
        self.entries = np.arange(len(owners))[:, None] if design is None else design.entries
        self.owners = owners[self.entries[:, 0]]
        variables = (*form.indicators, *form.coefficient_variables, *self.always)
        expressions = {f"{each.name}.": each for each in variables}
        expressions |= form.expressions
        if design is not None:
            self.link = find_link(points, design, terms)
            self.columns = Probe(points, [design.columns])({})[0][:, self.link.rows]
            expressions |= {"eta": design.eta, "offset": design.offset, "gains": design.gains}
            expressions["matrix"] = design.matrix
            expressions |= {f"family.{name}": each for name, each in self.link.expressions.items()}
        else:
            self.columns = np.zeros((Packing(model, self.always, "float64").size, 0, 1))
        self.posterior = PosteriorValues(model, selection.groups["posterior"], expressions)

    def read(self) -> Recovered:
        selection = self.selection
        effects = self.effects
        link = self.link
        design = self.design
        slopes = []
        always = []
        offsets = []
        further = []
        for chain, draw, members in each_draw(selection):
            values = self.posterior.at_draw(chain, draw)
            effects.update(values, self.posterior.moving if chain or draw else values)
            coefficients = _joined(values, self.form.coefficient_variables)
            every = effects.read(self.indicators.of(members), effects.to_slots(coefficients))
            own = (values.get("gains", 1.0) * every[self.places])[self.entries]
            slopes.append(link.sign * own)
            always.append(link.sign * _joined(values, self.always))
            if design is None:
                continue
            matrix = values["matrix"][link.rows]
            offset = values["offset"][link.rows]
            eta = values["eta"][link.rows]
            flat = np.tensordot(link.sign * always[-1], self.columns, 1)
            if not alike(eta - offset - flat, matrix @ own, eta):
                raise Unsuitable("its term is not a matrix times each indicator's own effects")
            shift = values.get("family.eta", np.zeros(1))[:, None]
            offsets.append(link.sign * offset + shift * (np.abs(shift) > 1e-12))
            further.append(
                [np.squeeze(values[f"family.{name}"]) for name in link.family.parameters]
            )
        data, draws, notes = self._laid_out(np.array(slopes), np.array(always), values)
        shape = selection.members.shape[:2]
        if design is not None and self.entries.shape[1] == 1:
            moving = np.ptp(offsets, axis=0).any()
            offset = np.reshape(offsets, (*shape, -1)) if moving else offsets[0][:, 0]
            parameters = [np.reshape(e, shape + e[0].shape) for e in zip(*further, strict=True)]
            draws = replace(draws, offset=offset, parameters=parameters or draws.parameters)
        elif np.any(offsets):
            notes |= {"unpredictable": "each class has further terms of its own", "pointwise": 0}
        return data, draws, selection.estimates, notes

    def _y(self) -> Floats:
        return np.ravel(value_now(self.model.rvs_to_values[self.response])).astype(float)

    def _laid_out(
        self, slopes: Floats, always: Floats, values: Values
    ) -> tuple[Data, PosteriorDraws, dict[str, Any]]:
        """`slopes` are by draw, column and class, and `always` by draw and entry."""
        selection = self.selection
        design = self.design
        link = self.link
        layout = layout_of(self.model, self.form, design, selection.names, self.owners)
        count, _, classes = slopes.shape
        matrix = np.zeros((0, len(self.owners))) if design is None else values["matrix"][link.rows]
        n = len(matrix)
        forced = layout.owners < 0
        spike = bool(len(self.effects.spiked))
        intercept, names, flat, parts = self._sorted_always(always)
        flat = np.vstack([matrix[:, forced].T, flat])
        gamma = selection.flat_gamma().reshape(count, -1)
        columns = members_from_indicators(gamma[:, layout.owners[layout.order]] | spike)
        kept = np.take_along_axis(slopes[:, layout.order], columns[..., None], 1)
        kept = kept * (columns >= 0)[..., None]
        shape = selection.members.shape[:2]

        def by_chain(array: Floats) -> Floats:
            """One class needs no axis."""
            return array.reshape(shape + (array.shape[1:] if classes > 1 else array.shape[1:-1]))

        draws = PosteriorDraws(
            members=selection.members,
            columns=columns.reshape(*shape, -1),
            slopes=by_chain(kept),
            intercept=by_chain(intercept),
            always=by_chain(np.concatenate([slopes[:, forced], parts], axis=1)),
            parameters=[np.ones(shape)],
            offset=np.zeros(n),
            weights=np.ones(n),
        )
        known = link.family.name != Link().family.name
        width = len(layout.order)
        data = Data(
            layout=layout,
            always_layout=Layout(len(names), names or None),
            predictors=Predictors(
                matrix[:, layout.order], np.zeros(width), np.ones(width), layout.starts, flat
            ),
            always_centres=np.zeros(len(flat)),
            constant=np.zeros(len(selection.names), bool),
            y=self._y() if known else np.zeros(n),
            weights=np.ones(n),
            offset=np.zeros(n),
            trials=np.full(n, np.squeeze(values.get("family.trials", 1.0))),
            family=link.family,
            classes=classes_of(self.model, self.form, classes),
        )
        fixed = design is not None and not random_inputs(self.model, [design.matrix])
        notes = {
            "response": self.response.name,
            "matrix": "none" if design is None else design.origin,
            "spike": int(spike),
            "linear_mean": int(link.is_mean),
            "pointwise": int(known and fixed),
        }
        if design is None:
            notes["unpredictable"] = "its effects are not the slopes of one matrix's columns"
        return data, draws, notes

    def _sorted_always(self, always: Floats) -> tuple[Floats, list[str], Floats, Floats]:
        """The intercept; and the other columns' names, values, and slopes by draw and class."""
        _, n, classes = self.columns.shape
        intercept = np.zeros((len(always), classes))
        names = []
        flat = []
        parts = []
        labels = [label for each in self.always for label in labels_of(self.model, each)]
        for (entry, label), at in itertools.product(enumerate(labels), range(classes)):
            column = self.columns[entry, :, at]
            slopes = np.outer(always[:, entry], np.arange(classes) == at)
            if n and alike(column, column[:1]):
                intercept += float(f"{column[0]:.9g}") * slopes
            else:
                several = classes > 1 and self.columns[entry].any(axis=0).sum() > 1
                names.append(f"{label}, {at}" if several else label)
                flat.append(column)
                parts.append(slopes)
        stacked = np.stack(parts, axis=1) if parts else np.zeros((len(always), 0, classes))
        return intercept, names, np.reshape(flat, (len(names), n)), stacked


def _joined(values: Values, variables: list[TensorVariable]) -> Floats:
    return np.concatenate([np.zeros(0), *(values[f"{each.name}."].ravel() for each in variables)])
