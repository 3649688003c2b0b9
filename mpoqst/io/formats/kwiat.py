"""The two formats of Kwiat's Quantum-Tomography package: assignments in text, and JSON."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.files import readable_file
from mpoqst.io.decoding import text
from mpoqst.io.formats import kwiat_text
from mpoqst.io.options import Options, Reading, hint
from mpoqst.measurements import PhotonData, analyzers

_HEAD_CHARACTERS = 100_000
_SWITCH = "doaccidentalcorrection"
_AMPLITUDES = "the analyzers' amplitudes are the file's own, with H as 0"


def is_text(head: list[str]) -> bool:
    """Whether these first lines are of a data file, of a configuration file, or of both in one."""
    return kwiat_text.has_data(head) or kwiat_text.has_settings(head)


def is_configuration(path: Path, encoding: str | None) -> bool:
    """Whether a file holds settings and no counts."""
    head = [text.clean(line) for line in text.read_text(path, encoding, _HEAD_CHARACTERS).split("\n")]
    return kwiat_text.has_settings(head) and not kwiat_text.has_data(head)


def with_configuration(paths: list[Path], options: Options) -> tuple[list[Path], Options]:
    """A configuration file among several files is taken out of them, and becomes the option `conf`."""
    if len(paths) > 1 and options.conf is None:
        for path in paths:
            if is_configuration(path, options.encoding):
                return [other for other in paths if other is not path], dataclasses.replace(options, conf=path)
    return paths, options


def read_text(path: Path, options: Options) -> Reading:
    """Rows of time, singles, coincidences and amplitudes, whose length gives the numbers of photons and detectors."""
    options.only("Kwiat's text format", "conf", "window_ns")
    values, notes = kwiat_text.assignments(path, options.encoding), [_AMPLITUDES]
    if "tomoinput" not in values:
        raise InputError(f"this file holds settings and no tomo_input; read the data file with it as {hint('conf')}")
    beside = path.with_name(path.name.replace("data", "conf").replace("Data", "Conf"))
    is_beside = set(values) <= {"tomoinput", "intensity"} and beside.is_file() and is_configuration(beside, None)
    values |= _settings(options.conf or (beside if is_beside else None), options, notes)

    def given(name: str) -> Array | None:
        return checks.real_array(name, kwiat_text.numbers(name, values[name])) if name in values else None

    table = kwiat_text.numbers("tomo_input", values["tomoinput"])
    n, n_detectors = _layout(table.shape[1], given("nqubits"), given("ndetectors"))
    measured = checks.real_array("the times and counts of tomo_input", table[:, : -2 * n])
    times, singles, counts = np.split(measured, [1, 1 + n * n_detectors], axis=1)
    times = times[:, 0] if times.any() else np.ones(len(times))
    efficiencies, intensities = given("efficiency"), given("intensity")
    if efficiencies is not None and (n_detectors == 1 or efficiencies.size == 1):
        efficiencies = None  # one pair of detectors has no other to be compared with
    windows = _windows(given("window"), values, options, notes, n > 1 and singles.any())
    if windows is not None:
        windows = windows.ravel()[0] if np.ptp(windows) == 0 else windows.ravel()
    data = PhotonData(
        table[:, -2 * n :].reshape(-1, n, 2),
        counts,
        times=times,
        intensities=None if intensities is None else _intensities(intensities.ravel(), times, notes),
        efficiencies=None if efficiencies is None else efficiencies.ravel(),
        singles=None if windows is None else singles if n_detectors == 1 else singles[:, _detectors(n)],
        window_ns=windows,
        crosstalk=_crosstalk(given("crosstalk" if "crosstalk" in values else "ctalk"), n),
    )
    return Reading(data, f"Kwiat's tomography text, {_each_photon(n_detectors)}", notes=tuple(notes))


def _layout(width: int, *declared: Array | None) -> tuple[int, int]:
    sizes = [(n, k) for n in range(1, analyzers.MAX_PHOTONS + 1) for k in (1, 2) if 1 + k * n + k**n + 2 * n == width]
    if not sizes:
        raise InputError(
            f"a row of tomo_input has {width} entries. For n photons it has 3 n + 2 with one detector each, "
            "and 2^n + 4 n + 1 with two"
        )
    for name, size, said in zip(("NQubits", "NDetectors"), sizes[0], declared):
        if said is not None and (said != size).any():
            raise InputError(f"conf['{name}'] is {said.flat[0]:g}, but rows of {width} entries mean {size}")
    return sizes[0]


def _detectors(n: int) -> Array:
    """Where the singles of each photon's two ports stand, (n, 2). The last two photons have the pairs 1-2, 1-4, ..."""
    return np.array([*([2 * k, 2 * k + 1] for k in range(n - 1, 1, -1)), [0, 2], [1, 3]])


