"""Plots for fine-mapping."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr

from pymc_asi.checks.names import find, some
from pymc_asi.checks.notices import warn
from pymc_asi.compat import Result
from pymc_asi.results.plots.drawing import (
    COLOURS,
    GREY,
    MOST_LABELS,
    MOST_VECTOR_POINTS,
    annotate,
    axes,
    figure,
)
from pymc_asi.results.stored.indicators import Names
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.summaries.sets import find_sets

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_locus(
    idata: Result,
    position: Any = None,
    *,
    var_name: Names = None,
    ax: "tuple[Axes, Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """Each variant's evidence on its own above, and its inclusion probability below.

    The members of a 95% credible set share a colour. `position` has one for each variant, and
    is matched by name if it is a Series or a dict. `ax` is a pair of axes.

    Examples
    --------
    With the names from the example of `fine_map`:

    >>> ax = asi.plot_locus(locus)
    >>> ax[0].figure.savefig("figure.png")
    """
    selection = Selection(idata, var_name)
    if selection.stored is None or "z" not in selection.stored:
        raise ValueError(
            "`idata` has no z-scores. Pass a result of `fine_map`, or of `recover` on a "
            "MarginalSummary. For others, see `plot_inclusion`."
        )
    selection.warn_if_unreliable()
    x = _positions(position, selection)
    names = selection.names
    pip = selection.pip
    evidence = -(np.log(2.0) + log_ndtr(-np.abs(selection.stored["z"].values))) / np.log(10.0)
    pair = figure(8.5, 5.0).subplots(2, sharex=True) if ax is None else ax
    upper, lower = (axes(each, 0, 0) for each in pair)
    found = find_sets(selection)
    style: dict[str, Any] = {"rasterized": len(x) > MOST_VECTOR_POINTS, "linewidths": 0}
    for each, values in ((upper, evidence), (lower, pip)):
        each.scatter(x, values, s=10, color=GREY, **style)
        for number, (members, coverage, _) in enumerate(found):
            label = f"{len(members)} ({coverage:.2f})"
            each.scatter(
                x[members],
                values[members],
                s=26,
                color=COLOURS[number % len(COLOURS)],
                label=label,
                **style,
            )
    upper.set(ylabel="−log₁₀ p, one at a time")
    lower.set(ylim=(-0.04, 1.14), yticks=np.linspace(0, 1, 6), ylabel="Inclusion probability")
    lower.set_xlabel("Variant, in order" if position is None else "Position")
    lower.ticklabel_format(axis="x", style="plain", useOffset=False)
    annotate(lower, [(x[j], pip[j], names[j]) for j in (each.members[0] for each in found)])
    if 0 < len(found) <= len(COLOURS):
        lower.legend(
            title="Credible set:\nsize (coverage)",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            frameon=False,
        )
    return upper, lower


def _positions(position: Any, selection: Selection) -> np.ndarray:
    p = len(selection.labels)
    if position is None:
        return np.arange(p)
    if isinstance(position, dict) or (
        isinstance(position, pd.Series) and not isinstance(position.index, pd.RangeIndex)
    ):
        position = pd.Series(position)
        at = find(selection.names, position.index)
        if (at < 0).any():
            raise ValueError(
                f"`position` has no entry for {some(selection.names[at < 0])}. Add one."
            )
        position = position.iloc[at]
    elif selection.recovered.attrs.get("reordered"):
        warn(
            "`z` and `ld` were in different orders, and `position` has no labels, so it is taken "
            "to follow `ld`. If it follows `z`, pass pd.Series(position, index=z.index)."
        )
    dropped = json.loads(selection.recovered.attrs.get("dropped", "[]"))
    if np.shape(position) == (p + len(dropped),):
        position = np.delete(np.asarray(position), dropped)
    if np.shape(position) != (p,):
        raise ValueError(
            f"`position` must have one number for each of {p} variants, but its shape is "
            f"{np.shape(position)}."
        )
    return np.asarray(position, np.float64)


def plot_ld_check(table: pd.DataFrame, *, ax: "Axes | None" = None) -> "Axes":
    """What `check_ld` returned: each z-score against its expectation. Agreement is the diagonal.

    Examples
    --------
    With the names from the example of `fine_map`:

    >>> ax = asi.plot_ld_check(asi.check_ld(z, ld, 5000))
    >>> ax.figure.savefig("figure.png")
    """
    if not isinstance(table, pd.DataFrame) or not {"z", "expected", "flipped", "set_aside"} <= set(
        table.columns
    ):
        raise TypeError("`table` must be what `check_ld` returned.")
    ax = axes(ax, 5.0, 4.6)
    flipped = table[table["flipped"]]
    aside = table[table["set_aside"]]
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8, zorder=0)
    ax.scatter(
        table["expected"],
        table["z"],
        s=10,
        color=COLOURS[0],
        linewidths=0,
        rasterized=len(table) > MOST_VECTOR_POINTS,
    )
    for rows, colour, label in ((flipped, COLOURS[1], "Turned"), (aside, COLOURS[2], "Set aside")):
        if len(rows):
            ax.scatter(rows["expected"], rows["z"], s=30, color=colour, label=label)
    marked = pd.concat([flipped, aside])
    if len(marked):
        ax.legend(frameon=False, loc="upper left")
    reach = 1.1 * table[["z", "expected"]].abs().to_numpy().max() + 0.1
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="Expected from the other variants", ylabel="Observed z")
    if "mismatch" in table.attrs:
        ax.set_title(f"Mismatch {table.attrs['mismatch']:.2g}", fontsize="medium")
    annotate(
        ax,
        [(row["expected"], row["z"], name) for name, row in marked.head(MOST_LABELS).iterrows()],
    )
    return ax
