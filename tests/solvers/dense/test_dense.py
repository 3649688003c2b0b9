import math

import numpy as np
import oracle
import pytest
from helpers import codes, peak_megabytes

import mpoqst as mq
from mpoqst.solvers import DenseMLE, FrankWolfe, MiFGD, MirrorDescent, QSoftBayes, RrhoR
from mpoqst.solvers.dense.loss import DenseLoss
from mpoqst.solvers.dense.mirror_descent import barrier_shift

RHO = oracle.random_state(4, 2, seed=0)
COUNTS = oracle.pauli_counts(RHO, 200, seed=1)
DATA = mq.ShotData.from_counts(COUNTS)
DENSE = ["densemle", "mifgd", "mirrordescent", "linearinversion", "rrhor", "frankwolfe", "qsoftbayes"]


def some_strings(state, n, fraction, shots):
    chosen = np.random.default_rng(0).choice(4**n, round(fraction * 4**n), replace=False)
    return mq.simulate_expectations(state, np.column_stack(np.unravel_index(chosen, (4,) * n)), shots, seed=0)


def test_mifgd_on_a_fifth_of_the_strings_and_momentum_helps():
    state = oracle.random_vector(256, seed=41)
    data = some_strings(state, 8, 0.2, 2048)
    fast, plain, stochastic, cold = (
        mq.reconstruct(data, MiFGD(1, **settings), seed=0)
        for settings in ({}, {"momentum": 0}, {"batch_size": 2000}, {"start": "random"})
    )
    assert min(estimate.fidelity(state) for estimate in (fast, plain, stochastic, cold)) >= 0.995
    assert len(fast.history) < len(plain.history)
    assert not fast.warnings


def test_mifgd_takes_the_papers_steps():
    data, n = some_strings(oracle.random_state(8, 2, 0), 3, 0.6, None), 3
    matrices = np.array([oracle.kron([oracle.basis(2)[s] for s in row]) for row in data.indices]) * math.sqrt(
        8 / len(data)
    )
    y = data.values * math.sqrt(8 / len(data))

    def gradient(z):
        return np.tensordot(np.einsum("mij,ji->m", matrices, z @ z.conj().T).real - y, matrices, 1)

    values, vectors = np.linalg.eigh(np.tensordot(y, matrices, 1) / 1.1)
    u = z = vectors[:, -2:] * np.sqrt(values[-2:] / max(values[-2:].sum(), 1))
    eta = 1 / (4 * (1.1 * np.linalg.norm(z @ z.conj().T, 2) + np.linalg.norm(gradient(z), 2)))
    for _ in range(3):
        moved = z - eta * gradient(z) @ z
        u, z = moved, moved + 0.5 * (moved - u)
    estimate = mq.reconstruct(data, MiFGD(2, momentum=0.5, restart=False, max_iterations=3))
    assert estimate.n_sites == n
    np.testing.assert_allclose(estimate.to_dense(), u @ u.conj().T / np.linalg.norm(u) ** 2, atol=1e-12)


def test_mifgd_recovers_a_mixed_state_exactly():
    state = oracle.random_state(64, 3, seed=0)
    assert mq.reconstruct(some_strings(state, 6, 0.4, None), MiFGD(3), seed=0).distance(state) < 1e-3


@pytest.mark.slow
def test_mifgd_on_twelve_qubits_in_under_four_gigabytes():
    code = """
state = mq.states.random_mps(12, 4, seed=0)
estimate = mq.reconstruct(mq.simulate_expectations(state, 400_000, seed=0), mq.solvers.MiFGD(1, tolerance=1e-3), seed=0)
assert estimate.fidelity(state) > 0.99"""
    assert peak_megabytes(code) < 4000


def test_mirror_descent_stays_positive_and_within_its_theorem():
    steps, dim = 3000, 4
    optimum = oracle.log_loss(mq.reconstruct(DATA, DenseMLE(tolerance=1e-8), seed=0).to_dense(), COUNTS)
    lowest, errors = [], []
    for seed in range(4):
        solver = MirrorDescent(batch_size=1, max_iterations=steps, tolerance=0)
        estimate = mq.reconstruct(
            DATA, solver, seed=seed, callback=lambda p: lowest.append(np.linalg.eigvalsh(p.estimate.to_dense())[0])
        )
        errors.append(oracle.log_loss(estimate.to_dense(), COUNTS) - optimum)
    ratio = dim * math.log(steps) / steps
    assert min(lowest) > 0
    assert np.mean(errors) <= 2 * math.sqrt(ratio) + ratio
    # The bound is loose enough to hold for the start, so also require real progress.
    assert np.mean(errors) < 0.1 * (oracle.log_loss(np.eye(4) / 4, COUNTS) - optimum)


def test_a_failed_step_of_rrhor_has_converged_only_at_the_minimum(monkeypatch):
    mixed = mq.ShotData.from_counts(oracle.pauli_counts((RHO + np.eye(4) / 4) / 2, 2000, seed=1))
    assert mq.reconstruct(mixed, RrhoR(tolerance=0), seed=0).status == "converged"
    value = DenseLoss.value
    monkeypatch.setattr(DenseLoss, "value", lambda loss, probabilities: -value(loss, probabilities))
    stuck = mq.reconstruct(DATA, RrhoR(), seed=0)
    assert (stuck.status, "not_converged" in codes(stuck)) == ("stalled", True)


