"""The look that all plots share."""

from typing import Any

import numpy as np

from mpoqst._support.arrays import Array

BLUE, GREEN, ORANGE = "#2563a8", "#3a9668", "#d9822b"


def titled_axes(ax: Any, title: str, x_label: str, y_label: str) -> Any:
    """These axes, or those of a new figure, with their labels."""
    from matplotlib.ticker import MaxNLocator

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot()
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.set_title(title, loc="left", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
    if x_label != "predicted":
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return ax


def heat_map(ax: Any, values: Array) -> None:
    """A matrix in colours that are symmetric about zero."""
    limit = max(np.abs(values).max(), 1e-3)
    ax.figure.colorbar(ax.imshow(values, cmap="RdBu_r", vmin=-limit, vmax=limit), ax=ax)
    ax.yaxis.get_major_locator().set_params(integer=True)
