"""What the plots share. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#9A9A9A"
SIGN_COLOURS = ("#332288", "#EECC66", "#BBBBBB")  # Paul Tol's: one dark and one light, for print.
MOST_LABELS = 8
MOST_VECTOR_POINTS = 5000
PIP_LABEL = "Posterior inclusion probability"


def figure(width: float, height: float) -> "Figure":
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: `pip install matplotlib`.") from error
    return plt.figure(figsize=(width, height), layout="constrained")


def axes(ax: "Axes | None", width: float, height: float) -> "Axes":
    ax = figure(width, height).subplots() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label_of(name: Any) -> str:
    text = str(name) if len(str(name)) <= 32 else f"{str(name)[:31]}…"
    return text.replace("$", r"\$")


def annotate(ax: "Axes", points: list[tuple[float, float, Any]]) -> None:
    """Name the points in the order given, leaving out any name that would cover another."""
    boxes: list[Any] = []
    left, right = ax.get_xlim()
    for x, y, name in points:
        across = (x - left) / (right - left)
        side = "center"
        if across < 0.1:
            side = "left"
        elif across > 0.9:
            side = "right"
        text = ax.annotate(
            label_of(name), (x, y), (0, 4), textcoords="offset points", ha=side, fontsize="small"
        )
        box = text.get_window_extent().padded(1)
        if len(boxes) == MOST_LABELS or any(box.overlaps(other) for other in boxes):
            text.remove()
        else:
            boxes.append(box)