def test_the_barrier_projection_gives_probabilities():
    values = np.array([-1e4, 3.0, 3.0, 1e9])
    weights = 1 / (values + barrier_shift(values))
    assert (weights.min() > 0, weights.sum()) == (True, pytest.approx(1))


@pytest.mark.parametrize("seed", range(3))
def test_mirror_descent_with_defaults(seed):
    state = oracle.random_vector(8, seed)
    data = mq.ShotData.from_counts(oracle.pauli_counts(oracle.matrix_of(state), 500, seed))
    assert mq.reconstruct(data, MirrorDescent(), seed=seed).fidelity(state) >= 0.95


@pytest.mark.parametrize(
    "solver", [DenseMLE(), RrhoR(), FrankWolfe(), QSoftBayes(), MirrorDescent()], ids=lambda s: s.name
)
def test_the_reported_gap_is_the_dense_certificate_and_bounds_the_error(solver):
    estimate = mq.reconstruct(DATA, solver, seed=0)
    rho, effects = estimate.to_dense(), [(c, oracle.pauli_effect(b, o)) for b in COUNTS for o, c in COUNTS[b].items()]
    operator = sum(count * effect / np.trace(effect @ rho).real for count, effect in effects) / 1800
    assert estimate.info["gap"] == pytest.approx(np.log(np.linalg.eigvalsh(operator)[-1]), abs=1e-9)
    assert estimate.info["gap"] <= (solver.tolerance or 1e-5)
    best = mq.reconstruct(DATA, DenseMLE(tolerance=1e-9), seed=0).to_dense()
    assert oracle.log_loss(rho, COUNTS) - oracle.log_loss(best, COUNTS) <= estimate.info["gap"]


@pytest.mark.parametrize("start", [None, np.eye(32)[5]], ids=["inversion", "too narrow"])
@pytest.mark.parametrize("matrix_rank", [2, 32])
def test_a_narrow_factor_reaches_the_optimum_over_all_states(matrix_rank, start):
    state = oracle.random_state(32, matrix_rank, seed=3)
    data = mq.simulate_shots(state, 243 * 1000, bases="all", seed=4)
    estimate = mq.reconstruct(data, DenseMLE(), init=start, seed=0)
    local = data.povm.effects.reshape(6, 2, 2)
    effects = np.array([oracle.kron(local[row]) for row in data.labels])
    probabilities = np.einsum("mij,ji->m", effects, estimate.to_dense()).real
    operator = np.tensordot(data.counts / data.n_shots / probabilities, effects, 1)
    assert np.log(np.linalg.eigvalsh(operator)[-1]) <= 1e-5
    assert (estimate.status, estimate.model) == ("converged", "dense, matrix rank 32")
    assert len(estimate.history) < (50 if start is None else 120)


def test_complete_eight_qubit_data_in_under_two_gigabytes():
    code = """
state = mq.states.depolarize(mq.states.random_mps(8, 4, seed=0), 0.03)
estimate = mq.reconstruct(mq.simulate_shots(state, 3**8 * 300, bases="all", seed=0), "densemle", seed=0)
assert estimate.info["gap"] <= 1e-5 and estimate.distance(state) < 0.08, estimate.info"""
    assert peak_megabytes(code) < 2000


def test_limited_rank_with_white_noise():
    state = 0.7 * oracle.random_state(64, 2, seed=0) + 0.3 * np.eye(64) / 64
    data = mq.simulate_shots(state, 200_000, "haar", seed=0, n_settings=100)
    estimate = mq.reconstruct(data, DenseMLE(2, white_noise=True), seed=0)
    assert estimate.distance(state) < 0.06
    assert 64 * np.linalg.eigvalsh(estimate.to_dense())[0] == pytest.approx(0.3, abs=0.02)
    assert "underfit" in codes(mq.reconstruct(data, DenseMLE(1), seed=0))


def test_linear_inversion_is_the_projected_sum_of_paulis():
    def mean(string):
        terms = [
            (count, (-1) ** sum(int(bit) for bit, letter in zip(outcome, string) if letter != "I"))
            for basis, seen in COUNTS.items()
            for outcome, count in seen.items()
            if all(letter in ("I", measured) for letter, measured in zip(string, basis))
        ]
        return sum(count * sign for count, sign in terms) / sum(count for count, _ in terms)

    values, vectors = np.linalg.eigh(sum(mean(a + b) * oracle.pauli(a + b) for a in "IXYZ" for b in "IXYZ") / 4)
    assert values[0] < 0
    while values.min() < 0:  # drop the negative part, and take it evenly from the rest
        values = np.where(values > 0, values + values[values < 0].sum() / (values > 0).sum(), 0)
    np.testing.assert_allclose(
        mq.reconstruct(DATA, "linearinversion").to_dense(), vectors * values @ vectors.conj().T, atol=1e-12
    )


@pytest.mark.parametrize("name", DENSE)
def test_zero_counts_and_empty_settings_give_a_state(name):
    counts = {**oracle.pauli_counts(np.diag([0, 1.0, 0, 0]), 300, seed=0), "XY": {"00": 0}, "YY": {}}
    estimate = mq.reconstruct(mq.ShotData.from_counts(counts), name, seed=0)
    assert oracle.is_state(estimate.to_dense())
    assert estimate.fidelity([0, 1, 0, 0]) > 0.95


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize("n", [20, 2000])
def test_a_large_system_is_refused_before_anything_is_allocated(name, n):
    data = mq.ShotData.from_pauli(["X" * n], [[0] * n])
    with pytest.raises(mq.InputError, match=r"would need .* Likelihood"):
        mq.reconstruct(data, name)
