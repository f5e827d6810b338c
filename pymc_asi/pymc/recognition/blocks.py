"""Whether a variable holds switched coefficients, by what the graph does with it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats, Ints
from pymc_asi.pymc.common.graph import arguments_of, random_inputs, substitute
from pymc_asi.pymc.common.probing import (
    Changes,
    Probe,
    Probes,
    alike,
    binary_digits,
    bottlenecks,
)
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.recognition.coefficient_priors import describe_prior
from pymc_asi.pymc.recognition.form import Block

Signature = Callable[
    [Changes], Floats
]  # From indicators to a column for each entry of the effects.
Switches = dict[TensorVariable, Ints]
SLIGHT = 1e-6  # Of coefficients at which no link is saturated.


class Candidate:
    """A continuous variable, and the arrays that it passes through on its way to the likelihood."""

    def __init__(
        self, points: Probes, variable: TensorVariable, gammas: Sequence[TensorVariable]
    ) -> None:
        self.points = points
        self.model = points.model
        self.variable = variable
        self.gammas = gammas
        self.out = dict.fromkeys(gammas, 0)
        self.arguments: list[TensorVariable] = []  # Of the likelihood, that depend on it.
        for term in read(self.model).dependents(variable):
            for argument in arguments_of(self.model, term):
                if variable in random_inputs(self.model, [argument]):
                    self.arguments.append(argument)
        self.chain = bottlenecks(self.model, variable, self.arguments) or [variable]
        self.step = points.noise(variable)

    def block(self) -> Block | None:
        """Its effects are the last array of its own size that is still its entries, switched."""
        own: list[Probe] = []
        for node in self.chain:
            probe = Probe(self.points, [node])
            if not probe.linear({self.variable: self.step})[0]:
                if not any(map(self._is_switched, self.chain[: self.chain.index(node)])):
                    own = own if self._prior_is_switched else []
                break
            if probe({})[0].size == self.step.size:
                own.append(probe)
            elif self._is_switched(node):
                break
        entrywise = [probe for probe in own if self._is_entrywise(probe)]
        mixed = [p for p in own if p not in entrywise and self._is_switched(p.outputs[0])]
        for probe in (*entrywise[::-1], *mixed[:1]):
            if (block := self._block_at(probe, probe in mixed)) is not None:
                return block
        return None

    def multiplies(self, blocks: list[Block]) -> bool:
        """Whether it is switched only by being a factor of their effects, as imputed data are."""
        switched = list(filter(self._is_switched, self.chain))[:1]
        if self._prior_is_switched or not switched:
            return False
        slabs = random_inputs(self.model, switched).intersection(
            each.slab for each in blocks if self._is_switched(each.effect)
        )
        if not slabs or self.variable in slabs:
            return False
        directions = {
            each: self.points.noise(each) for each in self.model.free_RVs if each in slabs
        }
        return not Probe(self.points, switched).linear(directions | {self.variable: self.step})[0]

    def is_switched_somehow(self) -> bool:
        slopes = [self._pulls(changes) for changes in ({}, self.out)]
        return bool((slopes[0] != slopes[1]).any()) or self._prior_is_switched

    def _is_switched(self, node: TensorVariable) -> bool:
        return not random_inputs(self.model, [node]).isdisjoint(self.gammas)

    @cached_property
    def _prior_is_switched(self) -> bool:
        return not read(self.model).inputs(self.variable).isdisjoint(self.gammas)

    def _change(self, probe: Probe, by: Changes, given: Changes) -> Floats:
        """What variables that go from 0 to these values add to the probe's output."""
        zeros = dict.fromkeys(by, 0.0)
        return (probe({**given, **by})[0] - probe({**given, **zeros})[0]).ravel()

    def _is_entrywise(self, probe: Probe) -> bool:
        multipliers = self._change(probe, {self.variable: 1.0}, {})
        change = self._change(probe, {self.variable: self.step}, {})
        return alike(change, multipliers * self.step.ravel(), probe({})[0])

    def _block_at(self, probe: Probe, mixed: bool) -> Block | None:
        [effect] = probe.outputs
        slab = self.variable
        if not self._change(probe, {slab: self.step}, {}).any():
            return None
        switches = self._switches(probe)
        if not switches:
            return None
        switched = np.any([each >= 0 for each in switches.values()], axis=0)
        out = dict.fromkeys(switches, 0)
        spike = self._spike(probe, switched, out)
        if self._is_switched(effect) or spike is not None:
            zeros = {each: 0.0 for each in (slab, spike) if each is not None}
            if probe(out | zeros)[0].ravel()[switched].any():
                return None
            # A sum with another term comes after the effects.
            earlier = self.chain[: self.chain.index(effect)]
            if spike is None and any(map(self._is_switched, earlier)) and probe(zeros)[0].any():
                return None
        return Block(effect, slab, spike, switches, mixed)

    def _switches(self, probe: Probe) -> Switches:
        """From the effects and their prior, or else from which of them the likelihood sees."""
        parts = (describe_prior(self.variable) or (None, {}))[1]
        moments = [parts[name] for name in ("location", "scale") if name in parts]
        prior = Probe(self.points, moments) if self._prior_is_switched else None

        def signature(given: Changes) -> Floats:
            rows = [self._change(probe, {self.variable: self.step}, given)]
            if prior:
                rows += [np.broadcast_to(each, self.step.shape).ravel() for each in prior(given)]
            return np.array(rows)

        seen = [*probe.variables, *(prior.variables if prior else ())]
        if gammas := [each for each in self.gammas if each in seen]:
            return _decode(self.points, signature, gammas)
        inputs = random_inputs(self.model, self.arguments)
        own = [each for each in self.gammas if each in inputs]
        if not own:
            return {}
        return _decode(self.points, lambda given: self._pulls(given)[None], own)

    def _pulls(self, given: Changes) -> Floats:
        """1 for the entries that the likelihood depends on."""
        return (self._gradient(given, SLIGHT * self.step)[0].ravel() != 0) * 1.0

    @cached_property
    def _gradient(self) -> Probe:
        free = pt.tensor(dtype="float64", shape=self.step.shape)
        moved = {self.variable: free.astype(self.variable.dtype)}
        total = pt.constant(0.0)
        for each in self.arguments:
            flat = substitute(self.model, each, moved).ravel()
            total += (flat * pt.cos(0.7 * pt.arange(flat.size, dtype="float64") ** 2)).sum()
        return Probe(self.points, [pt.grad(total, free, disconnected_inputs="ignore")], [free])

    def _spike(self, probe: Probe, switched: np.ndarray, out: Changes) -> TensorVariable | None:
        """The variable, if any, that is the effects' source while they are out."""
        if not self._is_switched(probe.outputs[0]):
            if not self._prior_is_switched:
                return None
            seen = Probe(self.points, self.arguments)
            step = (SLIGHT * self.step.ravel() * switched).reshape(self.step.shape)
            before, after = (seen({**out, self.variable: each}) for each in (0.0, step))
            same = all(
                np.array_equal(*pair, equal_nan=True) for pair in zip(before, after, strict=True)
            )
            return None if same else self.variable
        for each in (self.variable, *probe.variables[::-1]):
            if describe_prior(each) and np.prod(self.points.shape(each)) == self.step.size:
                by = {each: self.points.noise(each)}
                inside, outside = (self._change(probe, by, given) for given in ({}, out))
                if outside[switched].any() and (
                    each is self.variable or not inside[switched].any()
                ):
                    return each
        return None


def _decode(points: Probes, signature: Signature, gammas: Sequence[TensorVariable]) -> Switches:
    """Each entry's indicator spells its place, digit by digit, in which state the entry takes.

    An entry that several variables switch goes to the largest.
    """
    inside = signature({})
    found = {}
    free = np.ones(inside.shape[1], bool)

    def is_in(given: Changes) -> np.ndarray:
        return np.isclose(signature(given), inside, 1e-6, 0.0, equal_nan=True).all(axis=0)

    for gamma in sorted(gammas, key=lambda each: -np.prod(points.shape(each))):
        shape = points.shape(gamma)
        size = int(np.prod(shape))
        switched = free & ~is_in({gamma: 0})
        if not switched.any():
            continue
        places = np.zeros(len(free), np.int64)
        for digit, pattern in enumerate(binary_digits(size)):
            ones, zeros = (is_in({gamma: each.reshape(shape)}) for each in (pattern, 1 - pattern))
            places += np.where(ones == zeros, size, ones << digit)
        if (places[switched] < size).all():
            own = np.arange(len(free))
            if size == len(free) and (places == own)[switched].all():
                # With any whose column is all 0.
                switched = free
                places = own
            found[gamma] = np.where(switched, places, -1)
            free = free & ~switched
    return found
