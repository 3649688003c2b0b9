"""Nothing that varies from shot to shot is dropped, and nothing is counted twice, without a warning on the fit."""

import json

import h5py
import numpy as np
import pytest
from helpers import codes, counts_of
from typer.testing import CliRunner

import mpoqst as mq
from mpoqst.cli import app

STATE = mq.states.add_white_noise(mq.states.random_mps(2, seed=0), 0.2)
RNG = np.random.default_rng(0)
SETTINGS, SHOTS = [first + second for first in "XYZ" for second in "XYZ"], 40
BASES = np.repeat(SETTINGS, SHOTS)
BITS, FLIPS = RNG.integers(2, size=(2, len(BASES), 2))
HERALD = (np.arange(len(BASES)) % 97 == 5).astype(int)
DATA = mq.ShotData.from_pauli(BASES, BITS)


def spelled(rows):
    return ["".join(map(str, np.atleast_1d(row))) for row in rows]


def grouped(array):
    return array.reshape(9, SHOTS, *array.shape[1:])


def as_csv(path, name, extra):
    rows = zip(BASES, spelled(BITS), spelled(extra))
    path.write_text("\n".join([f"basis,outcome,{name}", *map(",".join, rows)]))


def as_npz(path, **arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)


def as_pastaq(path, name, extra):
    with h5py.File(path, "w") as file:
        file.update({"bases": np.array([*map(list, BASES)], "S1").T, "outcomes": BITS.T, name: extra.T})


def as_native(path, name, extra):
    mq.write(DATA, saved := path.with_suffix(".h5"))
    with h5py.File(saved, "a") as file:
        file[f"further/{name}"] = extra
    saved.rename(path)


def as_json(make):
    return lambda path, name, extra: path.write_text(json.dumps(make(name, extra)))


def by_basis(array):
    return dict(zip(SETTINGS, map(spelled, grouped(array))))


WRITERS = {
    "csv": as_csv,
    "npz": lambda path, name, extra: as_npz(path, bases=BASES, bits=BITS, **{name: extra}),
    "npz, transposed": lambda path, name, extra: as_npz(path, bases=BASES, bits=BITS, **{name: extra.T}),
    "npz by setting": lambda path, name, extra: as_npz(
        path, bases=SETTINGS, bits=grouped(BITS), **{name: grouped(extra)}
    ),
    "npz, flat beside settings": lambda path, name, extra: as_npz(
        path, bases=SETTINGS, bits=grouped(BITS), **{name: extra}
    ),
    "angles": lambda path, name, extra: as_npz(
        path, angles=np.arange(54.0).reshape(9, 2, 3), outcomes=grouped(BITS), **{name: grouped(extra)}
    ),
    "RandomMeas": lambda path, name, extra: as_npz(
        path, local_unitaries=np.tile(np.eye(2), (9, 2, 1, 1)), measurement_results=grouped(BITS) + 1, **{name: extra}
    ),
    "PastaQ": as_pastaq,
    "our HDF5": as_native,
    "records": as_json(
        lambda name, extra: [{"basis": b, "bits": o, name: e} for b, o, e in zip(BASES, BITS.tolist(), extra.tolist())]
    ),
    "records with nested lists": as_json(
        lambda name, extra: [
            {"basis": b, "bits": o, name: [[e]]} for b, o, e in zip(BASES, BITS.tolist(), extra.tolist())
        ]
    ),
    "JSON columns": as_json(lambda name, extra: {"basis": list(BASES), "outcome": spelled(BITS), name: extra.tolist()}),
    "JSON memory": as_json(
        lambda name, extra: [
            {"basis": basis, "memory": shots, name: own.tolist()}
            for (basis, shots), own in zip(by_basis(BITS).items(), grouped(extra))
        ]
    ),
    "JSON by basis": as_json(lambda name, extra: by_basis(BITS) | {name: by_basis(extra)}),
    "JSON beside the data": as_json(lambda name, extra: {"data": by_basis(BITS), name: extra.tolist()}),
}


def read_shots(layout, path):
    """In a table, a column of numbers could also be the counts."""
    is_table = layout in ("csv", "npz", "npz, transposed", "records", "JSON columns")
    return mq.read(path, count_column="none" if is_table else None)


def found(data):
    return [code for code, _ in data._warnings]


@pytest.mark.parametrize("layout", WRITERS)
def test_flips_are_refused_until_they_are_ignored(layout, tmp_path):
    WRITERS[layout](path := tmp_path / "file", "measurement_flips", FLIPS)
    with pytest.raises(mq.InputError, match="measurement_flips"):
        mq.read(path, pool=True)
    data = mq.read(path, ignore=["measurement_flips", "further/measurement_flips"])
    assert found(data) == []
    np.testing.assert_array_equal(data.outcomes, BITS)


@pytest.mark.parametrize("layout", WRITERS)
def test_anything_else_of_single_shots_gives_a_warning(layout, tmp_path):
    WRITERS[layout](path := tmp_path / "file", "herald", HERALD)
    ((code, message),) = read_shots(layout, path)._warnings
    assert code == "left_out"
    assert "herald" in message


@pytest.mark.parametrize("layout", WRITERS)
def test_what_never_varies_gives_none(layout, tmp_path):
    WRITERS[layout](path := tmp_path / "file", "herald", 0 * HERALD)
    assert found(read_shots(layout, path)) == []


def test_a_second_array_of_bits_is_refused_under_any_name(tmp_path):
    as_npz(path := tmp_path / "file", bases=BASES, bits=BITS, r=FLIPS.astype(bool))
    with pytest.raises(mq.InputError, match="'r'"):
        mq.read(path)


