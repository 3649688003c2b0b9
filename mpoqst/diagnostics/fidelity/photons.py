"""The fidelity from photon counts, by linear inversion."""

import math

import numpy as np

from mpoqst.diagnostics.fidelity.limits import NEGLIGIBLE_BIAS, declined, judged
from mpoqst.diagnostics.shadows import Measured
from mpoqst.measurements.maps.photon_design import Design
from mpoqst.measurements.photons import PhotonData
from mpoqst.models import State
from mpoqst.operators.basis import matrix_to_tensor


def photon_fidelity(data: PhotonData, target: State) -> Measured:
    """The ratio of two weighted sums of the counts: one for the target, and one for the identity."""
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
