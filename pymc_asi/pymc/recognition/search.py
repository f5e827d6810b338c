"""Finding which coefficients some indicators switch, and what else should move along with them."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_asi.data.layout import Layout, require_finite
from pymc_asi.pymc.common.graph import (
    Unsuitable,
    arguments_of,
    is_drawn_from,
    nodes_above,
    random_inputs,
    value_now,
)
from pymc_asi.pymc.common.indicators import binary_variables, inclusion_of
from pymc_asi.pymc.common.packing import Packing
from pymc_asi.pymc.common.probing import Probe, Probes, alike, bottlenecks
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.recognition.blocks import SLIGHT, Candidate
from pymc_asi.pymc.recognition.coefficient_priors import KNOWN, describe_prior
from pymc_asi.pymc.recognition.effects import Effects
from pymc_asi.pymc.recognition.expressions import expressions_of
from pymc_asi.pymc.recognition.form import Block, Form

# The most entries of the coefficients that are always in, and of the variables that are shifted.
MOST_ALWAYS = 32
MOST_SHIFTED = 1000
PLAIN = "gamma * beta"


class _NotFinite(ValueError):
    """Of the data, which no path could sample."""


def recognise(points: Probes, gammas: Sequence[TensorVariable]) -> Form:
    """For those of these indicators that switch coefficients."""
    try:
        return _Search(points, gammas).form()
    except (Unsuitable, _NotFinite):
        raise
    except Exception as error:  # Any graph is legal, and the general path needs none of this.
        raise Unsuitable(
            f"its graph could not be followed ({type(error).__name__}). Write `{PLAIN}` with "
            "plain tensors, before any other operation"
        ) from error


class _Search:
    def __init__(self, points: Probes, gammas: Sequence[TensorVariable]) -> None:
        self.points = points
        self.model = points.model
        self.gammas = list(gammas)
        self.reading = read(self.model)

    def form(self) -> Form:
        model = self.model
        blocks = self._blocks()
        gammas = [g for g in self.gammas if any(g in block.switches for block in blocks)]
        coefficient_variables = [each for block in blocks for each in block.coefficient_variables]
        terms = [
            each
            for each in self.reading.terms_with(coefficient_variables)
            if each not in coefficient_variables
        ]
        arguments = [
            each
            for each in dict.fromkeys(a for term in terms for a in arguments_of(model, term))
            if random_inputs(model, [each]).intersection(coefficient_variables)
        ]
        expressions: dict[str, TensorVariable] = {}
        for block in blocks:
            expressions |= expressions_of(model, block, gammas)
        priors = [*expressions.values(), *(inclusion_of(model, each) for each in gammas)]
        above = random_inputs(model, priors)
        if tangled := [each.name for each in coefficient_variables if each in above]:
            raise Unsuitable(
                f"its coefficients {tangled[0]!r} also set the prior or the scale of others. Give "
                "those a variable of their own"
            )
        seen = set().union(*map(self.reading.inputs, terms)) - above - set(coefficient_variables)
        others = [v for v in model.free_RVs if v in seen and v.dtype.startswith("float")]
        always = self._smallest(
            [v for v in others if self._is_always(v, blocks, terms)], MOST_ALWAYS
        )
        # A scalar with a transform is a scale or a shape. It is not tied to any one coefficient.
        free = [v for v in others if model.rvs_to_transforms[v] is None or self._size(v) > 1]
        shifted_variables = self._smallest([v for v in free if v not in always], MOST_SHIFTED)
        is_bilinear = any(self._multiplies_effects(v, blocks, terms) for v in shifted_variables)
        form = Form(
            gammas, blocks, terms, arguments, expressions, always, shifted_variables, is_bilinear
        )
        self._verify(form)
        return form

    def _size(self, variable: TensorVariable) -> int:
        return int(np.prod(self.points.shape(variable)))

    def _smallest(self, variables: list[TensorVariable], most: int) -> list[TensorVariable]:
        ranked = sorted(variables, key=self._size)
        count = np.searchsorted(np.cumsum([*map(self._size, ranked)]), most, "right")
        return [each for each in variables if each in ranked[:count]]

    def _is_plain(self, variable: TensorVariable) -> bool:
        return self.model.rvs_to_transforms[variable] is None and bool(describe_prior(variable))

    def _blocks(self) -> list[Block]:
        """Of several variables that could be the slab, the latest with a plain prior is."""
        model = self.model
        terms = self.reading.terms_with(self.gammas)
        self._require_finite(terms)
        near = set().union(*map(self.reading.inputs, terms))
        floats = [v for v in model.free_RVs[::-1] if v in near and v.dtype.startswith("float")]
        found = {}
        left = []
        taken = set()
        for variable in sorted(floats, key=lambda each: not self._is_plain(each)):
            if variable in taken or not self.reading.dependents(variable):
                continue
            candidate = Candidate(self.points, variable, self.gammas)
            if self._is_plain(variable) and (block := candidate.block()) is not None:
                found[block] = candidate
                taken |= random_inputs(model, [block.effect]) | self.reading.inputs(variable)
            else:
                left.append(candidate)
        blocks = [block for block, each in found.items() if not each.multiplies(list(found))]
        self._left = [each for each in left if each.variable not in taken]
        if not blocks:
            raise self._reason(
                "it switches no coefficients, or they also enter the model while it is 0. Write "
                f"`{PLAIN}`, and let beta enter nothing else"
            )
        firsts = {id(b): min(map(model.free_RVs.index, b.switches)) for b in blocks}
        return sorted(blocks[::-1], key=lambda block: firsts[id(block)])

    def _reason(self, otherwise: str) -> Unsuitable:
        """What is amiss with a variable that the indicators seem to switch, if there is one."""
        for candidate in self._left:
            variable = candidate.variable
            switched = False
            with suppress(Exception):  # It may have no gradient.
                switched = candidate.is_switched_somehow()
            if switched and self.model.rvs_to_transforms[variable] is not None:
                return Unsuitable(
                    f"its coefficients {variable.name!r} have a transform, as bounded and ordered "
                    f"priors do. Give them a {KNOWN} prior, with none"
                )
            if switched and not self._is_plain(variable):
                return Unsuitable(f"of the prior of {variable.name!r}. Make that {KNOWN}")
            if switched:
                return Unsuitable(
                    f"{variable.name!r} is not switched on, entry by entry, by one indicator each, "
                    f"as it stands. Write `{PLAIN}` before any other operation, with a 1 for in"
                )
        return Unsuitable(otherwise)

    def _require_finite(self, terms: list[TensorVariable]) -> None:
        model = self.model
        arguments = [each for term in terms for each in arguments_of(model, term)]
        arguments = [each for each in arguments if random_inputs(model, [each])]
        if not any(np.isnan(each).any() for each in Probe(self.points, arguments)({})):
            return
        for each in (each for node in nodes_above(model, *arguments) for each in node.inputs):
            if each.owner is None and getattr(each, "ndim", 0) == 2:
                try:
                    matrix = value_now(each)
                    require_finite(matrix, Layout(matrix.shape[1]).variables, None, "X")
                except ValueError as error:
                    raise _NotFinite(*error.args) from None

    def _is_always(
        self, variable: TensorVariable, blocks: list[Block], terms: list[TensorVariable]
    ) -> bool:
        """Whether it has fixed columns in a linear predictor, and a prior that stands still."""
        model = self.model
        described = describe_prior(variable)
        flat = is_drawn_from(variable, pm.Flat)
        if not (flat or (self._is_plain(variable) and described and described[0] != "correlated")):
            return False
        hierarchical = self._size(variable) > 1 and self.reading.inputs(variable) - {variable}
        if hierarchical or variable in terms or set(self.reading.dependents(variable)) - set(terms):
            return False
        probe = self._meeting(variable, blocks, terms)
        if probe is None:
            return False
        step = self.points.noise(variable)
        directions = {each.slab: self.points.noise(each.slab) for each in blocks} | {variable: step}
        out = dict.fromkeys(binary_variables(model), 0)
        (a, b), (c, d) = (
            [probe(given | {variable: t * step}, at=at)[0] for t in (0.0, 1.0)]
            for at, given in enumerate(({}, out))
        )
        return probe.linear(directions)[0] and alike(b - a, d - c, a)

    def _meeting(
        self, variable: TensorVariable, blocks: list[Block], terms: list[TensorVariable]
    ) -> Probe | None:
        """The first array on its way to the terms that the effects enter too."""
        model = self.model
        slabs = {block.slab for block in blocks}
        sinks = [each for term in terms for each in arguments_of(model, term)]
        chain = bottlenecks(model, variable, list(dict.fromkeys(sinks)))
        joined = [each for each in chain if random_inputs(model, [each]) & slabs]
        return Probe(self.points, joined[:1]) if joined else None

    def _multiplies_effects(
        self, variable: TensorVariable, blocks: list[Block], terms: list[TensorVariable]
    ) -> bool:
        """Imputed predictors don't count, since the observed ones hold the quadratic in place."""
        probe = self._meeting(variable, blocks, terms)
        if probe is None or variable.name.endswith("_unobserved"):
            return False
        effects = {each.slab: self.points.noise(each.slab) for each in blocks}
        own = {variable: self.points.noise(variable)}
        [[in_effects], [in_own], [in_both]] = map(probe.linear, (effects, own, effects | own))
        return in_effects and in_own and not in_both

    def _verify(self, form: Form) -> None:
        """The terms must see the indicators and the coefficients through the effects alone."""
        effects = Effects(self.model, form)
        gammas = Packing(self.model, form.indicators, "int8")
        slots = Packing(self.model, form.coefficient_variables, "float64")
        if len(effects.widths) < gammas.size or not effects.widths.all():
            raise Unsuitable("some of its entries switch no coefficient. Leave those out")
        described = Probe(self.points, list(form.expressions.values()))
        seen = Probe(self.points, form.arguments)

        def arguments(gamma: np.ndarray, coefficients: np.ndarray, at: int) -> list[np.ndarray]:
            changes = {
                each: flat[packing.slices[each]].reshape(packing.shapes[each])
                for packing, flat in ((gammas, gamma), (slots, coefficients))
                for each in packing.variables
            }
            return [np.nan_to_num(each, posinf=0, neginf=0) for each in seen(changes, at=at)]

        for at, scale, share in ((0, 1.0, 0.0), (1, 0.1, 0.6), (0, SLIGHT, 0.5), (1, 0.01, 0.4)):
            values = dict(zip(form.expressions, described({}, at=at), strict=True))
            effects.update(values, values)
            gamma = self.points.rng.random(gammas.size) < share
            coefficients = scale * self.points.rng.standard_normal(effects.n_slots)
            same = effects.all_in(effects.read(gamma, effects.to_slots(coefficients)))
            pairs = zip(
                arguments(gamma, coefficients, at), arguments(gamma | True, same, at), strict=True
            )
            if not all(alike(one, other, 1e6) for one, other in pairs):
                raise self._reason(
                    "it does more in the likelihood than switch coefficients on. Let a 0 only "
                    f"take its own coefficients out, as in `{PLAIN}`"
                )
            if len(effects.spiked) and (effects.spike_sd >= effects.slab_sd)[effects.spiked].all():
                raise Unsuitable(
                    "a 1 narrows its coefficient's prior. Let a 1 stand for the wide one"
                )
