import numpy as np
import oracle
import pytest
from helpers import codes

import mpoqst as mq
from mpoqst.diagnostics.purity import mean_error_ratios
from mpoqst.measurements.maps.error_ratios import error_ratios


@pytest.mark.parametrize("povm", ["pauli", "sic", "haar"])
def test_the_ratios_are_those_of_the_dense_state_with_some_sites_depolarized(povm):
    rng, ranks = np.random.default_rng(0), (1, 2, 3, 2, 1)
    cores = [oracle.gaussian(rng, a, 2, 1, b) for a, b in zip(ranks, ranks[1:])]
    data = mq.simulate_shots(mq.states.w(4), 60, povm, seed=0)
    local = np.broadcast_to(data.povm.effects, (4, *data.povm.effects.shape[1:])).reshape(4, -1, 2, 2)
    effects = np.array([oracle.kron(local[np.arange(4), row]) for row in data.labels])
    pure, ratios = oracle.purified(cores), error_ratios(data, [core[:, :, 0] for core in cores], 3)
    for first, extra in np.ndindex(4, 3):
        flawed = oracle.depolarized(pure, [first <= site <= first + extra for site in range(4)])
        expected = np.einsum("mij,ji->m", effects, flawed).real / np.einsum("mij,ji->m", effects, pure).real
        np.testing.assert_allclose(ratios[:, first, extra], expected, rtol=1e-5)
    means = mean_error_ratios(data, [core[:, :, 0] for core in cores])
    np.testing.assert_allclose(means, ratios[:, :, 0].mean(axis=1), rtol=1e-5)


@pytest.mark.parametrize(("noise", "expected"), [(0, set()), (0.005, {"underfit"})])
def test_a_pure_fit_from_a_given_start_is_checked_for_noise(noise, expected):
    target = mq.states.random_mps(30, seed=3)
    data = mq.simulate_shots(mq.states.depolarize(target, noise), 30_000, seed=0)
    assert codes(mq.reconstruct(data, mq.solvers.Likelihood(2, 1), init=target, seed=0)) == expected
