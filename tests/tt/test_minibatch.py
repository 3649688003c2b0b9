import numpy as np
import oracle
import pytest
from helpers import SEED

import mpoqst as mq
from mpoqst.tt import TangentSpace
from mpoqst.tt.minibatch import walk


@pytest.mark.parametrize(("n", "mode", "rank"), [(4, 4, 3), (3, 9, 4), (1, 4, 1), (4, 4, 9)])
def test_steps_on_unequal_batches_match_the_dense_formula(n, mode, rank):
    rng, ends, scale = np.random.default_rng(SEED), [70, 71, 100], 1.3
    start = TangentSpace.at(mq.TensorTrain.random(n, mode, rank, seed=SEED))
    indices, values, weights = rng.integers(mode, size=(100, n)), rng.normal(size=100), rng.random(100) / 200
    points, residuals, has_diverged = walk(start, indices, values, weights, ends, scale, True)
    assert not has_diverged
    for point, moved, rows in zip(points, points[1:], np.split(np.arange(100), ends)):
        tensor, basis = point.train().to_dense(), oracle.tangent_basis(point.train().cores)
        places, gradient = tuple(indices[rows].T), np.zeros((mode,) * n)
        np.testing.assert_allclose(residuals[rows], scale**n * tensor[places] - values[rows], atol=1e-12)
        np.add.at(gradient, places, scale**n * weights[rows] * residuals[rows])
        expected = oracle.tt_svd(tensor - (basis @ basis.T @ gradient.ravel()).reshape(tensor.shape), rank)
        np.testing.assert_allclose(moved.train().to_dense(), expected, atol=1e-10)
    (last,), *_ = walk(start, indices, values, weights, ends, scale, False)
    assert last.train().distance(points[3].train()) < 1e-12


@pytest.mark.parametrize("wild", [1e9, np.nan])
def test_a_wild_step_ends_the_walk_at_the_last_good_point(wild):
    start = TangentSpace.at(mq.TensorTrain.random(3, 4, 2, seed=0))
    points, _, has_diverged = walk(start, np.ones((3, 3)), np.array([0, wild, 0]), np.ones(3), [1, 2, 3], 1, True)
    assert has_diverged
    assert len(points) == 2
