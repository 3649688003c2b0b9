import numpy as np
import pytest

import mpoqst as mq
from mpoqst.measurements.design.ordering import correlation_weights


@pytest.mark.parametrize(("n_settings", "shots"), [(30, 1000), (120, 1000), (2000, 30)])
def test_the_luck_of_random_settings_makes_no_links(n_settings, shots):
    """Two layers of gates leave sites more than three apart uncorrelated."""
    state = mq.states.noisy_circuit(12, 2, seed=3).target
    weights = correlation_weights(mq.simulate_shots(state, n_settings * shots, "haar", 3, n_settings=n_settings))
    assert np.triu(weights, 4).sum() <= 0.01 * np.triu(weights).sum()


def test_a_few_settings_with_many_shots_give_the_order():
    labels = np.random.default_rng(0).permutation(10)
    data = mq.simulate_shots(mq.states.noisy_circuit(10, 1, seed=1).target, 40_000, "haar", 1, n_settings=40)
    places = np.argsort(labels[mq.chain_order(data.select(labels))])
    assert np.abs(places[::2] - places[1::2]).tolist() == [1] * 5
