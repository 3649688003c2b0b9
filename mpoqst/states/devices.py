"""Noisy devices to test on. Each function returns a `Device`: the state that is made, and the one that was meant.

A gate error p is two-qubit depolarizing noise after the gate, rho -> (1 - p) rho + p I / 4 on its pair. `gate_error` is
one p for all gates, or one for each in the order in which they act. `faulty_gates`, such as {(4, 5): 0.1}, replaces the
error of every gate on those pairs of sites. A one-qubit error is one number for all qubits, or one for each.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, Seed, haar_unitaries
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_DEPTH
from mpoqst.models import as_state, from_coefficients
from mpoqst.operators.basis import gell_mann, site_count
from mpoqst.states.evolution import Device, NoisyGate, NoisyRegister
from mpoqst.states.exact import ghz, graph_state
from mpoqst.states.noise import dephase, depolarize
from mpoqst.tt import TensorTrain

Pair: TypeAlias = tuple[int, int]

_HADAMARD = np.array([[1, 1], [1, -1]]) / math.sqrt(2)
_GATES = {
    "cz": np.diag([1, 1, 1, -1]),
    "cnot": np.eye(4)[[0, 1, 3, 2]],
    "iswap": np.array([[1, 0, 0, 0], [0, 0, 1j, 0], [0, 1j, 0, 0], [0, 0, 0, 1]]),
}

# Rounding a train keeps parts down to about 1e-12 of its Frobenius norm.
_FAINTEST_PART = 1e-11


def noisy_circuit(
    n: int,
    depth: int,
    *,
    gate: Any = "cz",
    gate_error: Any = 0.01,
    gate_error_spread: float = 0.5,
    faulty_gates: Mapping[Pair, float] | None = None,
    rotation_error: Any = 0.02,
    damping: Any = 0.002,
    dephasing: Any = 0.0,
    seed: Seed = None,
) -> Device:
    """A brickwork circuit on |0...0>, with gate errors, decay and miscalibration.

    Layer l = 0, 1, ... puts a Haar-random rotation on every qubit, and then `gate` on the pairs (k, k + 1) with
    k = l mod 2, l mod 2 + 2, ... The gate is "cz", "cnot", "iswap" or a (4, 4) unitary with site k most significant.

    Each rotation is followed by exp(-i a.sigma / 2), whose three angles a are normal with the standard deviation
    `rotation_error` in radians, by decay to |0> with probability `damping`, and by a shrinking of coherences by
    1 - `dephasing`. A single `gate_error` is multiplied, gate by gate, by exp(`gate_error_spread` x) with x standard
    normal; errors given gate by gate are taken as they are. The target depends on n, depth, gate and seed only.
    """
    errors = gate_error, gate_error_spread, faulty_gates, rotation_error, damping, dephasing
    return _brickwork(n, depth, gate, *errors, seed, is_open=False).device()


def noisy_circuit_channel(
    n: int,
    depth: int,
    *,
    gate: Any = "cz",
    gate_error: Any = 0.01,
    gate_error_spread: float = 0.5,
    faulty_gates: Mapping[Pair, float] | None = None,
    rotation_error: Any = 0.02,
    damping: Any = 0.002,
    dephasing: Any = 0.0,
    seed: Seed = None,
) -> NoisyGate:
    """The circuit of `noisy_circuit`, with the same errors for the same seed, as a channel on any input."""
    errors = gate_error, gate_error_spread, faulty_gates, rotation_error, damping, dephasing
    return _brickwork(n, depth, gate, *errors, seed, is_open=True).gate()


def _brickwork(
    n: int,
    depth: int,
    gate: Any,
    gate_error: Any,
    gate_error_spread: float,
    faulty_gates: Mapping[Pair, float] | None,
    rotation_error: Any,
    damping: Any,
    dephasing: Any,
    seed: Seed,
    is_open: bool,
) -> NoisyRegister:
    import scipy.linalg

    n, depth, rng = site_count(n), checks.integer("depth", depth, 1, MAX_DEPTH), checks.generator(seed)
    unitary = _two_qubit_gate(gate)
    layers = [[(k, k + 1) for k in range(layer % 2, n - 1, 2)] for layer in range(depth)]
    pairs = [pair for layer in layers for pair in layer]
    rotations = haar_unitaries((depth, n), 2, rng)
    angles = rng.standard_normal((depth, n, 3)) * _sizes("rotation_error", rotation_error, n, high=math.pi)[:, None]
    factors = np.exp(checks.number("gate_error_spread", gate_error_spread, 0, 10) * rng.standard_normal(len(pairs)))
    errors = iter(_gate_errors(pairs, gate_error, faulty_gates, factors))
    offsets = scipy.linalg.expm(-0.5j * np.tensordot(angles, gell_mann(2)[1:], 1))
    decays = [_decay(*p) for p in zip(_sizes("damping", damping, n), _sizes("dephasing", dephasing, n))]

    register = NoisyRegister(n, is_open)
    for layer, intended, offset in zip(layers, rotations, offsets):
        for site in range(n):
            register.rotate(site, intended[site])
            register.disturb(site, decays[site] @ offset[site])
        for pair in layer:
            register.entangle(*pair, unitary, next(errors))
    return register


def noisy_graph_state(
    graph: Any,
    *,
    qubit_error: Any = 0.01,
    gate_error: Any = 0.0,
    faulty_gates: Mapping[Pair, float] | None = None,
) -> Device:
    """The graph state of a networkx graph, made by a noisy CZ on each edge, then depolarized by `qubit_error`.

    Sites are numbered as in `graph_state`, so `nx.cycle_graph(n)` gives a ring and `nx.grid_2d_graph(rows, columns)` a
    grid, row by row. The gates act in the order of their sorted pairs of sites.
    """
    target = graph_state(graph)
    try:
        nodes = sorted(graph)
    except TypeError:
        nodes = list(graph)
    sites = {node: site for site, node in enumerate(nodes)}
    pairs = sorted((min(sites[a], sites[b]), max(sites[a], sites[b])) for a, b in graph.edges)
    strengths, errors = _sizes("qubit_error", qubit_error, len(nodes)), _gate_errors(pairs, gate_error, faulty_gates)
    if not errors.any():
        return Device(depolarize(target, strengths), target)
    register = NoisyRegister(len(nodes))
    for site in range(len(nodes)):
        register.rotate(site, _HADAMARD)
    for pair, error in zip(pairs, errors):
        register.entangle(*pair, _GATES["cz"], error)
    return Device(depolarize(register.device().state, strengths), target)


def noisy_ghz(
    n: int,
    *,
    gate_error: Any = 0.01,
    faulty_gates: Mapping[Pair, float] | None = None,
    damping: Any = 0.0,
    dephasing: Any = 0.0,
    phase: float = 0.0,
    phase_error: float = 0.0,
    labelling: str = "depth-first",
) -> Device:
    """(|0...0> + exp(i phase) |1...1>) / sqrt 2, made by a tree of n - 1 noisy CNOTs in ceil(log2 n) layers.

    In each layer every entangled qubit entangles a new one, so an early bit flip spreads to a whole branch. Decay and
    dephasing, as in `noisy_circuit`, act on each qubit at the end. The phase that is made is off by `phase_error`.

    With the "depth-first" labelling every branch is a stretch of the chain: qubit 0 entangles n / 2, these two entangle
    n / 4 and 3 n / 4, and so on, and the MPO's rank grows only as log n. With "breadth-first", qubit k entangles
    k + 2^l in layer l. Branches are then interleaved, and the rank grows exponentially, which allows about 16 qubits.
    """
    n = site_count(n)
    is_depth_first = checks.choice("labelling", labelling, ("depth-first", "breadth-first")) == "depth-first"
    pairs = _halving_tree(n) if is_depth_first else [(k - 2 ** (k.bit_length() - 1), k) for k in range(1, n)]
    made = checks.number("phase", phase) + checks.number("phase_error", phase_error)
    decays = [_decay(*p) for p in zip(_sizes("damping", damping, n), _sizes("dephasing", dephasing, n))]
    register = NoisyRegister(n)
    register.rotate(0, np.diag([1, np.exp(1j * made)]) @ _HADAMARD)
    for pair, error in zip(pairs, _gate_errors(pairs, gate_error, faulty_gates)):
        register.entangle(*pair, _GATES["cnot"], error)
    for site, kraus in enumerate(decays):
        register.disturb(site, kraus)
    return Device(register.device().state, ghz(n, phase))


def dephased_ghz(n: int, coherence: float = 0.0, *, qubit_error: Any = 0.0, phase: float = 0.0) -> Device:
    """A GHZ state under collective dephasing, whose fidelity is (1 + coherence) / 2, then depolarized by `qubit_error`.

    Rotating all qubits about Z by one normal angle of standard deviation s gives coherence = exp(-n^2 s^2 / 2).
    """
    target = ghz(n, phase)
    # On a GHZ state, dephasing one qubit has the same effect as dephasing all of them together.
    strengths = np.eye(1, n)[0] * (1 - checks.number("coherence", coherence, 0, 1))
    return Device(depolarize(dephase(target, strengths), _sizes("qubit_error", qubit_error, n)), target)


def add_white_noise(state: Any, p: float) -> Any:
    """(1 - p) rho + p I / d^n for any state, as a quimb MPO whose rank is larger by one.

    Beyond about 70 qubits the white part is lost to rounding beside a nearly pure state, and this is refused.
    """
    model, p = as_state(state), checks.number("p", p, 0, 1)
    n, d = model.n_sites, model.local_dim
    white = TensorTrain([np.eye(1, d * d)[..., None] / math.sqrt(d)] * n)
    if p in (0, 1):
        return from_coefficients(white if p else model.train)
    if math.log(p / (1 - p)) + white.log_norm() - model.log_purity() / 2 < math.log(_FAINTEST_PART):
        raise InputError(
            f"on {n} sites, white noise of weight {p:g} has less than {_FAINTEST_PART:g} of the state's Frobenius "
            "norm, and an MPO would lose it to rounding; use fewer sites, or `depolarize`"
        )
    return from_coefficients((1 - p) * model.train + p * white)


def _halving_tree(n: int) -> list[Pair]:
    """(control, new qubit) pairs, layer by layer: the first qubit of each stretch entangles its second half's first."""
    pairs, stretches = [], [(0, n)]
    while stretches := [(start, stop) for start, stop in stretches if stop - start > 1]:
        middles = [(start + stop + 1) // 2 for start, stop in stretches]
        pairs += [(start, middle) for (start, _), middle in zip(stretches, middles)]
        stretches = [half for (a, b), middle in zip(stretches, middles) for half in ((a, middle), (middle, b))]
    return pairs


def _decay(damping: float, dephasing: float) -> Array:
    """(4, 2, 2) Kraus operators of amplitude damping followed by dephasing."""
    damped = np.array([[[1, 0], [0, math.sqrt(1 - damping)]], [[0, math.sqrt(damping)], [0, 0]]])
    return np.concatenate([math.sqrt(1 - dephasing / 2) * damped, math.sqrt(dephasing / 2) * gell_mann(2)[3] @ damped])


def _two_qubit_gate(gate: Any) -> Array:
    if isinstance(gate, str):
        return _GATES[checks.choice("gate", gate, _GATES)]
    unitary = checks.numeric_array("gate", gate, 2)
    if unitary.shape != (4, 4) or not np.allclose(unitary @ unitary.conj().T, np.eye(4), atol=1e-8):
        raise InputError(f"gate must be a (4, 4) unitary, and this array of shape {unitary.shape} is none")
    return unitary


def _sizes(name: str, value: Any, count: int, things: str = "qubits", high: float = 1.0) -> Array:
    """(count,) error sizes in [0, high], from one number or from one for each."""
    sizes = checks.real_array(name, value, (0, 1))
    if sizes.shape not in ((), (count,)) or sizes.min() < 0 or sizes.max() > high:
        raise InputError(
            f"{name} must be a number from 0 to {high:.3g}, or one for each of the {count} {things}; got {value!r:.80}"
        )
    return np.broadcast_to(sizes, count).copy()


def _gate_errors(pairs: list[Pair], gate_error: Any, faulty: Any, factors: Array | float = 1.0) -> Array:
    """The error of each gate, (gates,). `factors` scatter an error that is given as one number."""
    errors = _sizes("gate_error", gate_error, len(pairs), "gates")
    if np.ndim(gate_error) == 0:
        errors = np.minimum(errors * factors, 1)
    if not isinstance(faulty, Mapping | None):
        raise InputError(f"faulty_gates must map pairs of sites to errors, as {{(4, 5): 0.1}} does; got {faulty!r:.80}")
    for pair, error in (faulty or {}).items():
        places = [k for k, sites in enumerate(pairs) if pair in (sites, sites[::-1])]
        if not places:
            raise InputError(f"faulty_gates names {pair!r}, but no gate acts on that pair of sites")
        errors[places] = checks.number(f"the error of the gate on {pair}", error, 0, 1)
    return errors
