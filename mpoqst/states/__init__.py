"""Target states, Hamiltonians and noise channels, as quimb objects of unit norm or trace."""

from mpoqst.states.devices import add_white_noise, dephased_ghz, noisy_circuit, noisy_ghz, noisy_graph_state
from mpoqst.states.evolution import Device
from mpoqst.states.exact import aklt, cluster, ghz, ghz_minus, graph_state, hadamard, product, w
from mpoqst.states.ground import ground_state, ising_ground_state, xxz_ground_state
from mpoqst.states.hamiltonians import aklt_hamiltonian, ising_hamiltonian, xxz_hamiltonian
from mpoqst.states.noise import amplitude_damp, apply_channel, dephase, depolarize
from mpoqst.states.random import random_circuit, random_mpdo, random_mps
from mpoqst.states.thermal import thermal_state

__all__ = [
    "Device",
    "add_white_noise",
    "aklt",
    "aklt_hamiltonian",
    "amplitude_damp",
    "apply_channel",
    "cluster",
    "dephase",
    "dephased_ghz",
    "depolarize",
    "ghz",
    "ghz_minus",
    "graph_state",
    "ground_state",
    "hadamard",
    "ising_ground_state",
    "ising_hamiltonian",
    "noisy_circuit",
    "noisy_ghz",
    "noisy_graph_state",
    "product",
    "random_circuit",
    "random_mpdo",
    "random_mps",
    "thermal_state",
    "w",
    "xxz_ground_state",
    "xxz_hamiltonian",
]
