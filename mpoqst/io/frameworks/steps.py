"""What a circuit or a program does to each qubit, as far as that decides where inputs and measurements may go."""

import re
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

from mpoqst._support.errors import InputError


class Step(NamedTuple):
    """A "measure", "reset", "delay", "swap" or other "gate". An instruction is a list of them; a barrier has none."""

    kind: str
    qubits: Collection[int]


def kind_of(name: str) -> str:
    """The kind of step that an instruction of this name is. IBM numbers its variants, as in measure_2."""
    found = re.fullmatch(r"(measure|reset|delay|swap|barrier)(_\d+)?", name)
    return found[1] if found else "gate"


def require_unmeasured(instructions: Sequence[list[Step]], qubits: list[int]) -> None:
    """Refuse a circuit whose last act on one of these qubits is to measure it."""
    last = {k: step.kind for steps in instructions for step in steps if step.kind != "delay" for k in step.qubits}
    if measured := [qubit for qubit in qubits if last.get(qubit) == "measure"]:
        raise InputError(
            f"the circuit ends by measuring the qubits {measured!r:.80}, which destroys the state; "
            "remove those measurements"
        )


def warn_of_swaps(instructions: Sequence[list[Step]]) -> None:
    """No barrier keeps Qiskit from replacing a swap by a change of layout, which makes a noisy gate look perfect."""
    if any(step.kind == "swap" for steps in instructions for step in steps):
        warnings.warn(
            "The gate under test has a swap, which Qiskit's transpile removes unless optimization_level is 0 or 1.",
            stacklevel=4,
        )


def leading_resets(instructions: Sequence[list[Step]], qubits: list[int]) -> list[int]:
    """The instructions that only reset unused qubits, and so belong before the inputs on `qubits`.

    Resets that are all there is, or that share a block with gates, are the channel under test, with a warning.
    """
    has_gate = any(step.kind != "reset" for steps in instructions for step in steps)
    leading: list[int] = []
    first: dict[int, str] = {}
    for place, steps in enumerate(instructions):
        if has_gate and steps and all(kind == "reset" and first.keys().isdisjoint(on) for kind, on in steps):
            leading.append(place)
            continue
        for kind, on in steps:
            first.update({qubit: kind for qubit in on if qubit not in first and kind != "delay"})
    if erased := [qubit for qubit in qubits if first.get(qubit) == "reset"]:
        warnings.warn(
            f"The channel under test begins by resetting the qubits {erased!r:.80}, which erases their inputs. "
            "A reset that only starts the experiment must be an instruction of its own, followed by the gate.",
            stacklevel=4,
        )
    return leading
