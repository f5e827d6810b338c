"""Effects as curves with bands, and as points for levels."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_asi.compat import Result
from pymc_asi.results.plots.drawing import COLOURS, GREY, axes, figure, label_of
from pymc_asi.results.prediction.changes import Column, changeable_columns, inclusion_of
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.summaries.effects import effect_table, find_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes

USUAL_PANELS = 9
MOST_PANELS = 36
ACROSS = 3
CURVE_POINTS = 20
CURVE_PERCENTILES = (2.5, 97.5)
LABELS = {"link": "Change in the linear predictor", "ratio": "Ratio", "response": "Change in mean"}


def plot_effects(
    idata: Result,
    predictors: Any = None,
    *,
    scale: str = "link",
    interval: float = 0.95,
    X: Any = None,
    context: Mapping[str, Any] | None = None,
) -> np.ndarray:
    """A panel of `effects` for each predictor: the median, and the interval about it.

    A curve is of the change from the predictor's median, and points are of that from its first
    level.

    Parameters
    ----------
    idata
        A result of `fit`.
    predictors
        Columns of the table. By default those of the selected terms, up to nine.
    scale, interval, X, context
        As for `effects`.

    Returns
    -------
    numpy.ndarray
        The Matplotlib axes, one for each predictor.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> ax = asi.plot_effects(idata, ["a", "b"])
    >>> ax[0].figure.savefig("figure.png")
    """
    selection = Selection(idata)
    selection.warn_if_unreliable()
    if predictors is None:
        names, read = changeable_columns(selection, X, context)
        inclusion = inclusion_of(selection, names)
        count = np.clip(np.count_nonzero(inclusion > 0.5), 1, USUAL_PANELS)
        columns = [read(at) for at in np.sort(np.argsort(-inclusion, kind="stable")[:count])]
    else:
        wanted = list(predictors) if pd.api.types.is_list_like(predictors) else [predictors]
        if not 0 < len(wanted) <= MOST_PANELS:
            raise ValueError(f"`predictors` must name from 1 to {MOST_PANELS} columns.")
        columns = [find_column(selection, name, X, context) for name in wanted]
    tables = [
        effect_table(selection, column, _values(column), scale, interval, X, context)
        for column in columns
    ]

    across = min(ACROSS, len(columns))
    down = math.ceil(len(columns) / across)
    whole = figure(0.6 + 2.7 * across, 0.2 + 2.3 * down)
    panels = np.empty(len(columns), object)
    for at, (column, table) in enumerate(zip(columns, tables, strict=True)):
        panels[at] = axes(whole.add_subplot(down, across, at + 1), 0, 0)
        _draw(panels[at], column, table, scale)
    if tables[0].index.nlevels > 1:
        handles, labels = panels[0].get_legend_handles_labels()
        whole.legend(handles, labels, loc="outside right upper", frameon=False)
    whole.supylabel(LABELS[scale], fontsize="medium")
    return panels


def _values(column: Column) -> list[Any]:
    if column.is_discrete:
        return column.usual_values()
    by_rank = np.nanpercentile(column.observed, np.linspace(*CURVE_PERCENTILES, CURVE_POINTS))
    evenly = np.linspace(by_rank[0], by_rank[-1], CURVE_POINTS)
    return [column.observed.median(), *np.union1d(by_rank, evenly)]


def _draw(ax: "Axes", column: Column, table: pd.DataFrame, scale: str) -> None:
    parts = [(None, table)]
    if table.index.nlevels > 1:
        parts = [(name, table.xs(name, level=1)) for name in table.index.unique(1)]  # type: ignore[misc]
    for number, (name, part) in enumerate(parts):
        style: dict[str, Any] = {"color": COLOURS[number % len(COLOURS)]}
        label = None if name is None else label_of(name)
        if column.is_discrete:
            places = np.arange(len(part)) + 0.5 * ((number + 0.5) / len(parts) - 0.5)
            ax.vlines(places, part["lower"], part["upper"], **style)
            ax.plot(places, part["median"], "o", markersize=4, label=label, **style)
        else:
            part = part.sort_index()
            ax.fill_between(part.index, part["lower"], part["upper"], alpha=0.2, lw=0, **style)
            ax.plot(part.index, part["median"], label=label, **style)
    if column.is_discrete:
        ticks = [f"{e:g}" if isinstance(e, float) else label_of(e) for e in parts[0][1].index]
        is_crowded = sum(map(len, ticks)) > 24
        ax.set_xticks(range(len(ticks)), ticks, rotation=90 * is_crowded)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    ax.axhline(float(scale == "ratio"), color=GREY, linewidth=0.8, zorder=0)
    if scale == "ratio":
        _with_log_scale(ax)
    ax.set_xlabel(label_of(column.name))
    ax.tick_params(labelsize="small")


def _with_log_scale(ax: "Axes") -> None:
    from matplotlib.ticker import LogLocator, NullLocator

    ax.set_yscale("log")
    low, high = ax.get_ylim()
    if high / low < 100:
        steps = (1, 2, 5) if high / low > 5 else (1, 1.25, 1.5, 2, 3, 4, 5, 6.5, 8)
        ax.yaxis.set_major_locator(LogLocator(subs=steps))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter("{x:g}")
