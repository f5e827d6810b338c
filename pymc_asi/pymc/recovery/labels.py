"""What a hand-written model's columns and classes are called in its result."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_asi.arrays import Ints
from pymc_asi.data.layout import Layout
from pymc_asi.pymc.common.reading import read
from pymc_asi.pymc.recognition.design import LinearPredictor
from pymc_asi.pymc.recognition.form import Form
from pymc_asi.results.stored.assembly import plain_labels


def _axes(model: pm.Model, variable: TensorVariable) -> list[Any]:
    """Its coordinates, or None for an axis that has none."""
    dims = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return [model.coords.get(dim) for dim in dims]


def _plain(labels: Any) -> list[Any]:
    return [each if isinstance(each, int) else str(each) for each in labels or ()]


def labels_of(model: pm.Model, variable: TensorVariable) -> list[str]:
    """Of its entries, as ArviZ has them."""
    shape = read(model).shape(variable)
    if not shape:
        return [variable.name]
    pairs = zip(_axes(model, variable), shape, strict=True)
    cells = itertools.product(*(axis or range(length) for axis, length in pairs))
    return [f"{variable.name}[{', '.join(map(str, cell))}]" for cell in cells]


def classes_of(model: pm.Model, form: Form, count: int) -> tuple[str, ...]:
    """The coefficients' last coordinate, or their variables' names, or else numbers."""
    if count == 1:
        return ()
    last = (_axes(model, form.blocks[0].slab) or [None])[-1]
    choices = (last if form.blocks[0].slab.ndim > 1 else None, [b.slab.name for b in form.blocks])
    return tuple(map(str, next((e for e in choices if e and len(e) == count), range(count))))


def layout_of(
    model: pm.Model, form: Form, design: LinearPredictor | None, predictors: pd.Index, owners: Ints
) -> Layout:
    """New rows are matched by name where the model's coordinates name X's columns."""
    labels = plain_labels(predictors).tolist()
    p = len(predictors)
    if np.array_equal(owners, np.arange(p)) and len(form.indicators) == 1:
        return Layout(p, labels if predictors.nlevels == 1 and labels != list(range(p)) else None)
    slabs = [block.slab for block in form.blocks]
    labels = _plain(labels)
    if design is None:
        names = [label for each in slabs for label in labels_of(model, each)]
    else:
        own = slabs[:1] if len(design.nodes) > 1 else slabs
        names = [label for each in own for label in _plain((_axes(model, each) or [None])[0])]
    return Layout(
        len(owners),
        names if len(set(names)) == len(names) == len(owners) else None,
        forced=np.flatnonzero(owners == p).tolist(),
        groups=[labels[each % p] for each in owners],
        indicators=labels,
    )
