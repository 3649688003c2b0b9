"""Tables of expectation values, and their errors as weights."""

import itertools
import json

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpoqst as mq

RHO = oracle.random_state(8, 2, seed=2)
STRINGS = ["".join(letters) for letters in itertools.product("IXYZ", repeat=3)][1:]
VALUES = np.array([np.trace(oracle.pauli(string) @ RHO).real for string in STRINGS])
INDICES = [["IXYZ".index(letter) for letter in string] for string in STRINGS]
ERRORS = np.random.default_rng(0).uniform(0.01, 0.1, 63)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def run(header, rows, **options):
        path = tmp_path_factory.getbasetemp() / "values"
        lines = (";".join(map(str, row)) for row in rows)
        path.write_text(json.dumps(header) if rows == () else "\n".join([header, *lines]), "utf-8")
        return mq.read(path, **options)

    return run


@pytest.mark.parametrize(
    "name",
    [
        "std_err",
        "Standard Error",
        "stderr",
        "SE",
        "sem",
        "error",
        "sigma",
        "\u03c3",
        "uncertainty",
        "value_err",
        "+/-",
        "stds",
        "Error (1 sigma)",
        "expectation_std",
    ],
)
def test_standard_errors_under_any_name(read, name):
    np.testing.assert_allclose(
        read(f"Observable;Expectation Value;{name}", zip(STRINGS, VALUES, ERRORS)).errors, ERRORS
    )


@pytest.mark.parametrize(
    "name",
    [
        "N",
        "n_shots",
        "Number of shots",
        "total_counts",
        "counts",
        "samples",
        "repetitions",
        "shots per setting",
        "shot number",
    ],
)
def test_shots_under_any_name(read, name):
    data = read(f"operator;mean;{name}", zip(STRINGS, VALUES, range(100, 6400, 100)))
    assert (data.shots.tolist(), data.errors) == (list(range(100, 6400, 100)), None)


@pytest.mark.parametrize("name", ["samples", "measurements"])
def test_a_thousand_shots_are_no_string_of_bits(read, name):
    assert read(f"pauli;value;{name}", zip(STRINGS, VALUES, [1000] * 63)).shots.tolist() == [1000] * 63


def test_other_ways_to_give_errors(read, tmp_path):
    np.savez(tmp_path / "values.npz", paulis=STRINGS, evs=VALUES, stds=ERRORS)
    tables = [
        read("pauli;value;variance", zip(STRINGS, VALUES, ERRORS**2)),
        read("pauli;value", zip(STRINGS, map("{} ± {}".format, VALUES, ERRORS))),
        read("pauli;value;shots;error", zip(STRINGS, VALUES, [10] * 63, ERRORS)),
        read("pauli;value;u", zip(STRINGS, VALUES, ERRORS), columns={"error": "u"}),
        read("op_1;op_2;op_3;value;err", ((*s, v, e) for s, v, e in zip(STRINGS, VALUES, ERRORS))),
        read({s: {"value": v, "error": e} for s, v, e in zip(STRINGS, VALUES, ERRORS)}, ()),
        mq.read(tmp_path / "values.npz"),
    ]
    for suffix in ("csv", "h5"):
        mq.write(tables[0], path := tmp_path / f"values.{suffix}")
        tables.append(mq.read([path], sites=[0, 1, 2]))
    for data in tables:
        assert data.indices.tolist() == INDICES
        np.testing.assert_allclose([data.values, data.errors], [VALUES, ERRORS])


def test_values_by_string_and_in_a_row(read):
    for data in (
        read({"shots": 50, "values": dict(zip(STRINGS, VALUES))}, ()),
        read(";".join(STRINGS), [VALUES], shots=50),
    ):
        assert (data.indices.tolist(), data.values.tolist(), set(data.shots)) == (INDICES, VALUES.tolist(), {50})


def test_columns_that_only_sound_like_noise(read):
    assert read("pauli;value;n", zip(STRINGS, VALUES, [3] * 63)).shots is None
    with pytest.raises(mq.InputError, match="--columns error=none"):
        read("pauli;value;error", zip(STRINGS, VALUES, ERRORS - 0.05))
    assert read("pauli;value;error", zip(STRINGS, VALUES, ERRORS - 0.05), columns={"error": "none"}).shots is None


def test_the_spread_of_single_shots_is_no_standard_error(read):
    data = read("pauli;value;std;shots", zip(STRINGS, VALUES, np.sqrt(1 - VALUES**2), [500] * 63))
    assert (data.errors, set(data.shots)) == (None, {500})


def test_errors_that_are_zero_missing_or_negative(read):
    assert read("pauli;value;error;shots", [("Z", 1, 0, 200), ("X", 0, 0.07, 200)]).errors == pytest.approx(
        [0.005, 0.07]
    )
    assert read("pauli;value;error", [("II", 1, ""), ("ZZ", 1, 0), ("XI", 0, 0.07)]).errors == pytest.approx(0.07)
    assert read("pauli;value;error", [("Z", 1, 0), ("X", 0, 0)]).shots is None
    for error, cause in (("", "missing"), (-0.1, "negative")):
        with pytest.raises(mq.InputError, match=f"line 3.*{cause}"):
            read("pauli;value;error", [("Z", 1, 0.1), ("X", 0, error)])


