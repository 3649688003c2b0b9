"""The plot of a study."""

import math
from typing import Any

import numpy as np

from mpoqst._support.errors import blaming_input
from mpoqst._support.files import PathLike, as_path, atomic_write
from mpoqst.report.style import BLUE, GREEN, GREY, INK, ORANGE, titled_axes

QUANTITIES = {
    "infidelity": "Infidelity 1 - F",
    "energy_error": "Size of the energy error",
    "distance": "Relative Frobenius distance",
    "seconds": "Seconds",
}
_COLOURS, _MARKERS = (BLUE, ORANGE, GREEN, "#b8405e", "#7a5bb5", INK), "os^Dv"

Rows = list[dict[str, Any]]


def draw(points: dict[tuple[str, str, int], Rows], quantity: str, path: PathLike | None) -> Any:
    """From the rows of each state, method and number of shots."""
    from matplotlib import figure, lines, pyplot

    states, methods = dict.fromkeys(point[0] for point in points), dict.fromkeys(point[1] for point in points)
    n_columns = min(len(states), 3)
    n_rows = math.ceil(len(states) / n_columns)
    size = 4 * n_columns + 2, 3.6 * n_rows
    canvas = (pyplot.figure if path is None else figure.Figure)(figsize=size, layout="constrained")
    # Later markers are smaller, so that methods with the same result do not hide each other.
    styles: dict[str, Any] = {
        method: {"color": _COLOURS[k % len(_COLOURS)], "marker": _MARKERS[k % len(_MARKERS)], "ms": 4 + 6 / 3**k}
        for k, method in enumerate(methods)
    }
    for place, state in enumerate(states, start=1):
        own = {point[1:]: rows for point, rows in points.items() if point[0] == state}
        fitted = [row for rows in own.values() for row in rows if row["distance"] is not None]
        shown = "distance" if quantity == "infidelity" and any(row[quantity] is None for row in fitted) else quantity
        ax = canvas.add_subplot(n_rows, n_columns, place, xscale="log", yscale="log")
        ax.set_xlim(min(shots for _, shots in own) / 1.4, max(shots for _, shots in own) * 1.4)
        titled_axes(ax, state, "Shots N", QUANTITIES[shown], counts_x=False).grid(alpha=0.25)
        for method, style in styles.items():
            _curve(ax, {shots: rows for (name, shots), rows in sorted(own.items()) if name == method}, shown, **style)

    entries = list(styles.items())
    if any(ax.get_ylabel() == QUANTITIES["infidelity"] for ax in canvas.axes):
        entries.append(("Limit P / (2 N)", {"color": GREY, "linestyle": "--"}))
    if any(_is_doubtful(rows) for rows in points.values()):
        entries.append(("Warned or failed", {"color": GREY, "linestyle": "", "marker": "o", "mfc": "white"}))
    handles = [lines.Line2D([], [], **style) for _, style in entries]
    legend = canvas.legend(handles, [""] * len(entries), loc="outside right upper", frameon=False)
    for text, (label, _) in zip(legend.get_texts(), entries):  # as labels, "$a$" would be mathematics and "_a" hidden
        text.set(text=label, parse_math=False)
    if path is not None:
        with blaming_input(f"cannot draw {path}", ValueError), atomic_write(path) as temporary:
            canvas.savefig(temporary, format=as_path(path).suffix[1:] or "png", dpi=150)
    return canvas


def _curve(ax: Any, by_shots: dict[int, Rows], quantity: str, color: str, **marker: Any) -> None:
    known = {n: [abs(row[quantity]) for row in rows if row[quantity] is not None] for n, rows in by_shots.items()}
    if not (shots := [n for n, values in known.items() if any(values)]):  # the axes have no zero
        return
    low, median, high = np.transpose([np.quantile(known[n], [0, 0.5, 1]) for n in shots])
    ax.plot(shots, median, color=color, **marker)
    ax.vlines(shots, low, high, color=color, linewidth=1)
    hollow = [_is_doubtful(by_shots[n]) for n in shots]
    ax.plot(np.compress(hollow, shots), median[hollow], color=color, linestyle="", mfc="white", **marker)
    if quantity == "infidelity":
        sizes = [[row["parameters"] for row in by_shots[n] if row["parameters"] is not None] for n in shots]
        limit = [np.median(size) / (2 * n) for size, n in zip(sizes, shots)]
        ax.plot(shots, limit, color=color, linestyle="--", linewidth=1, marker="_" if len(shots) == 1 else "")


def _is_doubtful(rows: Rows) -> bool:
    return any(row["warnings"] or row["status"] in ("refused", "failed") for row in rows)
