import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from helpers import SOLVERS, codes, near

import mpoqst as mq
from mpoqst.solvers import ORGD, PGD, RSGD, Likelihood, MiFGD

STATE = mq.states.random_mps(8, seed=0)
SHOTS = mq.simulate_shots(STATE, 5000, seed=0)
SMALL_STATE = mq.states.depolarize(mq.states.random_mps(3, seed=1), 0.05)
SMALL = mq.simulate_shots(SMALL_STATE, 54_000, bases="all", seed=0)
MATRIX_SOLVERS = ["rrhor", "frankwolfe", "mirrordescent", "qsoftbayes"]


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_fits_with_its_defaults_and_a_seed_fixes_the_result(name):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (mq.reconstruct(SMALL, name, seed=5) for _ in range(2))
    assert first.distance(SMALL_STATE) < (0.16 if name == "mifgd" else 0.08)
    assert first.status == "converged"
    assert np.trace(first.to_dense()) == pytest.approx(1)
    np.testing.assert_array_equal(first.to_dense(), second.to_dense())
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(("n", "d"), [(1, 2), (2, 3)])
def test_every_solver_takes_one_site_qutrits_and_a_start(name, n, d):
    state = mq.states.random_mps(n, local_dim=d, seed=0)
    start = mq.states.depolarize(mq.states.random_mps(n, local_dim=d, seed=1), 0.5)
    estimate = mq.reconstruct(mq.simulate_shots(state, 32_000, bases="all", seed=0), name, init=start, seed=0)
    assert estimate.distance(state) < 0.1 < 0.5 < mq.Estimate.from_state(start).distance(state)


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_undoes_readout_errors(name):
    readout = mq.Readout.from_error_rates([0.02, 0.1, 0.05], [0.15, 0.1, 0.2])
    state = mq.states.random_mps(3, seed=2)
    data = mq.simulate_shots(state, 270_000, bases="all", seed=0, readout=readout)
    assert mq.reconstruct(data, name, readout=readout, seed=0).distance(state) < 0.11


@pytest.mark.parametrize("name", SOLVERS)
def test_no_solver_is_silent_on_incomplete_settings(name):
    data = mq.ShotData.from_counts({"ZZ": {"00": 480, "11": 520, "01": 0}, "XZ": {"00": 0}})
    estimate = mq.reconstruct(data, name, seed=0)
    assert "unidentified" in codes(estimate)
    assert np.isfinite(estimate.to_dense()).all()


@pytest.mark.parametrize("name", ["pgd", "psgd", "rgd", "rsgd"])
def test_exactly_one_of_the_ranks_tried_is_chosen(name):
    models = mq.reconstruct(SMALL, name, seed=0).models
    assert (len(models) > 1, sum(model.chosen for model in models)) == (True, 1)


@pytest.mark.parametrize("name", ["rgd", "rsgd", "orgd", "pgd", "psgd", "mifgd", *MATRIX_SOLVERS])
def test_a_limit_of_one_iteration_keeps_its_one_step(name):
    settings = {"max_epochs" if name in ("rsgd", "orgd", "psgd") else "max_iterations": 1}
    settings |= (
        {"rank": 4, "held_out": 0} if name in ("pgd", "psgd") else {"rank": 4} if name[-3:] in ("rgd", "sgd") else {}
    )
    seen, start = [], mq.states.depolarize(mq.states.random_mps(3, seed=2), 0.9)
    estimate = mq.reconstruct(SMALL, SOLVERS[name](**settings), init=start, seed=0, callback=seen.append)
    assert estimate.status == "max_iterations"
    assert estimate.distance(seen[0].estimate) > 1e-4
    assert estimate.distance(seen[1].estimate) < 1e-12


def test_one_seed_for_the_state_the_data_and_the_fit_gives_nothing_away():
    state, starts = mq.states.random_mpdo(4, seed=0), []
    data = mq.simulate_shots(state, 3000, "sic", seed=0)
    mq.reconstruct(data, PGD(4, start="random"), seed=0, callback=lambda p: starts.append(p.estimate) or True)
    assert starts[0].distance(state, relative=True) > 0.2
    assert mq.reconstruct(data, PGD(4), seed=0).distance(state, relative=True) < 0.3


def test_a_drawn_seed_is_recorded():
    first = mq.reconstruct(SHOTS, Likelihood(2, 1))
    assert mq.reconstruct(SHOTS, Likelihood(2, 1), seed=first.info["seed"]).distance(first) < 1e-12


