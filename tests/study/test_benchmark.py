import csv
import functools
import json
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from helpers import counts_of

import mpoqst as mq

STATE = mq.states.random_mps(3, seed=1)
HAMILTONIAN = mq.states.ising_hamiltonian(3, 0.7)
GUESS = mq.states.depolarize(mq.states.random_mps(3, seed=2), 0.2)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def guess(data):
    return GUESS


def column(study, name):
    return [row[name] for row in study.rows]


def test_the_scores_are_those_of_the_dense_matrices():
    (row,) = mq.benchmark((STATE, HAMILTONIAN), 50, 1, guess).rows
    truth, found = oracle.matrix_of(STATE), oracle.matrix_of(GUESS)
    assert row["infidelity"] == pytest.approx(1 - np.trace(truth @ found).real)
    assert row["energy_error"] == pytest.approx(np.trace(HAMILTONIAN.to_dense() @ (found - truth)).real)
    assert row["distance"] == pytest.approx(np.linalg.norm(found - truth))


def test_a_row_is_the_fit_that_one_would_make_by_hand():
    methods = ["densemle", mq.solvers.DenseMLE(matrix_rank=2), "dense(1)", mq.families.Dense(1)]
    study = mq.benchmark([STATE], 2000, [5], methods)
    estimate = mq.reconstruct(mq.simulate_shots(STATE, 2000, seed=5), family=methods[3], seed=5)
    assert column(study, "method") == ["densemle", "DenseMLE(matrix_rank=2)", "dense(1)", "Dense(rank=1)"]
    assert column(study, "infidelity")[2:] == pytest.approx([1 - estimate.fidelity(STATE)] * 2)
    assert column(study, "parameters")[1:] == [27, 14, 14]


def test_methods_see_the_same_shots():
    seen = []

    def look(data):
        seen.append(counts_of(data))
        return GUESS

    mq.benchmark(STATE, 40, 2, {"a": look, "b": look})
    assert seen[:2] == seen[2:]
    assert seen[0] != seen[1]


def test_states_by_name_and_from_tenpy():
    tenpy = pytest.importorskip("tenpy")
    model = tenpy.TFIChain({"L": 3, "bc_MPS": "finite", "conserve": None, "g": 0.5})
    up = tenpy.MPS.from_lat_product_state(model.lat, [["up"]])

    def mixed(data):
        return np.eye(data.local_dim**data.n_sites)

    study = mq.benchmark(["ghz", "aklt-3", (up, model.H_MPO)], 10, 1, mixed, sites=[2, 4])
    assert column(study, "state") == ["ghz-2", "ghz-4", "aklt-3", "state 2"]
    assert column(study, "infidelity") == pytest.approx([3 / 4, 15 / 16, 26 / 27, 7 / 8])
    assert column(study, "energy_error") == [None, None, pytest.approx(4 / 3 + 8 / 9), pytest.approx(1.5)]


def test_large_mixed_states_are_compared_by_distance():
    state = mq.states.depolarize(mq.states.ghz(12), 0.1)
    study = mq.benchmark(state, 10, 1, lambda data: mq.states.depolarize(mq.states.ghz(12), 0.2))
    assert column(study, "infidelity") == [None]
    assert study.plot("plot.svg").axes[0].lines[0].get_ydata() == pytest.approx(column(study, "distance"))


def test_a_refusal_or_a_failure_keeps_its_row():
    methods = {"channel": "processmle", "bug": lambda data: 1 / 0, "none": lambda data: None, "guess": guess}
    study = mq.benchmark(STATE, 10, 1, methods | {"ansatz": mq.families.Ansatz(lambda x: {}[0], [0.1])})
    assert column(study, "status") == ["refused", "failed", "refused", "converged", "failed"]
    assert "ZeroDivisionError" in study.rows[1]["message"]
    assert study.is_complete


def test_the_time_is_without_simulation_and_compilation():
    import numba

    def slow_experiment(state, shots, seed):
        time.sleep(0.2)
        return mq.simulate_shots(state, shots, seed=seed)

    def compiles(data):
        with numba.core.compiler_lock.global_compiler_lock:
            time.sleep(0.2)
        time.sleep(0.02)
        return GUESS

    assert 0.02 <= mq.benchmark(STATE, 10, 1, compiles, povm=slow_experiment).rows[0]["seconds"] < 0.2


@pytest.mark.parametrize("path", ["study.csv", "study.tsv"])
def test_a_study_resumes_and_grows(path):
    calls = []

    def stops_once(data):
        calls.append(data.n_shots)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return GUESS

    run = functools.partial(
        mq.benchmark, {'=1+1, "é"\n': (STATE, HAMILTONIAN)}, seeds=1, methods=stops_once, checkpoint=path
    )
    first = run([10, 20, 30])
    assert column(first, "status") == ["converged", "pending", "pending"]
    assert not first.is_complete
    second = run([10, 20, 30, 40])
    assert calls == [10, 20, 20, 30, 40]
    assert second.rows[0] == first.rows[0]
    assert run([10, 20, 30, 40]).rows == second.rows


