"""The slope of a formula's transform of the response, so that log likelihoods can be compared."""

import ast
import copy
from collections.abc import Callable

import numpy as np

from pymc_asi.arrays import Floats
from pymc_asi.checks.notices import collecting
from pymc_asi.data.formula.evaluation import Evaluator
from pymc_asi.data.formula.functions import Survival
from pymc_asi.data.formula.syntax import shown, tree_of

RELATIVE_STEP = 1e-6
LEAST_CHANGE = 1e-9  # Of the transform's value. A smaller one is mostly rounding error.


def log_jacobian(response: str, fitted: Evaluator) -> Floats | None:
    """By row, with respect to the first column that the response names.

    None for a plain column, and for a transform that isn't smooth and monotone at every row.
    """
    tree = tree_of(response)
    frame = fitted.frame
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    names.sort(key=lambda node: node.col_offset)
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    columns = [shown(node.id, "") for node in names if id(node) not in called]
    columns = [name for name in columns if name in frame.columns]
    if isinstance(tree, ast.Name) or not columns:
        return None

    def transform(values: Floats) -> Floats:
        # The recipe holds what the fit has fixed, such as a mean that is taken off.
        recipe = copy.deepcopy(
            {key: fitted.recipe[key] for key in ("constants", "states", "foreign")}
        )
        moved = frame.assign(**{columns[0]: values})
        value = Evaluator(moved, recipe, fitted.namespace, True, fitted.argument)(tree)
        value = value.time if isinstance(value, Survival) else value
        return np.asarray(value, np.float64).reshape(len(values))

    try:
        with collecting(), np.errstate(all="ignore"):
            slopes = _slopes(transform, frame[columns[0]].to_numpy(np.float64))
    except (TypeError, ValueError):  # Its values aren't numbers, or it can't take others.
        return None
    monotone = (slopes > 0).all() or (slopes < 0).all()
    return np.log(np.abs(slopes)) if monotone and np.isfinite(slopes).all() else None


def _slopes(transform: Callable[[Floats], Floats], y: Floats) -> Floats:
    """By central differences. A value near 0 takes its step from the spread of all."""

    def change(step: Floats) -> Floats:
        return transform(y + step) - transform(y - step)

    step = RELATIVE_STEP * np.abs(y)
    lost = np.abs(change(step)) <= LEAST_CHANGE * np.abs(transform(y))
    step[lost] = RELATIVE_STEP * np.maximum(np.abs(y[lost]), y.std())
    slopes = change(step) / (2.0 * step)
    # Across a jump, the slope would depend on the step.
    return np.where(np.isclose(change(0.5 * step) / step, slopes, 0.01, 0.0), slopes, np.nan)
