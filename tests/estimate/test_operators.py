"""Products of local operators, correlators and variances, against dense matrices."""

import functools

import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.sparse

import mpoqst as mq
from mpoqst.models import LPDO, MPS, DenseFactor, Depolarizing, TrainState, WhiteNoise
from mpoqst.models.bursts import Bursts
from mpoqst.models.relaxation import Relaxation

N, ORDER = 4, (2, 0, 3, 1)
FORMS = "pure", "purified", "noisy", "dense", "train"


@functools.cache
def known(form, d, order=None):
    """An estimate, whose chain may hold the sites in another order, and its matrix in the user's order."""
    rng = np.random.default_rng(d)
    cores = [oracle.gaussian(rng, a, d, 1 if form == "pure" else 2, b) for a, b in ((1, 2), (2, 3), (3, 2), (2, 1))]
    state, rho = LPDO.of(cores).normalized(), oracle.purified(cores)
    if form == "noisy":
        state = WhiteNoise(Depolarizing(state, [0, 0.3, 0, 0]), [0.2])
        rest = oracle.reduced(rho, [0, 2, 3], N, d).reshape(d, d * d, d, d * d)
        blank = np.einsum("abcd,ij->aibcjd", rest, np.eye(d) / d).reshape(rho.shape)
        rho = 0.8 * (0.7 * rho + 0.3 * blank) + 0.2 * np.eye(d**N) / d**N
    elif form == "dense":
        factor = oracle.gaussian(rng, d**N, 3)
        state, rho = DenseFactor(factor, d).normalized(), factor @ factor.conj().T / np.linalg.norm(factor) ** 2
    elif form == "train":
        state = TrainState(state.train)
    estimate = mq.Estimate(state, method="given", status=mq.Status.CONVERGED, order=order)
    return estimate, rho if order is None else oracle.reduced(rho, list(np.argsort(order)), N, d)


def mean(rho, *operators):
    return np.sum(functools.reduce(np.matmul, operators).T * rho)


def on(matrix, site):
    return oracle.on_site(matrix, site, N)


@pytest.mark.parametrize("order", [None, ORDER])
@pytest.mark.parametrize(("form", "d"), [(form, 2) for form in FORMS] + [("pure", 3), ("noisy", 3), ("dense", 3)])
class TestAgainstTheMatrix:
    def test_a_product_of_any_matrices(self, form, d, order):
        (estimate, rho), (a, b) = known(form, d, order), oracle.gaussian(np.random.default_rng(1), 2, d, d)
        assert estimate.expectation({3: a, 1: b}) == pytest.approx(mean(rho, on(a, 3), on(b, 1)))
        value = estimate.expectation({2: a + a.conj().T})
        assert isinstance(value, float)
        assert value == pytest.approx(2 * mean(rho, on(a, 2)).real)
        assert estimate.expectation({}) == pytest.approx(1)

    def test_correlations_of_any_matrices(self, form, d, order):
        (estimate, rho), (a, b) = known(form, d, order), oracle.gaussian(np.random.default_rng(2), 2, d, d)
        for second in (a, b, a.conj().T):
            expected = [
                [mean(rho, on(a, i), on(second, j)) - mean(rho, on(a, i)) * mean(rho, on(second, j)) for j in range(N)]
                for i in range(N)
            ]
            np.testing.assert_allclose(estimate.correlations(a, second), expected, atol=1e-11)

    def test_string_order(self, form, d, order):
        (estimate, rho), (a, s) = known(form, d, order), oracle.gaussian(np.random.default_rng(3), 2, d, d)
        for string in (s, s + s.conj().T):
            expected = [
                [
                    mean(rho, on(a, i), on(a.conj().T, j), *(on(string, k) for k in range(min(i, j) + 1, max(i, j))))
                    for j in range(N)
                ]
                for i in range(N)
            ]
            np.testing.assert_allclose(estimate.correlations(a, a.conj().T, string=string), expected, atol=1e-11)

    def test_the_variance(self, form, d, order):
        estimate, rho = known(form, d, order)
        mpo = mq.states.xxz_hamiltonian(N, 0.3) if d == 2 else mq.states.aklt_hamiltonian(N)
        dense = oracle.random_state(d**N, 2, 0) * 10
        for given, h in ((mpo, np.asarray(mpo.to_dense())), (dense, dense), (scipy.sparse.csr_array(dense), dense)):
            assert estimate.energy_variance(given) == pytest.approx((mean(rho, h, h) - mean(rho, h) ** 2).real)


@pytest.mark.parametrize("order", [None, (6, 0, 3, 1, 2, 5, 4)])
def test_the_variance_of_a_complex_mpo(order):
    qtn = pytest.importorskip("quimb.tensor")
    builder, state = qtn.SpinHam1D(), mq.states.random_mps(7, 3, seed=0)
    builder += 1.0, "Y", "Z"
    builder += 0.7, "X"
    mpo, rho = builder.build_mpo(7), oracle.matrix_of(state)
    model = mq.Estimate.from_state(state)._state
    estimate = mq.Estimate(model.permuted(order or range(7)), method="given", status=mq.Status.CONVERGED, order=order)
    h = np.asarray(mpo.to_dense())
    assert estimate.energy_variance(mpo) == pytest.approx((mean(rho, h, h) - mean(rho, h) ** 2).real)


