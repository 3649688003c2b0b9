"""Data keeps the plan of its settings, and the order in which they were taken."""

import json

import h5py
import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.measurements.plans import Plan
from mpoqst.models import as_state

KET = oracle.random_vector(16, 0)
BASES = mq.plan_settings(KET, 30, seed=0)
TAKEN = list(dict.fromkeys(BASES))
READOUT = mq.Readout.from_error_rates(0.02)


def reread(data, path):
    mq.write(data, path)
    return mq.read(path)


STEPS = {
    "compressed": lambda data, folder: data.compressed(),
    "sample": lambda data, folder: data.sample(len(data.counts) - 1),
    "split": lambda data, folder: data.compressed().split(0.3, np.random.default_rng(0))[1],
    "resample": lambda data, folder: data.compressed().resample(np.random.default_rng(0)),
    "merge": lambda data, folder: data.compressed().merge(data.compressed()),
    "select": lambda data, folder: data.compressed().select(range(data.n_sites)),
    "h5": lambda data, folder: reread(data.compressed(), folder / "data.h5"),
    "csv": lambda data, folder: reread(data.compressed(), folder / "data.csv"),
}


def in_turn(data, names):
    return list(dict.fromkeys(names[row] for row in np.argsort(data.taken, kind="stable")))


@pytest.mark.parametrize("step", STEPS)
def test_shots_keep_their_order_and_their_plan(step, tmp_path):
    data = STEPS[step](mq.simulate_shots(KET, 3000, bases=BASES, seed=0), tmp_path)
    assert ["".join("XYZ"[k] for k in row) for row in data.setting_groups[0][data.setting_order]] == TAKEN
    assert data.plan == (None if step == "csv" else BASES.plan)
    assert data._warnings == ()


@pytest.mark.parametrize("step", STEPS)
def test_shots_of_a_channel_keep_their_order(step, tmp_path):
    inputs, bases = mq.plan_process(2, 12, seed=0)
    data = STEPS[step](mq.simulate_process(np.eye(4), None, 400, 0, inputs=inputs, bases=bases), tmp_path)
    assert in_turn(data, list(zip(data.inputs, data.bases))) == list(zip(inputs, bases))


def test_corrections_keep_the_order_and_the_plan():
    data = mq.simulate_shots(KET, 300, bases=BASES, seed=0).compressed()
    corrected = mq.correct_counts(data, np.eye(16))
    assert in_turn(corrected, corrected.bases) == TAKEN
    assert corrected.plan == data.with_readout(READOUT).plan == BASES.plan
    assert np.array_equal(data.with_readout(READOUT).taken, data.taken)


@pytest.mark.parametrize("name", ["values.h5", "values.csv"])
def test_values_keep_their_order(name, tmp_path):
    data = mq.ExpectationData(["ZI", "XI", "ZI", "YI"], [0.3, 0.1, 0.3, 0.2], shots=100).averaged().select([0])
    data = reread(data, tmp_path / name)
    assert in_turn(data, data.values.round(6).tolist()) == [0.3, 0.1, 0.2]


def test_counts_that_are_read_with_their_bases_have_the_plan(tmp_path):
    counts = [{"0000": 3, "0110": 2}] * len(BASES)
    (tmp_path / "counts.json").write_text(json.dumps(counts))
    for data in (mq.read(tmp_path / "counts.json", bases=BASES), mq.io.from_qiskit(counts, BASES)):
        assert data.plan == BASES.plan
        assert in_turn(data, data.bases) == TAKEN


def test_the_plan_follows_the_sites_also_through_a_file(tmp_path):
    data = reread(mq.simulate_shots(KET, 30, bases=BASES, seed=0).select([1, 2, 3, 0]), tmp_path / "data.h5")
    moved = data.select([0, 2, 3, 1])
    expected = Plan.of(as_state(KET.reshape(2, 2, 2, 2).transpose(1, 3, 0, 2).ravel()))
    assert np.allclose(moved.plan.log_ratios(moved.settings), expected.log_ratios(moved.settings))
    drawn = (plan.strings(20_000, np.random.default_rng(0)) for plan in (moved.plan, expected))
    assert np.allclose(*(np.eye(4)[strings].mean(axis=0) for strings in drawn), atol=0.025)


def test_no_plan_is_claimed_for_a_part_of_the_sites_or_for_two_plans():
    data = mq.simulate_shots(KET, 30, bases=BASES, seed=0)
    assert data.select([0, 1]).plan is None
    for bases in (None, mq.plan_settings(mq.states.ghz(4), 30, seed=0)):
        assert data.merge(mq.simulate_shots(KET, 30, bases=bases, seed=0)).plan is None


def test_a_plan_that_the_data_is_not_from_is_refused():
    data = mq.simulate_shots(KET, 300, seed=0)
    for bases in (BASES, data.bases):
        with pytest.raises(mq.InputError, match="plan"):
            data.with_plan(bases)
    assert data.plan is None


@pytest.mark.parametrize("name", ["taken", "plan/columns"])
def test_a_damaged_record_is_refused(name, tmp_path):
    mq.write(mq.simulate_shots(KET, 300, bases=BASES, seed=0).compressed(), tmp_path / "data.h5")
    with h5py.File(tmp_path / "data.h5", "a") as file:
        file[name] = file.pop(name)[:-1]
    with pytest.raises(mq.InputError, match=name.partition("/")[0]):
        mq.read(tmp_path / "data.h5")


def test_a_channel_keeps_the_warnings_of_its_reader():
    data = mq.simulate_process(np.eye(2), None, 10, seed=0)
    data._warnings = (("left_out", "a column"),)
    assert "left_out" in [warning.code for warning in mq.reconstruct(data.select([0]), "processmle").warnings]


def test_sums_of_squares_stay_finite_after_a_heavy_string_ends():
    """On a long chain, rounding error outweighs the strings that remain."""
    n, plan = 120, Plan.of(as_state(mq.states.cluster(120)))
    settings = plan.draw(3000, 1, 1, np.random.default_rng(0))  # each has one site drawn anew, which may end its string
    assert np.isfinite(plan.log_weighted_squares(settings, np.tile([1.0, 9, 9, 9], (n, 3, 1)))).all()
