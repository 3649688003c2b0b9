"""The HDF5 form of an estimate; docs/formats.md gives the layout."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from mpoqst._support import checks, hdf5
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike
from mpoqst.estimate.records import Account, FitWarning, ModelScore, Record, Status
from mpoqst.models import DenseFactor, Depolarizing, State, UniformDepolarizing, WhiteNoise
from mpoqst.models.registry import noise_kinds, registered
from mpoqst.operators.basis import local_dimension, site_count

KIND = "estimate"


def write(path: PathLike, state: State, account: Account, descents: Mapping[str, Array]) -> None:
    """Save atomically."""
    described = {field.name: getattr(account, field.name) for field in dataclasses.fields(Account)}
    (form, *noises), arrays = state.stored()
    version = max(registered(name).format_version for name in (form, *noises))
    arrays["account"] = np.frombuffer(json.dumps(described, default=_plain).encode(), np.uint8)
    arrays |= {f"descents/{key}": result for key, result in descents.items()}
    size = {"n_sites": state.n_sites, "local_dim": state.local_dim}
    with hdf5.creating(path, KIND, version, form=form, noise=json.dumps(noises), **size) as file:
        for name, array in arrays.items():
            file.create_dataset(name, data=array, fletcher32=True)


def read(path: PathLike) -> tuple[State, dict[str, Any]]:
    """The state, and the other fields of its Estimate."""
    with hdf5.opening(path) as file:
        hdf5.require_kind(file, KIND)
        state = _read_state(file)
        fields = json.loads(hdf5.array(file, "account").tobytes())
        order = fields["order"]
        if order is not None and len(checks.site_list(order, state.n_sites, "order")) != state.n_sites:
            raise InputError("the chain order leaves out some sites")
        keys = list(hdf5.member(file, "descents")) if "descents" in set(file) else []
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
            "_descents": {key: checks.real_array("a descent", hdf5.array(file, f"descents/{key}"), 1) for key in keys},
        }


def _read_state(file: h5py.File) -> State:
    n_sites, d = site_count(file.attrs["n_sites"]), local_dimension(file.attrs["local_dim"])
    form = registered(hdf5.text(file.attrs["form"]))
    state = form.from_stored(functools.partial(hdf5.arrays, file), n_sites, d)
    if file.attrs["format_version"] == 1:
        return _with_noise_of_version_1(state, file)
    for depth, kind in enumerate(noise_kinds(json.loads(hdf5.text(file.attrs["noise"])))):
        state = kind.from_strengths(state, hdf5.array(file, f"noise/{depth}"))
    return state


def _with_noise_of_version_1(state: Any, file: h5py.File) -> State:
    """It had (n,) depolarizing strengths on a purification, and white noise beside a factor of the remaining weight."""
    if "noise" in file:
        noisy = Depolarizing.from_strengths(state, hdf5.array(file, "noise"))
        return noisy if np.ptp(noisy.strengths) else UniformDepolarizing(state, noisy.strengths[:1])
    if share := min(checks.number("white_noise", file.attrs.get("white_noise", 0), 0, 1 + 1e-9), 1):
        factor = state.factor if state.factor.any() else np.eye(len(state.factor), 1, dtype=complex)
        return WhiteNoise(DenseFactor(factor, state.local_dim).normalized(), [share])
    return state


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else getattr(value, "name", repr(value))
