"""Symmetric chains against dense projectors, and their kernel against a plain contraction."""

import functools
import pickle

import h5py
import numpy as np
import oracle
import pytest
import scipy.linalg

import mpoqst as mq
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import LPDO, Depolarizing, WhiteNoise
from mpoqst.models.symmetric import projected
from mpoqst.models.symmetry import Symmetry
from mpoqst.models.tangents import Tangents
from mpoqst.models.uniform import shift_overlap, uniform_near
from mpoqst.solvers.likelihood.loss import NegativeLogLikelihood
from mpoqst.tt.kernels.blocks import BlockEngine, Pattern

N = 4
GROUPS = [(None, "z"), *((group, axis) for group in ("Z2", "U1") for axis in "xyz")]
SYMMETRIES = [Symmetry(real, *group) for real in (False, True) for group in GROUPS]


def total_spin(axis, d, n=N):
    m = np.arange(d)[::-1] - (d - 1) / 2
    up = np.diag([np.sqrt(m[0] * (m[0] + 1) - lower * (lower + 1)) for lower in m[1:]], 1)
    spin = {"x": (up + up.T) / 2, "y": (up - up.T) / 2j, "z": np.diag(m)}[axis]
    return sum(oracle.kron([spin if k == site else np.eye(d) for k in range(n)]) for site in range(n))


def generator(symmetry, d):
    """The operator whose eigenvalue is the charge."""
    spin = total_spin(symmetry.axis, d)
    return spin if symmetry.group == "U1" else scipy.linalg.expm(1j * np.pi * (N * (d - 1) / 2 * np.eye(d**N) - spin))


def random_chain(d, kraus_dim=1, ranks=(1, 2, 3, 2, 1)):
    rng = np.random.default_rng(0)
    return LPDO.of([oracle.gaussian(rng, a, d, kraus_dim, b) for a, b in zip(ranks, ranks[1:])]).normalized()


def vector_of(model):
    return oracle.contract(model.ket).ravel()


@functools.cache
def uniform(real):
    rng = np.random.default_rng(1)
    first, core, last = (oracle.gaussian(rng, a, 2, 1, b) for a, b in ((1, 2), (2, 2), (2, 1)))
    exact = LPDO.of([each.real + 0j if real else each for each in (first, *[core] * 38, last)]).normalized()
    return exact, uniform_near(projected(exact, Symmetry(real))[0], 1)


@pytest.mark.parametrize("d", [2, 3, 4])
@pytest.mark.parametrize("symmetry", SYMMETRIES, ids=str)
def test_the_projection_is_the_dense_one(symmetry, d):
    model, share = projected(free := random_chain(d), symmetry)
    part = vector_of(free)
    if symmetry.group:
        part = scipy.linalg.null_space(generator(symmetry, d) - model.charge * np.eye(d**N), 1e-9)
        part = part @ (part.conj().T @ vector_of(free))
    if symmetry.real:  # with the best global phase
        part = (part * np.exp(-0.5j * np.angle(part @ part))).real
        assert np.abs(vector_of(model).imag).max() < 1e-12
    assert share == pytest.approx(np.linalg.norm(part) ** 2)
    assert abs(np.vdot(vector_of(model), part)) ** 2 == pytest.approx(share)


@pytest.mark.parametrize(("group", "charge"), [("U1", -1), ("U1", 2), ("Z2", 1), ("Z2", -1)])
def test_a_given_charge_is_the_eigenvalue(group, charge):
    symmetry = Symmetry(False, group, "x")
    vector = vector_of(projected(random_chain(2), symmetry, symmetry.total(charge, N, 2))[0])
    operator = oracle.pauli("XXXX") if group == "Z2" else total_spin("x", 2)
    np.testing.assert_allclose(operator @ vector, charge * vector, atol=1e-12)


