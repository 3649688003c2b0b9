"""Recognizing a measurement file by its content."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from mpoqst._support import checks, hdf5
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike, readable_file
from mpoqst._support.limits import require_memory
from mpoqst.io import duplicates, left_out
from mpoqst.io.decoding import archives, text
from mpoqst.io.formats import kwiat, photon_lists, qucumber, shadow_text
from mpoqst.io.formats.arrays import read_arrays, read_bits
from mpoqst.io.formats.json_files import read_json
from mpoqst.io.formats.native import read_native
from mpoqst.io.formats.pastaq import read_pastaq
from mpoqst.io.formats.randommeas import read_angles, read_randommeas
from mpoqst.io.formats.workbook import read_workbook
from mpoqst.io.frameworks.pennylane import from_pennylane
from mpoqst.io.merging import joined
from mpoqst.io.notation.bases import require_matched
from mpoqst.io.notation.points import NoRowsError
from mpoqst.io.options import FileData, Options, Plan, Reading, hint
from mpoqst.io.tables import layouts
from mpoqst.io.tables.input_column import as_states_if_one_input
from mpoqst.measurements import GlobalData, PhotonData

_REFUSED = {
    b"\x80": "a pickle, and pickles are never loaded",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"MATLAB": "a MATLAB file; load it with scipy.io.loadmat and build ShotData from its arrays",
}

_AXES_OF_SHOTS = {"labels": 0, "outcomes": -1, "data": -1, "data_out": -1}
_DATASETS = ("effects", "counts", "inputs", "bases", "data_in", "data_first", "taken")

TEXT_FORMATS: tuple[tuple[Callable[[list[str]], bool], Callable[[Path, Options], Reading]], ...] = (
    (lambda head: bool(re.match(r'\{|\[\s*([][{"0-9]|$)', head[0])), read_json),
    (kwiat.is_text, kwiat.read_text),
    (photon_lists.is_text, photon_lists.read_text),
    (shadow_text.is_shadow_text, shadow_text.read_shadow_text),
)
"""Each kind of text other than a table: whether the first lines that hold anything are of it, and its reader."""


def read(path: PathLike | Iterable[PathLike], *, sites: Iterable[int] | None = None, **options: Any) -> Any:
    r"""Read measurements from tables, JSON, NumPy arrays, HDF5 or the files of other packages.

    Most files need no options. One that could be read in two ways is refused, and the message names the option that
    settles it. `mq.io.inspect` shows how a file was understood.

    Args:
        path: One file or several. Each is recognized by its content, and several are merged.
        sites: The qubits to keep, in the order wanted. A shot is left out if one of them is lost, as L or 2.
        where: The rows to keep, as in {"time": 5}: one point of a sweep. Without it, rows that differ beyond chance
            between the values of a further column are refused.
        pool: Pool such rows, and files that differ, all the same.
        columns: The column for each role that is not recognized, as in {"basis": "axes", "outcome": ["a", "b"]}.
        ignore: The names of further columns or arrays that do not matter. Without it, a fit warns of any that varies
            from shot to shot.
        bit_order: Where qubit 0 stands: "left" (the default), "right" in both bases and outcomes, or "qiskit" for
            left in bases and right in outcomes.
        outcomes: How outcomes are coded: "bits" (padded with zeros if short) or decimal "integers"; in RandomMeas
            files "bits", "inverted" or "one-based".
        register: Which register of spaced outcomes to keep, counted from the side of qubit 0.
        clbits: The bit of each qubit, counted from that side, in outcomes that hold further bits.
        shots: The shots of each setting for frequencies or averaged counts, or of each value for an expectation table.
        decimal: The decimal mark, "." or ",".
        count_column: The name of the column of counts, or "none".
        sheet: The sheet of a workbook.
        encoding: The text encoding, if it is neither Unicode nor Windows-1252.
        bases: For files without bases, a list of them or a file with one line for each setting.
        local_dim: The local dimension of an expectation table of qudits.
        circular: For photon counts, "+i" (the default) if R is (1, i) / sqrt 2, or "-i".
        window_ns: The coincidence window in nanoseconds, which turns singles into accidentals.
        conf: The configuration file that goes with data in Kwiat's formats.
        share: (rank, number of ranks), to get one MPI rank's part of the rows.

    Returns:
        ShotData, ExpectationData, GlobalData, PhotonData or ProcessData, by what the file holds.

    Raises:
        InputError: If a file is unreadable, ambiguous or has a bad row, or its rows are of different states. Pickles
            are never loaded.

    Example:
        >>> with open("counts.csv", "w") as file:
        ...     print("basis,outcome,count", "XZY,011,12", "ZZZ,001,3", sep="\n", file=file)
        >>> data = mq.read("counts.csv", bit_order="qiskit")
        >>> data.bases, data.outcomes.tolist()
        (['XZY', 'ZZZ'], [[1, 1, 0], [1, 0, 0]])
    """
    return read_all(path, sites, options)[0]


def read_all(path: Any, sites: Iterable[int] | None, keywords: dict[str, Any]) -> tuple[FileData, list[Reading]]:
    """The merged data, and how each file was read."""
    known = [field.name for field in dataclasses.fields(Options) if field.name != "plan"]
    if unknown := set(keywords) - set(known):
        raise InputError(f"unknown option {unknown.pop()!r}; the options are sites, {', '.join(known)}")
    paths = files_of(path)
    sites = list(sites) if isinstance(sites, Iterator) else sites
    paths, options = kwiat.with_configuration(paths, Options(**keywords, plan=Plan(len(paths), sites=sites)))
    readings, absences, files = [], [], []
    for each in paths:
        try:
            readings.append(_read_one(each, options))
            files.append((each, readings[-1].data))
        except NoRowsError as error:
            absences.append(error)
    if not readings:
        raise absences[0]
    require_matched(options, paths)
    if len(numberings := {reading.qubits for reading in readings if reading.qubits}) > 1:
        raise InputError(f"the files are of different qubits, {numberings.pop()!r:.80} and {numberings.pop()!r:.80}")
    data = joined(as_states_if_one_input(readings), options)
    if sites is not None:
        if isinstance(data, GlobalData):
            raise InputError("the counts of a global POVM cannot be cut down to some sites")
        data = data.select(sites)
    # Nothing is pasted into an HDF5 file, and it may be too long to search at every reading.
    copies = () if len(files) == 1 and "HDF5" in readings[0].format else duplicates.warning(files)
    found = (warning for reading in readings for warning in reading.warnings)
    data._warnings = tuple(dict.fromkeys((*found, *copies)))
    return data, readings


def files_of(path: Any) -> list[Path]:
    """One file or several, each of them readable."""
    is_single = isinstance(path, str | bytes | os.PathLike) or not checks.is_collection(path)
    if not (paths := [readable_file(each) for each in ([path] if is_single else path)]):
        raise InputError("no file was given")
    return paths


@contextlib.contextmanager
def blaming_file(path: Path) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def signature(path: Path) -> bytes:
    """The first bytes of a file."""
    with path.open("rb") as file:
        return file.read(8)


def _read_one(path: Path, options: Options) -> Reading:
    start = signature(path)
    if start.startswith(hdf5.SIGNATURE):
        with hdf5.opening(path) as file:
            options.only("HDF5 files")
            is_ours = hdf5.our_kind(file) is not None
            reading = read_native(file, options) if is_ours else Reading(read_pastaq(file), "PastaQ HDF5")
            reading = reading._replace(warnings=(*reading.warnings, *_of_further_datasets(file, options)))
    with blaming_file(path):
        if not start.startswith(hdf5.SIGNATURE):
            reading = _read_other(path, start, options)
            reading.data._measured_in(options.bases)
        if not reading.has_columns and (options.where or options.columns):
            raise InputError(f"the options where and columns do not apply: a {reading.format} has no columns")
        is_text = any(word in reading.format for word in ("table", "JSON", "text", "QuCumber", "NumPy"))
        is_text = is_text and not isinstance(reading.data, PhotonData)
        if options.bit_order == "qiskit" and (not is_text or "expectation" in reading.format):
            remedy = hint("bit_order", "right")
            raise InputError(f"a {reading.format} has no outcome strings; for qubit 0 last give {remedy}")
        if options.bit_order != "right":
            return reading
        if isinstance(reading.data, GlobalData):
            raise InputError("the sites of a global POVM cannot be reversed")
        return reading._replace(data=reading.data.select(range(reading.data.n_sites)[::-1]))


def _of_further_datasets(file: Any, options: Options) -> left_out.Warnings:
    """Our shots are the rows of `labels`, and PastaQ's the columns of its matrices."""
    shapes: dict[str, tuple[int, ...]] = {}
    file.visititems(lambda name, node: shapes.update({name: getattr(node, "shape", None) or ()}))
    shapes = {name: shape for name, shape in shapes.items() if not name.startswith(("plan/", "readout/", "loss/"))}
    shots = next((shapes[name][axis:][:1] for name, axis in _AXES_OF_SHOTS.items() if shapes.get(name)), None)
    further = [name for name in shapes if shapes[name] and name not in (*_AXES_OF_SHOTS, *_DATASETS, *options.ignore)]
    if shots is None:
        return ()
    suspects = [name for name in further if left_out.is_per_shot(shapes[name], shots)]
    return left_out.of_arrays({name: hdf5.array(file, name) for name in suspects}, shots)


