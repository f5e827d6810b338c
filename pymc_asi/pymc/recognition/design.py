"""Where the effects are the slopes of a matrix's columns: for results, and to reach a wide X."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Floats, Ints
from pymc_asi.pymc.common.graph import is_computed, nodes_above, random_inputs, substitute
from pymc_asi.pymc.common.probing import Probe, Probes, alike, bottlenecks
from pymc_asi.pymc.recognition.form import Block, Form

MOST_DERIVED = 2e9  # Multiplications, for a matrix that has to be found column by column.
ORIGINS = ("data", "computed", "derived")  # As given; worked out in the graph; or not in it at all.


@dataclass(frozen=True)
class LinearPredictor:
    """η = offset + matrix (gains · effects)[entries] + columns' always.

    It has a column for each class. The effects are the blocks', end to end.
    """

    nodes: list[TensorVariable]  # Those of the graph that η is made of.
    eta: TensorVariable
    matrix: TensorVariable
    entries: Ints
    gains: TensorVariable
    always: list[TensorVariable]
    columns: TensorVariable  # By entry of those variables, row and class.
    offset: TensorVariable
    origin: str


class _Share(NamedTuple):
    """One block's in one linear predictor."""

    node: TensorVariable
    matrix: TensorVariable
    values: Floats
    entries: Ints
    gain: TensorVariable
    origin: str


def find_linear_predictor(points: Probes, form: Form) -> LinearPredictor | None:
    """Unless the blocks have no rows, or have neither a linear predictor nor a matrix in common."""
    finder = _Finder(points, form)
    shares = []
    count = 0
    for block in form.blocks:
        if (share := finder.share(block)) is None:
            return None
        shares.append(share._replace(entries=share.entries + count))
        count += share.entries.size
    first = shares[0]
    nodes = list(dict.fromkeys(each.node for each in shares))
    if len(nodes) == 1 and len({each.entries.shape[1] for each in shares}) == 1:
        matrix = pt.concatenate([each.matrix for each in shares], 1) if shares[1:] else first.matrix
        entries = np.vstack([each.entries for each in shares])
    elif len(nodes) == len(shares) and all(np.array_equal(s.values, first.values) for s in shares):
        matrix = first.matrix
        entries = np.hstack([each.entries for each in shares])
    else:
        return None
    model = points.model
    widths = {each.node: each.entries.shape[1] for each in shares}
    eta = pt.concatenate([each.reshape((-1, widths[each])) for each in nodes], axis=1)
    always = [each for each in form.always if each in random_inputs(model, nodes)]
    zeros = {each: pt.constant(np.zeros(points.shape(each), each.dtype)) for each in always}
    baseline = finder.with_effects(eta, {})
    offset = substitute(model, baseline, zeros)
    columns = []
    for each in always:
        for unit in np.eye(math.prod(points.shape(each)), dtype=each.dtype):
            one = {each: pt.constant(unit.reshape(points.shape(each)))}
            columns.append(substitute(model, baseline, zeros | one) - offset)
    stacked = pt.stack(columns) if columns else pt.zeros((0, *offset.shape))
    gains = pt.concatenate([pt.full(each.entries.size, each.gain) for each in shares])
    origin = max((each.origin for each in shares), key=ORIGINS.index)
    return LinearPredictor(nodes, eta, matrix, entries, gains, always, stacked, offset, origin)