def noisy(strength):
    return lambda data: mq.states.depolarize(GUESS, strength)


@pytest.mark.parametrize(
    "change",
    [
        {"states": {"s": (mq.states.random_mps(3, seed=3), HAMILTONIAN)}},
        {"states": {"s": (STATE, mq.states.ising_hamiltonian(3, 0.71))}},
        {"methods": {"m": noisy(0.2)}},
        {"methods": {"m": "densemle"}},
        {"povm": "sic"},
        {"seeds": [1]},
    ],
)
def test_the_rows_of_another_study_are_refused_and_kept(change, folder):
    request = {"states": {"s": (STATE, HAMILTONIAN)}, "shots": 10, "seeds": 1, "checkpoint": "study.csv"}
    mq.benchmark(**request, methods={"m": noisy(0.1)})
    before = (folder / "study.csv").read_text()
    with pytest.raises(mq.InputError, match="line 2"):
        mq.benchmark(**request | {"methods": {"m": noisy(0.1)}} | change)
    assert (folder / "study.csv").read_text() == before


def test_a_failed_fit_is_run_again_and_another_file_is_left_alone(folder):
    mq.benchmark(STATE, 10, 1, {"m": lambda data: 1 / 0}, checkpoint="study.csv")
    assert column(mq.benchmark(STATE, 10, 1, {"m": guess}, checkpoint="study.csv"), "status") == ["converged"]
    (folder / "counts.csv").write_text("basis,outcome,count\n")
    with pytest.raises(mq.InputError):
        mq.benchmark(STATE, 10, 1, guess, checkpoint="counts.csv")


def test_executors_give_the_same_rows():
    run = functools.partial(mq.benchmark, [(STATE, HAMILTONIAN), "ghz-2"], 300, 1, ["densemle", "dense(1)"], threads=1)
    expected = column(run(), "infidelity")
    with ThreadPoolExecutor(2) as pool:
        assert column(run(pool), "infidelity") == pytest.approx(expected)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert column(run(pool), "infidelity") == pytest.approx(expected)
        unpicklable = mq.benchmark(STATE, 10, 1, [lambda data: GUESS, "densemle"], pool)
        assert column(unpicklable, "status") == ["failed", "converged"]
        pool.submit(os._exit, 1).exception()
        assert column(run(pool), "status") == ["failed"] * 4


def test_the_plot_has_medians_and_the_limit_and_names_stay_text(folder):
    study = mq.benchmark({r"$\bad$": STATE}, [900, 300], 3, {r"_$\worse$": "dense(1)", "=SUM(A1)": guess})
    figure = study.plot("study.png")
    curve, _, limit = figure.axes[0].lines[:3]
    errors = column(study, "infidelity")
    assert curve.get_xydata() == pytest.approx(np.array([[300, np.median(errors[3:6])], [900, np.median(errors[:3])]]))
    assert limit.get_ydata() == pytest.approx([14 / 600, 14 / 1800])
    assert [text.get_text() for text in figure.legends[0].get_texts()[:2]] == [r"_$\worse$", "=SUM(A1)"]
    study.save("study.csv")
    assert list(csv.DictReader((folder / "study.csv").read_text().splitlines()))[-1]["method"] == "'=SUM(A1)"


@pytest.mark.parametrize(
    "change",
    [
        *(
            {"states": bad}
            for bad in ("isnig", "ghz-", "ghz-0", "noisy-ladder-5", [], None, (STATE, STATE), ["ghz", "ghz-8"])
        ),
        {"states": (STATE, mq.states.ising_hamiltonian(4))},
        *({"shots": bad} for bad in (0, [], 2.5, "100")),
        *({"seeds": bad} for bad in (0, [-1], None)),
        *({"methods": bad} for bad in ("best", {}, 3, mq.families.MPS, mq.solvers.Auto, [noisy(0), noisy(1)])),
        *({name: "no/such"} for name in ("executor", "povm", "checkpoint", "time_limit", "threads", "sites")),
    ],
)
def test_a_bad_request_is_refused(change):
    with pytest.raises(mq.InputError):
        mq.benchmark(**{"states": STATE, "shots": 10, "methods": guess} | change)


def test_the_command(cli, folder):
    np.save("own.npy", oracle.random_vector(4, seed=0))
    command = (
        "benchmark",
        "ghz",
        "own.npy",
        "-n",
        2,
        "--shots",
        3000,
        "--seeds",
        1,
        "--method",
        "densemle",
        "-o",
        "s.csv",
    )
    code, out, _ = cli(*command, "--json")
    rows = json.loads(out)["rows"]
    assert code == 0
    assert [row["state"] for row in rows] == ["ghz-2", "own.npy"]
    assert max(row["infidelity"] for row in rows) < 0.05
    assert json.loads(cli(*command, "--json")[1])["rows"] == rows
    assert cli(*command, "--plot", "s.txt")[0] == 2
