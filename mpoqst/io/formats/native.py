"""Our own HDF5 form of measurement data; docs/formats.md gives the layout."""

import functools
import json
from typing import Any

import h5py
import numpy as np

from mpoqst._support import checks, hdf5
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike
from mpoqst.io.options import FileData, Options, Reading
from mpoqst.io.tables.partition import BLOCK_ROWS, Partition
from mpoqst.measurements import POVM, ExpectationData, GlobalData, GlobalPOVM, PhotonData, ProcessData, ShotData
from mpoqst.measurements.base import Table
from mpoqst.measurements.correction import Correction
from mpoqst.measurements.loss import Loss
from mpoqst.measurements.plans import Plan
from mpoqst.measurements.readout import Readout
from mpoqst.operators.basis import local_operators
from mpoqst.tt import TensorTrain

KIND = "data"
_FORMAT = "mpoqst HDF5"
_FORMS = ("shots", "expectations", "global", "photons", "process")


def write_native(path: PathLike, data: FileData) -> None:
    """Save any stored data, atomically."""
    if isinstance(data, ShotData):
        form, arrays = "shots", {"effects": data.povm.effects, "labels": data.labels, "counts": data.counts}
    elif isinstance(data, ExpectationData):
        form, arrays = "expectations", {"indices": data.indices, "values": data.values}
        arrays |= {} if data.shots is None else {"shots": data.shots}
        arrays |= {} if data.errors is None else {"errors": data.errors}
    elif isinstance(data, ProcessData):
        form, arrays = "process", {"inputs": local_operators(data.input_vectors), "effects": data.povm.effects}
        arrays |= {"labels": data.joint.labels, "counts": data.counts}
    elif isinstance(data, PhotonData):
        form, arrays = "photons", data.arrays
    else:
        form, arrays = "global", {"bras": data.povm.bras, "owners": data.povm.owners, "counts": data.counts}
    if isinstance(data, Table) and data._in_taken_order() is not data:
        arrays["taken"] = data.taken
    if isinstance(data, ShotData) and (plan := data.plan):
        arrays |= {"plan/columns": np.array(plan.columns)}
        arrays |= {f"plan/cores/{k}": core for k, core in enumerate(plan.train.cores)}
    if isinstance(data, ShotData) and data._folded:
        arrays |= _correction_arrays(data._folded)
    if isinstance(data, ShotData) and data._loss:
        arrays |= {f"loss/{name}": np.atleast_1d(field) for name, field in data._loss._asdict().items()}
    with hdf5.creating(path, KIND, form=form, n_sites=data.n_sites, local_dim=data.local_dim) as file:
        if data._warnings:
            file.attrs["warnings"] = np.bytes_(json.dumps(data._warnings))
        for name, array in arrays.items():
            file.create_dataset(name, data=array, compression="gzip", compression_opts=1, fletcher32=True)


def read_native(file: h5py.File, options: Options) -> Reading:
    """The data, validated as if it were new."""
    hdf5.require_kind(file, KIND)
    form = checks.choice("form", hdf5.text(file.attrs["form"]), _FORMS)
    warnings = tuple((str(code), str(message)) for code, message in json.loads(file.attrs.get("warnings", "[]")))
    share = options.share if form == "shots" and len(hdf5.member(file, "labels")) >= BLOCK_ROWS else None
    data = _read_share(file, Partition(*share)) if share else _read_whole(file, form)
    if isinstance(data, Table) and "taken" in set(file):
        taken = checks.index_array("taken", hdf5.array(file, "taken"), 2**62, 1)
        if len(taken) != len(hdf5.member(file, "values" if form == "expectations" else "counts")):
            raise InputError("taken must have one entry for each row")
        data._taken = taken[data.taken]
    if isinstance(data, ShotData) and "plan" in set(file):
        data.plan = _read_plan(file, data.n_sites)
    if isinstance(data, ShotData) and "readout" in set(file):
        data._folded = _read_correction(file, data)
    if isinstance(data, ShotData) and "loss" in set(file):
        data._loss = _read_loss(file, data.n_sites).for_share(share[0] if share else 0)
    return Reading(data, _FORMAT, is_share=bool(share), warnings=warnings)