def test_a_callback_sees_each_iteration_and_can_stop():
    seen = []
    estimate = mq.reconstruct(SHOTS, Likelihood(2, 1), seed=0, callback=lambda p: seen.append(p) or p.iteration == 4)
    assert estimate.status == "stopped"
    assert [p.loss for p in seen] == [record.loss for record in estimate.history]
    assert seen[1].estimate.distance(estimate) > 1e-3 > seen[4].estimate.distance(estimate)


def test_a_time_limit_returns_an_estimate_with_a_warning(caplog):
    estimate = mq.reconstruct(SHOTS, time_limit=0, seed=0)
    assert (estimate.status, estimate.expectation("I" * 8)) == ("time_limit", pytest.approx(1))
    assert "not_converged" in codes(estimate)
    assert "time limit" in caplog.text


@pytest.fixture
def clock(monkeypatch):
    """Time that passes only when a test says so."""
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    return now


def test_a_fit_takes_no_step_that_would_pass_its_time_limit_and_shows_the_time_left(clock):
    left = []

    def take_two_seconds(progress):
        left.append(progress.seconds_left)
        clock[0] += 2

    estimate = mq.reconstruct(SHOTS, time_limit=11, seed=0, callback=take_two_seconds)
    assert (estimate.status, estimate.info["seconds"], left) == ("time_limit", 10, [11, 9, 7, 5, 3])
    assert "time limit" in str(estimate.info["checks"])


def test_a_search_that_is_stopped_returns_a_trial_that_is_far_ahead_of_its_selected_model():
    state = mq.states.random_mps(8, seed=5)
    data = mq.simulate_shots(state, 6000, seed=5)
    estimate = mq.reconstruct(data, seed=0, callback=lambda progress: progress.stage == "pure state")
    assert [model.model for model in estimate.models if model.chosen] == ["MPS, bond 1, depolarized"]
    assert (estimate.status, estimate.fidelity(state) > 0.9) == ("stopped", True)


def test_checks_that_the_time_limit_cuts_short_leave_a_warning(clock, monkeypatch):
    monkeypatch.setattr("mpoqst.diagnostics.verdict.check_positive", lambda state: clock.__setitem__(0, 99.0))
    estimate = mq.reconstruct(SHOTS, mq.solvers.Likelihood(2, 1), time_limit=10, seed=0)
    assert (estimate.status, "not_checked" in codes(estimate)) == ("converged", True)


def test_the_bar_shows_the_stage_and_the_time_left(capsys):
    mq.reconstruct(SHOTS, time_limit=5000, seed=0, progress=True, callback=lambda progress: progress.iteration == 3)
    shown = " ".join(capsys.readouterr().err.split())
    assert "bond 1" in shown
    assert "s left" in shown


def test_ctrl_c_returns_the_best_so_far():
    def interrupt_soon(progress):
        if progress.iteration == 60:
            threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()

    estimate = mq.reconstruct(
        SHOTS, Likelihood(4, 4, tolerance=0, max_iterations=10**5), seed=0, callback=interrupt_soon
    )
    assert estimate.status == "interrupted"
    assert estimate.fidelity(STATE) > 0.7


def test_progress_goes_to_standard_error(capsys):
    mq.reconstruct(SHOTS, Likelihood(2, 1), progress=True, seed=0)
    out, err = capsys.readouterr()
    assert (out, "loss" in err) == ("", True)


@pytest.mark.parametrize(
    ("data", "solver"),
    [
        (mq.simulate_source(STATE, 20_000), ORGD(4, step=1e3)),
        (mq.simulate_source(STATE, 20_000), ORGD(4, sampling="uniform", alpha=1e300)),
        (mq.simulate_expectations(STATE, 5000, seed=0), RSGD(4, alpha=1e4)),
        (mq.simulate_expectations(STATE, 5000, seed=0), MiFGD(step=1e3)),
        (SHOTS, PGD(4, step=1e300, held_out=0)),
    ],
)
def test_divergence_ends_with_a_status_and_finite_numbers(data, solver):
    estimate = mq.reconstruct(data, solver, init=near(STATE, 0.2), seed=0)
    assert estimate.status == "diverged"
    assert "not_converged" in codes(estimate)
    assert np.isfinite([*estimate.to_dense().ravel(), *(record.loss for record in estimate.history)]).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mq.reconstruct("counts.csv"), "mq.read"),
        (lambda: mq.reconstruct(SHOTS, "newton"), "must be one of"),
        (lambda: mq.reconstruct(SHOTS, Likelihood), r"Likelihood\(\)"),
        (lambda: mq.reconstruct(mq.simulate_source(STATE, 10), "likelihood"), "use ORGD"),
        (lambda: mq.reconstruct(SHOTS, init=mq.states.ghz(3)), "start has 3 sites"),
        (lambda: mq.reconstruct(SHOTS, seed=-1), "seed"),
        (lambda: mq.reconstruct(SHOTS, order=[0, 1]), "all 8 sites"),
        (lambda: mq.reconstruct(SHOTS, checkpoint="no/such/folder/fit.h5"), "cannot write"),
        (lambda: Likelihood(bond_dim=0), "bond_dim"),
        (lambda: Likelihood(bond_dim=None), "bond_dim"),
        (lambda: ORGD(rank=10**6), "at most 4,096"),
        (lambda: ORGD(sampling="smart"), "'adaptive', 'uniform'"),
        (lambda: MiFGD(momentum=2), "momentum"),
    ],
)
def test_bad_requests_name_their_cause(call, cause):
    with pytest.raises(mq.InputError, match=cause):
        call()


