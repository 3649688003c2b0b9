"""The answer: one number with its interval, and the model-free value beside it."""

from typing import Any, NamedTuple

from mpoqst.report.blocks import Block, figure
from mpoqst.report.corrections import REMARKS
from mpoqst.report.quantities import Quantity
from mpoqst.report.style import BLUE, GREEN, GREY
from mpoqst.report.subject import Subject
from mpoqst.report.wording import sentence

NORMAL_REACH = 1.96  # standard errors on each side of a 95% interval


class Answer(NamedTuple):
    """The head of the page."""

    quantity: Quantity
    beside: list[tuple[str, str]]
    """Names and values that stand next to it."""
    notes: list[str]
    picture: Block | None


def answer(subject: Subject) -> Answer:
    quantity, notes, beside = subject.quantities[0], [], []
    if quantity.interval is None and quantity.basis != "open":
        reason = subject.error_bars if subject.errors is None else "one of the refitted models is too large for it"
        notes.append(f"No error bars: {reason}.")
    notes += filter(None, [subject.basis])
    if quantity.basis == "model" and quantity.show(quantity.value) != quantity.show(quantity.best):
        notes.append(f"Corrected for the bias of a fit; the fitted model itself has {quantity.show(quantity.value)}.")
    if subject.estimate._has_told_family and quantity.basis == "model":
        notes.append("The fit was held to the given `family`. Values and intervals assume that it is right.")
    if quantity.basis == "data":
        beside.append(("fitted model", quantity.show(quantity.value)))
    elif quantity.free_text:
        beside.append(("model-free, \N{PLUS-MINUS SIGN} one error", quantity.free_text))
    elif quantity.model_free is not None:
        is_said = any(check["detail"] == quantity.model_free.caveat for check in subject.verdict.skipped)
        notes.append(
            sentence(f"no model-free value: {'the verdict says why' if is_said else quantity.model_free.caveat}")
        )
    for each in subject.quantities:
        if each.key == "average_gate_fidelity":
            beside.append((each.name + (each.span and f", {each.span}"), each.show(each.best)))
    beside += [(each.name + (each.span and f", {each.span}"), quantity.show(each.best)) for each in subject.uncorrected]
    notes += [REMARKS[each.key] for each in subject.uncorrected]
    if subject.target is None:
        notes.append("No target was given, so there is no fidelity.")
    elif subject.is_channel:
        notes.append("There is no model-free value for a channel.")
    return Answer(quantity, beside, notes, _comparison(quantity, subject.bound))


def _comparison(quantity: Quantity, bound: float | None) -> Block | None:
    """The two 95% intervals on one scale."""
    if not (free := quantity.model_free) or not free.useful:
        return None
    reach = NORMAL_REACH * free.error
    rows = [
        ("model", *([quantity.value] * 3 if quantity.basis == "data" else [quantity.best, *quantity.ends])),
        ("model-free", free.value, free.value - reach, free.value + reach),
    ]

    def draw(ax: Any) -> None:
        for place, ((_, value, low, high), colour) in enumerate(zip(rows, (BLUE, GREEN))):
            ax.plot([low, high], [place] * 2, color=colour, linewidth=2.5, solid_capstyle="round")
            ax.plot(value, place, "o", color=colour, markersize=9, markeredgecolor="white")
        ax.margins(x=0.15)
        if bound is not None and ax.get_xlim()[0] < bound < ax.get_xlim()[1]:
            ax.axvline(bound, color=GREY, linestyle="--", linewidth=1)
            ax.text(bound, -0.65, " entanglement bound", color=GREY, fontsize=9, va="center")
        ax.set(ylim=(1.6, -0.9), xlabel=f"{quantity.name}, with 95% intervals")
        ax.set_yticks([0, 1], [row[0] for row in rows])
        ax.tick_params(left=False)
        ax.locator_params(axis="x", nbins=6)
        ax.spines[["top", "right", "left"]].set_visible(False)

    return figure("Model and model-free value", draw, [("estimator", quantity.key, "low", "high"), *rows], height=1.15)
