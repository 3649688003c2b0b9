"""The results.json of an Amazon Braket task, of one program or of a set."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_SITES
from mpoqst.io.frameworks.jobs import as_list, first_object, read_runs, require_own_layout
from mpoqst.io.frameworks.runs import REGISTER, Run, taking_apart
from mpoqst.io.options import Options, Reading, hint
from mpoqst.operators.basis import parse_letters

_NAME = "Braket result"


def is_braket(content: Any) -> bool:
    """From the parsed file."""
    return not {"braketSchemaHeader", "measuredQubits", "measurementProbabilities"}.isdisjoint(first_object(content))


def read_braket(content: Any, options: Options) -> Reading:
    """One task, or a list of them. Each executable of a program set counts as a task."""
    require_own_layout(options, _NAME, "left", "bases", "shots", "clbits")
    with taking_apart(_NAME):
        executables = (each for task in as_list(content) for each in _executables(task))
        runs, qubits = zip(*(_run(*each, options) for each in executables))
        if other := next((each for each in qubits if each != qubits[0]), None):
            raise InputError(f"the tasks are of different qubits, {qubits[0]!r:.80} and {other!r:.80}")
        reading = read_runs(runs, options, _NAME, f"The bits are those of qubits {qubits[0]}.")
    return reading._replace(qubits=tuple(qubits[0]))


def _executables(task: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Each result in a task, with its program and its number of shots where the file gives them."""
    metadata = task.get("taskMetadata") or {}
    if "programResults" not in task and "executableResults" not in task:
        yield task, (task.get("additionalMetadata") or {}).get("action"), metadata.get("shots")
        return
    programs = task.get("programResults", [task])
    if any(isinstance(each, str) or isinstance(each["executableResults"][0], str) for each in programs):
        raise InputError(
            "this file only lists the other files of a Braket program set; "
            "give those instead, programs/0/executables/0.json and so on, in the order of their bases"
        )
    total = sum(len(program["executableResults"]) for program in programs)
    for program in programs:
        for result in sorted(program["executableResults"], key=lambda each: each["inputsIndex"]):
            yield result, program.get("source"), metadata.get("requestedShots", 0) // total


def _run(task: Any, program: Any, recorded: Any, options: Options) -> tuple[Run, list[int]]:
    """The run, and the qubit of each of its bits."""
    shots = options.shots
    if failure := task.get("failureMetadata"):
        raise InputError(f"an executable of this program set failed: {failure['failureReason']!r:.80}; run it again")
    if measurements := task.get("measurements"):
        if shots not in (None, len(measurements)):
            raise InputError(f"shots is for probabilities, but this result lists its {len(measurements):,} shots")
        # Braket's simulator writes its bits as text.
        bits = checks.index_array("the measurements", np.array(measurements, float), 2, 2).astype(np.uint8)
        counts = np.ones(len(bits))
    elif probabilities := task.get("measurementProbabilities"):
        bits = parse_letters("the keys of measurementProbabilities", list(probabilities), "01")
        counts = _counts(list(probabilities.values()), recorded, shots)
    else:
        raise InputError(
            "this Braket result has neither measurements nor measurementProbabilities; "
            "tomography needs the result of a circuit that was run with shots"
        )
    qubits = checks.site_list(task.get("measuredQubits") or range(bits.shape[1]), 100 * MAX_SITES, "measuredQubits")
    if len(qubits) != bits.shape[1]:
        raise InputError(f"measuredQubits names {len(qubits)} qubits, but a shot has {bits.shape[1]} bits")
    source = program.get("source", "") if isinstance(program, dict) else ""
    basis, prepared, written = _as_written(source, qubits)
    sites = written or sorted(qubits)
    if not written and sites != qubits and options.clbits is None:
        warnings.warn(
            f"The qubits were measured in the order {qubits!r:.80}, and the letters of each basis were taken to be in "
            f"rising order. If they are as measured, give clbits={list(map(sites.index, qubits))!r:.80} (--clbits).",
            stacklevel=2,
        )
    columns = list(map(qubits.index, sites))
    return Run(bits[counts > 0][:, columns], counts[counts > 0], (("", len(sites)),), basis, prepared=prepared), sites


def _as_written(source: str, measured: list[int]) -> tuple[str | None, str | None, list[int] | None]:
    """The basis, the input and the qubit of each site, as far as the program came from `to_qasm` and shows them."""
    operand, bit = r"measure [\w$]*?\[?(?P<qubit>\d*)\]?", rf"{REGISTER}\[(?P<site>\d+)\]"
    reads = [*re.finditer(f"{bit} = {operand};", source), *re.finditer(f"{operand} -> {bit};", source)]
    named = {int(read["site"]): int(read["qubit"] or -1) for read in reads}
    if sorted(named) != list(range(len(measured))):
        return None, None, None
    sites = [named[site] for site in sorted(named)]
    basis, prepared = (re.search(rf"^// {name} (\S+)$", source, re.MULTILINE) for name in ("basis", "input"))
    # With several registers, Braket's numbers are not the program's. Its columns are in the order of the bits.
    return basis and basis[1], prepared and prepared[1], sites if sorted(sites) == sorted(measured) else measured


def _counts(values: list[Any], recorded: Any, given: int | None) -> Array:
    if not recorded and given is None:
        raise InputError(f"the result has probabilities but no number of shots; give it with {hint('shots')}")
    if recorded and given not in (None, recorded):
        raise InputError(f"the result says that it has {recorded!r:.20} shots, not {given:,}; leave out shots")
    probabilities = np.array([checks.number("a probability", value, 0, 1) for value in values])
    if abs(probabilities.sum() - 1) > 0.02:
        raise InputError(f"the measurementProbabilities sum to {probabilities.sum():g}, not 1")
    counts = probabilities * checks.integer("the number of shots", recorded or given)
    # Rounded frequencies give back whole counts. A device that mitigates errors gives true fractions.
    return np.rint(counts) if np.abs(counts - np.rint(counts)).max() < 0.05 else counts
