"""Reading a TeNPy MPS or MPO, without importing TeNPy."""

import itertools
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.foreign import is_a
from mpoqst.tt import cores as chain


def tenpy_cores(network: Any) -> list[Array]:
    """(left, level, right) cores of an MPS, or (left, row, column, right) cores of an MPO.

    A spin's levels run from up to down. Any other site's are in the order in which its class lists them.
    """
    if network.bc != "finite":
        raise InputError(f"expected a finite TeNPy MPS or MPO, got {type(network).__name__} with bc={network.bc!r}")
    if len({site.dim for site in network.sites}) > 1:
        raise InputError("all sites of the TeNPy MPS or MPO must have one local dimension")
    levels = [_levels(site) for site in network.sites]
    return _operator_cores(network, levels) if is_a(network, "TeNPy", "MPO") else _ket_cores(network, levels)


def _ket_cores(mps: Any, levels: list[Array]) -> list[Array]:
    # Outside a canonical form, the tensors alone make the state and the singular values mean nothing.
    form = None if None in mps.form else "B"
    cores = [_array(mps.get_B(k, form), ["vL", "p", "vR"])[:, order] for k, order in enumerate(levels)]
    return [cores[0] * mps.norm, *cores[1:]]


def _operator_cores(mpo: Any, levels: list[Array]) -> list[Array]:
    legs = ["wL", "p", "p*", "wR"]
    cores = [_array(mpo.get_W(k), legs)[:, order][:, :, order] for k, order in enumerate(levels)]
    first, last = mpo.get_IdL(0), mpo.get_IdR(len(cores) - 1)
    if (first is None and len(cores[0]) > 1) or (last is None and cores[-1].shape[3] > 1):
        raise InputError("the TeNPy MPO has open bonds at its ends, and no IdL and IdR to close them")
    cores[0] = cores[0][[first or 0]]
    cores[-1] = cores[-1][..., [last or 0]]
    if not mpo.explicit_plus_hc:
        return cores
    d = len(levels[0])
    halves = cores, [core.conj().swapaxes(1, 2) for core in cores]
    both = chain.add(*([core.reshape(len(core), d * d, -1) for core in half] for half in halves))
    return [core.reshape(len(core), d, d, -1) for core in both]


def _array(tensor: Any, legs: list[str]) -> Array:
    if set(tensor.get_leg_labels()) != set(legs):
        raise InputError(f"expected the legs {', '.join(legs)}, got {tensor.get_leg_labels()}")
    return tensor.transpose(legs).to_ndarray()


def _levels(site: Any) -> Array:
    """TeNPy's index of each of our levels."""
    if is_a(site, "TeNPy", "GroupedSite"):
        return _grouped_levels(site)
    # Conserving a charge sorts the levels; `perm` says where each came from.
    levels = np.argsort(site.perm)
    runs_upwards = (site.state_labels.get("down"), site.state_labels.get("up")) == (levels[0], levels[-1])
    return levels[::-1] if runs_upwards else levels


def _grouped_levels(site: Any) -> Array:
    """The first member is the most significant. Only the names of the levels show how the group has sorted them."""
    names = []
    for member, suffix in zip(site.sites, site.labels):
        name_of = {index: name for name, index in member.state_labels.items()}
        if len(name_of) < member.dim:
            raise InputError("the levels of these grouped TeNPy sites have no names; split them with group_split()")
        names.append([f"{name_of[index]}_{suffix}" for index in _levels(member)])
    return np.array([site.state_labels[" ".join(words)] for words in itertools.product(*names)])
