"""Whether a hand-written likelihood is one of `fit`'s families, so that its results can be too."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import softmax

from pymc_asi.arrays import Ints
from pymc_asi.families.base import FAMILIES, Family, Unlisted
from pymc_asi.pymc.common.graph import is_drawn_from, parameters, substitute
from pymc_asi.pymc.common.probing import Probe, Probes, alike
from pymc_asi.pymc.recognition.design import LinearPredictor


class Link(NamedTuple):
    """On the scale of the family's link, the response's rows have `eta` + `sign` · η[rows]."""

    family: Family = Unlisted()
    sign: float = 1.0
    rows: Ints | slice = slice(None)
    expressions: dict[str, TensorVariable] = {}  # "eta", and any "trials" and further parameters.  # noqa: RUF012
    is_mean: bool = False  # Whether η is the mean of several responses.


def find_link(points: Probes, design: LinearPredictor, responses: list[TensorVariable]) -> Link:
    """`responses` are the terms that η enters, less any imputed ones."""
    if not all(each in points.model.observed_RVs for each in responses):
        return Link()
    if design.entries.shape[1] > 1:
        return _of_classes(points, design, responses)
    if len(responses) > 1 or responses[0].ndim > 1:
        return Link()
    model = points.model
    [node] = design.nodes
    [shape] = [each.shape for each in Probe(points, [node])({})]
    free = pt.tensor(dtype=node.dtype, shape=shape)
    term = substitute(model, responses[0], {node: free}, inside=True)
    for family in FAMILIES.values():
        if family.distribution is not None and is_drawn_from(term, family.distribution):
            given = family.from_pymc(*parameters(term))
            parts = {name: pt.as_tensor(e).astype("float64").ravel() for name, e in given.items()}
            if (found := _rows_of(Probe(points, list(parts.values()), [free]), free)) is not None:
                origin = {free: pt.zeros(shape, free.dtype)}
                return Link(
                    family, *found, {n: substitute(model, e, origin) for n, e in parts.items()}
                )
    return Link()


def _rows_of(probe: Probe, free: TensorVariable) -> tuple[float, Ints] | None:
    """The first output must be some rows of ±η plus a shift, and the others free of η."""
    shape = free.type.shape
    n = int(np.prod(free.type.shape))

    def change(eta: np.ndarray, at: int) -> np.ndarray:
        before, after = (
            probe({}, e.reshape(shape).astype(free.dtype), at=at) for e in (0 * eta, eta)
        )
        still = all(alike(*pair) for pair in zip(before[1:], after[1:], strict=True))
        return np.nan_to_num(after[0] - before[0]) * still  # type: ignore[no-any-return]

    places = change(np.arange(1, n + 1) / n, 0) * n
    sign = float(np.sign(places[0]))
    rows = np.abs(places).round().astype(np.int64) - 1
    eta = probe.points.rng.standard_normal(n)
    if rows.min() < 0 or rows.max() >= n or not alike(change(eta, 1), sign * eta[rows]):
        return None
    return sign, rows


def _of_classes(points: Probes, design: LinearPredictor, responses: list[TensorVariable]) -> Link:
    firsts = [parameters(each)[0] for each in responses]
    eta, *given = Probe(points, [design.eta, *firsts])({})
    if sum(each.size for each in given) != eta.size:
        return Link()
    joined = np.column_stack([each.reshape(len(eta), -1) for each in given])
    if is_drawn_from(responses[0], pm.Categorical) and alike(joined, softmax(eta, axis=1)):
        return Link(FAMILIES["categorical"])
    normal = all(
        is_drawn_from(each, pm.Normal) or is_drawn_from(each, pm.MvNormal) for each in responses
    )
    return Link(is_mean=normal and alike(np.sort(joined), np.sort(eta)))
