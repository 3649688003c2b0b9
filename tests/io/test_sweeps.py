"""Further columns: repeats are pooled, sweeps are refused, and each point can be fitted."""

import contextlib
import csv
import itertools
import json
import re
import shlex
from collections import Counter

import numpy as np
import openpyxl
import oracle
import pytest
from helpers import counts_of

import mpoqst as mq

STATES = {0: oracle.random_state(4, 1, seed=3), 2.5: oracle.random_state(4, 2, seed=4)}
SWEEP = {time: oracle.pauli_counts(rho, 400, seed=0) for time, rho in STATES.items()}
REPEATS = {run: oracle.pauli_counts(STATES[0], 100 * (run + 1), seed=run) for run in range(3)}
STRINGS = ["".join(letters) for letters in itertools.product("IXYZ", repeat=2)][1:]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(groups):
    return [(key, b, o, c) for key, counts in groups.items() for b, seen in counts.items() for o, c in seen.items()]


def pooled(groups):
    return {basis: dict(sum((Counter(counts[basis]) for counts in groups.values()), Counter())) for basis in SWEEP[0]}


def table(header, rows, name="file"):
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])
    return name


def document(content):
    with open("file", "w") as file:
        json.dump(content, file)
    return "file"


def workbook(groups):
    book, rows = openpyxl.Workbook(), rows_of(groups)
    book.active.append(["Delay (us)", "basis", "outcome", "count"])
    for before, row in zip([(None, None), *rows], rows):
        book.active.append([None if row[: k + 1] == before[: k + 1] else cell for k, cell in enumerate(row)])
    book.save("file.xlsx")
    return "file.xlsx"


def arrays(groups):
    np.savez("file.npz", **dict(zip(("angle", "bases", "outcomes", "counts"), zip(*rows_of(groups)))))
    return "file.npz"


OUTCOMES = ("00", "01", "10", "11")
LAYOUTS = {
    "time": lambda groups: table("time,basis,outcome,count", rows_of(groups)),
    "frequency": lambda groups: table("frequency,basis,outcome,count", sorted(rows_of(groups), key=lambda r: r[1:3])),
    "sample": lambda groups: table("sample,basis,outcome,count", rows_of(groups)),
    "voltage": lambda groups: table("voltage,basis,outcome", [r[:3] for r in rows_of(groups) for _ in range(r[3])]),
    "bias": lambda groups: table(
        "basis,outcome,bias",
        sorted((b, o, key) for key, b, o, c in rows_of(groups) for _ in range(c)),
    ),
    "theta": lambda groups: table(
        "theta,basis,00,01,10,11",
        [
            (key, b, *(seen.get(o, "") for o in OUTCOMES))
            for key, counts in groups.items()
            for b, seen in counts.items()
        ],
    ),
    "Delay (us)": workbook,
    "angle": arrays,
    "phase": lambda groups: document(
        [
            {"params": {"phase": key}, "basis": b, "counts": s}
            for key, counts in groups.items()
            for b, s in counts.items()
        ]
    ),
    "depth": lambda groups: document({"points": [{"depth": key, "counts": counts} for key, counts in groups.items()]}),
    "key": document,
}


@pytest.mark.parametrize("column", LAYOUTS)
def test_a_sweep_is_refused_and_each_remedy_works(column, cli):
    path, options = LAYOUTS[column](SWEEP), {"count_column": "none"} if column in ("voltage", "bias") else {}
    with pytest.raises(mq.InputError, match=f"beyond chance.*{re.escape(repr(column))}") as refusal:
        mq.read(path, **options)
    assert counts_of(mq.read(path, where={column: 2.5}, **options)) == SWEEP[2.5]
    assert counts_of(mq.read(path, pool=True, **options)) == pooled(SWEEP)
    assert {time: counts_of(data) for time, data in mq.io.read_sweep(path, column, **options).items()} == SWEEP
    flags = shlex.split(re.search(r"\((--where .*?)\), fit", str(refusal.value))[1])
    assert json.loads(cli("inspect", path, *flags, "--json")[1])["n_shots"] == 3600


@pytest.mark.parametrize("column", LAYOUTS)
def test_repeats_that_agree_are_pooled(column):
    found = mq.io.inspect(
        LAYOUTS[column](REPEATS), **({"count_column": "none"} if column in ("voltage", "bias") else {})
    )
    assert counts_of(found.data) == pooled(REPEATS)
    assert f"3 values of {column!r} agree" in str(found)


DESCRIPTIONS = {
    "": lambda k, b, o, c: k,
    "serial": lambda k, b, o, c: f"r{k}",
    "timestamp": lambda k, b, o, c: f"2026-01-01T00:{k // 60:02}:{k % 60:02}",
    "clock": lambda k, b, o, c: k // 3,
    "job_id": lambda k, b, o, c: f"job-{b}",
    "parity": lambda k, b, o, c: (-1) ** o.count("1"),
    "decimal": lambda k, b, o, c: int(o, 2),
    "probability": lambda k, b, o, c: round(c / 400, 2),
    "poisson_error": lambda k, b, o, c: round(c**0.5),
    "ideal": lambda k, b, o, c: round(SWEEP[0][b].get(o, 0) / 400, 1),
    "remark": lambda k, b, o, c: "checked" * (k == 6),
}


