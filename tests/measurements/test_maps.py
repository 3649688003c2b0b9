import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.measurements.maps.likelihood import likelihood_of
from mpoqst.measurements.maps.outcomes import Outcomes, string_map

STATE = mq.states.random_mps(6, seed=0)
READOUT = mq.Readout.from_error_rates(np.linspace(0.01, 0.1, 6), 0.05)


def assert_map(effects, matrices):
    rng = np.random.default_rng(0)
    factor, weights = oracle.gaussian(rng, len(matrices[0]), 2), rng.standard_normal(len(matrices))
    values, total = np.einsum("mij,ji->m", matrices, factor @ factor.conj().T).real, np.tensordot(weights, matrices, 1)
    np.testing.assert_allclose(effects.pull_back(weights, factor), total @ factor, atol=1e-9)
    np.testing.assert_allclose(effects.measure_factor(factor), values, atol=1e-9)
    np.testing.assert_allclose(effects.pull_back(weights, factor), total @ factor, atol=1e-9)
    np.testing.assert_allclose(effects.measure(factor @ factor.conj().T), values, atol=1e-9)
    np.testing.assert_allclose(effects.combine(weights), total, atol=1e-9)
    np.testing.assert_allclose(effects.traces, np.einsum("mii->m", matrices).real, atol=1e-9)
    np.testing.assert_allclose(effects.rows(np.array([3, 1])).measure_factor(factor), values[[3, 1]], atol=1e-9)


@pytest.mark.parametrize(("povm", "n_settings"), [("pauli", 5), ("pauli", 300), ("haar", 5), ("sic", 1)])
@pytest.mark.parametrize("is_misread", [False, True])
def test_maps_of_shots(povm, n_settings, is_misread):
    data = mq.simulate_shots(STATE, 300, povm, seed=0, n_settings=n_settings).compressed()
    data = data.with_readout(READOUT) if is_misread and povm != "sic" else data
    local = np.broadcast_to(data.povm.effects, (6, *data.povm.effects.shape[1:])).reshape(6, -1, 2, 2)
    assert_map(Outcomes.of(data).effects, [oracle.kron(local[np.arange(6), row]) for row in data.labels])


@pytest.mark.parametrize(("n", "d", "count"), [(6, 2, 20), (6, 2, 700), (3, 2, 50), (3, 3, 50)])
def test_maps_of_strings(n, d, count):
    indices = np.random.default_rng(0).integers(d * d, size=(count, n))
    matrices = [oracle.kron([oracle.basis(d)[s] for s in row]) for row in indices]
    assert_map(string_map(mq.ExpectationData(indices, np.zeros(count), d)), matrices)


def test_expectation_values_with_shots_stand_for_two_outcomes():
    outcomes = likelihood_of(mq.ExpectationData(["IZ", "XY", "II"], [-0.5, 0.2, 1], shots=20))
    signed = [("IZ", 1), ("XY", 1), ("IZ", -1), ("XY", -1)]
    assert_map(outcomes.effects, [(np.eye(4) + sign * oracle.pauli(string)) / 2 for string, sign in signed])
    np.testing.assert_allclose(outcomes.counts, [5, 12, 15, 8])


def test_a_global_povm_of_any_rank():
    blocks = oracle.random_unitary(10, np.random.default_rng(0))[:, :4].reshape(5, 2, 4)
    matrices = np.einsum("kji,kjl->kil", blocks.conj(), blocks)
    assert_map(Outcomes.of(mq.GlobalData(mq.GlobalPOVM(matrices), np.arange(1, 6))).effects, matrices)