@pytest.mark.parametrize("method", [pytest.param("likelihood", marks=pytest.mark.slow), "auto"])
def test_a_killed_fit_resumes_and_ends_as_well(method, tmp_path):
    state = mq.states.depolarize(mq.states.random_mps(10, seed=0), 0.02)
    mq.write(data := mq.simulate_shots(state, 10_000, seed=0), tmp_path / "data.h5")
    checkpoint = tmp_path / "fit.h5"
    # The callback slows the fit, so that it is still running when it is killed.
    code = f"""import time, mpoqst as mq
mq.reconstruct(mq.read("data.h5"), "{method}", seed=0, checkpoint="fit.h5", callback=lambda p: time.sleep(0.03))"""
    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        while process.poll() is None and not (checkpoint.exists() and len(mq.load(checkpoint).history) > 60):
            time.sleep(0.1)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    saved = mq.load(checkpoint)
    resumed, whole = mq.reconstruct(data, method, checkpoint=checkpoint), mq.reconstruct(data, method, seed=0)
    assert (saved.status, resumed.status) == ("running", "converged")
    assert resumed.history[: len(saved.history)] == saved.history
    assert resumed.distance(state) < 1.1 * whole.distance(state)
    assert mq.reconstruct(data, method, checkpoint=checkpoint).distance(state) < 1.1 * whole.distance(state)


def test_the_checkpoint_of_another_fit_is_left_alone(tmp_path):
    mq.reconstruct(SMALL, "densemle", checkpoint=tmp_path / "fit.h5")
    before = (tmp_path / "fit.h5").read_bytes()
    with pytest.raises(mq.InputError, match="no checkpoint of this fit"):
        mq.reconstruct(SMALL.rows(slice(100)), "densemle", checkpoint=tmp_path / "fit.h5")
    assert (tmp_path / "fit.h5").read_bytes() == before


@pytest.mark.parametrize(("shots", "d"), [(None, 2), (10_000, 2), (None, 3)])
def test_values_outlive_a_failing_source_and_are_not_measured_again(shots, d, tmp_path):
    state = mq.states.random_mps(6, local_dim=d, seed=0)
    lab = mq.simulate_source(state, 10**6, shots, seed=0)

    def fragile(indices):
        if lab.spent > 800:
            raise ConnectionError("the laser is off")
        return lab.ask(indices)

    source = mq.Source(fragile, 6, 20_000, d, shots)
    with pytest.raises(ConnectionError):
        mq.reconstruct(source, ORGD(4), seed=0, checkpoint=tmp_path / "fit.h5")
    journal = tmp_path / "fit.h5.values.csv"
    assert len(source.collected) == len(mq.read(journal, local_dim=d)) == lab.spent

    journal.write_text(journal.read_text() + "XXXXXX,0.1")  # cut short by a crash
    estimate = mq.reconstruct(mq.Source(lab.ask, 6, 20_000, d, shots), ORGD(4), checkpoint=tmp_path / "fit.h5")
    uninterrupted = mq.simulate_source(state, 20_000, shots, seed=0)
    assert estimate.distance(mq.reconstruct(uninterrupted, ORGD(4), seed=0)) < 1e-10
    assert lab.spent == uninterrupted.spent


def test_a_second_finding_of_one_code_is_not_lost():
    run = mq.solvers.runtime.base.Run.seeded(0, Likelihood())
    for message in ("too pure.", "a link is missing.", "too pure."):
        run.warn("underfit", message)
    assert run.warnings == [("underfit", "too pure. Also, a link is missing.")]
