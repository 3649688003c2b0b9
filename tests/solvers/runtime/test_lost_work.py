"""A full disk and Ctrl-C at any stage lose nothing that was finished."""

import contextlib
import json
import os
import re
import resource
import signal
import sys
import tempfile
from unittest import mock

import numpy as np
import pytest
from helpers import codes, python

import mpoqst as mq
from mpoqst import api
from mpoqst._support import files, interrupts, jit
from mpoqst.solvers import ORGD

STATE = mq.states.random_mps(2, seed=1)
DATA = mq.simulate_shots(STATE, 9000, bases="all", seed=0)
TOO_LITTLE = 4200  # bytes: the check before the fit passes, and a save does not


@contextlib.contextmanager
def room_for(n_bytes):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        with mock.patch.object(sys, "dont_write_bytecode", True):  # Python would keep a module that was cut short
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def press_ctrl_c_in(monkeypatch, owner, name, after=0):
    original, calls = getattr(owner, name), iter(range(10**6))

    def interrupted(*arguments, **keywords):
        if next(calls) == after:
            signal.raise_signal(signal.SIGINT)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, interrupted)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working folder, with counts.csv in it. A rescued estimate goes to its subfolder `spare`."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "spare").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "spare"))
    monkeypatch.setenv("HOME", str(tmp_path / "spare"))
    mq.write(DATA, "counts.csv")
    return tmp_path


def test_a_save_that_fails_at_any_byte_leaves_the_old_file_whole(tmp_path):
    estimate = mq.Estimate.from_state(mq.states.random_mps(12, 8, seed=0))
    for save in (estimate.save, lambda path: mq.write(DATA, path)):
        save(path := tmp_path / "old.h5")
        before = path.read_bytes()
        for room in np.linspace(0, len(before) - 1, 5).astype(int):
            with pytest.raises(mq.InputError, match="cannot write"), room_for(room):
                save(path)
            assert (os.listdir(tmp_path), path.read_bytes()) == (["old.h5"], before)


def test_a_full_disk_is_noticed_before_the_fit(folder, cli, monkeypatch):
    monkeypatch.setattr(api, "begin", None)
    for option in ("--out", "--report", "--checkpoint"):
        with room_for(0):
            code, _, err = cli("fit", "counts.csv", option, "result")
        assert (code, "cannot write" in err) == (2, True)


def test_a_fit_outlives_its_checkpoint(tmp_path, caplog):
    mq.reconstruct(DATA, seed=0, checkpoint=(path := tmp_path / "fit.h5"), callback=lambda p: p.iteration == 3)
    with room_for(TOO_LITTLE):
        estimate = mq.reconstruct(DATA, checkpoint=path)
    assert estimate.distance(mq.reconstruct(DATA, seed=0)) < 1e-12
    assert (caplog.text.count("cannot write"), mq.load(path).status in ("stopped", "running")) == (1, True)


def test_a_journal_catches_up_when_there_is_room_again(tmp_path, caplog):
    truth, journal = mq.Estimate.from_state(mq.states.random_mps(5, seed=0)), tmp_path / "fit.h5.values.csv"
    source = mq.Source(truth.expectations, 5, 5000)
    with room_for(TOO_LITTLE):
        estimate = mq.reconstruct(source, ORGD(4), seed=0, checkpoint=tmp_path / "fit.h5")
    assert estimate.distance(truth) < 1e-6
    assert "mq.write(source.collected, path)" in caplog.text
    assert journal.read_bytes().endswith(b"\n")
    source.ask(["XYZXY"])
    mq.write(source.collected, tmp_path / "all.csv")
    assert journal.read_text() == (tmp_path / "all.csv").read_text()


def test_a_kernel_runs_though_its_cache_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    double = jit.kernel(__import__("doubling").double)
    with room_for(0):
        assert double(4) == 8


@pytest.mark.parametrize(
    "command", ["fit counts.csv --json --out lost", "fit counts.csv --json --report lost", "report counts.csv -o lost"]
)
def test_an_estimate_whose_output_fails_is_saved_elsewhere(command, folder, cli, monkeypatch):
    (folder / "lost").write_text("older")

    def sync(file):
        if file.parent == folder and file.stat().st_size != files._SMALLEST_OUTPUT:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(files, "_sync", sync)
    monkeypatch.setattr("mpoqst.report.blocks.as_svg", lambda *_: "<svg/>")
    code, out, err = cli(*command.split(), "--no-error-bars")
    assert (code, "No space left" in err, (folder / "lost").read_text()) == (2, True, "older")
    rescued = mq.load(re.search("saved in (.*)", err)[1])
    assert rescued.fidelity(STATE) > 0.99
    assert command.startswith("report") or json.loads(out)["purity"] == pytest.approx(rescued.purity())


