import numpy as np
import oracle
import pytest
from helpers import codes

import mpoqst as mq
from mpoqst.diagnostics.purity import channel_ratios, mean_error_ratios
from mpoqst.measurements.maps.error_ratios import error_ratios
from mpoqst.models import MPS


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
    by_channel = channel_ratios(data, MPS(cores))
    np.testing.assert_allclose(by_channel[:, 0], means, rtol=1e-7)
    for column, pauli in zip(by_channel.T[1:], mq.gell_mann(2)[1:]):
        flips = [oracle.kron([pauli if k == site else np.eye(2) for k in range(4)]) for site in range(4)]
        dephased = (pure + sum(flip @ pure @ flip for flip in flips) / 4) / 2
        expected = np.einsum("mij,ji->m", effects, dephased).real / np.einsum("mij,ji->m", effects, pure).real
        np.testing.assert_allclose(column, expected, rtol=1e-7)


@pytest.mark.parametrize(("noise", "expected"), [(0, set()), (0.005, {"underfit"})])
def test_a_pure_fit_from_a_given_start_is_checked_for_noise(noise, expected):
    target = mq.states.random_mps(30, seed=3)
    data = mq.simulate_shots(mq.states.depolarize(target, noise), 30_000, seed=0)
    assert codes(mq.reconstruct(data, mq.solvers.Likelihood(2, 1), init=target, seed=0)) == expected
