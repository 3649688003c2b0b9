"""The whole matrix of a small state or channel."""

from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.report import channel_plots, plots
from mpoqst.report.blocks import Block, Section, figure
from mpoqst.report.sections.details import quantity_table
from mpoqst.report.subject import Subject
from mpoqst.report.wording import labels

_HEIGHT = 3.7


def matrix(subject: Subject) -> Section | None:
    estimate = subject.estimate
    if subject.is_channel:
        is_small = estimate.local_dim ** (2 * estimate.n_sites) <= channel_plots.MAX_TRANSFER_SIZE
        return _of_channel(subject) if is_small else None
    return _of_state(subject) if estimate.local_dim**estimate.n_sites <= plots.MAX_MATRIX_DIM else None


def _of_state(subject: Subject) -> Section:
    estimate, dense = subject.estimate, subject.estimate.to_dense()
    levels = getattr(subject.data, "_level_names", None) or range(estimate.local_dim)
    names = [f"|{label}>" for label in labels(levels, estimate.n_sites)]

    def part(title: str, values: Array, limit: float) -> Block:
        return figure(
            title,
            lambda ax: plots.draw_matrix(ax, title, values, levels, estimate.n_sites, limit),
            _rows(names, values),
            height=_HEIGHT if len(values) > 2 else 2.4,
        )

    top = np.abs(dense).max()
    blocks = [
        part("Density matrix, real part", dense.real, top),
        part("Density matrix, imaginary part", dense.imag, top),
    ]
    if subject.target is not None and (top := np.abs(difference := dense - subject.target.matrix()).max()) > 1e-9:
        blocks.append(part("Less the target, real part", difference.real, top))
        blocks.append(part("Less the target, imaginary part", difference.imag, top))
    if (estimate.n_sites, estimate.local_dim) == (1, 2):
        components = [subject.measure(f"<{p}>", lambda e, p=p: e.expectation(p), (-1, 1)) for p in "XYZ"]  # type: ignore[misc]
        blocks.append(quantity_table("Bloch vector", components))
    notes = [f"In each label, {subject.noun} 0 is leftmost."] * (estimate.n_sites > 1)
    return Section("Density matrix", notes=notes, blocks=blocks)


def _of_channel(subject: Subject) -> Section:
    estimate, mode = subject.estimate, subject.estimate.local_dim**2
    names = labels("IXYZ" if mode == 4 else [f"G{k}" for k in range(mode)], estimate.n_sites)

    def drawn(name: str, target: Any, caption: str) -> Block:
        rows = _rows(names, channel_plots.drawn_matrix(estimate, target))
        return figure(
            name, lambda ax: channel_plots.plot_transfer_matrix(estimate, target, ax), rows, caption, height=_HEIGHT
        )

    blocks = [
        drawn(
            "Pauli transfer matrix",
            None,
            f"Each column is the output of one operator. The leftmost letter is {subject.noun} 0.",
        )
    ]
    if subject.has_pure_target:
        caption = "Stochastic errors lie on the diagonal, and coherent ones in pairs of opposite sign across it."
        blocks.append(drawn("Transfer matrix of the error, less the identity", subject.target, caption))
    return Section("Transfer matrix", blocks=blocks)


def _rows(names: list[str], values: Array) -> list[list[Any]]:
    return [["", *names], *([name, *row] for name, row in zip(names, values.round(10).tolist()))]
