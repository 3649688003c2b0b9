import itertools

import numpy as np
import oracle
import pytest
import scipy.stats

import mpoqst as mq
from mpoqst.tt import ProductVectors, TangentSpace
from mpoqst.tt.cores import Stack
from mpoqst.tt.leverage import draw_by_leverage, draw_by_square, log_leverage


def every_index(n, mode=4):
    return np.array(list(itertools.product(range(mode), repeat=n)))


def dense(space, tangent):
    return oracle.contract(space.embed(tangent).cores()).ravel()


@pytest.mark.parametrize(("n", "rank"), [(1, 1), (2, 3), (4, 3), (4, 6)])
def test_projection_and_retraction_match_dense(n, rank):
    train, other = 3 * mq.TensorTrain.random(n, 4, rank, seed=0), mq.TensorTrain.random(n, 4, 2, seed=1)
    space, basis, tensor = TangentSpace.at(train), oracle.tangent_basis(train.cores), other.to_dense().ravel()
    assert space.dimension == basis.shape[1]
    expected = basis @ (basis.T @ tensor)
    for tangent in (
        space.project(Stack.of(other.cores)),
        space.project_vectors(ProductVectors.unit(every_index(n), 4), tensor),
    ):
        np.testing.assert_allclose(dense(space, tangent), expected, atol=1e-12)
        assert np.linalg.norm(tangent) == pytest.approx(np.linalg.norm(expected))
    moved = oracle.tt_svd(train.to_dense() + 2 * expected.reshape((4,) * n), rank)
    np.testing.assert_allclose(space.retract(2 * tangent).train().to_dense(), moved, atol=1e-11)


@pytest.mark.parametrize("state", [mq.states.ghz(5), mq.states.hadamard(5), mq.states.cluster(5)])
def test_a_widened_tangent_space_stays_orthogonal_where_the_point_lacks_rank(state):
    train = mq.to_coefficients(state)
    space = TangentSpace.at(train).widened(7, np.random.default_rng(0))
    for point in (space, space.retract(np.zeros_like(space.left.array))):
        assert point.train().distance(train) < 1e-13
        for left, right in zip(point.left.cores(), point.right.cores()):
            np.testing.assert_allclose(np.einsum("asb,asc->bc", left, left), np.eye(left.shape[2]), atol=1e-13)
            np.testing.assert_allclose(np.einsum("asb,csb->ac", right, right), np.eye(len(right)), atol=1e-13)


@pytest.mark.parametrize(("n", "mode", "rank"), [(4, 4, 3), (3, 36, 34)])
def test_leverage_bounds_the_tangent_part_and_sums_to_the_entries(n, mode, rank):
    space, indices = TangentSpace.at(mq.TensorTrain.random(n, mode, rank, seed=0)), every_index(n, mode)
    leverages = np.exp(log_leverage(space, indices))
    assert leverages.sum() == pytest.approx(space.n_entries)
    for row in range(0, len(indices), len(indices) // 7):
        tangent = space.project_vectors(ProductVectors.unit(indices[row : row + 1], mode), np.ones(1))
        assert np.vdot(tangent, tangent) <= leverages[row]


def test_draws_follow_their_distributions():
    train, rng = mq.TensorTrain.random(4, 3, 2, seed=0), np.random.default_rng(0)
    space = TangentSpace.at(train)
    chances = np.exp(log_leverage(space, every_index(4, 3))) / space.n_entries, train.to_dense().ravel() ** 2
    for draw, expected in zip((draw_by_leverage, draw_by_square), chances):
        counts = np.bincount(np.ravel_multi_index(tuple(draw(space, 200_000, rng).T), (3,) * 4), minlength=81)
        assert scipy.stats.chisquare(counts, 200_000 * expected).pvalue > 1e-3


def test_leverage_of_a_thousand_sites():
    space = TangentSpace.at(mq.TensorTrain([np.full((1, 4, 1), 0.5)] * 1000))
    assert log_leverage(space, np.ones((1, 1000), int))[0] == pytest.approx(np.log(1000) - 999 * np.log(4))