@pytest.mark.parametrize("name", DESCRIPTIONS)
@pytest.mark.parametrize("groups", [{0: SWEEP[0]}, REPEATS], ids=["once", "repeated"])
def test_a_column_that_describes_each_row_is_no_sweep(name, groups):
    rows = [(DESCRIPTIONS[name](k, *row[1:]), *row[1:]) for k, row in enumerate(rows_of(groups))]
    assert counts_of(mq.read(table(f"{name},basis,outcome,count", rows))) == pooled(groups)


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_single_shots_with_an_index_a_job_and_a_time(is_shuffled):
    shots = [(run, b, o) for run, b, o, c in rows_of(REPEATS) for _ in range(c)]
    if is_shuffled:
        shots = [shots[k] for k in np.random.default_rng(0).permutation(len(shots))]
    rows = [(k % 100, f"job{run}", 1.7e9 + k / 64, b, o) for k, (run, b, o) in enumerate(shots)]
    assert counts_of(mq.read(table("shot,job_id,timestamp,basis,outcome", rows))) == pooled(REPEATS)


@pytest.mark.parametrize("name", ["n", "frequency"])
def test_a_swept_column_is_not_taken_for_the_counts_of_single_shots(name):
    rows = sorted((b, o, 2 + int(key)) for key, b, o, c in rows_of(SWEEP) for _ in range(c // 10))
    with pytest.raises(mq.InputError, match=f"{name!r} may be one"):
        mq.read(table(f"basis,outcome,{name}", rows))
    with pytest.raises(mq.InputError, match="beyond chance"):
        mq.read("file", count_column="none")


@pytest.mark.parametrize("name", ["time", "index"])
@pytest.mark.parametrize("order", [slice(0, 1), slice(1, 2), slice(1, 3)], ids=["point", "basis", "outcome"])
def test_orthogonal_states_with_unequal_shots_are_a_sweep_in_any_order(name, order):
    bell = [np.outer(ket, ket) / 2 for ket in ([1, 0, 0, 1], [1, 0, 0, -1])]
    rows = rows_of({k: oracle.pauli_counts(rho, 100 + 50 * k, seed=k) for k, rho in enumerate(bell)})
    with pytest.raises(mq.InputError, match="beyond chance"):
        mq.read(table(f"{name},basis,outcome,count", sorted(rows, key=lambda row: row[order])))


def test_orthogonal_states_in_one_basis_are_a_sweep():
    rows = [(0, "ZZ", "00", 60), (0, "ZZ", "11", 40), (1, "ZZ", "01", 55), (1, "ZZ", "10", 45)]
    with pytest.raises(mq.InputError, match="'time'"):
        mq.read(table("time,basis,outcome,count", rows))


@pytest.mark.parametrize(("n_points", "n_settings", "shots"), [(2, 300, 300), (2, 30, 600), (20, 30, 30)])
def test_points_with_their_own_random_settings(n_points, n_settings, shots):
    def write(angles):
        rng, rows = np.random.default_rng(0), []
        for point, angle in enumerate(angles):
            settings = rng.integers(3, size=(n_settings, 8)).repeat(shots // n_settings, axis=0)
            bits = rng.random(settings.shape) > (1 + np.array([np.sin(angle), 0, np.cos(angle)])[settings]) / 2
            rows += [
                (point, "".join("XYZ"[s] for s in row), "".join(map(str, seen * 1)))
                for row, seen in zip(settings, bits)
            ]
        return table("angle,basis,outcome", rows)

    assert mq.read(write([0.3] * n_points)).n_shots == n_points * shots
    with pytest.raises(mq.InputError, match="'angle'"):
        mq.read(write(np.linspace(0.3, 1.5, n_points)))


@pytest.mark.parametrize(("name", "noise"), [("std_err", 0.1), ("shots", 100), ("remark", "")])
def test_sweeps_of_expectation_values(name, noise):
    def write(states):
        rng = np.random.default_rng(1)
        exact = [(k, s, np.trace(oracle.pauli(s) @ rho).real) for k, rho in enumerate(states) for s in STRINGS]
        return table(f"t,pauli,value,{name}", [(k, s, rng.normal(v, 0.1), noise) for k, s, v in exact])

    options = {} if noise else {"shots": 100}
    if not noise:
        with pytest.raises(mq.InputError, match="--shots"):
            mq.read(write([STATES[0]] * 4))
    assert len(mq.read(write([STATES[0]] * 4), **options)) == 60
    with pytest.raises(mq.InputError, match="'t'"):
        mq.read(write(STATES.values()), **options)
    assert len(mq.read("file", where={"t": 1})) == 15


def test_frequencies_of_repeats():
    rows = [(run, b, o, c / 100) for run, b, o, c in rows_of({0: REPEATS[0], 1: REPEATS[0]})]
    assert mq.read(table("run,basis,outcome,probability", rows), shots=100).n_shots == 1800


@pytest.mark.parametrize("header", ["input", "Prepared state", "prep_0"])
def test_input_states_are_never_pooled(header):
    table(f"{header},basis,outcome,count", rows_of({"0": REPEATS[0], "+": REPEATS[1]}))
    for pool in (False, True):
        with pytest.raises(mq.InputError, match=r"process data.*--where"):
            mq.read("file", pool=pool)
    assert counts_of(mq.read("file", where={header: "+"})) == REPEATS[1]


def test_where_must_name_a_column_and_a_value_that_exist():
    LAYOUTS["time"](SWEEP)
    assert counts_of(mq.read("file", where={"Time": "2,50"})) == SWEEP[2.5]
    mq.write(mq.ShotData.from_counts(SWEEP[0]), "shots.h5")
    for path, where, cause in (
        ("file", {"t": 0}, "no column is named 't'; there are 'time'"),
        ("file", {"time": 1}, "the values are '0', '2.5'"),
        ("file", "time=0", "mapping"),
        ("shots.h5", {"time": 0}, "has no columns"),
    ):
        with pytest.raises(mq.InputError, match=cause):
            mq.read(path, where=where)


def test_two_swept_columns_and_several_files():
    rows = [(gain, *row) for gain, groups in (("low", SWEEP), ("high", {7: SWEEP[0]})) for row in rows_of(groups)]
    paths = [
        table("gain,t,basis,outcome,count", [row for row in rows if row[0] == gain], gain) for gain in ("low", "high")
    ]
    for over in (["gain", "t"], ["file", "t"]):
        points = {point: counts_of(data) for point, data in mq.io.read_sweep(paths, over).items()}
        assert points == {("low", 0): SWEEP[0], ("low", 2.5): SWEEP[2.5], ("high", 7): SWEEP[0]}
    with pytest.raises(mq.InputError, match="column 't'"):
        mq.io.read_sweep(paths, "gain")


def test_every_rank_refuses_a_sweep_unless_it_is_pooled():
    rows = [row[:3] for row in rows_of(SWEEP) for _ in range(row[3])]
    table("time,basis,outcome", rows * 3)
    assert sum(mq.read("file", share=(rank, 2), pool=True).n_shots for rank in range(2)) == 3 * len(rows)
    for rank in range(2):
        with pytest.raises(mq.InputError, match="'time'"):
            mq.read(table("time,basis,outcome", rows), share=(rank, 2))


def test_one_command_fits_each_point(cli):
    np.save("target.npy", STATES[0])
    flags = "--target", "target.npy", "--observable", "XY", "--seed", 0, "--method", "densemle", "--resamples", 4
    code, out, _ = cli(
        "sweep", LAYOUTS["time"](SWEEP), "--over", "time", *flags, "--out", "table.csv", "--estimates", "fits"
    )
    assert (code, [line.split()[0] for line in out.splitlines()]) == (0, ["time", "0", "2.5"])
    with open("table.csv") as file:
        rows = list(csv.DictReader(file))
    for place, (row, rho) in enumerate(zip(rows, STATES.values(), strict=True)):
        assert float(row["fidelity"]) == pytest.approx(oracle.fidelity(rho, STATES[0]), abs=0.05)
        assert float(row["XY"]) == pytest.approx(np.trace(oracle.pauli("XY") @ rho).real, abs=0.12)
        assert 0 < float(row["XY_error"]) < 0.1
        assert np.linalg.norm(mq.load(f"fits/{place}.h5").to_dense() - rho) < 0.12


def test_an_interrupted_sweep_keeps_the_points_that_were_fitted():
    def interrupt(point, estimate):
        if point == 2.5:
            raise KeyboardInterrupt

    path = LAYOUTS["time"](SWEEP | {9: SWEEP[0]})
    sweep = mq.fit_sweep(path, "time", "densemle", seed=0, on_point=interrupt)
    assert (list(sweep.estimates), sweep.is_complete) == ([0, 2.5], False)
    assert sweep.column("status") == ["converged", "interrupted", "interrupted"]
    assert sweep.column("purity") == [pytest.approx(1, abs=0.07), None, None]


def test_any_argument_gives_a_result_or_an_input_error():
    path, calibration = LAYOUTS["time"](REPEATS), table("[[1,0],[0,1]]", [], "readout.json")
    reading = ("where", "pool", "columns", "clbits", "bases", "register", "sites", "count_column", "sheet")
    fitting = ("source", "over", "observables", "resamples", "on_point", "target", "readout", "seed")
    calls = [
        (mq.read, {"path": path}, reading),
        (mq.io.read_sweep, {"path": path, "over": "time"}, ("path", "over", "where", "sites")),
        (mq.io.read_readout, {"path": calibration}, ("bit_order", "sites")),
        (mq.fit_sweep, {"source": {0: mq.read(path)}, "over": "time", "method": "linearinversion"}, fitting),
    ]
    values = (None, "x", -1, 2.5, object(), [], [None], [[0], 1], {"time": []}, {"count": 1}, np.zeros(2), np.array(1))
    for (function, given, names), value in itertools.product(calls, values):
        for name in names:
            with contextlib.suppress(mq.InputError):
                function(**given | {name: value})
