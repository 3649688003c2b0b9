"""Run by test_mpi.py under mpiexec: each quantity from shares of the data must equal that from all of it."""

import numpy as np
from mpi4py.MPI import COMM_WORLD

import mpoqst as mq
from mpoqst._support.team import ALONE, Team
from mpoqst.measurements.outcomes import Outcomes
from mpoqst.operators import DenseState
from mpoqst.solvers.completion import Samples
from mpoqst.solvers.dense.loss import DenseLoss, FactorLoss
from mpoqst.solvers.purified_loss import PurifiedLoss
from mpoqst.states.random import random_purification
from mpoqst.tt import Frame

team, state = Team(COMM_WORLD), mq.states.random_mps(6, seed=0)
shots, values = mq.simulate_shots(state, 8000, seed=0), mq.simulate_expectations(state, 3000, seed=0)
point = random_purification(6, 2, 2, 2, np.random.default_rng(0))
dense, frame = DenseState(DenseState.of(point).factor[:, :3], 2, 0.1), Frame.at(point.train)


def gradients(shots, values, team):
    purified, factor = (
        PurifiedLoss(shots, point, team, hedge=10),
        FactorLoss(DenseLoss(Outcomes.of(shots), team), dense),
    )
    return (
        purified(purified.pack(point)).gradient,
        factor(factor.pack(dense)).gradient,
        Samples.of(values, team).gradient(frame)[1],
    )


assert team.size == 2
our_shots, our_values = (data.share(team.rank, team.size) for data in (shots, values))
assert our_shots.n_shots < 0.6 * shots.n_shots
for shared, whole in zip(gradients(our_shots, our_values, team), gradients(shots, values, ALONE)):
    np.testing.assert_allclose(shared, whole, rtol=0, atol=1e-10)

together, alone = mq.reconstruct(our_values, "mifgd", seed=0, comm=COMM_WORLD), mq.reconstruct(values, "mifgd", seed=0)
assert together.distance(alone) < 1e-10

solvers = mq.solvers
for data, method, error in [
    (our_shots, solvers.Likelihood(2, 1), 0.12),
    (our_shots, solvers.DenseMLE(1), 0.25),
    (our_shots, "densemle", 0.3),
    (our_shots, "auto", 0.12),
    (our_values, solvers.RGD(4), 1e-5),
    (our_values, solvers.RSGD(4), 1e-5),
    (our_values, solvers.ORGD(4), 1e-5),
    (our_values, "auto", 1e-5),
]:
    estimate = mq.reconstruct(data, method, seed=0, comm=COMM_WORLD)
    assert estimate.distance(state) < error, (method, estimate.distance(state))
    assert np.ptp(COMM_WORLD.allgather(estimate.purity([0]))) == 0, method

fitted = mq.reconstruct(our_shots, solvers.Likelihood(2, 1), seed=0, comm=COMM_WORLD)
spread, serial = (
    mq.bootstrap(fitted, shots, 5, seed=0, comm=comm).interval(lambda e: e.purity([0])) for comm in (COMM_WORLD, None)
)
np.testing.assert_allclose(spread, serial, atol=1e-8)
jointly = mq.bootstrap(fitted, our_shots, 24, seed=0, comm=COMM_WORLD, is_share=True).interval(lambda e: e.purity([0]))
serial = mq.bootstrap(fitted, shots, 24, seed=0).interval(lambda e: e.purity([0]))
assert abs(jointly.plug_in - serial.plug_in) < 1e-6
assert 0.6 < jointly.error / serial.error < 1.6
if team.rank == 0:
    print("all equal")
