import numpy as np
import oracle
import pytest
from helpers import codes

import mpoqst as mq
from mpoqst.diagnostics.purity import error_ratios


@pytest.mark.parametrize("povm", ["pauli", "sic", "haar"])
def test_the_ratios_are_those_of_the_dense_state_with_one_site_depolarized(povm):
    rng, ranks = np.random.default_rng(0), (1, 2, 3, 2, 1)
    cores = [oracle.gaussian(rng, a, 2, 1, b) for a, b in zip(ranks, ranks[1:])]
    data = mq.simulate_shots(mq.states.w(4), 60, povm, seed=0)
    local = np.broadcast_to(data.povm.effects, (4, *data.povm.effects.shape[1:])).reshape(4, -1, 2, 2)
    effects = np.array([oracle.kron(local[np.arange(4), row]) for row in data.labels])
    pure = oracle.purified(cores)
    flawed = np.mean([oracle.depolarized(pure, strengths) for strengths in np.eye(4)], axis=0)
    expected = np.einsum("mij,ji->m", effects, flawed).real / np.einsum("mij,ji->m", effects, pure).real
    np.testing.assert_allclose(error_ratios(data, [core[:, :, 0] for core in cores]), expected, rtol=1e-9)


@pytest.mark.parametrize(("noise", "expected"), [(0, set()), (0.005, {"underfit"})])
def test_a_pure_fit_from_a_given_start_is_checked_for_noise(noise, expected):
    target = mq.states.random_mps(30, seed=3)
    data = mq.simulate_shots(mq.states.depolarize(target, noise), 30_000, seed=0)
    assert codes(mq.reconstruct(data, mq.solvers.Likelihood(2, 1), init=target, seed=0)) == expected


@pytest.mark.parametrize(("noise", "expected"), [(0, set()), (0.01, {"underfit"})])
def test_held_out_shots_show_noise_that_an_overfitted_pure_state_has_absorbed(noise, expected):
    data = mq.simulate_shots(mq.states.depolarize(mq.states.random_mps(20, 4, seed=0), noise), 20_000, seed=0)
    estimate = mq.reconstruct(data, mq.solvers.Auto(max_mixed_bond_dim=1), seed=0, diagnostics=False)
    assert (estimate.purity(), codes(estimate)) == (pytest.approx(1), expected)
