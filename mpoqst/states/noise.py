"""Local noise. Each function takes any state and returns a quimb MPO of the same rank.

A strength is one probability for all sites, or one for each.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.contraction import contract
from mpoqst._support.errors import InputError
from mpoqst.models import State, as_state, from_coefficients
from mpoqst.operators.basis import local_coefficients, orthonormal_basis


def depolarize(state: Any, p: Any) -> Any:
    """On each site, rho -> (1 - p) rho + p I / d."""
    return _mix(state, p, lambda operators, d: np.einsum("sii,jk->sjk", operators, np.eye(d) / d))


def dephase(state: Any, p: Any) -> Any:
    """On each site, rho -> (1 - p) rho + p diag(rho): coherences shrink by 1 - p."""
    return _mix(state, p, lambda operators, d: operators * np.eye(d))


def amplitude_damp(state: Any, p: Any) -> Any:
    """On each site, every excited level decays to |0> with probability p."""
    model = as_state(state)
    d = model.local_dim
    kraus = np.zeros((model.n_sites, d, d, d))
    for operators, probability in zip(kraus, _strengths(p, model)):
        operators[0] = np.diag([1] + [np.sqrt(1 - probability)] * (d - 1))
        operators[range(1, d), 0, range(1, d)] = np.sqrt(probability)
    return apply_channel(model, kraus)


def apply_channel(state: Any, kraus: Any) -> Any:
    """On each site, rho -> sum K rho K^dagger, for (K, d, d) Kraus operators or (n, K, d, d) per site."""
    model = as_state(state)
    d = model.local_dim
    operators = checks.numeric_array("kraus", kraus, (3, 4))
    if operators.shape[-2:] != (d, d) or operators.shape[:-3] not in ((), (model.n_sites,)):
        raise InputError(f"kraus must be (K, {d}, {d}) or ({model.n_sites}, K, {d}, {d}), got {operators.shape}")
    if not np.allclose(np.einsum("...kji,...kjl->...il", operators.conj(), operators), np.eye(d), atol=1e-8):
        raise InputError("the Kraus operators do not preserve the trace: sum K^dagger K is not the identity")
    per_site = np.broadcast_to(operators, (model.n_sites, *operators.shape[-3:]))
    images = contract("nkij,sjl,nkml->nsim", per_site, orthonormal_basis(d), per_site.conj())
    return from_coefficients(model.train.apply(local_coefficients(images).swapaxes(-1, -2)))


def _mix(state: Any, p: Any, channel: Callable[[Array, int], Array]) -> Any:
    model = as_state(state)
    d = model.local_dim
    transfer = local_coefficients(channel(orthonormal_basis(d), d)).T
    strengths = _strengths(p, model)[:, None, None]
    return from_coefficients(model.train.apply((1 - strengths) * np.eye(d * d) + strengths * transfer))


def _strengths(p: Any, state: State) -> Array:
    strengths = checks.real_array("p", p, (0, 1))
    if strengths.shape not in ((), (state.n_sites,)) or strengths.min() < 0 or strengths.max() > 1:
        raise InputError(f"p must be a probability, or one for each of the {state.n_sites} sites; got {p!r:.80}")
    return np.broadcast_to(strengths, state.n_sites)