@given(
    st.lists(st.integers(0, 500), min_size=3, max_size=3, unique=True).map(sorted),
    st.sampled_from([("{}{}", " "), ("{}{}", ""), ("{}({})", " @ "), ("{}_{}", "*"), ("Pauli{}(wires=[{}])", " @ ")]),
    st.sampled_from([1, -1]),
)
def test_sparse_labels(read, qubits, spelling, step):
    factor, between = spelling
    labels = [
        between.join([factor.format(*pair) for pair in zip(s, qubits) if pair[0] != "I"][::step]) for s in STRINGS
    ]
    data = read("term;value", zip(["I", *labels], [1, *VALUES]))
    assert (data.indices.tolist(), data.values[1:].tolist()) == ([[0, 0, 0], *INDICES], VALUES.tolist())


def test_sparse_labels_that_cannot_be_trusted(read, tmp_path):
    for rows, cause in (([("X0 Y0", 0.1)], "twice"), ([("X0", 0.1), ("XY", 0.1)], "in all or in none")):
        with pytest.raises(mq.InputError, match=cause):
            read("pauli;value", rows)
    for name, label in (("a", "X0 Y1"), ("b", "X1 Y2")):
        (tmp_path / name).write_text(f"pauli,value\n{label},0.5")
    with pytest.raises(mq.InputError, match="different qubits"):
        mq.read([tmp_path / "a", tmp_path / "b"])


def test_pyquil_tables(read):
    header = (
        ";setting;expectation;std_err;total_counts;raw_expectation;raw_std_err;calibration_std_err;calibration_counts"
    )
    rows = [
        (
            k,
            f"Z0_4 * Z0_7 * Z0_9→({sign}+0j)*" + "".join(f"{x}{q}" for x, q in zip(s, (4, 7, 9)) if x != "I"),
            sign * v,
            e,
            500,
            0.9 * v,
            0.5,
            0.9,
            99,
        )
        for k, (s, v, e, sign) in enumerate(zip(STRINGS, VALUES, ERRORS, itertools.cycle([1, -1, 2])))
    ]
    data = read(header, [(63, "Z0_4 * Z0_7 * Z0_9→(1+0j)*I", 1.0, 0.0, 500, "", "", "", ""), *rows])
    assert data.indices.tolist() == [[0, 0, 0], *INDICES]
    np.testing.assert_allclose([data.values[1:], data.errors[1:]], [VALUES, ERRORS / np.resize([1, 1, 2], 63)])
    with pytest.raises(mq.InputError, match="process data"):
        read(header, [*rows, (63, "X0_4 * Z0_7 * Z0_9→(1+0j)*X4", *rows[0][2:])])


@pytest.mark.parametrize("method", ["auto", "rgd", mq.solvers.MiFGD(2), "densemle", "linearinversion"], ids=str)
def test_precise_values_outweigh_more_sloppy_ones(method):
    errors = np.repeat([0.003, 0.4, 0.4], 63)
    values = np.random.default_rng(1).normal(np.tile(VALUES, 3), errors)
    estimate = mq.reconstruct(mq.ExpectationData(STRINGS * 3, values, errors=errors), method, seed=0)
    assert np.linalg.norm(estimate.to_dense() - RHO) < 0.02
    assert "underfit" not in [warning.code for warning in estimate.warnings]


def test_weights_also_hold_where_strings_are_a_sample():
    rng, state = np.random.default_rng(0), mq.states.random_mps(6, 2, seed=0)
    indices, errors = rng.integers(4, size=(1800, 6)), rng.choice([0.005, 0.3, 0.3], 1800)
    values = rng.normal(mq.Estimate.from_state(state).expectations(indices), errors)
    estimate = mq.reconstruct(mq.ExpectationData(indices, values, errors=errors), seed=0)
    assert (estimate.distance(state) < 0.04, estimate.warnings) == (True, ())


@pytest.mark.parametrize(("error", "codes"), [(0.15, []), (0.005, ["underfit"])])
def test_the_check_of_a_fit_allows_for_the_errors(error, codes):
    values = np.random.default_rng(2).normal(np.tile(VALUES, 4), 0.15)
    estimate = mq.reconstruct(mq.ExpectationData(STRINGS * 4, values, errors=error), "densemle", seed=0)
    assert [warning.code for warning in estimate.warnings] == codes


def test_errors_of_counted_values_stand_for_their_shots():
    data = mq.ExpectationData(STRINGS, VALUES, errors=np.sqrt((1 - VALUES**2) / 400))
    np.testing.assert_allclose(data.trials, 400)
    with pytest.raises(mq.InputError, match="not both"):
        mq.ExpectationData(STRINGS, VALUES, shots=400, errors=0.05)
