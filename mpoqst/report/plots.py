"""Each function draws on the matplotlib axes given, or on a new pyplot figure, and returns the axes."""

import itertools
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.diagnostics.goodness import local_residuals
from mpoqst.estimate import Estimate, ProcessEstimate
from mpoqst.measurements import ExpectationData, GlobalData, PhotonData, ShotData, StoredData
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.report.style import BLUE, ORANGE, heat_map, titled_axes

MAX_MATRIX_DIM = 64

_MOST_POINTS = 3000


def plot_convergence(estimate: Estimate | ProcessEstimate, ax: Any = None) -> Any:
    """The loss of each iteration above the least of its stage."""
    ax = titled_axes(ax, "Convergence", "iteration", "loss above its stage's best")
    for number, (_, records) in enumerate(itertools.groupby(estimate.history, lambda record: record.stage)):
        iterations, losses = np.array([(record.iteration, record.loss) for record in records]).T
        above = losses - losses.min()
        ax.plot(iterations[above > 0], above[above > 0], color=(BLUE, ORANGE)[number % 2], linewidth=1.2)
    if any(len(line.get_xdata()) for line in ax.lines):
        ax.set_yscale("log")
    return ax


def plot_entropy(estimate: Estimate, ax: Any = None) -> Any:
    """The Renyi-2 entropy of the sites up to each cut, and the mutual information across it."""
    ax = titled_axes(ax, "Entropy profile", "sites in the left block", "bits")
    sizes = np.arange(1, estimate.n_sites + 1)
    ax.plot(sizes, estimate.entropy_profile(), ".-", color=BLUE, label="Renyi-2 entropy")
    ax.plot(sizes[:-1], estimate.mutual_information_profile(), ".-", color=ORANGE, label="mutual information")
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.legend(frameon=False)
    return ax


def plot_error_map(estimate: Estimate, target: Any, ax: Any = None) -> Any:
    """The infidelity with a pure target that arises at each site. Sites above twice the median stand out in colour."""
    parts = estimate.error_map(target)
    ax = titled_axes(ax, f"Where the infidelity of {parts.sum():.3g} arises", "site", "infidelity")
    colours = np.where(parts > 2 * np.median(parts), ORANGE, BLUE).tolist()
    ax.bar(range(len(parts)), parts, width=0.8 if len(parts) <= 100 else 1, color=colours)
    ax.set_ylim(bottom=0)
    return ax


def plot_correlations(estimate: Estimate, operator: str | int | None = None, ax: Any = None) -> Any:
    """Connected correlations of an operator between all pairs of sites; by default Z, or the last diagonal one."""
    if operator is None:
        operator = "Z" if estimate.local_dim == 2 else estimate.local_dim**2 - 1
    name = operator if isinstance(operator, str) else f"G{operator}"
    ax = titled_axes(ax, f"Connected {name}{name} correlations", "site", "site")
    values = estimate.correlations(operator) * (1 - np.eye(estimate.n_sites))
    heat_map(ax, values)
    return ax


def plot_bonds(estimate: Estimate, ax: Any = None) -> Any:
    """The rank of the MPO at each bond of the fitted chain, and how much of it carries weight."""
    ax = titled_axes(ax, "Bond dimensions", "bond of the fitted chain", "rank of the MPO")
    train = estimate._state.train
    bonds = np.arange(1, estimate.n_sites)
    ax.bar(bonds, train.ranks[1:-1], color="#c9d8ea", label="model")
    ax.bar(bonds, train.round(tolerance=0.01).ranks[1:-1], width=0.5, color=BLUE, label="needed for 1% accuracy")
    ax.margins(y=0.3)
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return ax


def plot_predictions(estimate: Estimate, data: StoredData, ax: Any = None) -> Any:
    """The model's values against the data's: for shots, the averages of strings on one and two neighbouring sites."""
    if (data.n_sites, data.local_dim) != (estimate.n_sites, estimate.local_dim):
        raise InputError(f"{data!r} does not match an estimate of {estimate.n_sites} sites")
    ax = titled_axes(ax, "Predicted against observed", "predicted", "observed")
    predicted, observed = _predictions(estimate, data)
    ax.axline((0, 0), slope=1, color="0.7", linewidth=0.8)
    ax.plot(predicted[:_MOST_POINTS], observed[:_MOST_POINTS], ".", color=BLUE, markersize=4, alpha=0.6)
    return ax


def plot_matrix(estimate: Estimate, ax: Any = None) -> Any:
    """The density matrix of a small system: real parts on and above the diagonal, imaginary parts below."""
    if estimate.local_dim**estimate.n_sites > MAX_MATRIX_DIM:
        raise InputError(
            f"a matrix is drawn up to size {MAX_MATRIX_DIM}; plot Estimate.from_state(estimate.reduced_state(sites))"
        )
    ax = titled_axes(ax, "Density matrix (real above, imaginary below)", "column", "row")
    matrix = estimate.to_dense()
    heat_map(ax, np.triu(matrix.real) + np.tril(matrix.imag, -1))
    return ax


def _predictions(estimate: Estimate, data: StoredData) -> tuple[Array, Array]:
    if isinstance(data, ExpectationData):
        part = data.rows(slice(None, None, len(data) // _MOST_POINTS + 1))
        return estimate.expectations(part.indices), part.values
    if isinstance(data, GlobalData):
        return data.povm.probabilities(estimate), data.counts / data.counts.sum()
    if isinstance(data, PhotonData):
        return PhotonOutcomes(data.in_order(estimate.order)).means(estimate._state), data.counts
    assert isinstance(data, ShotData)
    width = min(data.n_sites, 2)
    windows = [tuple(range(start, start + width)) for start in range(data.n_sites - width + 1)]
    residuals = local_residuals(data.in_order(estimate.order), estimate._state, windows)
    assert residuals is not None
    seen = residuals.exposure > 1e-9
    predicted = residuals.predicted[seen] / residuals.exposure[seen]
    return predicted, predicted + residuals.excess[seen] / residuals.exposure[seen]