def _read_other(path: Path, start: bytes, options: Options) -> Reading:
    for mark, what in _REFUSED.items():
        if start.startswith(mark):
            raise InputError(f"this is {what}")
    if start.startswith(archives.NPY_SIGNATURE):
        if options.bases is not None:
            return read_bits(archives.npy_array(path), options)
        options.only("PennyLane shadows")
        if (array := archives.npy_array(path)).ndim == 3 and len(array) != 2:
            return read_bits(array, options)
        return Reading(from_pennylane(array), "PennyLane classical shadow (npy)")
    if start.startswith(archives.ZIP_SIGNATURE):
        return _read_archive(path, options)

    source = text.read_text(path, options.encoding, text.MAX_LINE).split("\n")
    top = source[: layouts.MOST_LINES_BEFORE_HEADER]
    head = [line for line in map(text.clean, top) if line and not text.is_comment(line)]
    for recognizes, read_text in TEXT_FORMATS:
        if head and recognizes(head):
            return read_text(path, options)
    if delimiter := layouts.find_delimiter(source, options):
        return layouts.read_rows(text.rows(text.lines(path, options.encoding), delimiter), options, "line")
    if qucumber.is_samples(head):
        return qucumber.read_qucumber(path, options)
    if not head:
        raise InputError("the data is empty: the file has no rows")
    raise layouts.unrecognized_text(top, options)


def _read_archive(path: Path, options: Options) -> Reading:
    with archives.opening_zip(path) as archive:
        names = archives.array_names(archive)
        if not names and "[Content_Types].xml" not in archive.namelist():
            raise InputError("this archive is neither an .xlsx workbook nor an .npz file")
        require_memory(8 * sum(member.file_size for member in archive.infolist()), "This archive", "Split the data.")
        arrays = {name: archives.npz_array(archive, name) for name in names if name not in options.ignore}
    if arrays.keys().isdisjoint({"bases", "basis"}):
        if "measurement_results" in arrays:
            return read_randommeas(arrays, options)
        if {"angles", "outcomes"} <= arrays.keys():
            return read_angles(arrays, options)
    return read_arrays(arrays, options) if names else read_workbook(path, options)
