"""What the scripts that redo the papers' experiments share."""

import argparse
import logging
import time
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

import mpoqst as mq


def command_line(description, **numbers):
    """--quick for a small run, --out for the folder of the results, and any further whole numbers."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small version, in seconds")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="where to write (default: figures)")
    for name, default in numbers.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # Many of these runs are meant to stop early or to fail.
    logging.getLogger("mpoqst").setLevel(logging.ERROR)
    return options


def panels(*labels, columns=3):
    """One panel for each (title, x label, y label), with a logarithmic y axis."""
    rows, columns = -(-len(labels) // columns), min(columns, len(labels))
    figure = Figure(figsize=(4.2 * columns, 3.3 * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(labels))]
    for ax, (title, x_label, y_label) in zip(axes, labels):
        ax.set(xlabel=x_label, ylabel=y_label, yscale="log")
        ax.set_title(title, fontsize=10)
    return axes


def save(axes, path):
    for ax in axes:
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False, fontsize=8)
    axes[0].figure.savefig(path, dpi=90)
    print(f"wrote {path}")


class Sample(NamedTuple):
    """One iteration of a fit. `seconds` is processor time, without what measuring the estimate took."""

    iteration: int
    seconds: float
    loss: float
    values: int
    measured: object


def trace(data, solver, measure, *, every=1, until=None, **keywords):
    """Fit, and watch from outside: a list of samples of measure(estimate). The solver never sees the measure."""
    seen, started = [], time.process_time()

    def watch(progress):
        nonlocal started
        if progress.iteration % every == 0:
            now = time.process_time()
            measured = measure(progress.estimate)
            seen.append(Sample(progress.iteration, now - started, progress.loss, progress.values, measured))
            started += time.process_time() - now
        return until is not None and seen[-1].measured <= until

    mq.reconstruct(data, solver, callback=watch, progress=False, diagnostics=False, **{"seed": 0, **keywords})
    return seen


def error_from(state):
    """The relative Frobenius error against a state, as a function of an estimate."""
    truth = mq.to_coefficients(state)
    return lambda estimate: estimate.distance(truth, relative=True)
