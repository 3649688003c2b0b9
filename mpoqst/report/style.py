"""The look that all plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.report.wording import labels

BLUE, GREEN, ORANGE = "#2563a8", "#3a9668", "#d9822b"
INK, GREY, PALE = "#1d2733", "#5b6876", "#c9d8ea"

PAGE_STYLE: dict[str, Any] = {
    "font.size": 10,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "legend.fontsize": 9,
    "axes.edgecolor": "#8792a0",
    "axes.titleweight": "bold",
    "axes.formatter.useoffset": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "mpoqst",
    **dict.fromkeys(["text.color", "axes.labelcolor"], INK),
    **dict.fromkeys(["xtick.color", "ytick.color"], GREY),
}
"""The matplotlib settings of a report. A plot on the user's own axes keeps the user's."""


def titled_axes(ax: Any, title: str, x_label: str, y_label: str, *, counts_x: bool = True) -> Any:
    """These axes, or those of a new figure, with their labels. If `counts_x`, its ticks are whole numbers."""
    from matplotlib.ticker import MaxNLocator

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.set_title(title, loc="left", fontsize=11, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    if counts_x:
        ax.xaxis.set_major_locator(MaxNLocator(13, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    return ax


def heat_map(ax: Any, values: Array, limit: float | None = None, *, has_numbers: bool = True) -> None:
    """A matrix in colours that are symmetric about zero. A small one also shows its entries, if it `has_numbers`."""
    limit = limit or max(np.abs(values).max(), 1e-3)
    image = ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit, interpolation="none")
    ax.figure.colorbar(image, ax=ax).outline.set_visible(False)
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.spines[:].set_visible(True)
    if has_numbers and len(values) <= 4:
        for (row, column), value in np.ndenumerate(values):
            colour = "white" if abs(value) > 0.6 * limit else INK
            ax.text(column, row, f"{value:z.3f}", ha="center", va="center", color=colour, fontsize=9)


def label_matrix(ax: Any, letters: Sequence[object], length: int) -> None:
    """Name the rows and columns of a heat map by all words of this length, or by up to 16 of them."""
    names = labels(letters, length)
    step = next(len(letters) ** k for k in range(length + 1) if len(names) <= 16 * len(letters) ** k)
    ticks, size = range(0, len(names), step), 9 if len(names) <= 8 else 7
    ax.set_xticks(ticks, names[::step], fontsize=size, rotation=90 * (len(names) > 4), family="monospace")
    ax.set_yticks(ticks, names[::step], fontsize=size, family="monospace")


def bars(ax: Any, values: Array, ends: Array | None = None, colours: Any = BLUE) -> None:
    """One bar for each of (n,) values, with whiskers between (2, n) ends."""
    places = np.arange(len(values))
    ax.bar(places, values, 0.75 if len(values) <= 100 else 1, color=colours)
    if ends is not None:
        ax.vlines(places, *ends, color=INK, linewidth=1 if len(values) <= 40 else 0.4)
    ax.set_ylim(0, max(ax.get_ylim()[1] * values.any(), 1e-3))
    if len(values) < 4:
        ax.set_xlim(len(values) / 2 - 2.5, len(values) / 2 + 1.5)
        ax.set_xticks(places)
    else:
        ax.set_xlim(-0.7, len(values) - 0.3)
