"""A uniform MPS of three parameters, against a free one, from the same shots."""

import numpy as np
import quimb.tensor as qtn

import mpoqst as mq

n = 24


def build(x):
    """The same (left, right, level) core on every site: g = -1 is a cluster state and g = 0 GHZ, before a rotation."""
    g, tilt, phase = x
    core = np.stack([[[0, 0], [1, 1]], [[1, g], [0, 0]]], axis=2)
    core = core @ np.array([[np.cos(tilt), np.sin(tilt)], [-np.sin(tilt), np.cos(tilt)]]) * np.exp([0, 1j * phase])
    return qtn.MatrixProductState([core.sum(axis=0), *[core] * (n - 2), core.sum(axis=1)])


if __name__ == "__main__":
    truth = build([-0.6, 0.3, 0.5])
    data = mq.simulate_shots(truth := truth / truth.norm(), 20_000, seed=0)
    for name, family in (("free", mq.families.MPS(2)), ("ansatz", mq.families.Ansatz(build, [-1, 0.1, 0.2]))):
        estimate = mq.reconstruct(data, family=family, seed=0)
        print(f"{name}: infidelity {1 - estimate.fidelity(truth):.1e}")
    for name, value, error in zip(("g", "tilt", "phase"), estimate.parameters, estimate.parameter_errors):
        print(f"{name} = {value:.4f} +- {error:.4f}")