@pytest.mark.parametrize("kraus_dim", [1, 2])
@pytest.mark.parametrize("symmetry", SYMMETRIES, ids=str)
def test_any_parameters_keep_the_symmetry_and_the_count_is_their_rank(symmetry, kraus_dim):
    model, rng = projected(random_chain(2, kraus_dim, (1, 1, 2, 1, 1)), symmetry)[0], np.random.default_rng(1)
    x = model.parameters + 0.2 * rng.standard_normal(model.parameters.shape)
    rho = oracle.purified(model.with_parameters(x).purification)
    if symmetry.group:
        np.testing.assert_allclose(generator(symmetry, 2) @ rho, rho @ generator(symmetry, 2), atol=1e-12)
    assert np.abs(rho.imag).max() < 1e-12 or not symmetry.real
    if kraus_dim == 1:
        steps = 1e-7 * rng.standard_normal((model.n_parameters + 5, len(x)))
        changes = np.array([(oracle.purified(model.with_parameters(x + step).cores) - rho).ravel() for step in steps])
        assert np.linalg.matrix_rank(np.hstack([changes.real, changes.imag]), 1e-11) == model.n_parameters


@pytest.mark.parametrize("wrapped", [lambda m: m, lambda m: WhiteNoise(m, [0.2]), lambda m: Depolarizing(m, [0.1] * N)])
@pytest.mark.parametrize("povm", ["pauli", "haar"])
@pytest.mark.parametrize(("symmetry", "kraus_dim"), [(SYMMETRIES[k], 1 + k % 2) for k in (4, 5, 7, 8, 9, 12)], ids=str)
def test_the_loss_is_the_dense_one_and_its_gradient_is_right(symmetry, kraus_dim, povm, wrapped):
    core, rng = projected(random_chain(2, kraus_dim), symmetry)[0], np.random.default_rng(1)
    rho = mq.Estimate.from_state(wrapped(core.freed())).to_dense()
    data = mq.simulate_shots(rho, 300, povm, seed=0)
    local = np.broadcast_to(data.povm.effects, (N, *data.povm.effects.shape[1:])).reshape(N, -1, 2, 2)
    logs = np.log([np.trace(oracle.kron(local[np.arange(N), row]) @ rho).real for row in data.labels])
    np.testing.assert_allclose(wrapped(core).log_probabilities(Outcomes.of(data)), logs, atol=1e-3)
    loss = NegativeLogLikelihood(Outcomes.of(data), wrapped(core))
    x = loss.first * rng.uniform(0.9, 1.1, loss.first.shape)
    direction, point = rng.standard_normal(x.shape), loss(x)
    slope = (loss(x + 1e-6 * direction).loss - loss(x - 1e-6 * direction).loss) / 2e-6
    assert slope == pytest.approx(point.gradient @ direction, rel=1e-3)
    assert direction @ point.precondition(direction) > 0


def test_an_outcome_that_the_charge_forbids_costs_only_a_few_nats():
    singlets = projected(mq.Estimate.from_state(mq.states.xxz_ground_state(N))._state, Symmetry(True, "U1"))[0]
    forbidden = Outcomes.of(mq.ShotData.from_counts({"ZZZZ": {"0000": 1}}))
    assert -20 < singlets.log_probabilities(forbidden)[0] < -10


