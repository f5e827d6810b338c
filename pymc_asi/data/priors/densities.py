"""Any prior on a positive number, as a table that the compiled engine can read."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from pytensor.graph import Variable

from pymc_asi.arrays import Floats
from pymc_asi.checks.options import require_between

LOG_RANGE = 300.0
# The error allowed in the log density at its peak. It grows in step with the depth below that.
TOLERANCE = 1e-5
NARROWEST = 1e-12
DEEPEST = 1e6


class Positive(NamedTuple):
    """A positive parameter: fixed at `value`, or with the prior in `table`."""

    value: float
    table: Floats | None
    description: str

    @property
    def least(self) -> float:
        if self.table is None:
            return self.value
        return float(np.exp(self.table[0, np.isfinite(self.table[1]).argmax()]))


def read_positive(value: Any, argument: str) -> Positive:
    if isinstance(value, Positive):
        return value
    if isinstance(value, Variable):
        require_standalone(value, argument)
        return Positive(1.0, tabulate_distribution(value, argument), _describe(value))
    value = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    require_between(argument, value, 0, np.inf)
    return Positive(float(value), None, repr(float(value)))


def tabulate(log_density: Callable[[Floats], Floats], typical: float = 1.0) -> Floats:
    """Rows of x = log(value) and of x's log density, for linear interpolation.

    Cells are halved until their midpoints fit, which also pins down the edges of the support.
    """

    def of_log(x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = log_density(np.exp(x)) + x
        return np.where(np.isfinite(values), values, -np.inf)

    nodes = np.union1d(np.arange(-LOG_RANGE, LOG_RANGE + 1.0), [np.log(typical)])
    values = of_log(nodes)
    open_cells = np.ones(len(nodes) - 1, bool)
    while open_cells.any():
        cells = np.flatnonzero(open_cells)
        middles = 0.5 * (nodes[cells] + nodes[cells + 1])
        exact = of_log(middles)
        highest = np.maximum(np.maximum(values[cells], values[cells + 1]), exact)
        with np.errstate(invalid="ignore"):
            depth = values.max() - highest
            error = np.abs(exact - 0.5 * (values[cells] + values[cells + 1]))
            fits = error <= TOLERANCE * (1.0 + np.abs(depth))
        split = ~fits & (depth < DEEPEST) & (middles - nodes[cells] > NARROWEST)
        at = cells[split] + 1
        nodes = np.insert(nodes, at, middles[split])
        values = np.insert(values, at, exact[split])
        open_cells[cells[~split]] = False
        open_cells = np.insert(open_cells, at, True)
    return np.array([nodes, values])


def tabulate_distribution(
    variable: pt.TensorVariable,
    argument: str,
    reaches: Callable[[Floats], np.ndarray] = np.isfinite,
) -> Floats:
    """Of a PyMC distribution whose parameters are known, as far as its transform `reaches`."""
    if variable.ndim or not variable.dtype.startswith("float"):
        raise TypeError(f"`{argument}` must be a number, or a continuous scalar distribution.")
    value = pt.dvector()
    try:
        outputs = [pm.logp(variable, value), support_point(variable)]
    except NotImplementedError as error:
        raise TypeError(
            f"PyMC has no density for `{argument}`. Pass a number, or a positive distribution "
            "such as pm.HalfCauchy.dist(1)."
        ) from error
    evaluate = pytensor.function([value], outputs, mode="FAST_COMPILE")
    negative = -np.geomspace(1e-12, 1e12, 49)
    try:
        with np.errstate(all="ignore"):
            below_zero, typical = evaluate(negative)
    except ParameterValueError as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"The prior of `{argument}` has invalid parameters: {cause}.") from error
    if (np.isfinite(below_zero) & reaches(negative)).any() or (
        typical < 0 and reaches(typical) and np.isfinite(evaluate(np.ravel(typical))[0])
    ):
        raise ValueError(
            f"`{argument}` must be positive, but its prior allows negative values. "
            "Use one such as HalfCauchy, InverseGamma or LogNormal."
        )
    typical = float(typical) if 0 < typical < np.inf else 1.0
    table = tabulate(lambda x: np.where(reaches(x), evaluate(x)[0], -np.inf), typical)
    if not np.isfinite(table[1]).any():
        raise ValueError(f"The transform of `{argument}` leaves it no positive value. Widen it.")
    density = np.exp(table[1])
    cut_off = np.isfinite(table[1, [0, -1]]).any() and reaches(np.exp(table[0, [0, -1]])).all()
    if cut_off and np.sum(0.5 * (density[1:] + density[:-1]) * np.diff(table[0])) < 0.99:
        warnings.warn(
            f"The prior of `{argument}` has mass beyond 1e-130 to 1e130, and is cut off there. "
            "A less vague prior avoids that.",
            stacklevel=2,
        )
    return table


def require_standalone(variable: Variable, argument: str) -> None:
    if variable.owner is None or variable.name is not None:
        raise TypeError(
            f"`{argument}` is a variable of a PyMC model. Pass a number, or a distribution made "
            "with `.dist`, such as pm.HalfCauchy.dist(1) or pm.Beta.dist(1, 9)."
        )


def parameters_of(variable: Variable) -> list[float]:
    parameters = variable.owner.op.dist_params(variable.owner)
    return [float(parameter.eval(mode="FAST_COMPILE")) for parameter in parameters]


def _describe(variable: Variable) -> str:
    op = variable.owner.op
    name = getattr(op, "_print_name", (str(op),))[0]
    try:
        return f"{name}({', '.join(f'{value:g}' for value in parameters_of(variable))})"
    except (AttributeError, TypeError, ValueError):  # It has no plain list of parameters.
        return str(name)
