"""Plots of the inclusion probabilities, the models and their sizes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_asi.checks.options import require_count
from pymc_asi.compat import Result
from pymc_asi.results.plots.drawing import (
    COLOURS,
    GREY,
    MOST_LABELS,
    MOST_VECTOR_POINTS,
    PIP_LABEL,
    SIGN_COLOURS,
    annotate,
    axes,
    label_of,
)
from pymc_asi.results.stored.indicators import Names
from pymc_asi.results.stored.reading import Selection
from pymc_asi.results.summaries.models import ranked_models
from pymc_asi.results.summaries.sets import find_sets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 40
DARK = "#4D4D4D"
PALE = "#C4C4C4"
HALF: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.8, "zorder": 0}


def plot_inclusion(
    idata: Result, *, sets: bool = True, var_name: Names = None, ax: "Axes | None" = None
) -> "Axes":
    """Named bars for up to 40 predictors, and a Manhattan plot for more.

    With `sets`, the members of each 95% credible set share a colour. Other predictors are
    dark if they are more likely in than out, and pale if not.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> ax = asi.plot_inclusion(idata)
    >>> ax.figure.savefig("figure.png")
    """
    selection = _read(idata, var_name)
    pip = selection.pip
    names = selection.names
    found = find_sets(selection) if sets else []
    colours = np.where(pip > 0.5, DARK if sets else COLOURS[0], PALE)
    for number, each in enumerate(found):
        colours[each.members] = COLOURS[number % len(COLOURS)]
    if len(pip) <= MOST_BARS:
        ax = axes(ax, 6.0, 1.2 + 0.24 * len(pip))
        errors = 2 * selection.estimates.mcse
        ax.barh(np.arange(len(pip)), pip, color=colours, xerr=errors, error_kw={"linewidth": 0.8})
        ax.set_yticks(np.arange(len(pip)), [label_of(name) for name in names])
        ax.set(xlim=(0, 1.02), ylim=(len(pip) - 0.4, -0.6), xlabel=PIP_LABEL)
        ax.axvline(0.5, **HALF)
        if found:
            ax.set_title("Each colour but grey is a 95% credible set", fontsize="medium")
        return ax

    ax = axes(ax, 8.0, 3.4)
    visible = np.flatnonzero(pip > 0.002)
    ax.hlines(0, 0, len(pip) - 1, color=GREY, linewidth=2)  # The rest lie on this line.
    ax.axhline(0.5, **HALF)
    many = len(visible) > MOST_VECTOR_POINTS
    ax.vlines(visible, 0, pip[visible], color=GREY, linewidth=0.5, rasterized=many)
    visible = visible[np.argsort(colours[visible] != PALE, kind="stable")]
    ax.scatter(visible, pip[visible], s=16, c=colours[visible], zorder=3, rasterized=many)
    ax.set(xlim=(-0.03 * len(pip), 1.03 * len(pip)), ylim=(-0.03, 1.12), ylabel=PIP_LABEL)
    ax.set(xlabel="Predictor, by position", yticks=np.linspace(0, 1, 6))
    likeliest = np.argsort(-pip, kind="stable")[: 5 * MOST_LABELS]
    near = np.abs(likeliest[:, None] - likeliest) < 0.04 * len(pip)
    peaks = likeliest[~np.tril(near, -1).any(axis=1)]  # A lower name would cover its neighbours.
    annotate(ax, [(j, pip[j], names[j]) for j in peaks if pip[j] > 0.15])
    for number, each in enumerate(found[: len(COLOURS)]):
        label = f"{len(each.members)} ({each.coverage:.2f})"
        ax.scatter([], [], s=16, color=COLOURS[number], label=label)
    if 0 < len(found) <= len(COLOURS):
        title = "Credible set:\nsize (coverage)"
        ax.legend(title=title, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_models(
    idata: Result, n: int = 20, *, var_name: Names = None, ax: "Axes | None" = None
) -> "Axes":
    """The `n` likeliest models as columns, each as wide as it is probable.

    A cell's colour is the sign of the coefficient's mean in that model. It is grey for a
    predictor of several columns, and where the result has no coefficients.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> ax = asi.plot_models(idata, 5)
    >>> ax.figure.savefig("figure.png")
    """
    require_count("n", n)
    selection = _read(idata, var_name)
    models, drawn = ranked_models(selection, n)
    drawn = drawn.reshape(-1, len(models))
    shown = np.unique(np.concatenate(models))
    shown = shown[np.argsort(-selection.pip[shown], kind="stable")][:MOST_BARS]
    signs = np.zeros((len(models), len(shown)))
    slopes = [] if selection.stored is None else selection.slopes()
    if len(slopes) == 1:
        starts = selection.layout.starts
        totals = drawn.T.astype(np.float64) @ slopes[0][:, starts[shown]]
        signs = np.sign(totals) * (np.diff(starts)[shown] == 1)

    ax = axes(ax, 7.0, 1.4 + 0.24 * len(shown))
    widths = drawn.mean(axis=0)
    lefts = np.cumsum(widths) - widths
    held = np.array([np.isin(shown, model) for model in models])
    for sign, colour, label in (
        (1, SIGN_COLOURS[0], "positive"),
        (-1, SIGN_COLOURS[1], "negative"),
        (0, SIGN_COLOURS[2], "included"),
    ):
        model, row = np.nonzero(held & (signs == sign))
        if len(row):
            style: dict[str, Any] = {"color": colour, "edgecolor": "white", "linewidth": 0.5}
            ax.barh(row, widths[model], 0.9, lefts[model], label=label, **style)
    ax.set_yticks(np.arange(len(shown)), [label_of(name) for name in selection.names[shown]])
    ax.set(xlim=(0, widths.sum()), ylim=(max(len(shown), 1) - 0.4, -0.6))
    ax.set_xlabel(f"Cumulative probability of the {len(models)} likeliest models")
    if held.any():
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_size(idata: Result, *, var_name: Names = None, ax: "Axes | None" = None) -> "Axes":
    """The posterior of the model's size, beside its prior where the result records that.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> ax = asi.plot_size(idata)
    >>> ax.figure.savefig("figure.png")
    """
    selection = _read(idata, var_name)
    sizes = (selection.members >= 0).sum(axis=-1).ravel()
    posterior = np.bincount(sizes) / len(sizes)
    ax = axes(ax, 5.5, 3.2)
    right = len(posterior)
    ax.bar(np.arange(len(posterior)), posterior, color=COLOURS[0], label="Posterior")
    if selection.stored is not None:
        prior = selection.stored["prior_size"].values
        right = max(right, min(int(np.searchsorted(np.cumsum(prior), 0.95)), 3 * right + 10))
        prior = prior[: right + 1]
        ax.plot(prior, "o-", color=COLOURS[1], markersize=3, linewidth=1, label="Prior")
    ax.set(xlim=(-0.6, right + 0.6), xlabel="Predictors in the model", ylabel="Probability")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def plot_convergence(idata: Result, *, var_name: Names = None, ax: "Axes | None" = None) -> "Axes":
    """Each chain's inclusion probabilities against the other chains'. Agreement is the diagonal.

    Examples
    --------
    With `idata` from the example of `fit`:

    >>> ax = asi.plot_convergence(idata)
    >>> ax.figure.savefig("figure.png")
    """
    selection = Selection(idata, var_name)
    by_chain = selection.estimates.chain_pip
    if len(by_chain) < 2:
        raise ValueError("`idata` has one chain, and this plot compares chains. Run at least two.")
    others = (by_chain.sum(axis=0) - by_chain) / (len(by_chain) - 1)
    visible = by_chain.max(axis=0) >= min(0.002, by_chain.max())
    ax = axes(ax, 5.6, 4.4)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, zorder=0)
    for chain, (own, rest) in enumerate(zip(by_chain[:, visible], others[:, visible], strict=True)):
        colour = COLOURS[chain % len(COLOURS)]
        many = len(own) > MOST_VECTOR_POINTS
        ax.scatter(
            rest, own, s=12, alpha=0.7, color=colour, label=f"Chain {chain}", rasterized=many
        )
    ax.set(xlim=(-0.04, 1.04), ylim=(-0.04, 1.1), aspect="equal")
    ax.set(xlabel="Inclusion probability in the other chains", ylabel="In this chain")
    gaps = np.abs(by_chain - others)
    worst = [(gaps[:, j].argmax(), j) for j in np.argsort(-gaps.max(axis=0))[:MOST_LABELS]]
    annotate(
        ax, [(others[at], by_chain[at], selection.names[at[1]]) for at in worst if gaps[at] > 0.1]
    )
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax


def _read(idata: Result, var_name: Names) -> Selection:
    selection = Selection(idata, var_name)
    selection.warn_if_unreliable()
    return selection
