"""The package's benchmark states, with their exact energies where those are known, and the stored results.

from catalogue import RECIPES, load
state = load("ising-critical", 32)
noisy, intended = DEVICES["brickwork-2"](32)
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import quimb.tensor as qtn
import scipy.sparse
import scipy.sparse.linalg

import mpoqst as mq
from mpoqst.states import catalogue
from mpoqst.states.catalogue import DEVICES

FOLDER = Path(__file__).parent
SIZES = (8, 16, 32, 64)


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


def lowest_energy(n: int, spin: float, couplings: dict[int, float]) -> float | None:
    """Of a Heisenberg chain with these couplings by distance, by exact diagonalization if it has up to 2^16 levels."""
    m = np.arange(spin, -spin - 1, -1)
    if (d := len(m)) ** n > 2**16:
        return None
    eye, kron, raising = scipy.sparse.eye, scipy.sparse.kron, np.diag(np.sqrt(spin * (spin + 1) - m[1:] * m[:-1]), 1)
    pairs = (raising / 2, raising.T), (raising.T / 2, raising), (np.diag(m), np.diag(m))
    matrix = 0
    for r, coupling in couplings.items():
        term = coupling * sum(np.kron(np.kron(a, np.eye(d ** (r - 1))), b) for a, b in pairs)
        matrix += sum(kron(kron(eye(d**k), term), eye(d ** (n - k - r - 1)), "csr") for k in range(n - r))
    return float(scipy.sparse.linalg.eigsh(matrix, 1, which="SA", v0=np.cos(np.arange(d**n) ** 1.5))[0][0])


# A product of two Pauli matrices is four times that of the spins. The XX chain is one of free fermions.
EXACT_ENERGIES: dict[str, Callable[[int], float | None]] = {
    "ising-ordered": lambda n: ising_energy(n, 0.5),
    "ising-critical": lambda n: ising_energy(n, 1.0),
    "ising-disordered": lambda n: ising_energy(n, 2.0),
    "xx": lambda n: float(np.minimum(4 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)), 0).sum()),
    "heisenberg": lambda n: lowest_energy(n, 0.5, {1: 4}),
    "j1j2": lambda n: lowest_energy(n, 0.5, {1: 4, 2: 4 * 0.4}),
    "spin1-heisenberg": lambda n: lowest_energy(n, 1, {1: 1}),
    "ising-thermal": lambda n: ising_energy(n, 1.0, beta=1.0),
    "aklt": lambda n: -2 * (n - 1) / 3,
}

RECIPES = {
    name: Recipe(*recipe, EXACT_ENERGIES[name], is_stored=name != "aklt") if name in EXACT_ENERGIES else Recipe(*recipe)
    for name, recipe in catalogue.RECIPES.items()
}


def sizes(name: str) -> tuple[int, ...]:
    """Those with reference values. Longer chains of spins 1 have four nearly degenerate ground states."""
    return SIZES[:2] if name == "spin1-heisenberg" else SIZES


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
