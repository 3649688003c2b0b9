import itertools

import numpy as np
import oracle
import pytest
import quimb.tensor as qtn

import mpoqst as mq
from mpoqst.operators.bridge import read_cores
from mpoqst.operators.decomposition import eigenvector_cores


def cores_of(mpo):
    mpo = mpo.copy()
    mpo.permute_arrays("lrud")
    return mpo.arrays


def regauged(mpo, seed):
    """The same operator with a random complex matrix and its inverse on each bond."""
    mpo, rng = mpo.copy(), np.random.default_rng(seed)
    for k in range(mpo.L - 1):
        size = mpo.bond_size(k, k + 1)
        mpo.insert_gauge(oracle.random_unitary(size, rng) * rng.uniform(0.5, 2, size), k, k + 1)
    return mpo


@pytest.mark.parametrize("d", [2, 3, 4])
def test_the_basis_has_the_agreed_order_and_scale(d):
    np.testing.assert_allclose(mq.gell_mann(d), oracle.basis(d), atol=1e-15)


@pytest.mark.parametrize(("d", "n"), [*itertools.product([2, 3, 4], [1, 2]), (2, 4), (3, 3)])
def test_round_trips_match_dense(d, n):
    mps, mpo = (
        mq.states.random_mps(n, 3, local_dim=d, seed=0),
        regauged(mq.states.random_mpdo(n, local_dim=d, seed=1), 2),
    )
    for state in (mps, mpo, oracle.random_state(d**n, 2, 3), oracle.random_vector(d**n, 4)):
        rho, train = oracle.matrix_of(state), mq.to_coefficients(state, d)
        np.testing.assert_allclose(train.to_dense(), oracle.coefficients(rho, n, d), atol=1e-12, rtol=0)
        np.testing.assert_allclose(mq.from_coefficients(train).to_dense(), rho, atol=1e-12, rtol=0)


@pytest.mark.parametrize("state", [mq.states.ghz(6, 0.4), mq.states.cluster(6), mq.states.random_mpdo(6, seed=0)])
@pytest.mark.parametrize("method", ["coefficients", "eigenvectors"])
def test_hermitian_cores_at_the_same_rank_even_with_degenerate_spectra(state, method):
    mpo = regauged(mq.from_coefficients(mq.to_coefficients(state)), 0)
    decomposed = mq.hermitian_decomposition(mpo, method=method)
    assert decomposed.bond_sizes() == mpo.bond_sizes()
    assert not decomposed.cyclic
    for core in cores_of(decomposed):
        np.testing.assert_allclose(core, core.conj().swapaxes(-1, -2), atol=1e-14)
    np.testing.assert_allclose(decomposed.to_dense(), oracle.matrix_of(state), atol=1e-12, rtol=0)


@pytest.mark.parametrize(
    "state", [mq.states.ghz(4, 0.4), mq.states.cluster(4), mq.states.random_mpdo(3, local_dim=3, seed=0)]
)
def test_algorithm_4_takes_hermitian_eigenvectors_of_each_unfolding(state):
    mpo = regauged(mq.from_coefficients(mq.to_coefficients(state)), 0)
    cores, n, d = eigenvector_cores(read_cores(mpo)), mpo.L, mpo.phys_dim()
    rest = oracle.matrix_of(state).reshape((d,) * 2 * n).transpose(np.arange(2 * n).reshape(2, n).T.ravel())
    for core in cores[:-1]:
        np.testing.assert_allclose(core, core.conj().swapaxes(1, 2), atol=1e-14)
        u = core.reshape(-1, core.shape[3])
        u, unfolding = u / np.linalg.norm(u[:, 0]), rest.reshape(len(u), -1)
        np.testing.assert_allclose(u.conj().T @ u, np.eye(u.shape[1]), atol=1e-12)
        gram, rest = unfolding @ unfolding.conj().T, u.conj().T @ unfolding
        values = np.square(np.abs(rest)).sum(axis=1)
        np.testing.assert_allclose(gram @ u, u * values, atol=1e-12)
        np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(gram)[-len(values) :], atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 200])
def test_algorithm_4_equals_the_default_even_with_empty_bonds(n):
    train = mq.to_coefficients(mq.states.random_mpdo(n, seed=0))
    default, paper = (mq.hermitian_decomposition(train + train, method=m) for m in ("coefficients", "eigenvectors"))
    assert mq.to_coefficients(paper).distance(mq.to_coefficients(default), relative=True) < 1e-10
    with pytest.raises(mq.InputError, match="'coefficients', 'eigenvectors'"):
        mq.hermitian_decomposition(train, method="qr")


def test_a_non_hermitian_operator_is_refused_with_its_size():
    mpo = qtn.MPO_rand(4, 3, dtype=complex, seed=0)
    matrix = np.asarray(mpo.to_dense())
    size = np.linalg.norm(matrix - matrix.conj().T) / 2 / np.linalg.norm(matrix)
    for operator in (mpo, matrix):
        with pytest.raises(mq.InputError, match=f"anti-Hermitian part has {size:.3g}"):
            mq.to_coefficients(operator)


def test_axis_order_exponent_and_rings_are_respected():
    mps = qtn.MPS_rand_state(4, 3, dtype=complex, seed=0)
    mps[1].transpose_(*mps[1].inds[::-1])
    mps.multiply_(3.0)
    mps.equalize_norms_(1.0)
    assert mps.exponent != 0
    for state in (mps, qtn.MPS_rand_state(4, 2, dtype=complex, cyclic=True, seed=1), qtn.MPO_ham_heis(4, cyclic=True)):
        np.testing.assert_allclose(
            mq.to_coefficients(state).to_dense(), oracle.coefficients(oracle.matrix_of(state), 4), atol=1e-12
        )


def test_a_long_chain_in_a_complex_gauge_keeps_its_scale():
    mpo = mq.states.depolarize(mq.states.random_mps(300, seed=0), 0.3)
    assert mq.to_coefficients(regauged(mpo, 1)).distance(mq.to_coefficients(mpo), relative=True) < 1e-10


@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_other_array_backends_go_in_and_out(backend):
    pytest.importorskip(backend)
    train = mq.to_coefficients(mq.states.random_mpdo(4, seed=0))
    mpo = mq.from_coefficients(train, backend)
    assert mpo.backend == backend
    assert mq.to_coefficients(mpo).distance(train, relative=True) < 1e-5


@pytest.mark.parametrize(
    ("value", "cause"),
    [("ghz", "quimb MPS"), (np.ones((2, 3)), "square"), (np.ones(34), "no power"), ([1, np.nan], "NaN")],
)
def test_what_is_no_state_is_refused(value, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.to_coefficients(value)
