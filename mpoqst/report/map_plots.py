"""The error map, along the chain or on a device's coupling map."""

from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst.estimate import Estimate
from mpoqst.inference.intervals import Bootstrap
from mpoqst.report.coupling import coupling_graph, positions
from mpoqst.report.profiles import Profile
from mpoqst.report.style import BLUE, INK, ORANGE, bars, titled_axes
from mpoqst.report.wording import site_noun

_LARGEST_RADIUS = 0.36  # of the distance between coupled sites
_MOST_LABELS = 200


def plot_error_map(
    estimate: Estimate, target: Any, ax: Any = None, *, coupling_map: Any = None, errors: Bootstrap | None = None
) -> Any:
    """Draw the infidelity with a pure target that arises at each site, as `estimate.error_map` gives it.

    Sites above twice the median stand out, if they are also above the mean; with error bars, beyond chance.

    Args:
        estimate: An `Estimate`.
        target: The intended pure state.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.
        coupling_map: Pairs of coupled sites, a Qiskit `CouplingMap` or a networkx graph, to draw the sites on in place
            of bars. If all nodes of a graph have a "pos" of (x, y), they are drawn there.
        errors: The result of `mq.bootstrap`. The parts are then corrected for bias, and bars get 95% intervals.

    Returns:
        The axes.

    Raises:
        InputError: If the target is mixed, or the coupling map names a site that the estimate lacks.

    Example:
        >>> cluster = mq.states.cluster(5)
        >>> noisy = mq.Estimate.from_state(mq.states.dephase(cluster, [0, 0, 0.2, 0, 0]))
        >>> [round(float(bar.get_height()), 4) for bar in mq.report.plot_error_map(noisy, cluster).patches]
        [0.0, 0.0, 0.1, 0.0, 0.0]
    """
    graph = None if coupling_map is None else coupling_graph(coupling_map, estimate.n_sites)
    if errors is not None:
        checks.instance("errors", errors, Bootstrap)
    parts = Profile.of(lambda each: each.error_map(target), estimate, errors)
    if graph is None:
        return draw_on_chain(ax, parts, site_noun(estimate.local_dim))
    return draw_on_graph(ax, parts, graph, positions(graph), "infidelity")


def draw_on_chain(ax: Any, parts: Profile, noun: str) -> Any:
    ax = titled_axes(ax, "Where the infidelity arises", noun, "infidelity")
    is_outlier = np.isin(np.arange(len(parts.values)), parts.outliers)
    bars(ax, parts.values, parts.ends, np.where(is_outlier, ORANGE, BLUE).tolist())
    return ax


def draw_on_graph(ax: Any, parts: Profile, graph: Any, places: Array, quantity: str) -> Any:
    """Each site is a disc at its (n, 2) place, coloured by its value. Those that stand out have a heavy rim."""
    from matplotlib.collections import EllipseCollection, LineCollection
    from scipy.spatial.distance import pdist

    ax = titled_axes(ax, f"The {quantity} on the coupling map", "", "")
    values = parts.values
    radius = float(np.clip(0.47 * pdist(places).min(), 0.15, _LARGEST_RADIUS))
    ax.add_collection(LineCollection(places[np.array(graph.edges)], color="#aab4c0", linewidth=2, zorder=1))
    rims = np.where(np.isin(np.arange(len(values)), parts.outliers), 2.2, 0.5)
    discs = EllipseCollection(
        2 * radius, 2 * radius, 0, units="xy", offsets=places, offset_transform=ax.transData, cmap="YlOrRd", zorder=2
    )
    discs.set(array=values, clim=(0, top := max(values.max(), 1e-4)), edgecolor=INK, linewidth=rims)
    ax.add_collection(discs)
    low, high = places.min(axis=0) - 0.5, places.max(axis=0) + 0.5
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", adjustable="box")
    ax.set_axis_off()
    ax.figure.colorbar(discs, ax=ax, label=quantity, shrink=0.85).outline.set_visible(False)
    if len(values) <= _MOST_LABELS:
        points = 72 * radius * min(ax.bbox.size / ax.figure.dpi / (high - low))
        for site, (x, y) in enumerate(places):
            colour = "white" if values[site] > 0.6 * top else INK
            ax.text(x, y, site, ha="center", va="center_baseline", color=colour, fontsize=np.clip(points, 3, 11))
    return ax