def is_json(content: Any) -> bool:
    """Whether parsed JSON has this layout."""
    if not isinstance(content, dict) or "data" not in content:
        return False
    return any(key in content for key in ("measurement_states", "measurement_densities", "n_detectors_per_qubit"))


def read_json(content: dict[str, Any], options: Options) -> Reading:
    """One record for each projector. With two detectors, the records of one setting were counted together."""
    options.only("Kwiat's JSON format", "conf", "window_ns")
    notes, records = [_AMPLITUDES], content["data"]
    if not isinstance(records, list) or not records or not all(isinstance(record, dict) for record in records):
        raise InputError("data must be a list of records, each with basis and counts")
    kets = _kets(content, records)
    n, declared = kets.shape[1], content.get("n_detectors_per_qubit", content.get("n_detectors", 1))
    if declared not in (1, 2):
        raise InputError(f"n_detectors_per_qubit must be the number 1 or 2, got {declared!r:.20}")
    n_detectors = int(declared)
    if content.get("n_qubits", n) != n:
        raise InputError(f"n_qubits is {content['n_qubits']!r:.20}, but each basis names {n} states")

    counts = _field(records, "counts", None, (1, 2)).reshape(len(records), -1)
    if counts.shape[1] not in (1, n + 1, 2**n - 1):
        raise InputError(f"counts must be {n} singles and then the coincidences, got {counts.shape[1]} numbers")
    times = _field(records, "integration_time", 1.0, 1)
    if times.min() <= 0:
        raise InputError(f"integration_time must be positive, got {times.min():g} in record {times.argmin() + 1}")
    exposures = times * _intensities(_field(records, "relative_intensity", 1.0, 1), times, notes)
    if n_detectors == 2 and content.get("relative_efficiency") is not None:
        exposures = exposures * _by_detectors(content, "relative_efficiency", n, n_detectors)
    has_window = content.get("coincidence_window") is not None
    windows = _by_detectors(content, "coincidence_window", n, n_detectors) if has_window else None
    has_singles = counts.shape[1] > n > 1 and counts[:, :n].any()
    windows = _windows(windows, _settings(options.conf, options, notes), options, notes, has_singles)
    accidentals = 0 * times if windows is None else analyzers.chance_coincidences(counts[:, :n], windows, times)

    places = _simultaneous(kets) if n_detectors == 2 else np.arange(len(kets))[:, None]
    crosstalk = content.get("crosstalk", content.get("cross_talk"))
    data = PhotonData(
        kets[places[:, 0]],
        counts[places, -1],
        efficiencies=exposures[places],
        accidentals=accidentals[places],
        crosstalk=_crosstalk(None if crosstalk is None else checks.real_array("crosstalk", crosstalk), n),
    )
    return Reading(data, f"Kwiat's tomography JSON, {_each_photon(n_detectors)}", notes=tuple(notes))


def _kets(content: dict[str, Any], records: list[dict[str, Any]]) -> Array:
    """The analyzer states of the records, (M, n, 2)."""
    states = content.get("measurement_states")
    if not isinstance(states, dict):
        raise InputError('measurement_states must give the amplitudes of each name, as in {"R": [1, "1j"]}')
    amplitudes = {}
    for name, pair in states.items():
        if not isinstance(pair, list) or len(pair) != 2:
            raise InputError(f"the state {name[:40]!r} must be two amplitudes, got {pair!r:.40}")
        amplitudes[name] = [kwiat_text.complex_number(f"the state {name[:40]!r}", str(each)) for each in pair]
    for number, record in enumerate(records, start=1):
        basis = record.get("basis")
        if not isinstance(basis, list | str) or not all(isinstance(name, str) and name in states for name in basis):
            raise InputError(f"record {number}: basis must list names from measurement_states, got {basis!r:.60}")
    return analyzers.analyzer_kets([[amplitudes[name] for name in record["basis"]] for record in records], "+i")


def _field(records: list[dict[str, Any]], name: str, default: float | None, ndim: int | tuple[int, ...]) -> Array:
    """One entry of all records, (M, ...). Either all have it, or all take the default."""
    missing = [number for number, record in enumerate(records, start=1) if name not in record]
    if missing and (default is None or len(missing) < len(records)):
        raise InputError(f"record {missing[0]} has no {name}")
    return checks.real_array(name, [record.get(name, default) for record in records], ndim)


