"""The results.json of an Amazon Braket task."""

from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, blaming_input
from mpoqst._support.limits import MAX_SITES
from mpoqst.io.frameworks.jobs import as_list, first_object, read_runs, require_own_layout
from mpoqst.io.frameworks.runs import DAMAGE, Run
from mpoqst.io.options import Options, Reading, hint
from mpoqst.operators.basis import parse_letters

_NAME = "Braket result"


def is_braket(content: Any) -> bool:
    """From the parsed file."""
    return not {"braketSchemaHeader", "measuredQubits", "measurementProbabilities"}.isdisjoint(first_object(content))


def read_braket(content: Any, options: Options) -> Reading:
    """One task, or a list of them. The sites are the measured qubits in rising order, whatever their columns."""
    require_own_layout(options, _NAME, "left", "bases", "shots", "clbits")
    with blaming_input("this is not a Braket result of the expected layout", *DAMAGE, show=repr):
        runs, qubits = zip(*(_run(task, options.shots) for task in as_list(content)))
        if other := next((each for each in qubits if each != qubits[0]), None):
            raise InputError(f"the tasks are of different qubits, {qubits[0]!r:.80} and {other!r:.80}")
        reading = read_runs(runs, options, _NAME, f"The bits are those of qubits {qubits[0]}.")
    return reading._replace(qubits=tuple(qubits[0]))


def _run(task: Any, shots: int | None) -> tuple[Run, list[int]]:
    if measurements := task.get("measurements"):
        if shots not in (None, len(measurements)):
            raise InputError(f"shots is for probabilities, but this result lists its {len(measurements):,} shots")
        # Braket's simulator writes its bits as text.
        bits = checks.index_array("the measurements", np.array(measurements, float), 2, 2).astype(np.uint8)
        counts = np.ones(len(bits))
    elif probabilities := task.get("measurementProbabilities"):
        bits = parse_letters("the keys of measurementProbabilities", list(probabilities), "01")
        counts = _counts(list(probabilities.values()), (task.get("taskMetadata") or {}).get("shots"), shots)
    else:
        raise InputError(
            "this Braket result has neither measurements nor measurementProbabilities; "
            "tomography needs the result of a circuit that was run with shots"
        )
    qubits = checks.site_list(task.get("measuredQubits") or range(bits.shape[1]), 100 * MAX_SITES, "measuredQubits")
    if len(qubits) != bits.shape[1]:
        raise InputError(f"measuredQubits names {len(qubits)} qubits, but a shot has {bits.shape[1]} bits")
    return Run(bits[counts > 0][:, np.argsort(qubits)], counts[counts > 0], (("", len(qubits)),)), sorted(qubits)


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
