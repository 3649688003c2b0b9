"""Plots of a state and of its fit."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.estimate import Estimate, ProcessEstimate
from mpoqst.report.style import BLUE, ORANGE, PALE, heat_map, label_matrix, titled_axes

MAX_MATRIX_DIM = 64


def plot_convergence(estimate: Estimate | ProcessEstimate, ax: Any = None) -> Any:
    """Draw the loss of each iteration above the least of its stage, on a logarithmic scale.

    Each stage of the fit, such as one candidate model, is a line of its own. One that ends steeply has converged.

    Args:
        estimate: An `Estimate` or a `ProcessEstimate`, whose `history` is drawn.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> data = mq.simulate_shots(mq.states.ghz(2), 900, bases="all", seed=0)
        >>> mq.report.plot_convergence(mq.reconstruct(data, "densemle")).get_yscale()
        'log'
    """
    ax = titled_axes(ax, "Convergence", "iteration", "loss above its stage's best")
    for number, (_, records) in enumerate(itertools.groupby(estimate.history, lambda record: record.stage)):
        iterations, losses = np.array([(record.iteration, record.loss) for record in records]).T
        above = losses - losses.min()
        ax.plot(iterations[above > 0], above[above > 0], color=(BLUE, ORANGE)[number % 2], linewidth=1.2)
    if any(len(line.get_xdata()) for line in ax.lines):
        ax.set_yscale("log")
    return ax


def plot_entropy(estimate: Estimate, ax: Any = None) -> Any:
    """Draw the Renyi-2 entropy of the sites up to each cut, and the mutual information across it.

    These are `entropy_profile()` and `mutual_information_profile()`, in bits. A block with more entropy than the whole
    state, which is the last point, is entangled with the rest.

    Args:
        estimate: An `Estimate`.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> ax = mq.report.plot_entropy(mq.Estimate.from_state(mq.states.ghz(4)))
        >>> np.abs(ax.lines[0].get_ydata()).round(6).tolist()
        [1.0, 1.0, 1.0, 0.0]
    """
    return draw_entropy(ax, estimate.entropy_profile(), estimate.mutual_information_profile())


def draw_entropy(ax: Any, entropies: Array, informations: Array) -> Any:
    ax = titled_axes(ax, "Entropy profile", "sites in the left block", "bits")
    sizes = np.arange(1, len(entropies) + 1)
    ax.plot(sizes, entropies, ".-", color=BLUE, label="Renyi-2 entropy")
    ax.plot(sizes[:-1], informations, ".-", color=ORANGE, label="mutual information")
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.set_ylim(min(ax.get_ylim()[0], -0.005), max(ax.get_ylim()[1], 0.1))
    ax.legend(frameon=False)
    return ax


def plot_correlations(estimate: Estimate, operator: str | int | None = None, ax: Any = None) -> Any:
    """Draw the connected correlations <A_i A_j> - <A_i> <A_j> of all pairs of sites, with the diagonal left blank.

    Args:
        estimate: An `Estimate`.
        operator: A, as a Pauli letter or an index into `gell_mann`. By default it is Z, or the last diagonal one.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> ax = mq.report.plot_correlations(mq.Estimate.from_state(mq.states.ghz(3)))
        >>> ax.images[0].get_array()[0].round(6).tolist()
        [0.0, 1.0, 1.0]
    """
    if operator is None:
        operator = "Z" if estimate.local_dim == 2 else estimate.local_dim**2 - 1
    name = operator if isinstance(operator, str) else f"G{operator}"
    ax = titled_axes(ax, f"Connected {name}{name} correlations", "site", "site")
    values = estimate.correlations(operator) * (1 - np.eye(estimate.n_sites))
    heat_map(ax, values, has_numbers=False)
    ax.locator_params(nbins=6)
    return ax


def plot_bonds(estimate: Estimate, ax: Any = None) -> Any:
    """Draw the rank of the MPO at each bond of the fitted chain, and the rank that keeps it to within 1%.

    Args:
        estimate: An `Estimate`.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Example:
        >>> ax = mq.report.plot_bonds(mq.Estimate.from_state(mq.states.ghz(4)))
        >>> [int(bar.get_height()) for bar in ax.containers[0]]
        [4, 4, 4]
    """
    return draw_bonds(ax, *estimate._bond_ranks())


def draw_bonds(ax: Any, ranks: Sequence[int], needed: Sequence[int]) -> Any:
    ax = titled_axes(ax, "Bond dimensions", "bond of the fitted chain", "rank of the MPO")
    bonds = np.arange(1, len(ranks) + 1)
    ax.bar(bonds, ranks, color=PALE, label="model")
    ax.bar(bonds, needed, width=0.5, color=BLUE, label="needed for 1% accuracy")
    ax.margins(y=0.3)
    ax.locator_params(axis="y", integer=True)
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return ax


def plot_matrix(estimate: Estimate, ax: Any = None) -> Any:
    """Draw the density matrix of a small system: real parts on and above the diagonal, imaginary parts below.

    Args:
        estimate: An `Estimate` with d^n <= 64. For a part of a larger one, wrap its `reduced_state`.
        ax: The matplotlib axes to draw on; by default those of a new pyplot figure.

    Returns:
        The axes.

    Raises:
        InputError: If the matrix is larger.

    Example:
        >>> ax = mq.report.plot_matrix(mq.Estimate.from_state([1, 1j]))
        >>> ax.images[0].get_array().round(6).tolist()
        [[0.5, 0.0], [0.5, 0.5]]
    """
    if estimate.local_dim**estimate.n_sites > MAX_MATRIX_DIM:
        raise InputError(
            f"a matrix is drawn up to size {MAX_MATRIX_DIM}; plot Estimate.from_state(estimate.reduced_state(sites))"
        )
    matrix, title = estimate.to_dense(), "Density matrix (real above, imaginary below)"
    values = np.triu(matrix.real) + np.tril(matrix.imag, -1)
    return draw_matrix(ax, title, values, range(estimate.local_dim), estimate.n_sites)


def draw_matrix(
    ax: Any, title: str, values: Array, levels: Sequence[object], n_sites: int, limit: float | None = None
) -> Any:
    """A real matrix on n sites whose levels have these names."""
    heat_map(ax := titled_axes(ax, title, "", ""), values, limit)
    label_matrix(ax, levels, n_sites)
    return ax