def _by_detectors(content: dict[str, Any], name: str, n: int, n_detectors: int) -> Array:
    """The entry of a table that each record's detectors pick, (M,)."""
    table, records = checks.real_array(name, content[name]), content["data"]
    if np.ptp(table) == 0:
        return np.full(len(records), table.flat[0])
    used = np.tile(np.arange(n), (len(records), 1)) if n_detectors == 1 else _field(records, "detectors_used", None, 2)
    if table.ndim != n or used.shape[1] != n:
        raise InputError(f"{name} needs one axis, and detectors_used one entry, for each of the {n} photons")
    is_from_one = used.min() == 1 and used.max() == min(table.shape)
    return table[tuple(checks.index_array("detectors_used", used - is_from_one, min(table.shape), 2).astype(int).T)]


def _simultaneous(kets: Array) -> Array:
    """The record of each outcome of each setting, (S, 2^n). A setting's first record names its transmitted ports."""
    n, product = kets.shape[1], kets[..., 0].conj() * kets[..., 1]
    bloch = np.stack([2 * product.real, 2 * product.imag, 2 * abs(kets[..., 0]) ** 2 - 1], axis=2).round(3)
    signs = np.sign(np.take_along_axis(bloch, (bloch != 0).argmax(axis=2)[..., None], axis=2))
    by_axes: dict[bytes, list[int]] = {}
    for record, axes in enumerate(bloch * signs + 0.0):
        by_axes.setdefault(axes.tobytes(), []).append(record)
    settings = []
    for members in by_axes.values():
        outcomes = (signs[members] != signs[members[0]])[..., 0] @ 2 ** np.arange(n)[::-1]
        if np.ptp(np.bincount(outcomes, minlength=2**n)):
            raise InputError(
                f"with two detectors each setting needs a record for all {2**n} outcomes, and that of record "
                f"{members[0] + 1} lacks some. If they were counted one by one, set n_detectors_per_qubit to 1"
            )
        settings.append(np.array(members)[np.argsort(outcomes, kind="stable")].reshape(2**n, -1).T)
    return np.concatenate(settings)


def _settings(path: Any, options: Options, notes: list[str]) -> dict[str, str]:
    if path is None:
        return {}
    if not is_configuration(path := readable_file(path), options.encoding):
        raise InputError(f"{path} is no configuration file: it must hold settings such as conf['NQubits'], and no data")
    notes.append(f"the settings are those of {path.name}")
    return kwiat_text.assignments(path, options.encoding)


def _windows(own: Array | None, values: dict[str, str], options: Options, notes: list[str], has_singles: Any) -> Any:
    """The coincidence windows in nanoseconds, or None if no accidentals are to be modelled."""
    if options.window_ns is not None:
        if not has_singles:
            raise InputError("a coincidence window needs the singles of two or more photons, and the file has none")
        return np.array([options.window_ns])
    is_off = _SWITCH in values and not kwiat_text.switch("DoAccidentalCorrection", values[_SWITCH])
    if has_singles and (is_off or own is None or not own.any()):
        cause = "the settings turn accidentals off" if is_off else "there is no coincidence window"
        notes.append(f"the singles are left out, since {cause}; for accidentals give {hint('window_ns')}")
        return None
    return own if has_singles else None


def _intensities(intensities: Array, times: Array, notes: list[str]) -> Array:
    """The package itself ignores unequal times, so its users may have put them into the intensities too."""
    if intensities.shape != times.shape or intensities.min() <= 0:
        raise InputError(f"the intensities must be {len(times)} positive numbers, one for each measurement")
    if np.ptp(times) and np.allclose(intensities / intensities.max() * times.max(), times, rtol=1e-3, atol=0):
        notes.append("the intensities are proportional to the times, and are taken to say the same")
        return np.ones(len(times))
    return intensities


def _crosstalk(matrix: Array | None, n: int) -> Array | None:
    """With rows that sum to 1, as the package scales them: what a detector loses belongs to its efficiency."""
    if matrix is None or matrix.size == 1 or (matrix.ndim == 2 and np.array_equal(matrix, np.eye(len(matrix)))):
        return None
    matrix = analyzers.crosstalk_matrix(matrix, n)
    return matrix / matrix.sum(axis=1, keepdims=True)


def _each_photon(n_detectors: int) -> str:
    return ("one detector", "two detectors")[n_detectors - 1] + " for each photon"
