"""Benchmark states: a recipe for each, its exact energy where one is known, and the stored results.

from catalogue import RECIPES, load
state = load("ising-critical", 32)
noisy, intended = DEVICES["brickwork-2"](32)
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import quimb.tensor as qtn
import scipy.sparse
import scipy.sparse.linalg

import mpoqst as mq

FOLDER = Path(__file__).parent
SIZES = (8, 16, 32, 64)
BOND_DIM = 16
THERMAL_RANK = 16


class Recipe(NamedTuple):
    """Functions of the number of sites. States that take time to make are stored."""

    make: Callable[[int], Any]
    hamiltonian: Callable[[int], Any] | None = None
    exact_energy: Callable[[int], float | None] = lambda n: None
    is_stored: bool = False


def ising_energy(n: int, g: float, beta: float = np.inf) -> float:
    """By free fermions, whose energies are twice the singular values of the matrix of fields and bonds."""
    modes = np.linalg.svd(g * np.eye(n) + np.eye(n, k=1), compute_uv=False)
    return float(-modes.sum() if beta == np.inf else -modes @ np.tanh(beta * modes))


def xxz_energy(n: int, delta: float) -> float | None:
    """By free fermions at delta = 0, and otherwise by exact diagonalization of up to 16 sites."""
    if delta == 0:
        return float(np.minimum(4 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)), 0).sum())
    if n > 16:
        return None
    bond = np.array([[delta, 0, 0, 0], [0, -delta, 2, 0], [0, 2, -delta, 0], [0, 0, 0, delta]])
    eye, kron = scipy.sparse.eye, scipy.sparse.kron
    matrix = sum(kron(kron(eye(2**k), bond), eye(2 ** (n - k - 2)), "csr") for k in range(n - 1))
    return float(scipy.sparse.linalg.eigsh(matrix, 1, which="SA", v0=np.cos(np.arange(2**n) ** 1.5))[0][0])


def ising(g: float) -> Recipe:
    return Recipe(
        lambda n: mq.states.ising_ground_state(n, g, BOND_DIM),
        lambda n: mq.states.ising_hamiltonian(n, g),
        lambda n: ising_energy(n, g),
        is_stored=True,
    )


def xxz(delta: float) -> Recipe:
    return Recipe(
        lambda n: mq.states.xxz_ground_state(n, delta, BOND_DIM),
        lambda n: mq.states.xxz_hamiltonian(n, delta),
        lambda n: xxz_energy(n, delta),
        is_stored=True,
    )


def white_brickwork(n: int) -> mq.states.Device:
    target = mq.states.noisy_circuit(n, 2, seed=0).target
    return mq.states.Device(mq.states.add_white_noise(target, 0.3), target)


def made_by(name: str) -> Recipe:
    return Recipe(lambda n: DEVICES[name](n).state)


# Each gives a noisy state and its target, in a second or less, so none is stored.
DEVICES: dict[str, Callable[[int], mq.states.Device]] = {
    "brickwork-2": lambda n: mq.states.noisy_circuit(n, 2, seed=0),
    "brickwork-4": lambda n: mq.states.noisy_circuit(n, 4, seed=0),
    "brickwork-white": white_brickwork,
    "noisy-ring": lambda n: mq.states.noisy_graph_state(nx.cycle_graph(n)),
    "noisy-ladder": lambda n: mq.states.noisy_graph_state(nx.grid_2d_graph(n // 2, 2), gate_error=0.005),
    "ghz-tree": mq.states.noisy_ghz,
    "ghz-dephased": lambda n: mq.states.dephased_ghz(n, 0.5),
}

RECIPES = {
    "ising-ordered": ising(0.5),
    "ising-critical": ising(1.0),
    "ising-disordered": ising(2.0),
    "xx": xxz(0.0),
    "heisenberg": xxz(1.0),
    "ising-thermal": Recipe(
        lambda n: mq.states.thermal_state(mq.states.ising_hamiltonian(n), beta=1.0, rank=THERMAL_RANK),
        mq.states.ising_hamiltonian,
        lambda n: ising_energy(n, 1.0, beta=1.0),
        is_stored=True,
    ),
    "aklt": Recipe(mq.states.aklt, mq.states.aklt_hamiltonian, lambda n: -2 * (n - 1) / 3),
    "ghz": Recipe(mq.states.ghz),
    "cluster": Recipe(mq.states.cluster),
    **{name: made_by(name) for name in DEVICES},
}


def load(name: str, n: int) -> Any:
    """A quimb MPS or MPO: the stored one if there is one, or else freshly made."""
    if not (path := FOLDER / "results" / f"{name}-{n}.npz").exists():
        return RECIPES[name].make(n)
    with np.load(path) as file:
        cores = [file[f"arr_{k}"].astype(float) for k in range(n)]
    if cores[0].shape[1] == 4:
        return mq.from_coefficients(mq.TensorTrain(cores))
    return qtn.MatrixProductState([cores[0][0], *cores[1:-1], cores[-1][..., 0]], shape="lpr")


def store(name: str, n: int, state: Any) -> None:
    """Real (left, mode, right) cores in single precision: those of an MPS, or an MPO's coefficients."""
    if isinstance(state, qtn.MatrixProductOperator):
        cores = mq.to_coefficients(state).cores
    else:
        state = state.copy()
        state.permute_arrays("lpr")
        cores = [state.arrays[0][None], *state.arrays[1:-1], state.arrays[-1][..., None]]
    np.savez_compressed(FOLDER / "results" / f"{name}-{n}.npz", *(np.real_if_close(c).astype("f4") for c in cores))


def measure(name: str, n: int) -> dict[str, float | None]:
    """The reference values of one state."""
    recipe, state = RECIPES[name], mq.Estimate.from_state(load(name, n))
    return {
        "energy": None if recipe.hamiltonian is None else state.energy(recipe.hamiltonian(n)),
        "exact_energy": recipe.exact_energy(n),
        "purity": state.purity(),
        "half_chain_entropy": state.renyi2_entropy(range(n // 2)),
        **({"fidelity": state.fidelity(DEVICES[name](n).target)} if name in DEVICES else {}),
    }


def references() -> dict[str, dict[str, float | None]]:
    """The stored reference values, by "name-sites"."""
    return json.loads((FOLDER / "references.json").read_text())
