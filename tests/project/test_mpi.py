import json
import os
import sys
from pathlib import Path

import pytest
from helpers import python

import mpoqst as mq

pytest.importorskip("mpi4py")
TWO_RANKS = (str(Path(sys.executable).with_name("mpiexec")), "-n", "2")


def test_two_ranks_give_the_results_of_one():
    assert "all equal" in python(Path(__file__).with_name("on_two_ranks.py"), launcher=TWO_RANKS).stdout


def test_the_command_line_prints_and_writes_once(tmp_path):
    state = mq.states.depolarize(mq.states.cluster(6), 0.03)
    mq.write(mq.simulate_shots(state, 6000, seed=0), tmp_path / "shots.csv")
    arguments = (
        "-m mpoqst fit shots.csv --mpi --json --target cluster --out fit.h5 --resamples 4 --checkpoint c.h5 --seed 0"
    )
    result = json.loads(python(*arguments.split(), launcher=TWO_RANKS, cwd=tmp_path).stdout)
    assert result["fidelity"] == pytest.approx(mq.Estimate.from_state(state).fidelity(mq.states.cluster(6)), abs=0.04)
    assert sorted(os.listdir(tmp_path)) == ["c.h5", "fit.h5", "shots.csv"]

    failed = python(
        *arguments.replace("shots.csv", "missing.csv").split(), launcher=TWO_RANKS, cwd=tmp_path, check=False
    )
    assert (failed.returncode, "does not exist" in failed.stderr, "Traceback" in failed.stderr) == (2, True, False)


def test_an_error_on_one_rank_ends_all_with_its_message():
    code = """
import mpoqst as mq
from mpi4py.MPI import COMM_WORLD as comm
data = mq.ShotData.from_counts({"X": {"0": 60, "1": 40}, "Z": {"0": 90, "1": 10}})
mq.reconstruct(data, "densemle", comm=comm, callback=lambda progress: comm.rank == 1 and 1 / 0)"""
    failed = python("-c", code, launcher=TWO_RANKS, check=False)
    assert failed.returncode != 0
    assert "error on rank 1: division by zero" in failed.stderr


def test_ctrl_c_on_one_rank_stops_all_and_keeps_the_estimate(tmp_path):
    printed = python(Path(__file__).with_name("ctrl_c_on_two_ranks.py"), launcher=TWO_RANKS, cwd=tmp_path).stdout
    assert json.loads(printed)["purity"] == pytest.approx(mq.load(tmp_path / "fit.h5").purity())
