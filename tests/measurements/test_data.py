import numpy as np
import oracle
import pytest
from helpers import counts_of

import mpoqst as mq

HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
SIC = oracle.sic_effects()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mq.ShotData.from_pauli([], []), "empty"),
        (lambda: mq.ShotData.from_pauli(["XQ"], [[0, 1]]), "unknown letter 'Q' at site 1"),
        (lambda: mq.ShotData.from_pauli(["XI"], [[0, 1]]), "unknown letter 'I'"),
        (lambda: mq.ShotData.from_pauli(["XZ", "X"], [[0, 1], [0, 1]]), "differ in length"),
        (lambda: mq.ShotData.from_pauli([1, 2], [[0], [1]]), "must be strings"),
        (lambda: mq.ShotData.from_pauli(["XZ"], [[0, 1, 1]]), "shape"),
        (lambda: mq.ShotData.from_pauli(["XZ"], [0, 1]), "2 axes"),
        (lambda: mq.ShotData.from_pauli(["XZ"], [[1, -1]]), "between 0 and 2"),
        (lambda: mq.ShotData.from_pauli(["XZ"], [[0, 0.5]]), "whole numbers"),
        (lambda: mq.ShotData.from_pauli(["XZ"], [[0, np.nan]]), "NaN"),
        (lambda: mq.ShotData.from_pauli(["XZ", "ZZ"], [[0, 1], [0]]), "rectangular"),
        (lambda: mq.ShotData.from_pauli(["XZ"], [[0, 1]], [-3]), "negative"),
        (lambda: mq.ShotData.from_pauli(["XZ"], [[0, 1]], [0]), "every count is zero"),
        (lambda: mq.ShotData.from_pauli(["XZ"], [[0, 1]], [1, 2]), "2 entries"),
        (lambda: mq.ShotData.from_counts({"X": {"0": 0.25, "1": 0.75}}), "frequencies"),
        (lambda: mq.ShotData.from_unitaries([[2 * HADAMARD]], [[[0]]]), "not unitary"),
        (lambda: mq.ShotData.from_unitaries([[HADAMARD]], [[[0, 1]]]), r"must be \(1, shots, 1\)"),
        (lambda: mq.ShotData.from_povm(SIC[:3], [[0]]), "from the identity"),
        (lambda: mq.ShotData.from_povm([np.diag([1.5, 0]), np.diag([-0.5, 1])], [[0]]), "not positive"),
        (lambda: mq.ShotData.from_povm([[[1, 1], [0, 0]], [[0, -1], [0, 1]]], [[0]]), "not Hermitian"),
        (lambda: mq.ShotData.from_povm([SIC] * 3, [[0, 1]]), "given for 3 sites"),
        (lambda: mq.ShotData.from_povm(SIC, [[4]]), "between 0 and 3"),
        (lambda: mq.ExpectationData([], []), "empty"),
        (lambda: mq.ExpectationData(["XZ"], [np.nan]), "NaN"),
        (lambda: mq.ExpectationData(["XZ"], [0.1, 0.2]), "2 entries"),
        (lambda: mq.ExpectationData(["XZ"], [55.0]), "beyond the largest eigenvalue"),
        (lambda: mq.ExpectationData(["XZ"], [0.1j]), "must be real"),
        (lambda: mq.ExpectationData([[0, 4]], [0.1]), "between 0 and 3"),
        (lambda: mq.ExpectationData(["XZ"], [0.1], local_dim=3), "give basis indices"),
        (lambda: mq.ExpectationData(["XZ"], [0.1], shots=0), "positive"),
        (lambda: mq.Source(None, 3, budget=10), "must be a function"),
        (lambda: mq.Source(len, 3, budget=0), "budget"),
        (lambda: mq.Source(len, 10**6, budget=5), "at most 10,000"),
        (lambda: mq.Source(len, 3, budget=5, local_dim=100), "at most 16"),
        (lambda: mq.Readout([[0.9, 0.1], [0.2, 0.8]]), "transpose"),
        (lambda: mq.Readout.from_calibration({"00": {"00": 5}}), "never prepares level 1"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(mq.InputError, match=cause):
        call()


def test_data_does_not_change_with_the_arrays_it_was_made_from():
    bits, counts = np.array([[0, 1]], np.uint8), np.array([3.0])
    data = mq.ShotData.from_pauli(["xz"], bits, counts)
    bits[:], counts[:] = 1, 0
    assert counts_of(data) == {"XZ": {"01": 3}}


def test_selecting_and_merging():
    data = mq.ShotData.from_counts({"XYZ": {"011": 2, "110": 0}, "ZYZ": {"111": 5}})
    assert counts_of(data.select([2, 0]).merge(data.select([1, 2]))) == {
        "ZX": {"10": 2},
        "ZZ": {"11": 5},
        "YZ": {"11": 7},
    }
    values = mq.ExpectationData(["XIZ", "XYZ", "XIZ"], [0.1, 0.5, 0.4], shots=[10, 10, 20]).select([2, 0]).averaged()
    assert (values.indices.tolist(), values.values[0], values.shots[0]) == ([[3, 1]], pytest.approx(0.3), 30)


def test_shots_of_different_povms_merge_into_one_fit():
    state = mq.states.random_mps(5, seed=0)
    parts = [mq.simulate_shots(state, 3000, povm, seed=0, n_settings=100) for povm in ("pauli", "sic", "haar")]
    merged = parts[0].merge(*parts[1:])
    assert merged.n_shots == 9000
    assert mq.reconstruct(merged, seed=0).fidelity(state) > 0.98


@pytest.mark.parametrize("bases", [None, "all"])
def test_a_split_loses_nothing(bases):
    data = mq.simulate_shots(mq.states.w(7), 5000, seed=0, bases=bases, n_settings=None if bases else 300)
    kept, held = data.split(0.2, np.random.default_rng(0))
    assert counts_of(kept.merge(held)) == counts_of(data)
    assert set(kept.bases).isdisjoint(held.bases) == (bases is None)


def test_a_source_keeps_its_budget_and_every_usable_answer():
    source = mq.Source(lambda indices: np.where(indices[:, 0] == 3, np.nan, 0.5), 2, budget=4)
    source.ask(["XX"])
    with pytest.raises(mq.InputError, match="NaN"):
        source.ask(["YI", "ZI"])
    with pytest.raises(mq.InputError, match="has 1 left"):
        source.ask(["XX", "YY"])
    assert source.collected.indices.tolist() == [[1, 1], [2, 0]]


def test_counts_become_expectation_values_from_every_compatible_setting():
    values = mq.to_expectations(mq.ShotData.from_counts({"XZ": {"00": 3, "10": 1}, "XY": {"11": 6}}))
    found = {"".join("IXYZ"[s] for s in row): pair for row, *pair in zip(values.indices, values.values, values.shots)}
    expected = {"II": (1, 10), "XI": (-0.4, 10), "IZ": (1, 4), "XZ": (0.5, 4), "IY": (-1, 6), "XY": (1, 6)}
    assert found == {name: pytest.approx(pair) for name, pair in expected.items()}


def test_calibration_counts_give_each_site_its_errors():
    readout = mq.Readout.from_calibration({"00": {"00": 90, "10": 10}, "11": {"11": 80, "10": 20}})
    np.testing.assert_allclose(readout.confusion, [[[0.9, 0], [0.1, 1]], [[1, 0.2], [0, 0.8]]])


def test_full_calibration_solves_the_constrained_least_squares():
    import scipy.optimize

    calibration = 0.7 * np.eye(4) + 0.3 * np.random.default_rng(0).dirichlet(np.ones(4), 4).T
    seen = np.array([700, 0, 40, 260])
    data = mq.ShotData.from_counts({"XZ": dict(zip(("00", "01", "10", "11"), seen))})
    corrected = counts_of(mq.correct_counts(data, calibration))["XZ"]
    expected = scipy.optimize.minimize(
        lambda v: np.sum((calibration @ v - seen / 1000) ** 2),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda v: v.sum() - 1},
        tol=1e-14,
    ).x
    np.testing.assert_allclose([corrected.get(key, 0) for key in ("00", "01", "10", "11")], 1000 * expected, atol=1e-3)
