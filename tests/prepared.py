"""A complex state that differs on every qubit, for the tests of frameworks and their files."""

import itertools

import numpy as np
import oracle
import pytest

import mpoqst as mq

ANGLES = [(0.5, 0.9), (1.3, -0.6), (2.2, 1.9)]
BASES = ["".join(letters) for letters in itertools.product("XYZ", repeat=3)]


def expected_state():
    """RY and RZ on each qubit, then CNOT from 0 to 1 and from 1 to 2."""
    vector = oracle.kron([[np.cos(theta / 2), np.exp(1j * phi) * np.sin(theta / 2)] for theta, phi in ANGLES])
    cnot = np.eye(4)[[0, 1, 3, 2]]
    return np.kron(np.eye(2), cnot) @ np.kron(cnot, np.eye(2)) @ vector


def assert_recovered(data):
    estimate = mq.reconstruct(data, mq.solvers.Likelihood(bond_dim=2, kraus_dim=1), diagnostics=False, seed=0)
    assert estimate.fidelity(expected_state()) >= 0.99


def qiskit_circuit(qubits=(0, 1, 2), width=3):
    circuit = pytest.importorskip("qiskit").QuantumCircuit(width)
    for qubit, (theta, phi) in zip(qubits, ANGLES):
        circuit.ry(theta, qubit)
        circuit.rz(phi, qubit)
    for pair in itertools.pairwise(qubits):
        circuit.cx(*pair)
    return circuit


def aer(circuits, method="automatic"):
    simulator = pytest.importorskip("qiskit_aer").AerSimulator(method=method, seed_simulator=0)
    return simulator.run(circuits, shots=400).result()


def sampled(pubs, shots=400):
    primitives = pytest.importorskip("qiskit.primitives")
    return primitives.StatevectorSampler(seed=np.random.default_rng(0)).run(pubs, shots=shots).result()


def swept_circuits():
    """One circuit for each basis, with a last rotation of qubit 0 whose angle is open."""
    circuit = qiskit_circuit()
    circuit.rx(pytest.importorskip("qiskit.circuit").Parameter("angle"), 0)
    return mq.io.to_qiskit_circuits(BASES, circuit)


def run_experiment(experiment, errors=(), shots=400):
    """Run one of qiskit-experiments. `errors` has P(1 | 0) and P(0 | 1) for each physical qubit."""
    from qiskit_aer import AerSimulator, noise

    model = noise.NoiseModel()
    for qubit, (up, down) in enumerate(errors):
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    experiment.set_transpile_options(optimization_level=0)
    return experiment.run(
        AerSimulator(noise_model=model), shots=shots, analysis=None, seed_simulator=1
    ).block_for_results()