def test_with_no_room_anywhere_the_result_is_printed_with_its_seed(folder, cli):
    with room_for(TOO_LITTLE):
        code, out, err = cli("fit", "counts.csv", "--json", "--out", "fit.h5")
    assert code == 2
    assert cli("fit", "counts.csv", "--json", "--seed", re.search(r"The seed (\d+)", err)[1])[1] == out


@pytest.mark.parametrize("stage", ["checks", "last save", "memory"])
def test_a_finished_estimate_is_returned_unchecked(stage, tmp_path, monkeypatch):
    whole = mq.reconstruct(DATA, seed=0)
    if stage == "checks":
        press_ctrl_c_in(monkeypatch, api, "diagnose_estimate")
    elif stage == "last save":
        monkeypatch.setattr("mpoqst.solvers.runtime.checkpoint._INTERVAL_SECONDS", 1e9)
        press_ctrl_c_in(monkeypatch, files, "_sync", after=2)
    else:
        monkeypatch.setattr(api, "diagnose_estimate", lambda *_: np.empty(2**55))
    estimate = mq.reconstruct(DATA, seed=0, checkpoint=tmp_path / "fit.h5")
    assert (estimate.status, codes(estimate)) == ("converged", {"not_checked"})
    assert estimate.distance(whole) == mq.load(tmp_path / "fit.h5").distance(whole) < 1e-12
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_report_runs_the_checks_that_were_interrupted(monkeypatch):
    press_ctrl_c_in(monkeypatch, api, "diagnose_estimate")
    monkeypatch.setattr("mpoqst.report.blocks.as_svg", lambda *_: "<svg/>")
    estimate = mq.reconstruct(data := mq.ShotData.from_counts({"ZZ": {"00": 480, "11": 520}}), seed=0)
    assert "unidentified" not in codes(estimate)
    assert "unidentified" in mq.report.html_report(estimate, data=data, errors=False)


@pytest.mark.parametrize(
    ("owner", "name", "after"),
    [(api, "diagnose_estimate", 0), (files, "_sync", 1), (mq.ShotData, "resample", 2)],
    ids=["checks", "save", "bootstrap"],
)
def test_the_command_line_delivers_after_ctrl_c(owner, name, after, folder, cli, monkeypatch):
    press_ctrl_c_in(monkeypatch, owner, name, after)
    code, out, err = cli("fit", "counts.csv", "--json", "--out", "fit.h5", "--resamples", 5)
    assert (code, "without the error bars" in err, json.loads(out)["status"]) == (130, True, "converged")
    assert mq.load("fit.h5").fidelity(STATE) > 0.99


def test_ctrl_c_waits_for_an_import_and_for_nothing_else(tmp_path, monkeypatch):
    (tmp_path / "slow.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\nis_whole = True\n")
    monkeypatch.syspath_prepend(tmp_path)
    estimate = mq.reconstruct(DATA, seed=0, callback=lambda p: p.iteration == 2 and not __import__("slow").is_whole)
    assert (estimate.status, len(estimate.history), sys.modules.pop("slow").is_whole) == ("interrupted", 3, True)
    with interrupts.held(), pytest.raises(KeyboardInterrupt), interrupts.allowed():
        signal.raise_signal(signal.SIGINT)


def test_ctrl_c_within_the_first_imports_leaves_the_session_usable():
    code = """
import signal, sys
import mpoqst as mq
waiting = {"numpy.linalg", "numba.core.types.scalars", "numba.np.arraymath"}
sys.addaudithook(
    lambda event, args: event == "import" and args[0] in waiting
    and (waiting.remove(args[0]), signal.raise_signal(signal.SIGINT))
)
for attempt in range(4):
    try:
        value = mq.Estimate.from_state(mq.states.ghz(5)).expectation("XXXXX")
    except KeyboardInterrupt:
        pass
print(len(waiting), round(value, 9))"""
    assert python("-c", code).stdout.split() == ["0", "1.0"]
