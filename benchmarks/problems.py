"""The seeded data that we and the peers both get."""

from typing import NamedTuple

import numpy as np
from harness import SEED

import mpoqst as mq
from mpoqst.tt.cores import Stack


class Brickwork(NamedTuple):
    """A noisy brickwork circuit, measured `n_shots` times in each of its random settings."""

    n_sites: int
    depth: int
    n_settings: int
    n_shots: int
    povm: str = "pauli"
    draw: int = 0
    """Another number gives new shots of the same device."""

    @property
    def description(self):
        kind = " Haar settings" if self.povm == "haar" else ""
        return f"Brickwork, depth {self.depth}, {self.n_sites:,} qubits, {self.n_settings:,}{kind} x {self.n_shots:,}"

    def device(self):
        return mq.states.noisy_circuit(self.n_sites, self.depth, seed=SEED)

    def shots(self):
        total = self.n_settings * self.n_shots
        return mq.simulate_shots(self.device().state, total, self.povm, SEED + self.draw, n_settings=self.n_settings)


def held_out_loss(train, data):
    """The negative log-likelihood per shot of a coefficient train with unit trace."""
    return -np.average(data.effect_vectors.log_evaluate(Stack.of(train.cores)), weights=data.counts)


def noisy_chain(n_sites, shots):
    """A random bond-2 MPS with 1% noise on each qubit, and a function that draws this many shots in each basis."""
    state = mq.states.depolarize(mq.states.random_mps(n_sites, seed=SEED), 0.01)
    return state, lambda: mq.simulate_shots(state, shots * 3**n_sites, bases="all", seed=SEED)


def pure_chain(n_sites, shots):
    """A random bond-2 MPS, and its shots in random Pauli bases."""
    state = mq.states.random_mps(n_sites, seed=0)
    return state, mq.simulate_shots(state, shots, seed=0)


def random_start(n_sites):
    """A bond-2 MPS that has nothing to do with the state of `pure_chain`."""
    import quimb.tensor as qtn

    return qtn.MPS_rand_state(n_sites, 2, dtype="complex128", seed=0)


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


def online_batch(size):
    """A rank-4 point of 16 qubits, uniformly drawn values of a nearby state, and the step of alpha = 2e-4 B."""
    state = mq.states.random_mps(16, seed=0)
    return (
        nearby(mq.to_coefficients(state), 0.1),
        mq.simulate_expectations(state, size, seed=0),
        2e-4 * 2**16 / 16**2,
    )


def source_state(name):
    """64 qubits at rank 4."""
    return mq.states.ghz(64, phase=1.0) if name == "GHZ" else mq.states.random_mps(64, seed=0)