class _Finder:
    def __init__(self, points: Probes, form: Form) -> None:
        self.points = points
        self.model = points.model
        self.form = form
        model = points.model
        switched = {*form.indicators, *form.coefficient_variables}
        self.chains = {b: bottlenecks(model, b.effect, form.arguments) for b in form.blocks}
        nodes = [each for b in form.blocks for each in (b.effect, *self.chains[b])]
        self.probe = Probe(points, list(dict.fromkeys(nodes)))
        above = [each for node in nodes_above(model, *self.probe.outputs) for each in node.inputs]
        inputs = {
            each: random_inputs(model, [each])
            for each in above[::-1]
            if getattr(each, "ndim", 0) and np.dtype(each.dtype).kind in "biuf"
        }
        given = sorted(
            (v for v in inputs if not inputs[v] & switched), key=lambda v: bool(inputs[v])
        )
        self.matrices = dict(zip(given, Probe(points, given)({}), strict=True))
        self.shapes = {each: values.shape for each, values in self._seen({}).items()}
        observed = [each for each in form.terms if each not in model.free_RVs]
        rows = [model.rvs_to_values.get(each, each) for each in observed]
        self.lengths = {each.size for each in Probe(points, rows)({})}

    def _seen(
        self, changes: dict[TensorVariable, Floats], at: int = 0
    ) -> dict[TensorVariable, Floats]:
        return dict(zip(self.probe.outputs, self.probe(changes, at=at), strict=True))

    def _changes(self, block: Block, step: Floats, at: int = 0) -> dict[TensorVariable, Floats]:
        zeros = {each: np.zeros(()) for each in self.form.coefficient_variables}
        before = self._seen(zeros, at)
        after = self._seen(zeros | {block.slab: step}, at)
        with np.errstate(all="ignore"):
            return {
                each: after[each] - before[each] for each in (block.effect, *self.chains[block])
            }

    def with_effects(self, output: TensorVariable, given: dict[Block, Floats]) -> TensorVariable:
        """And with the other blocks' at 0."""
        fixed = {v: np.ones(self.points.shape(v), v.dtype) for v in self.form.indicators}
        for block in self.form.blocks:
            effect = block.effect
            fixed[effect] = np.full(self.shapes[effect], given.get(block, 0.0), effect.dtype)
        return substitute(self.model, output, {v: pt.constant(x) for v, x in fixed.items()})

    def share(self, block: Block) -> _Share | None:
        """In the last array that is linear in its effects, and that some matrix explains."""
        flags = self.probe.linear({block.slab: self.points.noise(block.slab)})
        linear = dict(zip(self.probe.outputs, flags, strict=True))
        chain = self.chains[block]
        chain = chain[: next((at for at, each in enumerate(chain) if not linear[each]), len(chain))]
        steps = [self.points.noise(block.slab) for _ in range(2)]
        seen = [self._changes(block, step) for step in steps]
        elsewhere = self._changes(block, steps[0], at=1)
        for node in chain[:0:-1]:
            effects, changes = (
                np.array([s[v].ravel() for s in seen]) for v in (block.effect, node)
            )
            if (found := self._fitting(block, node, effects, changes)) is not None:
                share, gain = found
                fitted = gain * share.values @ elsewhere[block.effect].ravel()[share.entries]
                if random_inputs(self.model, [share.matrix]) or alike(
                    fitted.ravel(), elsewhere[node].ravel()
                ):
                    return share
                return share._replace(gain=self._moving_gain(block, share, seen[0][block.effect]))
        rows = [each for each in chain[1:] if math.prod(self.shapes[each]) in self.lengths - {1}]
        return self._derived(block, rows[-1], elsewhere) if rows else None

    def _fitting(
        self, block: Block, node: TensorVariable, effects: Floats, changes: Floats
    ) -> tuple[_Share, float] | None:
        places = np.arange(effects.shape[1]).reshape(self.shapes[block.effect])
        layouts = [places.reshape(-1, 1), *([places, places.T] if places.ndim == 2 else [])]
        for entries in layouts:
            p, classes = entries.shape
            n = changes.shape[1] // entries.shape[1]
            if n < 2 or (classes > 1 and self.shapes[node] != (n, classes)):
                continue
            for each, values in self.matrices.items():
                if values.size != n * p:
                    continue
                for turned in (False, True):
                    matrix = values.reshape(p, n).T if turned else values.reshape(n, p)
                    with np.errstate(all="ignore"):
                        fitted = (matrix @ effects[:, entries]).reshape(changes.shape)
                        gain = float(f"{np.vdot(fitted, changes) / np.vdot(fitted, fitted):.9g}")
                    if changes.any() and alike(gain * fitted, changes):
                        laid = each.reshape((p, -1)).T if turned else each.reshape((-1, p))
                        origin = ORIGINS[is_computed(self.model, each)]
                        constant = pt.constant(gain, dtype="float64")
                        return _Share(
                            node, laid.astype("float64"), matrix, entries, constant, origin
                        ), gain
        return None

    def _moving_gain(self, block: Block, share: _Share, effects: Floats) -> TensorVariable:
        change = self.with_effects(share.node, {block: effects}) - self.with_effects(share.node, {})
        fitted = (share.matrix @ effects.ravel()[share.entries]).ravel()
        return change.ravel() @ fitted / (fitted @ fitted)

    def _derived(
        self, block: Block, node: TensorVariable, elsewhere: dict[TensorVariable, Floats]
    ) -> _Share | None:
        shape = self.points.shape(block.slab)
        n = math.prod(self.shapes[node])
        if n * (p := math.prod(shape)) ** 2 > MOST_DERIVED:
            return None
        seen = [self._changes(block, unit.reshape(shape)) for unit in np.eye(p)]
        effects, changes = (np.array([s[v].ravel() for s in seen]) for v in (block.effect, node))
        matrix = np.linalg.lstsq(effects, changes)[0].T
        if not alike(matrix @ elsewhere[block.effect].ravel(), elsewhere[node].ravel()):
            return None
        one = pt.constant(1.0, dtype="float64")
        return _Share(node, pt.constant(matrix), matrix, np.arange(p)[:, None], one, "derived")
