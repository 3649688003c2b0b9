"""Randomized measurements as .npz: the files of RandomMeas.jl, and angles of U gates with packed outcomes."""

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.io import left_out
from mpoqst.io.options import Options, Reading, hint
from mpoqst.measurements import ShotData


def read_randommeas(arrays: dict[str, Array], options: Options) -> Reading:
    """Version 0.2 writes the levels as 1 and 2, version 0.3 as 1 and 0, and hardware scripts as 0 and 1."""
    options.only("RandomMeas files", "outcomes")
    settings = {name: arrays.pop(name) for name in ("measurement_settings", "local_unitaries") if name in arrays}
    if not (name := next(iter(settings), None)):
        raise InputError(f"expected measurement_settings or local_unitaries too; found {list(arrays)[:8]}")
    results = checks.index_array("measurement_results", arrays.pop("measurement_results"), 3, 3).astype("i1")
    if options.outcomes is None and results.max() < 2:
        raise InputError(
            "the results are 0 and 1, which is ambiguous: RandomMeas 0.3 writes 1 for state 0, and hardware scripts "
            f"write true bits. Give {hint('outcomes', 'inverted', 'bits')}"
        )
    codings = {"bits": results, "inverted": 1 - results, "one-based": results - 1}
    coding = checks.choice("outcomes, for a RandomMeas file,", options.outcomes or "one-based", codings)
    bits = checks.index_array(f"measurement_results, read as {coding},", codings[coding], 2, 3)
    unitaries = checks.numeric_array(name, settings[name])
    if np.abs(unitaries).max() > 2:
        raise InputError(f"{name} must hold unitaries, but has an entry of size {np.abs(unitaries).max():.3g}")
    warnings = left_out.of_arrays(arrays, results.shape[:2], results)
    return Reading(ShotData.from_unitaries(unitaries, bits), f"RandomMeas npz, {coding} outcomes", warnings=warnings)


def read_angles(arrays: dict[str, Array], options: Options) -> Reading:
    """`angles`, (settings, n, 3), are theta, phi and lambda of the gate U before each qubit's measurement.

    `outcomes` is (settings, shots, bytes) with qubit 0 the highest bit of the first byte, or (settings, shots, n).
    """
    options.only("randomized measurements")
    angles = checks.real_array("angles", arrays.pop("angles"), 3)
    outcomes = checks.index_array("outcomes", arrays.pop("outcomes"), 256, 3).astype(np.uint8, copy=False)
    n_sites, n_bytes = angles.shape[1], (angles.shape[1] + 7) // 8
    if angles.shape[2] != 3 or len(outcomes) != len(angles) or outcomes.shape[2] not in (n_sites, n_bytes):
        raise InputError(
            "expected angles of the shape (settings, n, 3) and outcomes of the shape (settings, shots, bytes), got "
            f"{angles.shape} and {outcomes.shape}"
        )
    require_memory(6 * n_sites * outcomes[..., 0].size + 200 * angles.size, "These shots", "Split the file.")
    warnings = left_out.of_arrays(arrays, outcomes.shape[:2], outcomes)
    if is_packed := outcomes.shape[2] != n_sites or (n_sites == 1 and outcomes.max() > 1):
        outcomes = np.unpackbits(outcomes, axis=2)
        if outcomes[..., n_sites:].any():
            raise InputError(
                f"the outcomes have bits beyond the first {n_sites}; pack them with qubit 0 as the highest bit of the "
                "first byte, as numpy.packbits does"
            )
    theta, phi, lam = np.moveaxis(angles, 2, 0)
    cos, sin = np.cos(theta / 2), np.sin(theta / 2)
    gates = np.array(
        [[cos, -np.exp(1j * lam) * sin], [np.exp(1j * phi) * sin, np.exp(1j * phi) * np.exp(1j * lam) * cos]]
    )
    notes = ["the angles are theta, phi and lambda of a gate U before each measurement"]
    notes += ["the outcomes are packed, with qubit 0 as the highest bit"] * bool(is_packed)
    data = ShotData.from_unitaries(np.moveaxis(gates, (0, 1), (2, 3)), outcomes[..., :n_sites])
    return Reading(data, "set of randomized measurements (npz)", notes=tuple(notes), warnings=warnings)
