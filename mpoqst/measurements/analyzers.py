"""Polarization analyzers: the states that they pass, the light that leaks between their ports, and accidentals."""

import functools
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, all_words
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.operators.basis import parse_letters

LETTERS = "HVDARL"
CIRCULAR = {"+i": "R is (1, i) / sqrt 2", "-i": "R is (1, -i) / sqrt 2"}
MAX_PHOTONS = 10


def analyzer_kets(projectors: Any, circular: str) -> Array:
    """M strings over H V D A R L, or (M, n, 2) amplitudes of any length, as (M, n, 2) unit vectors."""
    phase = 1j if checks.choice("circular", circular, CIRCULAR) == "+i" else -1j
    if _is_spelled(projectors):
        table = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [1, phase], [1, -phase]])
        kets = table[parse_letters("projectors", projectors, LETTERS)]
    elif circular != "+i":
        raise InputError("circular says what the letters R and L mean, and these projectors are amplitudes")
    else:
        kets = checks.numeric_array("projectors", projectors).astype(complex)
    if kets.ndim != 3 or kets.shape[2] != 2:
        raise InputError(f"projectors must be strings such as 'HV', or (M, n, 2) amplitudes; got shape {kets.shape}")
    checks.integer("the number of photons", kets.shape[1], 1, MAX_PHOTONS)
    largest = np.maximum(abs(kets.real), abs(kets.imag)).max(axis=2, keepdims=True)
    if largest.min() < 1e-100:
        row, photon, _ = np.argwhere(largest < 1e-100)[0]
        raise InputError(f"both amplitudes of photon {photon} in projector {row} are zero")
    kets = kets / largest
    return kets / np.linalg.norm(kets, axis=2, keepdims=True)


def _is_spelled(projectors: Any) -> bool:
    while isinstance(projectors, list | tuple) and projectors:
        projectors = projectors[0]
    return isinstance(projectors, str | bytes) or np.asarray(projectors, None).dtype.kind in "USO"


def ports(kets: Array) -> Array:
    """(M, n, 2) states as (M, n, port, 2), with the orthogonal state at the second port."""
    return np.stack([kets, kets[..., ::-1].conj() * [-1, 1]], axis=2)


def crosstalk_matrix(crosstalk: Any, n_photons: int) -> Array:
    """(2^n, 2^n) chances [seen, true] of the ports, from such a matrix, or from (n, 2, 2) or (2, 2) for each photon."""
    dim = 2**n_photons
    if crosstalk is None:
        return np.eye(dim)
    matrix = checks.real_array("crosstalk", crosstalk)
    if matrix.shape not in ((2, 2), (n_photons, 2, 2), (dim, dim)):
        raise InputError(f"crosstalk must have the shape (2, 2), ({n_photons}, 2, 2) or {dim, dim}, got {matrix.shape}")
    if matrix.min() < 0 or matrix.max() > 1.1:
        raise InputError(f"crosstalk must hold probabilities, got entries from {matrix.min():g} to {matrix.max():g}")
    if matrix.shape != (dim, dim):
        matrix = functools.reduce(np.kron, np.broadcast_to(matrix, (n_photons, 2, 2)))
    if matrix.max(axis=1).min() < 1e-9:
        raise InputError("crosstalk has a row of zeros, so that no light reaches those detectors; without any it is 1")
    return matrix


def leaking_parts(kets: Array, mixing: Array) -> tuple[Array, Array, Array]:
    """The product states that reach each of the C counters of M settings, for (C, 2^n) rows of a crosstalk matrix.

    Returns (J, n, 2) states, their (J,) weights, and the (J,) counts that they add to, numbered setting * C + counter.
    """
    (n_settings, n, _), (counters, outcomes) = kets.shape, np.nonzero(mixing)
    require_memory(100 * n * n_settings * len(counters), "These projectors", "Leave out the crosstalk.")
    states = ports(kets)[:, np.arange(n), all_words(2, n)[outcomes]].reshape(-1, n, 2)
    owners = (len(mixing) * np.arange(n_settings)[:, None] + counters).ravel()
    return states, np.tile(mixing[counters, outcomes], n_settings), owners


def chance_coincidences(singles: Array, window_ns: Array, seconds: Array) -> Array:
    """Accidentals of independent detectors: the product of (..., n) singles, times (window / time)^(n - 1)."""
    if singles.shape[-1] == 1:
        raise InputError("one photon has no accidental coincidences; give its dark counts as accidentals")
    if (window_ns * 1e-9 >= seconds).any():
        raise InputError("the coincidence window, in nanoseconds, must be shorter than the counting times, in seconds")
    return singles[..., 0] * np.prod(singles[..., 1:] * (window_ns * 1e-9 / seconds)[..., None], axis=-1)