def test_noise_that_is_correlated_or_not_unital():
    inner = known("pure", 2)[0]._state
    rates = np.array([0.1, 0.3, 0.2, 0.4])
    estimate = mq.Estimate.from_state(Relaxation.around(Bursts.around(inner, rates), rates[::-1]))
    a, b = oracle.gaussian(np.random.default_rng(4), 2, 2, 2)
    assert estimate.expectation({1: a, 3: b}) == pytest.approx(mean(estimate.to_dense(), on(a, 1), on(b, 3)))


@pytest.mark.parametrize("d", [2, 3, 4])
def test_spin_names(d):
    state = oracle.random_state(d, d, 0)
    estimate, spin = mq.Estimate.from_state(state, d), (d - 1) / 2
    z = np.diag(np.arange(spin, -spin - 1, -1))
    raising = np.diag({2: [1], 3: np.sqrt([2, 2]), 4: np.sqrt([3, 4, 3])}[d], k=1)
    x, y = (raising + raising.T) / 2, (raising - raising.T) / 2j
    matrices = {"Sx": x, "Sy": y, "Sz": z, "S+": raising, "S-": raising.T, "Sx Sy": x @ y}
    for name, matrix in (matrices | {"Ry": scipy.linalg.expm(1j * np.pi * y)}).items():
        assert estimate.expectation({0: name}) == pytest.approx(mean(state, matrix)), name


def test_pauli_letters_agree_with_strings():
    estimate = known("noisy", 2, ORDER)[0]
    assert estimate.expectation({0: "Y", 3: "X", 2: 3}) == pytest.approx(estimate.expectation("YIZX"))


def annihilators(n_modes):
    return [
        oracle.kron([oracle.PAULI["Z"]] * k + [np.eye(2, k=1)] + [np.eye(2)] * (n_modes - k - 1))
        for k in range(n_modes)
    ]


@pytest.mark.parametrize("order", [None, ORDER])
def test_fermions_bring_their_strings(order):
    (estimate, rho), c = known("purified", 2, order), annihilators(N)
    hopping, pairing = ([[mean(rho, first, b) for b in c] for first in side] for side in ([a.T for a in c], c))
    np.testing.assert_allclose(estimate.correlations("C+", "C"), hopping, atol=1e-12)
    np.testing.assert_allclose(estimate.correlations("C"), pairing, atol=1e-12)
    value = estimate.expectation({3: "C+", 0: "C", 1: "N", 2: "C+"})
    assert value == pytest.approx(mean(rho, c[3].T, c[0], c[1].T, c[1], c[2].T))


@pytest.mark.parametrize("d", [3, 4])
def test_fermions_with_spin(d):
    vector = oracle.random_vector(d**3, 0)
    estimate, c = mq.Estimate.from_state(vector, d), annihilators(6)
    in_modes = oracle.kron([np.eye(4)[:, [0, 2, 1, 3][:d]]] * 3) @ vector  # up is the first mode of each site
    rho = np.outer(in_modes, in_modes.conj())
    expected = [[mean(rho, up.T, down) for down in c[1::2]] for up in c[::2]]
    np.testing.assert_allclose(estimate.correlations("Cup+", "Cdown"), expected, atol=1e-12)


def test_a_wide_ket_is_never_doubled(monkeypatch):
    state = mq.states.random_mps(12, 32, seed=0)
    estimate, vector = (
        mq.Estimate.from_state(WhiteNoise(mq.Estimate.from_state(state)._state, [0.25])),
        state.to_dense(),
    )
    monkeypatch.setattr(LPDO, "train", property(lambda self: pytest.fail("the train was formed")))
    tensor = np.asarray(vector).reshape(2, -1, 2)
    expected = 0.75 * np.einsum("aib,ac,bd,cid->", tensor.conj(), oracle.PAULI["Y"], oracle.PAULI["X"], tensor).real
    assert estimate.expectation("Y" + "I" * 10 + "X") == pytest.approx(expected)
    assert estimate.correlations("Y", "X", connected=False)[0, 11] == pytest.approx(expected)
    assert estimate.energy_variance(mq.states.ising_hamiltonian(12)) > 1


def test_a_chain_whose_norm_overflows():
    estimate = mq.Estimate(MPS.from_ket([np.full((1, 2, 1), 30.0)] * 300), method="given", status=mq.Status.CONVERGED)
    assert estimate.expectation({0: "X", 299: "Sx"}) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "product",
    [{4: "Sz"}, {-1: "Sz"}, {"0": "Sz"}, {0: "X"}, {0: ""}, {0: np.eye(2)}, {0: 9}, {0: np.full((3, 3), np.nan)}],
)
def test_bad_products_are_refused(product):
    with pytest.raises(mq.InputError):
        known("pure", 3)[0].expectation(product)


@pytest.mark.parametrize(("second", "string"), [("N", None), ("C", "Z")])
def test_fermions_are_correlated_only_in_pairs(second, string):
    with pytest.raises(mq.InputError):
        known("pure", 2)[0].correlations("C+", second, string=string)
