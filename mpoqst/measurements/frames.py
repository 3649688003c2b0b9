"""What the choice of settings implies: frame operators, their duals, and counts as expectation values."""

import math
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst._support.mpi import Communicator
from mpoqst.measurements.expectations import ExpectationData
from mpoqst.measurements.global_povm import GlobalData
from mpoqst.measurements.photons import PhotonData
from mpoqst.measurements.shots import ShotData
from mpoqst.tt.dense import DenseContraction
from mpoqst.tt.vectors import ProductVectors


def setting_shares(data: ShotData) -> Array:
    """The share of the shots that each label's setting has on each site, (n, S * K)."""
    n_settings, n_outcomes = data.povm.n_settings, data.povm.n_outcomes
    counts = data.summed(data.label_counts).reshape(data.n_sites, n_settings, n_outcomes).sum(axis=2)
    return (counts / counts.sum(axis=1, keepdims=True)).repeat(n_outcomes, axis=1)


def bloch_features(data: ShotData) -> Array:
    """Each label's effect over its identity coefficient, (n, S * K, d^2). A Pauli outcome gives 1 and a sign."""
    traces = data.alphabets[:, :, :1]
    return np.divide(data.alphabets, traces, out=np.zeros(data.alphabets.shape), where=traces > 1e-12)


def frame_operators(data: ShotData) -> Array:
    """(n, d^2, d^2) maps from a site's coefficients to the mean of its Bloch features."""
    return (bloch_features(data) * setting_shares(data)[:, :, None]).swapaxes(1, 2) @ data.alphabets


def dual_alphabets(data: ShotData) -> Array:
    """(n, S * K, d^2) classical shadows of each label: their mean is the site's coefficients."""
    duals = bloch_features(data) @ np.linalg.pinv(frame_operators(data), 1e-9, hermitian=True)
    return np.where(np.abs(duals) < 1e-12, 0.0, duals)


def own_responses(data: ShotData, duals: Array) -> Array:
    """How strongly each component of a dual follows that same coefficient, given the setting, (n, S * K, d^2)."""
    products = (duals * data.alphabets).reshape(data.n_sites, -1, data.povm.n_outcomes, duals.shape[2])
    return products.sum(axis=2).repeat(data.povm.n_outcomes, axis=1)


def setting_duals(data: ShotData) -> tuple[Array, Array]:
    """Each setting's own dual effects, (n, S, d^2, K), and which basis operators it shows in full, (n, S, d^2)."""
    effects = data.povm.for_sites(data.n_sites)
    duals = np.linalg.pinv(effects, 1e-6)
    return duals, np.einsum("nsii->nsi", duals @ effects) > 1 - 1e-6


def settings_are_independent(data: Any) -> bool:
    """Whether the sites' settings look drawn independently, as shadows and product POVMs assume."""
    if data.povm.n_settings == 1 or data.n_sites == 1:
        return True
    settings = data.setting_groups[0]
    sample = np.random.default_rng(0).permutation(len(settings))[:20_000]
    settings, weights = settings[sample, :100], data.setting_shots[sample]
    # A setting with several times the usual shots was drawn several times.
    n_draws, weights = weights.sum() / np.quantile(weights, 0.1), weights / weights.sum()
    # A setting is known by how much it shows of each basis operator.
    shown = np.square(data.povm.for_sites(data.n_sites)[:100, :, :, 1:]).sum(axis=2)
    features = shown[np.arange(settings.shape[1]), settings][:, :, :8]
    centred = (features - np.tensordot(weights, features, 1)).reshape(len(features), -1)
    covariance = (centred.T * weights) @ centred
    spreads = np.sqrt(np.diag(covariance).clip(min=1e-12))
    between_sites = np.kron(1 - np.eye(features.shape[1]), np.ones((features.shape[2],) * 2))
    largest = np.abs(covariance / np.outer(spreads, spreads) * between_sites).max()
    return bool(largest <= min(max(6 / math.sqrt(n_draws), 0.02), 0.7))


def to_expectations(data: ShotData | GlobalData | PhotonData | ExpectationData, team: Any = None) -> ExpectationData:
    """Turn the counts of a small system into every expectation value that they give.

    Each value is the mean over all the settings that measure it, so "XI" uses the shots of XX, XY and XZ. Readout
    errors that are folded into the POVM are undone. There are up to d^(2n) values.

    Args:
        data: `ShotData` or `GlobalData`. `ExpectationData` is returned as it is.
        team: An mpi4py communicator, if the data is one rank's share.

    Returns:
        The values, each with the effective number of shots behind it.

    Raises:
        InputError: For photon counts, for a system that is too large, and for settings other than Pauli bases that
            are correlated between sites.

    Example:
        >>> values = mq.to_expectations(mq.ShotData.from_counts({"X": {"0": 80, "1": 20}, "Z": {"0": 10, "1": 40}}))
        >>> values.indices.tolist(), values.values.round(6), values.shots.round()  # I, X and Z
        ([[0], [1], [3]], array([ 1. ,  0.6, -0.6]), array([150., 100.,  50.]))
    """
    if isinstance(data, ExpectationData):
        return data
    if isinstance(data, PhotonData):
        raise InputError("photon counts have an unknown rate; reconstruct them, and take estimate.expectations")
    checks.instance("data", data, ShotData, GlobalData)
    data = data if team is None else data.over(Communicator(team))
    n, d = data.n_sites, data.local_dim
    require_memory(
        (64 + n) * d ** (2 * n),
        f"Turning the counts of {n} sites into expectation values",
        "Fit them as they are, with Likelihood.",
    )
    if isinstance(data, GlobalData):
        povm, total = data.povm, data.counts.sum()
        values = least_squares(*povm._on_coefficients, data.counts / total, povm.dim**2) * math.sqrt(povm.dim)
        shots = np.full(len(values), total / (povm.dim + 1))  # a 2-design sees each string with one shot in d^n + 1
    else:
        if data.povm.pauli_readout is None and data.total(not settings_are_independent(data)):
            raise InputError(
                "these settings are correlated between sites, so averages over them are biased; use DenseMLE"
            )
        duals = dual_alphabets(data) * math.sqrt(d)
        tables = duals, duals**2, own_responses(data, duals) / math.sqrt(d)
        contraction = DenseContraction(ProductVectors(duals, data.labels))
        sums, squares, responses = (data.summed(total) for total in contraction.combine_each(data.counts, tables))
        seen = responses > 1e-9
        values = np.divide(sums, responses, out=np.zeros_like(sums), where=seen)
        shots = np.divide(responses**2, squares, out=np.zeros_like(sums), where=seen)
    places = np.flatnonzero(shots)
    indices = np.empty((len(places), n), np.uint8)
    for k in range(n):
        indices[:, k] = places // d ** (2 * (n - 1 - k)) % d**2
    return ExpectationData.unchecked(indices, values[places], d, shots[places])


def as_values(data: ShotData | GlobalData | PhotonData | ExpectationData) -> ExpectationData:
    """This rank's share of the data as expectation values."""
    if isinstance(data, ExpectationData):
        return data
    return data.as_share(to_expectations(data).rows(slice(data.share_index, None, data.n_shares)))


def least_squares(
    forward: Any, backward: Any, values: Array, size: int, damping: float = 0.0, steps: int = 5000
) -> Array:
    """The least (size,) vector that a linear map takes nearest to `values`. `backward` is its adjoint."""
    from scipy.sparse.linalg import LinearOperator, lsqr

    operator = LinearOperator((len(values), size), forward, backward, dtype=float)
    return lsqr(operator, values, damping, atol=1e-12, btol=1e-12, iter_lim=steps)[0]
