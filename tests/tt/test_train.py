import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpoqst as mq
from mpoqst.tt import condition_number, incoherence, spikiness
from mpoqst.tt.cores import permute

shapes = st.tuples(st.integers(1, 5), st.integers(2, 4), st.integers(1, 5), st.integers(0, 1000))


def ungauged(n, mode, rank, seed):
    """Cores with no orthogonality, and with bonds larger than the ends can fill."""
    rng, ranks = np.random.default_rng(seed), [1, *[rank] * (n - 1), 1]
    return mq.TensorTrain(rng.standard_normal((a, mode, b)) for a, b in zip(ranks, ranks[1:]))


@given(shapes)
def test_algebra_matches_dense(shape):
    a, b = ungauged(*shape), ungauged(*shape[:2], 2, shape[3] + 1)
    x, y = oracle.contract(a.cores), oracle.contract(b.cores)
    np.testing.assert_allclose((np.float64(2) * a - b / 4 + -a).to_dense(), x - y / 4, atol=1e-11)
    assert a.inner(b) == pytest.approx(np.vdot(x, y), abs=1e-9)
    assert a.distance(b, relative=True) == pytest.approx(np.linalg.norm(x - y) / np.linalg.norm(y))


@given(shapes, st.integers(1, 3))
def test_rounding_is_tt_svd(shape, rank):
    train = ungauged(*shape)
    expected = oracle.tt_svd(oracle.contract(train.cores), rank)
    np.testing.assert_allclose(train.round(rank).to_dense(), expected, atol=1e-9)
    np.testing.assert_allclose(mq.TensorTrain.from_dense(train.to_dense(), rank).to_dense(), expected, atol=1e-9)


@given(shapes, st.randoms())
def test_permuting_sites_transposes_the_tensor(shape, random):
    train, order = ungauged(*shape), random.sample(range(shape[0]), shape[0])
    np.testing.assert_allclose(
        oracle.contract(permute(train.cores, order)), train.to_dense().transpose(order), atol=1e-9
    )


def test_orthogonalize_keeps_the_tensor_and_centres_the_norm():
    train = ungauged(5, 3, 4, 0)
    centred = train.orthogonalize(2)
    np.testing.assert_allclose(centred.to_dense(), train.to_dense(), atol=1e-11)
    assert np.linalg.norm(centred.cores[2]) == pytest.approx(np.linalg.norm(train.to_dense()))


def test_rounding_meets_its_tolerance_and_drops_redundant_rank():
    train = ungauged(6, 4, 3, 0)
    assert (train + train).round().rank == 3
    noisy = train + 1e-4 * train.norm() * mq.TensorTrain.random(6, 4, 3, seed=1)
    assert noisy.round(tolerance=1e-3).rank == 3
    assert noisy.round(tolerance=1e-6).distance(noisy, relative=True) <= 1e-6


@pytest.mark.parametrize("size", [1e-6, 1e-10, 1e-14])
def test_small_distances_are_resolved(size):
    a, b = (mq.TensorTrain.random(30, 4, 4, seed=seed) for seed in (0, 1))
    assert (a + size * b).distance(a) == pytest.approx(size, abs=3e-15)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_norms_of_long_chains_neither_overflow_nor_underflow(factor):
    train = mq.TensorTrain(core * factor for core in mq.TensorTrain.random(1000, 4, 3, seed=0).cores)
    assert train.log_norm() == pytest.approx(1000 * np.log(factor))
    assert (1.5 * train).round(3).distance(train, relative=True) == pytest.approx(0.5)


def test_coherence_measures_match_their_definitions():
    train = ungauged(5, 4, 3, 2)
    tensor = train.to_dense()
    assert spikiness(train) == pytest.approx(2**5 * np.abs(tensor).max() / np.linalg.norm(tensor))
    factors = [np.linalg.svd(tensor.reshape(4**k, -1), full_matrices=False) for k in range(1, 5)]
    sides = [side for u, _, vh in factors for side in (u[:, :3], vh[:3].T)]
    assert incoherence(train) == pytest.approx(
        max(np.sqrt(len(s) / 3) * np.linalg.norm(s, axis=1).max() for s in sides)
    )
    assert condition_number(train) == pytest.approx(max(f[1][0] for f in factors) / min(f[1][2] for f in factors))
    np.testing.assert_allclose(train.singular_values()[1], factors[1][1][:3])


def test_a_pure_state_has_the_spikiness_of_its_identity_coefficient():
    assert spikiness(mq.to_coefficients(mq.states.random_mps(40, seed=0))) == pytest.approx(2**20)


@pytest.mark.parametrize(
    ("cores", "cause"),
    [
        ([], "number of cores"),
        ([np.ones((2, 4, 1))], "must have shape"),
        ([np.ones((1, 4, 2)), np.ones((3, 4, 1))], "core 1"),
        ([np.ones((1, 4, 2))], "last core"),
        ([np.full((1, 4, 1), np.nan)], "NaN"),
        ([np.full((1, 4, 1), 1j)], "must be real"),
        ([np.ones((4, 1))], "3 axes"),
    ],
)
def test_bad_cores_are_refused(cores, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.TensorTrain(cores)


def test_a_huge_dense_tensor_is_refused():
    with pytest.raises(mq.InputError, match="would need"):
        mq.TensorTrain.random(600, 4, 2, seed=0).to_dense()
