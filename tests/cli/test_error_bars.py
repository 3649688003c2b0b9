"""Error bars are on by default, and never cost the estimate."""

import json
import re
import signal
from types import SimpleNamespace

import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.cli.coupling import load_coupling_map

VECTOR = oracle.random_vector(4, seed=0)
FIT = "fit", "counts.csv", "--target", "target.npy", "--method", "densemle", "--seed", 0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mpoqst.report.blocks.as_svg", lambda *_: "<svg/>")
    mq.write(mq.simulate_shots(mq.states.depolarize(VECTOR, 0.1), 4500, bases="all", seed=0), "counts.csv")
    np.save("target.npy", VECTOR)
    return tmp_path


def test_fit_ends_with_the_interval_that_python_and_the_report_give(cli, folder):
    code, out, _ = cli(*FIT, "--out", "fit.h5", "--report", "fit.html", "--coupling-map", "0-1")
    interval = mq.bootstrap(mq.load("fit.h5"), mq.read("counts.csv"), seed=0).interval(lambda e: e.fidelity(VECTOR))
    ending = "\n".join(out.splitlines()[-5:])
    shown = re.search(r"Fidelity with the target: (\S+) \(95% interval (\S+) to (\S+)\)", ending).groups()
    assert [float(number) for number in shown] == pytest.approx([interval.value, interval.low, interval.high], abs=1e-3)
    assert (code, out.isascii(), out.splitlines()[-1]) == (0, True, "Verdict: no check found a problem.")
    page = (folder / "fit.html").read_text()
    assert f"95% interval {shown[1]} to {shown[2]}" in page
    assert "Errors on the coupling map" in page


@pytest.mark.parametrize(
    ("flags", "reason"),
    [(["--no-error-bars"], "turned off"), (["--resamples", 0], "turned off"), (["--time-limit", 0], "did not finish")],
)
def test_without_error_bars_nothing_is_resampled(flags, reason, cli, folder, monkeypatch):
    monkeypatch.setattr(mq.ShotData, "resample", None)
    code, out, _ = cli(*FIT, "--json", "--report", "fit.html", *flags)
    assert (code, json.loads(out)["intervals"]) == (0, {})
    assert reason in json.loads(out)["why_no_intervals"]
    assert reason in (folder / "fit.html").read_text()


def test_the_interval_of_a_perfect_gate_is_as_wide_as_a_few_shots(cli):
    cli("simulate", "x", "--bases", "all", "--shots", 3600, "--noise", 0, "--out", "gate.csv", "--seed", 0)
    interval = json.loads(cli("fit", "gate.csv", "--resamples", 6, "--seed", 0, "--json")[1])["intervals"]["unitarity"]
    assert interval["low"] < 1 - 2.9 / 3600


def test_an_open_fidelity_is_called_so_in_every_output(cli, folder):
    (folder / "z.csv").write_text("basis,outcome,count\nZZZZZZ,000000,505\nZZZZZZ,111111,495\n")
    fit = "fit", "z.csv", "--target", "ghz", "--seed", 0
    result = json.loads(cli(*fit, "--json")[1], parse_constant=pytest.fail)
    text, page = " ".join(cli(*fit, "--report", "z.html")[1].split()), (folder / "z.html").read_text()
    assert [result["intervals"]["fidelity"][end] for end in ("low", "high")] == pytest.approx([0, 1], abs=0.01)
    assert result["interval_caveat"] in text
    assert result["interval_caveat"] in page


@pytest.mark.parametrize(("flags", "exit_code"), [([], 0), (["--resamples", 3], 2)])
def test_failing_refits_cost_only_the_error_bars(flags, exit_code, cli, monkeypatch):
    monkeypatch.setattr(mq.ShotData, "resample", lambda *_: np.linalg.cholesky(-np.eye(2)))
    code, out, err = cli(*FIT, "--out", "fit.h5", *flags)
    assert (code, "No error bars" in out, "not positive definite" in " ".join((out + err).split())) == (
        exit_code,
        True,
        True,
    )
    assert f"{mq.load('fit.h5').fidelity(VECTOR):.4f}" in out


def test_the_refits_get_only_the_time_that_the_fit_left(cli, monkeypatch):
    clock = iter([0, 61])
    monkeypatch.setattr("mpoqst.cli.fitting.time", SimpleNamespace(perf_counter=lambda: next(clock)))
    code, out, _ = cli(*FIT, "--json", "--time-limit", 60)
    result = json.loads(out)
    assert (code, result["status"], result["intervals"]) == (0, "converged", {})
    assert "time limit" in result["why_no_intervals"]


def test_ctrl_c_skips_the_default_error_bars(cli, monkeypatch):
    monkeypatch.setattr(mq.ShotData, "resample", lambda *_: signal.raise_signal(signal.SIGINT))
    code, out, err = cli(*FIT, "--json", "--out", "fit.h5")
    assert (code, "without the error bars" in err) == (130, True)
    assert json.loads(out)["fidelity"] == pytest.approx(mq.load("fit.h5").fidelity(VECTOR))


@pytest.mark.parametrize("text", ["[[0, 2], [2, 0], [2, 1]]", "# couplings\n0 2\n1, 2\n", "0-2\n2-1"])
def test_a_coupling_map_is_read_from_a_file_or_from_the_flag(text, folder):
    (folder / "map.txt").write_text(text)
    for given in ("map.txt", "0-2, 2-1"):
        graph = load_coupling_map(given, 4)
        assert (len(graph), sorted(graph.edges)) == (4, [(0, 2), (1, 2)])
