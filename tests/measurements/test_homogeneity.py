import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.measurements.homogeneity import FALSE_ALARM, rates_p_value, shots_p_value, values_p_value


def product_shots(blochs, n_settings, shots, rng):
    """A group of rows for each (n, 3) array of Bloch vectors, each group with its own random settings."""
    settings, bits = [], []
    for bloch in blochs:
        settings.append(rng.integers(3, size=(n_settings, len(bloch))).repeat(shots, axis=0))
        bits.append(rng.random(settings[-1].shape) > (1 + bloch[np.arange(len(bloch)), settings[-1]]) / 2)
    data = mq.ShotData.from_settings(mq.POVM.pauli(), np.concatenate(settings), np.concatenate(bits).astype(int))
    return data, np.arange(len(blochs)).repeat(n_settings * shots)


@pytest.mark.parametrize(
    ("n_groups", "n_settings", "shots", "bloch"),
    [(2, 9, 100, (0.3, -0.5, 0.6)), (200, 1, 1, (0.3, -0.5, 0.6)), (30, 6, 10, (0, 0.1, 0.99))],
    ids=["two repeats", "single shots", "rare outcomes"],
)
def test_groups_of_one_state_seldom_have_a_small_p_value(n_groups, n_settings, shots, bloch):
    rng, blochs = np.random.default_rng(0), np.tile(bloch, (n_groups, 2, 1))
    p_values = np.array([shots_p_value(*product_shots(blochs, n_settings, shots, rng)) for _ in range(100)])
    assert p_values.min() > FALSE_ALARM
    assert (p_values < 0.1).mean() <= 0.15


def test_one_changed_qubit_is_seen_though_no_setting_is_shared():
    rng, blochs = np.random.default_rng(1), np.tile([0.3, -0.5, 0.6], (2, 20, 1))
    assert shots_p_value(*product_shots(blochs, 1000, 1, rng)) > FALSE_ALARM
    blochs[1, 13, 1] = 0.1
    data, groups = product_shots(blochs, 1000, 1, rng)
    assert data.n_settings == 2000
    assert shots_p_value(data, groups) < FALSE_ALARM


@pytest.mark.parametrize("sites", [range(9), (0, 3, 4, 8)])
def test_a_change_in_one_parity_alone_is_seen(sites):
    bits, groups = np.random.default_rng(2).integers(2, size=(200, 9)), np.arange(2).repeat(100)
    bits[:, 0] ^= (bits[:, list(sites)].sum(axis=1) + groups) % 2
    assert shots_p_value(mq.ShotData.from_pauli(["X" * 9] * 200, bits), groups) < FALSE_ALARM


def test_values_are_compared_within_their_errors():
    rng, rho = np.random.default_rng(3), oracle.random_state(4, 2, 0)
    indices, groups = np.tile(list(np.ndindex(4, 4))[1:], (3, 1)), np.arange(3).repeat(15)
    exact, errors = np.array([oracle.expectation(rho, row) for row in indices]).real, rng.uniform(0.005, 0.05, 45)

    def p_value(shift):
        return values_p_value(mq.ExpectationData(indices, rng.normal(exact + shift, errors)), errors**2, groups)

    assert 0.02 < np.mean([p_value(0) < 0.2 for _ in range(200)]) < 0.25
    assert p_value(0.4 * (np.arange(45) == 20)) < FALSE_ALARM


def test_rates_may_differ_in_brightness_but_not_in_shape():
    rng, projectors, groups = np.random.default_rng(4), np.tile(np.arange(16), 3), np.arange(3).repeat(16)
    times = rng.uniform(1, 5, 48)
    means = rng.uniform(0, 300, 16)[projectors] * times * np.array([1, 2, 0.5])[groups]
    p_values = np.array([rates_p_value(projectors, rng.poisson(means), times, groups) for _ in range(100)])
    assert 0.05 < (p_values < 0.2).mean() < 0.3
    means[:4] *= 1.5
    assert rates_p_value(projectors, rng.poisson(means), times, groups) < FALSE_ALARM
