"""The benchmark states by name, each as a function of the number of sites."""

from collections.abc import Callable
from typing import Any, NamedTuple

import networkx as nx

from mpoqst.states.devices import add_white_noise, dephased_ghz, noisy_circuit, noisy_ghz, noisy_graph_state
from mpoqst.states.evolution import Device
from mpoqst.states.exact import aklt, cluster, ghz
from mpoqst.states.ground import ground_state, ising_ground_state
from mpoqst.states.hamiltonians import (
    aklt_hamiltonian,
    ising_hamiltonian,
    j1j2_hamiltonian,
    spin1_heisenberg_hamiltonian,
    xxz_hamiltonian,
)
from mpoqst.states.thermal import thermal_state

BOND_DIM = 16
THERMAL_RANK = 16


class Recipe(NamedTuple):
    """How to make a state, and the Hamiltonian that it belongs to, if any."""

    make: Callable[[int], Any]
    hamiltonian: Callable[[int], Any] | None = None


def ising(g: float) -> Recipe:
    return Recipe(lambda n: ising_ground_state(n, g, BOND_DIM), lambda n: ising_hamiltonian(n, g))


def ground(hamiltonian: Callable[[int], Any], bond_dim: int = BOND_DIM) -> Recipe:
    return Recipe(lambda n: ground_state(hamiltonian(n), bond_dim), hamiltonian)


def white_brickwork(n: int) -> Device:
    target = noisy_circuit(n, 2, seed=0).target
    return Device(add_white_noise(target, 0.3), target)


def made_by(name: str) -> Recipe:
    return Recipe(lambda n: DEVICES[name](n).state)


# Each gives a noisy state and its target.
DEVICES: dict[str, Callable[[int], Device]] = {
    "brickwork-2": lambda n: noisy_circuit(n, 2, seed=0),
    "brickwork-4": lambda n: noisy_circuit(n, 4, seed=0),
    "brickwork-white": white_brickwork,
    "noisy-ring": lambda n: noisy_graph_state(nx.cycle_graph(n)),
    "noisy-ladder": lambda n: noisy_graph_state(nx.grid_2d_graph(n // 2, 2), gate_error=0.005),
    "ghz-tree": noisy_ghz,
    "ghz-dephased": lambda n: dephased_ghz(n, 0.5),
}

RECIPES = {
    "ising-ordered": ising(0.5),
    "ising-critical": ising(1.0),
    "ising-disordered": ising(2.0),
    "xx": ground(lambda n: xxz_hamiltonian(n, 0.0)),
    "heisenberg": ground(xxz_hamiltonian),
    "j1j2": ground(lambda n: j1j2_hamiltonian(n, 0.4)),
    "spin1-heisenberg": ground(spin1_heisenberg_hamiltonian, 2 * BOND_DIM),
    "ising-thermal": Recipe(lambda n: thermal_state(ising_hamiltonian(n), 1.0, rank=THERMAL_RANK), ising_hamiltonian),
    "aklt": Recipe(aklt, aklt_hamiltonian),
    "ghz": Recipe(ghz),
    "cluster": Recipe(cluster),
    **{name: made_by(name) for name in DEVICES},
}
