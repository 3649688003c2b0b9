"""The fidelity as sum_s target_s rho_s over basis strings s, where nearly all the target's strings were measured.

The strings that were not form an operator R, and |tr(rho R)| is at most the Frobenius norm of R.
"""

import math

import numpy as np

from mpoqst.diagnostics.fidelity.limits import LARGEST_ERROR, NEGLIGIBLE_BIAS, UNDETERMINED, declined, judged
from mpoqst.diagnostics.sampling_error import compressed_target, shot_noise
from mpoqst.diagnostics.shadows import Measured
from mpoqst.measurements import ExpectationData, GlobalData, PhotonData, ShotData
from mpoqst.measurements.frames import least_squares, setting_duals
from mpoqst.measurements.maps.photon_design import Design
from mpoqst.models import DenseFactor, State
from mpoqst.operators.basis import matrix_to_tensor
from mpoqst.tt import ProductVectors
from mpoqst.tt.dense import DenseContraction

_MOST_QUBITS = 10


def pauli_fidelity(data: ShotData, target: State) -> Measured | None:
    """For any Pauli settings of a few qubits: each string's value is the mean of all the shots that show it."""
    n = data.n_sites
    if data.povm.pauli_readout is None or n > _MOST_QUBITS:
        return None
    duals, is_shown = setting_duals(data)
    settings = data.setting_groups[0]
    shots = DenseContraction(ProductVectors(is_shown.astype(float), settings)).combine(data.setting_shots)
    tensor, is_seen = DenseFactor.of(target).tensor, shots > 1e-9
    # A Pauli string has the operator norm 1, which gives a second bound.
    bias = min(float(np.linalg.norm(tensor[~is_seen])), np.abs(tensor[~is_seen]).sum() / 2 ** (n / 2))
    if bias > LARGEST_ERROR:
        return None
    weights = np.divide(tensor, shots, out=np.zeros_like(tensor), where=is_seen)
    alphabets = (duals.swapaxes(2, 3) * is_shown[:, :, None]).reshape(n, -1, 4)
    values = DenseContraction(ProductVectors(alphabets, data.labels)).evaluate(weights)
    return judged(float(data.counts @ values), shot_noise(data, values) * data.counts.sum(), bias)


def expectation_fidelity(data: ExpectationData, target: State) -> Measured:
    """For stored values, whose errors are taken as independent and as large as those of a value near zero."""
    target, truncation = compressed_target(target)
    data, share = data.averaged(), float(data.local_dim) ** -data.n_sites
    data = data.rows(np.flatnonzero(data.indices.any(axis=1)))
    if not len(data):
        return declined(UNDETERMINED)
    intended = target.expectations(data.indices)
    unseen = math.sqrt(max(1 - share * (1 + intended @ intended), 0))
    error = share * math.sqrt(intended**2 @ data.variances)
    return judged(share * (1 + intended @ data.values), error, unseen + truncation)


def global_fidelity(data: GlobalData, target: State) -> Measured:
    """For a POVM on the whole system: the frequencies weighted by the least a with sum_k a_k E_k = target."""
    povm, matrix, total = data.povm, target.matrix(), float(data.counts.sum())
    (measure, combine), tensor = povm._on_coefficients, matrix_to_tensor(matrix, data.n_sites, data.local_dim)
    weights = least_squares(combine, measure, tensor, povm.n_outcomes, steps=500)
    value, intended = weights @ data.counts / total, povm.measure(matrix)
    # The outcomes with the largest weights may not have been seen, so the target's own variance is a floor.
    variance = max((weights - value) ** 2 @ data.counts / total, (weights - weights @ intended) ** 2 @ intended)
    error = math.hypot(math.sqrt(max(variance, 0) / total), np.ptp(weights) / total)
    return judged(value, error, float(np.linalg.norm(povm.combine(weights) - matrix)))


def photon_fidelity(data: PhotonData, target: State) -> Measured:
    """For photon counts: the ratio of two weighted sums, one for the target and one for the identity."""
    if data.n_groups > 1:
        return declined("these counts have several unknown rates, which only a fit can find")
    design = Design(data)
    tensors = [matrix_to_tensor(matrix, design.n, 2) for matrix in (target.matrix(), np.eye(2**design.n))]
    weights = np.array([design.weights(tensor) for tensor in tensors])
    bias = sum(float(np.linalg.norm(design.combine(row) - tensor)) for row, tensor in zip(weights, tensors))
    overlap, rate = (weights := weights / design.traces) @ (data.counts - data.accidentals)
    if bias > NEGLIGIBLE_BIAS or rate <= 0:
        return declined("the projectors do not span the target and the identity, or the counts are too few")
    slopes = (weights[0] - overlap / rate * weights[1]) / rate
    return judged(overlap / rate, math.sqrt(slopes**2 @ (data.counts + 1)), bias)
