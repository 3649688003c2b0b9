"""A checkpoint is one running fit's, and is free again however that fit ends."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import python

import mpoqst as mq

DATA = mq.ShotData.from_counts({"X": {"0": 60, "1": 40}, "Y": {"0": 30, "1": 70}, "Z": {"0": 80, "1": 20}})

# It leaves a child behind, as a pool of workers would. Both wait until their standard input is closed.
HOLDER = """
import os, sys, mpoqst as mq
def wait(progress):
    if progress.iteration == 1:
        if os.fork():
            print("running", flush=True)
        sys.stdin.read()
        os._exit(0)
mq.reconstruct(mq.read("data.h5"), "densemle", checkpoint="run.h5", callback=wait)"""

RANKS = """
import mpoqst as mq
from mpi4py.MPI import COMM_WORLD as comm
data, refusals = mq.read("data.h5").share(comm.rank, comm.size), []
def fit(**keywords):
    return mq.reconstruct(data, "densemle", checkpoint="run.h5", comm=comm, **keywords)
def intrude(progress):
    try:
        fit()
    except mq.InputError as error:
        refusals.append("still running" in str(error))
    return True
fit(callback=intrude)
found = comm.gather((refusals, str(fit().status)))
assert comm.rank or found == [([True], "converged")] * 2, found"""


def fit(path, **keywords):
    return mq.reconstruct(DATA, "densemle", checkpoint=path, **keywords)


def test_another_process_is_refused_until_the_first_is_killed(tmp_path):
    mq.write(DATA, tmp_path / "data.h5")
    path, pipes = tmp_path / "run.h5", {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], cwd=tmp_path, text=True, **pipes) as first:
        assert first.stdout.readline() == "running\n"
        saved = path.read_bytes()
        with pytest.raises(mq.InputError, match="still running"):
            fit(path)
        assert path.read_bytes() == saved
        first.kill()
        first.wait()
        earlier, resumed = mq.load(path), fit(path)
    assert resumed.history[0] == earlier.history[0]
    assert resumed.expectation("Y") == pytest.approx(-0.4, abs=1e-3)
    assert sorted(os.listdir(tmp_path)) == ["data.h5", "run.h5"]


def test_the_same_process_is_refused_under_any_name_and_before_the_first_save(tmp_path):
    (link := tmp_path / "link.h5").symlink_to(path := tmp_path / "run.h5")

    def intrude(progress):
        assert not path.exists()
        for name in (path, link, path):
            with pytest.raises(mq.InputError, match="still running"):
                fit(name)
        assert fit(tmp_path / "other.h5").status == "converged"
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fit(path, callback=intrude)
    assert fit(path).status == "converged"


def test_a_file_system_without_locks_costs_only_a_warning(tmp_path, monkeypatch, caplog):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(os, "lockf", unsupported)
    assert fit(tmp_path / "run.h5").status == "converged"
    assert "cannot lock" in caplog.text


def test_all_ranks_share_one_lock_and_are_refused_together(tmp_path):
    pytest.importorskip("mpi4py")
    mq.write(DATA, tmp_path / "data.h5")
    python("-c", RANKS, launcher=(str(Path(sys.executable).with_name("mpiexec")), "-n", "2"), cwd=tmp_path)