def _correction_arrays(correction: Correction) -> dict[str, Any]:
    readouts = list(dict(correction.readouts))
    uses = [(readouts.index(readout), where.start, where.stop) for readout, where in correction.readouts]
    arrays = {"intended": correction.intended.effects, "uses": np.array(uses)}
    for k, readout in enumerate(readouts):
        if readout._counts is None:
            arrays[f"{k}/confusion"] = readout.confusion
        else:
            arrays |= {f"{k}/counts": readout._counts, f"{k}/preparation_error": readout._preparation_error}
    return {f"readout/{name}": array for name, array in arrays.items()}


def _read_correction(file: h5py.File, data: ShotData) -> Correction:
    @functools.cache
    def readout(k: int) -> Readout:
        if f"readout/{k}/confusion" in file:
            return Readout(hdf5.array(file, f"readout/{k}/confusion"))
        counts, wrong = hdf5.arrays(file, [f"readout/{k}/counts", f"readout/{k}/preparation_error"])
        return Readout._from_counts(checks.real_array("the calibration", counts, 3), wrong)

    intended, uses = hdf5.arrays(file, ["readout/intended", "readout/uses"])
    found = Correction(POVM(intended), tuple((readout(k), range(start, stop)) for k, start, stop in uses.tolist()))
    if not np.allclose(found.povm.vectors, data.povm.vectors):
        raise InputError("the effects are not those that its calibration of the readout gives")
    return found


def _read_loss(file: h5py.File, n_sites: int) -> Loss:
    shots, lost, n_discarded = (
        checks.real_array(name, hdf5.array(file, f"loss/{name}"), (1, 2)) for name in Loss._fields
    )
    if not shots.shape == lost.shape == (n_sites, 3) or not 0 <= n_discarded.item() < shots[0].sum():
        raise InputError(f"the tally of lost qubits is not that of shots of {n_sites} qubits")
    return Loss(shots, lost, n_discarded.item())


def _read_plan(file: h5py.File, n_sites: int) -> Plan:
    train = TensorTrain(hdf5.arrays(file, [f"plan/cores/{k}" for k in range(n_sites)]))
    columns = checks.site_list(hdf5.array(file, "plan/columns"), n_sites, "the columns of the plan")
    if train.mode != 4 or len(columns) != n_sites or not train.log_norm() > -np.inf:
        raise InputError(f"the plan is not that of a state of {n_sites} qubits")
    return Plan(train, columns)


def _read_share(file: h5py.File, partition: Partition) -> ShotData:
    povm, n_rows = POVM(hdf5.array(file, "effects")), len(hdf5.member(file, "labels"))
    if len(hdf5.member(file, "counts")) != n_rows:
        raise InputError("labels and counts differ in their number of rows")
    parts = []
    for start in range(0, n_rows, BLOCK_ROWS):
        block = ShotData(povm, *hdf5.arrays(file, ["labels", "counts"], slice(start, start + BLOCK_ROWS)))
        kept = np.flatnonzero(partition.keeps(block.settings))
        parts.append((block.labels[kept], block.counts[kept], start + kept))
    labels, counts, places = map(np.concatenate, zip(*parts))
    share = ShotData(povm, labels, counts)
    share._taken = places
    return share


def _read_whole(file: h5py.File, form: str) -> FileData:
    if form == "shots":
        effects, labels, counts = hdf5.arrays(file, ["effects", "labels", "counts"])
        return ShotData(POVM(effects), labels, counts)
    if form == "process":
        inputs, effects, labels, counts = hdf5.arrays(file, ["inputs", "effects", "labels", "counts"])
        rows = ShotData(POVM(effects), labels, counts)
        return ProcessData.from_states(inputs, rows.settings, rows.povm, rows.settings, rows.outcomes, rows.counts)
    if form == "photons":
        return PhotonData.from_arrays(*hdf5.arrays(file, list(PhotonData.ARRAYS)))
    if form == "expectations":
        indices, values = hdf5.arrays(file, ["indices", "values"])
        weights: Any = next(({name: hdf5.array(file, name)} for name in ("errors", "shots") if name in set(file)), {})
        return ExpectationData(indices, values, file.attrs["local_dim"], **weights)
    bras, owners, counts = hdf5.arrays(file, ["bras", "owners", "counts"])
    povm = GlobalPOVM(checks.numeric_array("bras", bras, 2).conj(), file.attrs["local_dim"])
    povm.n_outcomes = len(counts)
    povm.owners = checks.index_array("owners", owners.reshape(len(bras)), len(counts), 1).astype(np.int64)
    return GlobalData(povm, counts)