@pytest.mark.parametrize("column", [np.arange(360), np.arange(360) % SHOTS, np.arange(360) // 120, BASES == "XY"])
def test_counters_jobs_and_labels_of_settings_give_no_warning(column, tmp_path):
    as_csv(path := tmp_path / "file", "tag", column.astype(int))
    assert found(read_shots("csv", path)) == []


def test_a_further_register_that_varies(tmp_path):
    (path := tmp_path / "file").write_text('{"XZ": {"0 01": 12, "1 01": 3, "0 11": 5}}')
    assert found(mq.read(path, bit_order="qiskit")) == ["left_out"]
    assert found(mq.read(path, bit_order="qiskit", register=0)) == []


def test_the_warning_reaches_the_fit_and_the_command_line(tmp_path):
    as_csv(path := tmp_path / "file.csv", "herald", HERALD == 0)
    data = DATA.merge(mq.read(path)).select([1, 0]).with_readout(mq.Readout.from_error_rates(0.01)).compressed()
    assert "left_out" in codes(mq.reconstruct(data, "densemle", diagnostics=False))
    mq.write(data, tmp_path / "copy.h5")
    assert found(mq.read(tmp_path / "copy.h5")) == ["left_out"]
    for flags, is_warned in (([], True), (["--ignore", "herald"], False)):
        result = CliRunner().invoke(app, ["fit", str(path), "--method", "densemle", "--no-error-bars", *flags])
        assert ("left_out" in result.stdout) == is_warned


def table(kind, seed):
    """The header and the rows of one run."""
    rng = np.random.default_rng(seed)
    if kind == "photons":
        return "projector,count", [f"{a}{b},{rng.poisson(300)}" for a in "HVDR" for b in "HVDR"]
    if kind == "values":
        return "pauli,value,shots", [f"{s},{rng.binomial(1000, 0.7) / 500 - 1:.3f},1000" for s in SETTINGS]
    if kind == "channel":
        data = mq.simulate_process(np.array([[0.6, 0.8j], [0.8j, 0.6]]), 18, 500, seed)
        return "input,basis,outcome,count", [
            f"|{i}>,{b},{o[0]},{c:g}" for i, b, o, c in zip(data.inputs, data.bases, data.outcomes, data.counts)
        ]
    if kind == "shadows":
        bases = mq.simulate_shots(mq.states.ghz(12), 200, seed=0).bases
        data = mq.simulate_shots(mq.states.ghz(12), 200, bases=bases, seed=seed)
    else:
        data = mq.simulate_shots(STATE, 900, bases="all", seed=seed)
    if kind == "counts":
        rows = [(b, o, c) for b, seen in counts_of(data).items() for o, c in sorted(seen.items())]
        return "basis,outcome,count", [f"{b},{o},{c:g}" for b, o, c in rows]
    rows = [f"{b},{o}" for b, o, c in zip(data.bases, spelled(data.outcomes), data.counts) for _ in range(int(c))]
    return "basis,outcome", sorted(rows) if kind == "sorted shots" else list(rng.permutation(rows))


KINDS = ["counts", "shots", "sorted shots", "shadows", "values", "photons", "channel"]


@pytest.fixture
def read(tmp_path):
    def run(header, *files):
        for number, rows in enumerate(files):
            (tmp_path / f"{number}.csv").write_text("\n".join([header, *rows]))
        return mq.read([tmp_path / f"{number}.csv" for number in range(len(files))])

    return run


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_gives_a_warning(kind, read):
    (header, first), (_, second) = table(kind, 1), table(kind, 2)
    for files in (
        [first * 2],
        [[*first, header, *first]],
        [first * 3],
        [first + second + first],
        [first, second, first],
    ):
        assert found(read(header, *files)) == ["repeated"]


@pytest.mark.parametrize("kind", ["counts", "values", "photons"])
def test_so_does_one_that_was_sorted_in(kind, read):
    header, rows = table(kind, 1)
    assert found(read(header, sorted(rows * 2))) == ["repeated"]


@pytest.mark.parametrize("kind", KINDS)
def test_new_runs_give_none(kind, read):
    header, runs = table(kind, 0)[0], [table(kind, seed)[1] for seed in range(6)]
    assert found(read(header, *runs)) == []


def test_a_file_named_twice_is_named_however_little_it_holds(tmp_path):
    (path := tmp_path / "run.csv").write_text("basis,outcome,count\nZ,0,100\n")
    estimate = mq.reconstruct(mq.read([path, tmp_path / "." / "run.csv"]), "densemle")
    assert "run.csv" in dict(estimate.warnings)["repeated"]


PASSES = ["X,0,521 X,1,479 Y,0,501 Y,1,499 Z,0,1000".split(), "X,0,990 X,1,10 Y,0,480 Y,1,520 Z,1,1000".split()]  # noqa: SIM905


@pytest.mark.parametrize(("names", "cells"), [("input,", ","), ("prep_0,prep_1,", ",,"), ("input,", "0,"), ("", "")])
def test_passes_that_differ_are_refused_whatever_column_of_one_input_they_have(names, cells, read):
    with pytest.raises(mq.InputError, match="differ beyond chance"):
        read(f"{names}basis,outcome,count", [cells + row for rows in PASSES for row in rows])


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("basis,outcome,count", sorted(PASSES[0] + PASSES[1])),
        ("basis,outcome", ["X,0", "Z,1", "X,0"]),
        ("pauli,value", ["X,0.9", "Z,0.1", "X,0.1", "Z,0.9"]),
    ],
)
def test_an_empty_input_column_warns_where_no_test_can_tell(header, rows, read):
    assert found(read(f"input,{header}", [f",{row}" for row in rows])) == ["no_inputs"]
