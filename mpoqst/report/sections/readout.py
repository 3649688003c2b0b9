"""What was taken out of the shots: readout errors, and lost qubits."""

from typing import Any

import numpy as np

from mpoqst.estimate.summary import loss_in_words
from mpoqst.measurements.readout import Readout
from mpoqst.report.blocks import Block, Section, figure
from mpoqst.report.corrections import CANNOT_TELL
from mpoqst.report.sections.answer import NORMAL_REACH
from mpoqst.report.style import BLUE, GREEN, GREY, INK, ORANGE, bars, titled_axes
from mpoqst.report.subject import Subject
from mpoqst.report.wording import percent, sentence

_MOST_CALIBRATIONS, _MOST_NARROW_SITES = 4, 20


def readout(subject: Subject) -> Section | None:
    if (correction := getattr(subject.data, "_correction", None)) is None:
        return None
    readouts = list(dict(correction.readouts)) or [Readout(subject.data.povm.pauli_readout.mean(axis=1))]
    worst = np.max([each._error_rates(subject.data.n_sites).mean(axis=1) for each in readouts], axis=0)
    finding = f"The fit corrects for readout errors of {percent(worst.mean())} on average."
    if np.ptp(worst) > 1e-9:
        finding += f" The largest, {percent(worst.max())}, are on {subject.noun} {worst.argmax()}."
    noise = "They were given as exact, so the intervals leave out any error of theirs."
    if all(each._counts is not None for each in readouts):
        noise = "The 95% intervals include the shot noise of the calibration."
    declared = np.mean([np.mean(each._preparation_error) for each in readouts])
    notes = [f"A preparation error of {percent(declared)} was declared. {noise}"]
    notes += [CANNOT_TELL] * ("raw_fidelity" not in {each.key for each in subject.uncorrected})
    return Section("Readout", finding, notes, [_errors(each, subject) for each in readouts[:_MOST_CALIBRATIONS]])


def _errors(readout: Readout, subject: Subject) -> Block:
    n = subject.data.n_sites
    rates = readout._error_rates(n)
    shots = np.inf if readout._counts is None else readout._counts.sum(axis=1)
    errors, names = np.sqrt(rates * (1 - rates) / shots), [f"{k} misread" for k in range(rates.shape[1])]

    def draw(ax: Any) -> None:
        titled_axes(ax, "Readout errors", subject.noun, "chance")
        for k, name in enumerate(names):
            places, reach = np.arange(n) + 0.8 * ((k + 0.5) / len(names) - 0.5), NORMAL_REACH * errors[:, k]
            ax.bar(places, rates[:, k], 0.8 / len(names), color=(BLUE, ORANGE, GREEN, GREY)[k % 4], label=name)
            ax.vlines(places, rates[:, k] - reach, rates[:, k] + reach, color=INK, linewidth=0.8)
        ax.set_ylim(0, 1.25 * max((rates + NORMAL_REACH * errors).max(), 1e-3))
        ax.legend(frameon=False, ncols=4, loc="upper center")

    header = "site", *names, *(f"error of {name}" for name in names)
    rows = [header, *zip(range(n), *rates.T.tolist(), *errors.T.tolist())]
    return figure(
        "Readout errors", draw, rows, "Whiskers are 95% intervals." * bool(errors.any()), n > _MOST_NARROW_SITES
    )


def loss(subject: Subject) -> Section | None:
    if (facts := subject.corrections.get("loss")) is None:
        return None
    rates = np.array(facts["by_site"])
    errors = np.sqrt(rates * (1 - rates) / facts["n_shots"])

    def draw(ax: Any) -> None:
        titled_axes(ax, "Lost or leaked", subject.noun, "chance")
        bars(ax, rates, rates + np.outer([-NORMAL_REACH, NORMAL_REACH], errors))

    rows = [("site", "loss", "error"), *zip(range(len(rates)), rates.tolist(), errors.tolist())]
    block = figure("Loss of each site", draw, rows, "Whiskers are 95% intervals.", len(rates) > _MOST_NARROW_SITES)
    note = "What is kept is a fair sample only if the readout loses both levels alike."
    return Section("Loss", sentence(f"the state is {loss_in_words(facts)}"), [note], [block])
