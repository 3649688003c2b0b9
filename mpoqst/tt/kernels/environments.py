"""The compiled sweep for the squared norm of a chain."""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.jit import kernel


@kernel
def left_environments(cores: Array) -> tuple[Array, Array]:
    """What lies left of each (B, mode, B) core, as (n, ket, bra) of unit trace, and the (n,) logs taken out."""
    n, bond, mode, _ = cores.shape
    result, logs = np.zeros((n + 1, bond, bond), cores.dtype), np.empty(n)
    result[0, 0, 0] = 1
    for k in range(n):
        half = np.dot(result[k], np.conj(cores[k]).reshape(bond, mode * bond))
        extended = np.dot(cores[k].reshape(bond * mode, bond).T, half.reshape(bond * mode, bond))
        trace = 0.0
        for a in range(bond):
            trace += extended[a, a].real
        for a in range(bond):
            for b in range(bond):
                result[k + 1, a, b] = extended[a, b] * (1 / trace)
        logs[k] = np.log(trace)
    return result[:n], logs
