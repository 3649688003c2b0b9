import itertools

import numpy as np
import oracle
import pytest
import scipy.stats

import mpoqst as mq

STATES = {
    "pure": mq.states.random_mps(3, seed=0),
    "mixed": mq.states.amplitude_damp(mq.states.random_mps(3, seed=1), [0.1, 0.2, 0.4]),
}


def assert_follows(data, effects, rho):
    """Chi-squared over all labels, for (n, letters, d, d) effects that include the chance of their setting."""
    shape = (len(effects[0]),) * data.n_sites
    chances = np.array(
        [np.trace(oracle.kron([e[i] for e, i in zip(effects, row)]) @ rho).real for row in np.ndindex(shape)]
    )
    counts = np.bincount(np.ravel_multi_index(tuple(data.labels.T), shape), data.counts, len(chances))
    assert scipy.stats.chisquare(counts, chances * counts.sum(), sum_check=False).pvalue > 1e-4


@pytest.mark.parametrize("kind", STATES)
@pytest.mark.parametrize("bases", [None, "all"])
def test_pauli_shots(kind, bases):
    effects = [oracle.pauli_effect(letter, bit) / 3 for letter in "XYZ" for bit in "01"]
    assert_follows(
        mq.simulate_shots(STATES[kind], 81_000, bases=bases, seed=0), [effects] * 3, oracle.matrix_of(STATES[kind])
    )


@pytest.mark.parametrize("kind", STATES)
def test_sic_shots(kind):
    assert_follows(
        mq.simulate_shots(STATES[kind], 50_000, "sic", 0), [oracle.sic_effects()] * 3, oracle.matrix_of(STATES[kind])
    )


@pytest.mark.parametrize("is_mixed", [False, True])
def test_qutrits_under_unsharp_povms_that_differ_by_site(is_mixed):
    rng, state = np.random.default_rng(0), mq.states.random_mps(2, 3, local_dim=3, seed=0)
    state = mq.states.dephase(state, 0.3) if is_mixed else state
    blocks = [[oracle.random_unitary(12, rng)[:, :3].reshape(4, 3, 3) for _ in range(2)] for _ in range(2)]
    effects = np.einsum("nskji,nskjl->nskil", np.conj(blocks), blocks)
    data = mq.simulate_shots(state, 60_000, mq.POVM(effects), seed=0)
    assert_follows(data, effects.reshape(2, 8, 3, 3) / 2, oracle.matrix_of(state))


def test_an_mpo_of_high_rank():
    state = mq.states.depolarize(mq.states.random_mps(7, 6, seed=0), 0.05)
    effects = [oracle.pauli_effect(letter, bit) / 3 for letter in "XYZ" for bit in "01"]
    data = mq.simulate_shots(state, 60_000, seed=0).select([2, 4, 6])
    assert_follows(data, [effects] * 3, oracle.reduced(oracle.matrix_of(state), [2, 4, 6], 7))


def test_a_unitary_acts_before_the_measurement():
    unitaries = np.array([[oracle.random_unitary(2, np.random.default_rng(k)) for k in range(3)]])
    state = mq.states.product(unitaries[0, :, 1].conj())  # each unitary takes its site to |1>
    data = mq.simulate_shots(state, 5, mq.POVM.from_unitaries(unitaries), seed=0)
    assert (data.outcomes == 1).all()


def test_haar_settings_average_to_the_state():
    data = mq.simulate_shots(STATES["mixed"], 40_000, "haar", seed=0).select([0])
    mean_effect = data.povm.effects[0].reshape(-1, 2, 2)[data.labels[:, 0]].mean(axis=0)
    np.testing.assert_allclose(
        3 * mean_effect - np.eye(2), oracle.reduced(oracle.matrix_of(STATES["mixed"]), [0], 3), atol=0.02
    )


def test_a_thousand_qubit_ghz_state_gives_equal_bits():
    for state in (mq.states.ghz(1000), mq.states.dephase(mq.states.ghz(1000), 0.5)):
        bits = mq.simulate_shots(state, 200, bases=["Z" * 1000], seed=0).outcomes
        assert set(bits.sum(axis=1).tolist()) == {0, 1000}


@pytest.mark.parametrize("d", [2, 3, 4])
def test_expectation_values_and_their_shot_noise(d):
    state = mq.states.random_mpdo(2, kraus_dim=2, local_dim=d, seed=0)
    rho, strings = oracle.matrix_of(state), np.array(list(itertools.product(range(d * d), repeat=2)))
    exact = np.array([oracle.expectation(rho, string, d) for string in strings])
    np.testing.assert_allclose(mq.simulate_expectations(state, strings).values, exact, atol=1e-12)

    noisy = mq.simulate_expectations(state, strings.repeat(200, axis=0), shots=10, seed=0).values.reshape(-1, 200)
    squares = [
        np.trace(np.linalg.matrix_power(oracle.kron([oracle.basis(d)[s] for s in row]), 2) @ rho).real
        for row in strings
    ]
    variances = (np.array(squares) - exact**2)[1:] / 10
    assert np.abs((noisy.mean(axis=1) - exact)[1:] / np.sqrt(variances / 200)).max() < 4.5
    assert np.mean(noisy.var(axis=1)[1:] / variances) == pytest.approx(1, abs=0.08)


def test_an_operator_that_is_not_positive_is_refused():
    train = mq.TensorTrain([np.array([1, 0, 0, 1.5]).reshape(1, 4, 1)] * 4)
    for shots in (10, 1000):
        with pytest.raises(mq.InputError, match="not positive"):
            mq.simulate_shots(train, shots, bases=["ZZZZ"], seed=0)
