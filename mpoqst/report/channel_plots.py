"""Plots of a channel. Each draws on the matplotlib axes given, or on a new pyplot figure, and returns the axes."""

import itertools
from typing import Any

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst.estimate import ProcessEstimate
from mpoqst.report.style import BLUE, GREEN, ORANGE, heat_map, titled_axes

MAX_TRANSFER_SIZE = 64


def plot_transfer_matrix(estimate: ProcessEstimate, target: Any = None, ax: Any = None) -> Any:
    """The Pauli transfer matrix of up to three qubits; with a unitary `target`, its error's less the identity."""
    if (size := estimate.local_dim ** (2 * estimate.n_sites)) > MAX_TRANSFER_SIZE:
        raise InputError(f"a transfer matrix of {estimate.n_sites} sites is too large to draw; draw a marginal()")
    if target is None:
        title, matrix = "Pauli transfer matrix", estimate.transfer_matrix()
    else:
        title, matrix = "Its error, less the identity", estimate.error_channel(target).transfer_matrix() - np.eye(size)
    heat_map(ax := titled_axes(ax, title, "input", "output"), matrix)
    if estimate.local_dim == 2:
        step = 4 if size > 16 else 1
        names = ["".join(letters) for letters in itertools.product("IXYZ", repeat=estimate.n_sites)][::step]
        ax.set_xticks(range(0, size, step), names, fontsize=6, rotation=90 * (size > 4), family="monospace")
        ax.set_yticks(range(0, size, step), names, fontsize=6, family="monospace")
    return ax


def plot_error_rates(estimate: ProcessEstimate, target: Any = None, ax: Any = None) -> Any:
    """The chances of an X, Y and Z error on each qubit, and of errors on both of a pair; see `pauli_error_rates`."""
    rates, sites = estimate.pauli_error_rates(target), np.arange(estimate.n_sites)
    title = f"Pauli errors beside the {'fitted unitary' if target is None else 'target'}"
    ax, stacked = titled_axes(ax, title, "qubit", "chance"), rates.sites[:, 1:].cumsum(axis=1)
    for letter, colour, chances, tops in zip("XYZ", (BLUE, GREEN, ORANGE), rates.sites[:, 1:].T, stacked.T):
        ax.bar(sites, chances, 0.8 if len(sites) <= 100 else 1, tops - chances, color=colour, label=letter)
    if len(sites) > 1:
        ax.plot(sites[:-1] + 0.5, rates.on_pairs, "k.", markersize=4, label="both of a pair")
    ax.set_ylim(0, 1.25 * max(rates.on_sites.max(), 1e-6))
    ax.legend(frameon=False, ncols=4, fontsize=8, loc="upper center", columnspacing=1, handletextpad=0.4)
    return ax
