"""Each coefficient's posterior: a mass at 0, and a density."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from pymc_asi.arrays import Floats
from pymc_asi.compat import Result
from pymc_asi.results.plots.drawing import COLOURS, GREY, axes, figure, label_of
from pymc_asi.results.stored.assembly import CLASS
from pymc_asi.results.stored.indicators import Names
from pymc_asi.results.stored.posterior import positions_of
from pymc_asi.results.stored.reading import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

USUAL_PANELS = 12
MOST_PANELS = 64
ACROSS = 4
FEWEST_DRAWS = 10  # For a density.


def plot_coefficients(
    idata: Result, predictors: Any = None, *, var_name: Names = None
) -> np.ndarray:
    """A panel for each column: a bar at 0, and the coefficient's density when it is in.

    The bar's height is the probability of being out, and the curve's that of being in.

    Parameters
    ----------
    idata
        A result of `fit`, `fine_map` or `recover`.
    predictors
        The names to show. By default the twelve likeliest columns.
    var_name
        As for `summary`.

    Returns
    -------
    numpy.ndarray
        The Matplotlib axes, one for each column.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> ax = asi.plot_coefficients(idata, ["a", "b"])
    >>> ax[0].figure.savefig("figure.png")
    """
    selection = Selection(idata, var_name)
    selection.warn_if_unreliable()
    layout = selection.layout
    slopes = selection.slopes()
    included = selection.indicators()
    owners = layout.owners[layout.order]
    if predictors is None:
        columns = np.argsort(-selection.pip[owners], kind="stable")[:USUAL_PANELS]
    else:
        wanted = positions_of(selection, predictors)
        columns = np.array(
            [j for each in wanted[: MOST_PANELS + 1] for j in np.flatnonzero(owners == each)]
        )
    if not 0 < len(columns) <= MOST_PANELS:
        raise ValueError(f"`predictors` must name from 1 to {MOST_PANELS} columns.")
    across = min(ACROSS, len(columns))
    down = math.ceil(len(columns) / across)
    whole = figure(0.6 + 2.1 * across, 0.5 + 1.7 * down)
    panels = np.empty(len(columns), object)
    classes = selection.recovered[CLASS].values if len(slopes) > 1 else [None]
    for at, column in enumerate(columns):
        ax = axes(whole.add_subplot(down, across, at + 1), 0, 0)
        panels[at] = ax
        pip = selection.pip[owners[column]]
        draws = included[:, [owners[column]]].indices
        ax.vlines(0, 0, 1 - pip, color=GREY, linewidth=4)
        for number, (each, label) in enumerate(zip(slopes, classes, strict=True)):
            values = each[:, [column]].toarray()[draws, 0]
            _density(ax, values, pip, COLOURS[number % len(COLOURS)], label)
        ax.set(ylim=(0, 1.05), yticks=[0, 0.5, 1])
        ax.set_title(label_of(layout.column_names[layout.order[column]]), fontsize="medium")
        ax.tick_params(labelleft=at % across == 0, labelsize="small")
        ax.locator_params(axis="x", nbins=3)
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))
    if len(slopes) > 1 and panels[0].lines:
        whole.legend(handles=list(panels[0].lines), loc="outside right upper", frameon=False)
    whole.supylabel(
        "Probability of out (bar) and in (curve)" if down > 1 else "Probability", fontsize="medium"
    )
    whole.supxlabel("Coefficient", fontsize="medium")
    return panels


def _density(ax: "Axes", values: Floats, height: float, colour: str, label: Any) -> None:
    if len(values) < FEWEST_DRAWS or not np.ptp(values):
        return
    low, high = np.quantile(values, [0.002, 0.998])
    grid = np.linspace(-0.15, 1.15, 200)  # In units of their range, against overflow.
    density = stats.gaussian_kde((values - low) / (high - low))(grid)
    curve = low + (high - low) * grid, height * density / density.max()
    ax.plot(*curve, color=colour, linewidth=1.2, label=label)
    ax.fill_between(*curve, color=colour, alpha=0.2, linewidth=0)