@pytest.mark.parametrize(("n", "rows", "precision"), [(1, 1, float), (5, 70, float), (300, 33, np.float32)])
def test_the_kernel_of_blocks_is_a_plain_contraction(n, rows, precision):
    rng, ranks = np.random.default_rng(n), (1, *(3 + k % 3 for k in range(n - 1)), 1)
    mask = np.zeros((n, 5, 3, 5), bool)
    for own, left, right in zip(mask, ranks, ranks[1:]):
        own[:left, :, :right] = rng.random((left, 3, right)) < 0.7
        own[0, 0, 0] = True
    cores, weights = 7 * rng.standard_normal(mask.shape) * mask, rng.random(rows)
    bras, labels = oracle.gaussian(rng, n, 4, 3), rng.integers(4, size=(rows, n), dtype=np.uint8)

    def logs_of(cores):
        vectors, total = np.eye(5, dtype=complex)[[0] * rows], 0
        for core, bra, column in zip(cores, bras, labels.T):
            vectors = np.einsum("ma,asb,ms->mb", vectors, core, bra[column])
            total = total + 2 * np.log(sizes := np.linalg.norm(vectors, axis=1))
            vectors = vectors / sizes[:, None]
        return total

    found = BlockEngine(bras, labels).sweep(cores.astype(precision), Pattern.of(mask, ranks), weights, weights - np.inf)
    step, tolerance = 1e-6 * rng.standard_normal(mask.shape) * mask, 1e-5 if precision is float else 2e-3
    np.testing.assert_allclose(found[0], logs_of(cores), atol=tolerance)
    assert np.vdot(found[1], 2 * step) == pytest.approx(
        weights @ (logs_of(cores + step) - logs_of(cores - step)), rel=tolerance
    )


@pytest.mark.parametrize("kraus_dim", [1, 2])
def test_tangents_are_orthonormal_and_give_the_transitions_of_pairs(kraus_dim):
    tangents = Tangents(projected(random_chain(2, kraus_dim), Symmetry())[0])
    core = tangents.core
    change = tangents.orthonormal(oracle.gaussian(np.random.default_rng(2), *core.layout.mask.shape) * core.layout.mask)
    moved = core.with_parameters((core.framed.array + 1e-7 * change @ tangents.whitening[:, None]).view(float).ravel())
    state, other = (oracle.contract(each.fused).reshape((2, kraus_dim) * N) for each in (core, moved))
    other = (other - state) / 1e-7
    assert np.linalg.norm(other) == pytest.approx(np.linalg.norm(change), rel=1e-5)
    for k, found in enumerate(tangents.transitions(change[None])[0]):
        ket, bra = (np.moveaxis(each, (2 * k, 2 * k + 2), (0, 1)).reshape(4, -1) for each in (state, other))
        np.testing.assert_allclose(found, ket @ bra.conj().T, atol=1e-4)


@pytest.mark.parametrize("real", [False, True])
def test_a_uniform_state_is_recovered_from_any_gauge(real):
    exact, found = uniform(real)
    assert shift_overlap(exact.ket, 1) == pytest.approx(1, abs=1e-3)
    assert mq.Estimate.from_state(found).fidelity(mq.Estimate.from_state(exact)) == pytest.approx(1, abs=1e-3)
    moved = found.with_parameters(np.random.default_rng(0).standard_normal(found.parameters.shape)).cores
    np.testing.assert_allclose(moved[1:-1], [moved[1]] * 38)


def test_a_random_chain_is_far_from_its_shift():
    assert shift_overlap(mq.Estimate.from_state(mq.states.random_mps(20, seed=0))._state.ket, 1) < 0.95


@pytest.mark.parametrize("kind", ["pure", "mixed", "uniform"])
def test_a_file_keeps_the_structure(kind, tmp_path):
    core = (
        uniform(True)[1] if kind == "uniform" else projected(random_chain(2, 1 + (kind == "mixed")), SYMMETRIES[12])[0]
    )
    estimate = mq.Estimate.from_state(Depolarizing(core, [0.1] * core.n_sites))
    estimate.save(path := tmp_path / "estimate.h5")
    for again in (mq.load(path), pickle.loads(pickle.dumps(estimate))):
        assert (again.model, again._state.n_parameters) == (estimate.model, estimate._state.n_parameters)
        np.testing.assert_allclose(again._state.parameters, estimate._state.parameters, atol=1e-12)
    with h5py.File(path, "r+") as file:
        assert file.attrs["format_version"] == 3
        file["cores/1"][...] += 0.1j
    with pytest.raises(mq.InputError, match="do not have the structure"):
        mq.load(path)
