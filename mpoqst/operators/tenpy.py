"""From and to TeNPy, which is imported only when one of its states has to be made."""

import inspect
import itertools
from typing import Any

import numpy as np

from mpoqst._support import checks, interrupts
from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst._support.foreign import is_a
from mpoqst.tt import cores as chain

# A charge is definite if no more than this weight lies outside one sector.
_LEAK = 1e-10


def tenpy_cores(network: Any) -> list[Array]:
    """(left, level, right) cores of an MPS, or (left, row, column, right) cores of an MPO.

    A purification has its ancilla in place of the column. A spin's levels run from up to down. Any other site's are in
    the order in which its class lists them.
    """
    if network.bc != "finite":
        raise InputError(f"expected a finite TeNPy MPS or MPO, got {type(network).__name__} with bc={network.bc!r}")
    if len({site.dim for site in network.sites}) > 1:
        raise InputError("all sites of the TeNPy MPS or MPO must have one local dimension")
    levels = [_levels(site) for site in network.sites]
    return _operator_cores(network, levels) if is_a(network, "TeNPy", "MPO") else _ket_cores(network, levels)


def make_tenpy(cores: list[Array], d: int, conserve: str | None, site: Any) -> Any:
    """A TeNPy MPS from (left, level * kraus, right) cores, or a PurificationMPS if any Kraus axis is above 1."""
    try:
        with interrupts.held():
            from tenpy.networks.site import SpinHalfSite, SpinSite
    except ImportError as error:
        raise InputError("TeNPy is not installed; run pip install physics-tenpy") from error
    if conserve is not None:
        checks.choice("conserve", conserve, ("best", "Sz", "parity", "None"))
    if site is None:
        choices = ("Sz", "parity", None) if conserve == "best" else (conserve,)
        sites = [SpinHalfSite(choice) if d == 2 else SpinSite((d - 1) / 2, choice) for choice in choices]
    elif not is_a(site, "TeNPy", "Site") or site.dim != d:
        raise InputError(f"site must be a TeNPy site of {d} levels, got {site!r:.80}")
    elif conserve != "best":
        raise InputError("give conserve or site, not both: a site has its own charges")
    else:
        sites = [site]
    cores = [core.reshape(len(core), d, -1, core.shape[2]) for core in chain.right_orthogonalize(cores)[0]]
    for candidate in sites:
        tensors, weight = _charged_tensors(cores, candidate)
        if weight > 1 - _LEAK:
            return _finite_mps(tensors, candidate)
    raise InputError(
        f"the state has no definite {' and '.join(candidate.leg.chinfo.names)}: the sector found lacks "
        f"{1 - weight:.3g} of its weight. Use conserve=None, or a site that conserves less"
    )


def _charged_tensors(cores: list[Array], site: Any) -> tuple[list[Any], float]:
    """The part of right-orthogonal (left, level, kraus, right) cores in one sector of a site's charges, and its weight.

    Each bond gets a Schmidt basis of definite charges, by one SVD for each charge. A state in one sector needs no
    larger bond for that, so only as many vectors are kept as the bond had; after the last site that is one.
    """
    from tenpy.linalg.np_conserved import Array as Tensor
    from tenpy.linalg.np_conserved import LegCharge

    info, order = site.leg.chinfo, np.argsort(_levels(site))
    carry, left, tensors = np.ones((1, 1)), LegCharge.from_trivial(1, info), []
    for core in cores:
        block = np.tensordot(carry, core[:, order], 1)
        rows = block.reshape(-1, block.shape[3])
        charges = left.to_qflat()[:, None] + site.leg.qconj * site.leg.to_qflat()
        charges = info.make_valid(charges.reshape(len(block) * site.dim, info.qnumber)).repeat(block.shape[2], axis=0)
        found: list[tuple[float, Any, Array]] = []  # of each Schmidt vector: its value, its charge and its entries
        for charge in sorted(set(map(tuple, charges))):
            is_inside = (charges == charge).all(axis=1)
            u, values, _ = chain.svd(rows[is_inside])
            vectors = np.zeros((len(values), len(rows)), u.dtype)
            vectors[:, is_inside] = u.T
            found += zip(values, itertools.repeat(charge), vectors)
        largest = np.argsort([-value for value, _, _ in found])[: rows.shape[1]]
        kept = [found[k] for k in sorted(largest) if found[k][0] >= 1e-14 * found[largest[0]][0]]
        basis = np.transpose([vector for _, _, vector in kept])
        right = LegCharge.from_qflat(info, [charge for _, charge, _ in kept], qconj=-1).bunch()[1]
        legs = [left, site.leg, LegCharge.from_trivial(block.shape[2], info, -1), right]
        entries, labels = basis.reshape(*block.shape[:3], -1), ["vL", "p", "q", "vR"]
        tensors.append(Tensor.from_ndarray(entries, legs, qtotal=info.make_valid(), labels=labels))
        carry, left = dagger(basis) @ rows, right.conj()
    tensors[-1] *= np.exp(1j * np.angle(carry.item()))
    return tensors, abs(carry.item()) ** 2


def _finite_mps(tensors: list[Any], site: Any) -> Any:
    from tenpy.networks.mps import MPS
    from tenpy.networks.purification_mps import PurificationMPS

    n, is_pure = len(tensors), all(tensor.shape[2] == 1 for tensor in tensors)
    kind, tensors = (MPS, [tensor.squeeze("q") for tensor in tensors]) if is_pure else (PurificationMPS, tensors)
    width = {"unit_cell_width": n} if "unit_cell_width" in inspect.signature(MPS).parameters else {}  # from TeNPy 1.1
    # The Schmidt values are placeholders until `canonical_form`, which one site neither needs nor allows.
    values = [np.ones(tensor.shape[0]) for tensor in tensors] + [np.ones(1)]
    state = kind([site] * n, tensors, values, form="B" if n == 1 else None, **width)
    if n > 1:
        state.canonical_form()
    return state


def _ket_cores(mps: Any, levels: list[Array]) -> list[Array]:
    # Outside a canonical form, the tensors alone make the state and the singular values mean nothing.
    form = None if None in mps.form else "B"
    legs = ["vL", "p", "q", "vR"] if is_a(mps, "TeNPy", "PurificationMPS") else ["vL", "p", "vR"]
    cores = [_array(mps.get_B(k, form), legs)[:, order] for k, order in enumerate(levels)]
    if "q" in legs:
        kraus = max(core.shape[2] for core in cores)
        cores = [np.pad(core.astype(complex), [(0, 0), (0, 0), (0, kraus - core.shape[2]), (0, 0)]) for core in cores]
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
