"""The seeded data that we and the peers both get."""

import numpy as np

import mpoqst as mq


def pure_chain(n_sites, shots):
    """A random bond-2 MPS, and its shots in random Pauli bases."""
    state = mq.states.random_mps(n_sites, seed=0)
    return state, mq.simulate_shots(state, shots, seed=0)


def gradient_point(n_sites, bond_dim):
    """A mixed state whose MPO has rank bond_dim^2."""
    return mq.states.random.random_purification(n_sites, 2, bond_dim, 2, np.random.default_rng(1))


def nearby(train, distance):
    """A train of the same rank about this far away."""
    return (train + distance * mq.TensorTrain.random(train.n_sites, train.mode, train.rank, seed=1)).round(train.rank)


def completion():
    """A rank-4 state of 12 qubits, 409,600 of its values, and a start 0.1 away."""
    state = mq.states.random_mps(12, seed=0)
    truth = mq.to_coefficients(state)
    return truth, mq.simulate_expectations(state, 409_600, seed=0), nearby(truth, 0.1)


def complete_counts(n_sites):
    """A Haar-random pure state with 10% white noise, and 1,000 shots in each Pauli basis."""
    rng = np.random.default_rng(0)
    vector = rng.standard_normal(2**n_sites) + 1j * rng.standard_normal(2**n_sites)
    matrix = 0.9 * np.outer(vector, vector.conj()) / np.vdot(vector, vector).real + 0.1 * np.eye(len(vector)) / len(
        vector
    )
    return matrix, mq.simulate_shots(matrix, 1000 * 3**n_sites, bases="all", seed=0)


def online_batch():
    """A rank-4 point of 16 qubits, 500 uniformly drawn values of a nearby state, and the paper's step on them."""
    state = mq.states.random_mps(16, seed=0)
    return (
        nearby(mq.to_coefficients(state), 0.1),
        mq.simulate_expectations(state, 500, seed=0),
        0.1 * 2**16 / (500 * 16**2),
    )


def source_state(name):
    """64 qubits at rank 4."""
    return mq.states.ghz(64, phase=1.0) if name == "GHZ" else mq.states.random_mps(64, seed=0)
