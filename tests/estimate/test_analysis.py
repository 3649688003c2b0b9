import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.models import LPDO, MPS, DenseFactor, Depolarizing, TrainState, WhiteNoise

N = 4


def forms():
    """Each form of a state, with its matrix."""
    rng, noise = np.random.default_rng(0), np.array([0.1, 0.0, 0.3, 0.2])
    cores = [oracle.gaussian(rng, a, 2, 2, b) for a, b in ((1, 2), (2, 3), (3, 2), (2, 1))]
    ket, factor, rho = [core[:, :, :1] for core in cores], oracle.gaussian(rng, 16, 3), oracle.random_state(16, 5, 1)
    factor *= np.sqrt(0.8) / np.linalg.norm(factor)
    return {
        "pure": (MPS(ket).normalized(), oracle.purified(ket)),
        "purified": (Depolarizing(LPDO(cores), noise).normalized(), oracle.depolarized(oracle.purified(cores), noise)),
        "dense": (
            WhiteNoise(DenseFactor(factor).normalized(), [0.2]),
            factor @ factor.conj().T + 0.2 * np.eye(16) / 16,
        ),
        "train": (TrainState(mq.TensorTrain.from_dense(oracle.coefficients(rho, N))), rho),
    }


@pytest.fixture(params=[(form, order) for form in forms() for order in (None, (2, 0, 3, 1))], ids=str)
def case(request):
    """An estimate, whose chain may hold the sites in another order, and its matrix in the user's order."""
    (state, rho), order = forms()[request.param[0]], request.param[1]
    estimate = mq.Estimate(state, method="given", status=mq.Status.CONVERGED, order=order)
    return estimate, rho if order is None else oracle.reduced(rho, list(np.argsort(order)), N)


def test_views_of_the_state(case):
    estimate, rho = case
    np.testing.assert_allclose(estimate.to_dense(), rho, atol=1e-12)
    np.testing.assert_allclose(estimate.mpo.to_dense(), rho, atol=1e-12)
    np.testing.assert_allclose(estimate.coefficients.to_dense(), oracle.coefficients(rho, N), atol=1e-12)
    np.testing.assert_allclose(estimate.reduced_state([3, 0, 2]), oracle.reduced(rho, [3, 0, 2], N), atol=1e-12)
    assert abs(np.vdot(np.linalg.eigh(rho)[1][:, -1], estimate.dominant_state().to_dense())) == pytest.approx(1)


def test_observables(case):
    estimate, rho = case

    def mean(operator):
        return np.trace(operator @ rho).real

    for string in ("XYIZ", "IIII", "IYII"):
        assert estimate.expectation(string) == pytest.approx(mean(oracle.pauli(string)), abs=1e-12)
    hamiltonian = mq.states.xxz_hamiltonian(N, 0.3)
    assert estimate.energy(hamiltonian) == pytest.approx(mean(np.asarray(hamiltonian.to_dense())))
    assert estimate.energy(oracle.pauli("YZIX")) == pytest.approx(mean(oracle.pauli("YZIX")))
    x, y = ([oracle.on_site(oracle.PAULI[letter], k, N) for k in range(N)] for letter in "XY")
    expected = [[mean(a @ b) - mean(a) * mean(b) for b in y] for a in x]
    np.testing.assert_allclose(estimate.correlations("X", "Y"), expected, atol=1e-12)
    np.testing.assert_allclose(np.diag(estimate.correlations("Z", connected=False)), 1)


def test_purities_and_entropies(case):
    estimate, rho = case

    def entropy(sites):
        return -np.log2(oracle.purity(oracle.reduced(rho, list(sites), N)))

    assert estimate.purity() == pytest.approx(oracle.purity(rho))
    assert estimate.purity([3, 1]) == pytest.approx(2 ** -entropy([1, 3]))
    assert estimate.mutual_information(0, [2, 3]) == pytest.approx(entropy([0]) + entropy([2, 3]) - entropy([0, 2, 3]))
    np.testing.assert_allclose(estimate.entropy_profile(), [entropy(range(k + 1)) for k in range(N)], atol=1e-10)
    across = [entropy(range(k)) + entropy(range(k, N)) - entropy(range(N)) for k in range(1, N)]
    np.testing.assert_allclose(estimate.mutual_information_profile(), across, atol=1e-10)


@pytest.mark.parametrize(
    "target",
    [
        mq.states.random_mps(N, seed=3),
        mq.states.random_mpdo(N, seed=4),
        oracle.random_vector(16, 5),
        oracle.random_state(16, 3, 6),
    ],
)
def test_comparisons(case, target):
    (estimate, rho), sigma = case, oracle.matrix_of(target)
    assert estimate.fidelity(target * 2.0) == pytest.approx(oracle.fidelity(rho, sigma), abs=1e-6)
    assert estimate.distance(target, relative=True) == pytest.approx(
        np.linalg.norm(rho - sigma) / np.linalg.norm(sigma)
    )
    overlap = np.trace(rho @ sigma).real / max(oracle.purity(rho), oracle.purity(sigma))
    assert estimate.normalized_overlap(target) == pytest.approx(overlap)


def test_a_mixed_states_fidelity_with_itself_is_one_and_not_its_purity(case):
    estimate, rho = case
    for target in (estimate, estimate.mpo, rho):
        assert 1 - 1e-7 < estimate.fidelity(target) <= 1


def test_fidelity_never_exceeds_one():
    beyond = mq.Estimate.from_state(mq.TensorTrain([np.array([1, 0, 0, 1.2]).reshape(1, 4, 1)]))
    assert beyond.fidelity([1, 0]) == 1


def test_large_mixed_states():
    ideal = mq.states.ghz(1000)
    estimate = mq.Estimate.from_state(mq.states.dephase(ideal, 0.001))
    coherence = 0.999**1000
    assert estimate.fidelity(ideal) == pytest.approx((1 + coherence) / 2)
    assert estimate.purity() == pytest.approx((1 + coherence**2) / 2)
    assert estimate.expectation("X" * 1000) == pytest.approx(coherence)
    assert estimate.normalized_overlap(estimate) == pytest.approx(1)
    with pytest.raises(mq.InputError, match="normalized_overlap"):
        estimate.fidelity(estimate)
    with pytest.raises(mq.InputError, match="would need"):
        estimate.to_dense()
    assert mq.Estimate.from_state(mq.states.depolarize(ideal, 1)).renyi2_entropy() == pytest.approx(1000)


def test_the_dominant_state_of_a_long_complex_chain():
    ideal = mq.states.random_mps(40, seed=0)
    found = mq.Estimate.from_state(mq.states.depolarize(ideal, 0.005)).dominant_state(4)
    assert abs(found.H @ ideal) > 0.999


@pytest.mark.parametrize(
    "call",
    [
        lambda e: e.fidelity(mq.states.ghz(3)),
        lambda e: e.fidelity(np.zeros(16)),
        lambda e: e.fidelity(np.diag([2.0, -1] + [0] * 14)),
        lambda e: e.expectation("XX"),
        lambda e: e.expectation("XXQX"),
        lambda e: e.purity([0, 0]),
        lambda e: e.purity([4]),
        lambda e: e.mutual_information([0, 1], [1]),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(mq.InputError):
        call(mq.Estimate.from_state(mq.states.w(N)))
