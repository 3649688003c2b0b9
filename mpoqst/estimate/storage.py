"""The HDF5 form of an estimate; docs/formats.md gives the layout."""

import dataclasses
import json
from typing import Any

import h5py
import numpy as np

from mpoqst._support import checks, hdf5
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike
from mpoqst._support.limits import MAX_RANK
from mpoqst.estimate.records import Account, FitWarning, ModelScore, Record, Status
from mpoqst.operators import DenseState, PurifiedState, State, TrainState
from mpoqst.operators.basis import local_dimension, site_count
from mpoqst.tt import TensorTrain

KIND = "estimate"


def write(path: PathLike, state: State, account: Account) -> None:
    """Save atomically."""
    described = {field.name: getattr(account, field.name) for field in dataclasses.fields(Account)}
    arrays = {"account": np.frombuffer(json.dumps(described, default=_plain).encode(), np.uint8)}
    attributes: dict[str, str | float] = {"n_sites": state.n_sites, "local_dim": state.local_dim}
    if isinstance(state, DenseState):
        attributes |= {"form": "dense", "white_noise": state.white_noise}
        arrays["factor"] = state.factor
    else:
        attributes["form"] = "purification" if isinstance(state, PurifiedState) else "train"
        cores = state.cores if isinstance(state, PurifiedState) else state.train.cores
        arrays |= {f"cores/{k}": core for k, core in enumerate(cores)}
        if isinstance(state, PurifiedState) and state.noise is not None:
            arrays["noise"] = state.site_noise
    with hdf5.creating(path, KIND, **attributes) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=True)


def read(path: PathLike) -> tuple[State, dict[str, Any]]:
    """The state, and the fields of its Account."""
    with hdf5.opening(path) as file:
        hdf5.require_kind(file, KIND)
        state = _read_state(file)
        fields = json.loads(hdf5.array(file, "account").tobytes())
        order = fields["order"]
        if order is not None and len(checks.site_list(order, state.n_sites, "order")) != state.n_sites:
            raise InputError("the chain order leaves out some sites")
        return state, {
            "method": str(fields["method"]),
            "status": Status(fields["status"]),
            "settings": dict(fields["settings"]),
            "history": tuple(Record(*row) for row in fields["history"]),
            "warnings": tuple(FitWarning(*row) for row in fields["warnings"]),
            "models": tuple(ModelScore(*row) for row in fields["models"]),
            "info": dict(fields["info"]),
            "order": None if order is None else tuple(order),
            "version": str(fields["version"]),
        }


def _read_state(file: h5py.File) -> State:
    n_sites, d = site_count(file.attrs["n_sites"]), local_dimension(file.attrs["local_dim"])
    form = checks.choice("form", hdf5.text(file.attrs["form"]), ("train", "purification", "dense"))
    if form == "dense":
        factor = checks.numeric_array("the factor", hdf5.array(file, "factor"), 2).astype(complex)
        if len(factor) != d**n_sites:
            raise InputError(f"the factor has {len(factor)} rows, which does not fit {n_sites} sites")
        return DenseState(factor, d, checks.number("white_noise", file.attrs["white_noise"], 0, 1 + 1e-9))
    cores = hdf5.arrays(file, [f"cores/{k}" for k in range(n_sites)])
    if form == "train":
        return TrainState(TensorTrain(cores))
    bond = 1
    for k, core in enumerate(cores):
        if checks.numeric_array(f"core {k}", core, 4).shape[:3] != (bond, d, cores[0].shape[2]):
            raise InputError(f"core {k} has shape {core.shape}, which does not fit its neighbours")
        bond = checks.integer(f"the bond after core {k}", core.shape[3], 1, MAX_RANK if k < n_sites - 1 else 1)
    noise = checks.real_array("noise", hdf5.array(file, "noise"), 1) if "noise" in file else None
    if noise is not None and (len(noise) != n_sites or noise.min() < 0 or noise.max() > 1):
        raise InputError("noise must hold one probability for each site")
    if noise is not None and not np.ptp(noise):
        noise = noise[:1]
    return PurifiedState([core.astype(complex) for core in cores], noise)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else repr(value)
