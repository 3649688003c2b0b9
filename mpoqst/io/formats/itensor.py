"""An MPS or MPO in ITensor's HDF5 layout."""

import math
from typing import NamedTuple

import h5py

from mpoqst._support import checks, hdf5
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_RANK
from mpoqst.operators.basis import local_dimension, site_count

_SEARCH_DEPTH = 3


class _Index(NamedTuple):
    identity: int
    prime: int
    size: int
    side: str
    """PastaQ tags the legs of a channel "Input" or "Output", and may give both the same identity."""


def read_itensor(file: h5py.File, name: str | None) -> list[Array]:
    """(left, level, right) or (left, row, column, right) cores of the one chain in the file, or of the one named."""
    cores, sides = read_chain(file, name)
    if any(map(any, sides)):
        raise InputError("this is the operator of a channel, not a state; read it with io.read_channel")
    return cores


def read_chain(file: h5py.File, name: str | None) -> tuple[list[Array], list[tuple[str, ...]]]:
    """(left, *legs, right) cores, and the side of each leg. Primed legs come first, and outputs before inputs."""
    found = [hdf5.member(file, name)] if name else _chains(file, _SEARCH_DEPTH)
    if len(found) != 1:
        several = f"several, {[group.name for group in found]}; pick one with name="
        raise InputError(f"expected one ITensor MPS or MPO, found {several if found else 'none'}")
    members = set(found[0])
    kind = "MPS" if "MPS[1]" in members else "MPO"
    n_sites = site_count(sum(member.startswith(f"{kind}[") for member in members))
    if "length" in members and hdf5.array(found[0], "length").item() != n_sites:
        raise InputError(f"the {kind} has {n_sites} tensors, which is not the length that it declares")
    tensors = [_tensor(hdf5.member(found[0], f"{kind}[{k + 1}]")) for k in range(n_sites)]

    cores, sides, left = [], [], list[_Index]()
    for k, (indices, array) in enumerate(tensors):
        right = [index for index in indices if k + 1 < n_sites and index in tensors[k + 1][0]]
        legs = sorted(
            (leg for leg in indices if leg not in left + right), key=lambda leg: (-leg.prime, leg.side == "Input")
        )
        sides.append(tuple(leg.side for leg in legs))
        expected = (2, 4) if any(sides[-1]) else (1,) if kind == "MPS" else (2,)
        if len(legs) not in expected or len({(leg.prime, leg.side) for leg in legs}) != len(legs):
            primes = [leg.prime for leg in legs]
            raise InputError(f"{kind}[{k + 1}] has {len(legs)} open indices, with the prime levels {primes}")
        sizes = [local_dimension(leg.size) for leg in legs]
        array = array.transpose([indices.index(index) for index in left + legs + right])
        cores.append(array.reshape(math.prod(index.size for index in left), *sizes, -1))
        left = right
    return cores, sides


def _chains(group: h5py.Group, depth: int) -> list[h5py.Group]:
    names = list(group)
    if "MPS[1]" in names or "MPO[1]" in names:
        return [group]
    links = {name: group.get(name, getlink=True) for name in names[:100] if depth}
    children = [group[name] for name, link in links.items() if isinstance(link, h5py.HardLink)]
    return [chain for child in children if isinstance(child, h5py.Group) for chain in _chains(child, depth - 1)]


def _tensor(group: h5py.Group) -> tuple[list[_Index], Array]:
    indices = []
    for k in range(checks.integer("the number of indices", hdf5.array(group, "inds/length").item(), 1, 8)):
        fields = hdf5.arrays(group, [f"inds/index_{k + 1}/{field}" for field in ("id", "plev", "dim")])
        identity, prime, size = (field.item() for field in fields)
        side = _side(hdf5.member(group, f"inds/index_{k + 1}"))
        indices.append(_Index(identity, prime, checks.integer("an index's dimension", size, 1, MAX_RANK), side))
    storage = hdf5.member(group, "storage" if "storage" in set(group) else "store")
    if not (kind := hdf5.text(storage.attrs.get("type", "Dense"))).startswith("Dense"):
        raise InputError(f"{group.name} has {kind} storage; save dense(state) instead")
    data = hdf5.array(storage, "data")
    if data.dtype.names:  # complex numbers under field names that h5py does not know
        data = data[data.dtype.names[0]] + 1j * data[data.dtype.names[1]]
    sizes = [index.size for index in indices]
    if data.size != math.prod(sizes):
        raise InputError(f"{group.name} has {data.size} entries for indices of sizes {sizes}")
    return indices, checks.numeric_array(group.name, data).reshape(sizes, order="F")


def _side(index: h5py.Group) -> str:
    tags = hdf5.text(hdf5.array(index, "tags/tags").item()).split(",") if "tags" in set(index) else []
    return next((tag for tag in tags if tag in ("Input", "Output") and "Link" not in tags), "")
