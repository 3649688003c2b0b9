import itertools

import numpy as np
import oracle
import pytest
from helpers import codes, peak_megabytes

import mpoqst as mq
from mpoqst.solvers import PGD, PSGD
from mpoqst.solvers.projected.loss import ProductLoss

PAULI_EFFECTS = [oracle.pauli_effect(letter, bit) / 3 for letter in "XYZ" for bit in "01"]


def dense_step(rho, effects, frequencies, mu, n):
    gradient = sum((np.trace(effect @ rho).real - f) * effect for effect, f in zip(effects, frequencies))
    moved = oracle.from_coefficients(oracle.tt_svd(oracle.coefficients(rho - mu * gradient, n), 4))
    return moved / np.trace(moved)


@pytest.mark.parametrize(("povm", "local", "scale"), [("sic", oracle.sic_effects(), 2), ("pauli", PAULI_EFFECTS, 3)])
@pytest.mark.parametrize("kind", [PGD, PSGD])
def test_one_step_equals_the_dense_formula(povm, local, scale, kind):
    n, start = 4, mq.states.random_mpdo(4, seed=1)
    data = mq.simulate_shots(mq.states.random_mpdo(n, seed=0), 81_000, povm, seed=0, bases="all")
    shape = (len(local),) * n
    frequencies = np.bincount(np.ravel_multi_index(tuple(data.labels.T), shape), data.counts, np.prod(shape)) / 81_000
    assert frequencies.all()
    effects = [oracle.kron(row) for row in itertools.product(local, repeat=n)]
    once = {"max_iterations": 1} if kind is PGD else {"max_epochs": 1, "batch_size": 10**6}
    estimate = mq.reconstruct(data, kind(4, step=0.6, held_out=0, **once), init=start, seed=0)
    expected = dense_step(oracle.matrix_of(start), effects, frequencies, 0.6 * scale**n, n)
    np.testing.assert_allclose(estimate.to_dense(), expected, atol=1e-10, rtol=0)


def test_one_step_under_a_global_povm():
    povm, start = mq.GlobalPOVM.sic(3), mq.states.random_mpdo(3, seed=1)
    data = mq.simulate_shots(mq.states.random_mpdo(3, seed=0), 500, povm, seed=0)
    estimate = mq.reconstruct(data, PGD(4, step=2.0, held_out=0, max_iterations=1), init=start)
    effects = [np.outer(bra.conj(), bra) for bra in povm.bras]
    np.testing.assert_allclose(
        estimate.to_dense(), dense_step(oracle.matrix_of(start), effects, data.counts / 500, 16, 3), atol=1e-10
    )


@pytest.mark.parametrize(
    "solver", [PGD(4, start=start) for start in ("product", "random", "adjoint")] + [PSGD(4, start="product")]
)
def test_the_descent_improves_on_its_start(solver):
    state, errors = mq.states.random_mps(5, seed=31), []
    data = mq.simulate_shots(state, 300_000, "sic", seed=32)
    mq.reconstruct(data, solver, seed=0, callback=lambda p: errors.append(p.estimate.distance(state)))
    assert errors[-1] < min(0.15, 0.25 * errors[0])


def first_state(data, solver, **keywords):
    return mq.reconstruct(data, solver, seed=0, callback=lambda progress: True, diagnostics=False, **keywords)


@pytest.mark.parametrize("povm", ["sic", mq.GlobalPOVM.sic(3)], ids=str)
def test_the_adjoint_start_is_equation_26(povm):
    data = mq.simulate_shots(mq.states.random_mpdo(3, seed=0), 3000, povm, seed=0)
    if povm == "sic":
        effects = [oracle.kron([oracle.sic_effects()[label] for label in row]) for row in data.labels]
    else:
        effects = [np.outer(bra.conj(), bra) for bra in povm.bras]
    expected = oracle.from_coefficients(oracle.tt_svd(oracle.coefficients(np.tensordot(data.counts, effects, 1), 3), 2))
    start = first_state(data, PGD(2, start="adjoint", step=0.3, held_out=0))
    np.testing.assert_allclose(start.to_dense(), expected / np.trace(expected), atol=1e-10)


@pytest.mark.parametrize("kind", [PGD, PSGD])
def test_a_start_that_cannot_be_run_is_announced(kind):
    data = mq.simulate_shots(mq.states.random_mpdo(6, seed=0), 3000, "sic", seed=0)
    replaced = {
        start: "start_replaced" in codes(first_state(data, kind(4, start=start)))
        for start in ("auto", "spectral", "product", "random", "adjoint")
    }
    assert [start for start in replaced if replaced[start]] == ["spectral"]
    traceless_at_rank_one = np.eye(64) / 64 + oracle.pauli("X" * 6)
    given = first_state(data, kind(1), init=mq.to_coefficients(traceless_at_rank_one))
    assert "start_replaced" in codes(given)


def test_a_preconditioner_that_was_asked_for_reports_its_divergence(monkeypatch):
    monkeypatch.setattr(ProductLoss, "safe_step", lambda loss, power: np.inf)
    data = mq.simulate_shots(mq.states.ghz(3), 1000, "sic", seed=0)
    assert mq.reconstruct(data, PGD(4, precondition=0.5), seed=0).status == "diverged"


@pytest.mark.slow
def test_thirty_qubits_in_under_a_gigabyte():
    code = """
state = mq.states.random_mpdo(30, seed=0)
for solver in mq.solvers.PGD(4), mq.solvers.PSGD(4):
    estimate = mq.reconstruct(mq.simulate_shots(state, 3000, "sic", seed=0), solver, seed=0)
    assert estimate.distance(state, relative=True) < 0.7
    assert "noise_floor" in [warning.code for warning in estimate.warnings]"""
    assert peak_megabytes(code) < 1000


@pytest.mark.parametrize(
    "povm", ["sic", "pauli", "haar", mq.GlobalPOVM.unbiased_bases(3), mq.GlobalPOVM.haar(3, 500, seed=0)], ids=str
)
@pytest.mark.parametrize("kind", [PGD, PSGD])
def test_any_povm_and_the_projection_onto_states(povm, kind):
    state = mq.states.dephase(mq.states.random_mps(3, seed=0), 0.1)
    # From the product start the descent has to do the work, which it cannot where no outcome repeats.
    solver = kind(4, physical=True, start="auto" if povm == "haar" else "product")
    estimate = mq.reconstruct(mq.simulate_shots(state, 20_000, povm, seed=0), solver, seed=0)
    assert oracle.is_state(estimate.to_dense())
    assert (estimate.distance(state) < 0.12, "not_positive" in codes(estimate)) == (True, False)


def test_the_dual_frame_learns_correlations_sooner():
    state = mq.states.ghz(4, 1.0)
    data = mq.simulate_shots(state, 200_000, "sic", seed=0)
    plain, dual = (
        mq.reconstruct(data, PGD(4, start="random", precondition=power, max_iterations=12), seed=0).distance(state)
        for power in (0, 1)
    )
    assert dual < 0.5 * plain


def test_settings_that_are_no_product_povm_are_refused():
    data = mq.simulate_shots(mq.states.ghz(6), 3000, bases=["X" * 6, "Y" * 6, "Z" * 6], seed=0)
    with pytest.raises(mq.InputError, match="Use Likelihood"):
        mq.reconstruct(data, PGD(4))
