"""Run by test_mpi.py under mpiexec: Ctrl-C reaches one rank at each stage, and both must end alike."""

import itertools
import signal
import sys
from unittest import mock

import pytest
from mpi4py.MPI import COMM_WORLD as comm

import mpoqst as mq
from mpoqst import api
from mpoqst.cli import main

state = mq.states.random_mps(3, seed=1)
data = mq.simulate_shots(state, 5400, bases="all", seed=0)
share = data.share(comm.rank, comm.size)


def ctrl_c_in(owner, name, after=0):
    original, calls = getattr(owner, name), itertools.count()

    def interrupted(*arguments, **keywords):
        if next(calls) == after and comm.rank == 1:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments, **keywords)

    return mock.patch.object(owner, name, interrupted)


def fit():
    estimate = mq.reconstruct(share, seed=0, comm=comm)
    assert len(set(comm.allgather((estimate.status, estimate.purity(), estimate.warnings)))) == 1
    return estimate


with ctrl_c_in(mq.ShotData, "over"):
    assert fit().status == "interrupted"
with ctrl_c_in(type(api.Communicator()), "sum", 40):
    assert fit().status == "interrupted"
with ctrl_c_in(api, "diagnose_estimate"):
    estimate = fit()
assert estimate.status == "converged"
assert estimate.fidelity(state) > 0.98

for given, is_share in ((share, True), (data, False)):
    with ctrl_c_in(mq.ShotData, "resample", 1), pytest.raises(KeyboardInterrupt):
        mq.bootstrap(estimate, given, 6, seed=0, comm=comm, is_share=is_share)

if comm.rank == 0:
    mq.write(data, "counts.csv")
comm.Barrier()
sys.argv = ["mpoqst", "fit", "counts.csv", "--mpi", "--json", "--out", "fit.h5", "--resamples", "6", "--seed", "0"]
with ctrl_c_in(mq.ShotData, "resample", 1), pytest.raises(SystemExit, match="130"):
    main()
