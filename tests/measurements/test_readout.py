"""A calibration with errors of preparation, its own shot noise, and the raw fidelity beside the corrected one."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import mpoqst as mq
from mpoqst.cli import app
from tests import oracle
from tests.helpers import SEED

UP, DOWN = np.array([0.01, 0.03, 0.02]), np.array([0.05, 0.02, 0.08])
ERRORS = mq.Readout.from_error_rates(UP, DOWN)
KET = oracle.random_vector(8, seed=1)
STATE = oracle.depolarized(np.outer(KET, KET.conj()), [0.1] * 3)


def calibration(shots, thermal=0.0, seed=SEED):
    rng, prepared = np.random.default_rng(seed), np.repeat([[0] * 3, [1] * 3], shots, axis=0)
    true = prepared ^ (rng.random(prepared.shape) < thermal)
    return prepared, true ^ (rng.random(true.shape) < np.where(true, DOWN, UP))


def test_a_declared_preparation_error_is_not_taken_for_readout():
    thermal = np.array([0.02, 0.04, 0.0])
    found = mq.Readout.from_calibration(*calibration(200_000, thermal), preparation_error=thermal)
    assert np.abs(found.confusion - ERRORS.confusion).max() < 0.003


def test_the_preparation_error_of_qutrits_goes_to_both_other_levels():
    prepared, seen = np.indices((3, 3)).reshape(2, 9, 1)
    found = mq.Readout.from_calibration(prepared, seen, np.where(prepared == seen, 90, 5)[:, 0], 3, 0.1)
    assert np.allclose(found.confusion, np.eye(3))


@pytest.mark.parametrize(("error", "cause"), [(0.2, "but only"), (-0.1, "below 0.5"), ([0.0, 0.0], "each of 3 sites")])
def test_an_impossible_preparation_error_is_refused(error, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.Readout.from_calibration(*calibration(1000), preparation_error=error)


def test_the_interval_has_the_shot_noise_of_the_calibration():
    data = mq.simulate_shots(STATE, 270_000, bases="all", readout=ERRORS, seed=SEED)
    fits = (data.with_readout(mq.Readout.from_calibration(*calibration(500, seed=SEED + k))) for k in range(100))
    scatter = np.std([mq.direct_fidelity(each, KET).value for each in fits])
    data = data.with_readout(mq.Readout.from_calibration(*calibration(500)))
    refits = mq.bootstrap(mq.reconstruct(data, "densemle"), data, 40, seed=SEED)
    assert 0.55 < refits.interval(lambda each: each.fidelity(KET)).error / scatter < 1.6


def test_derived_and_saved_data_keeps_each_calibration(tmp_path):
    readouts = [mq.Readout.from_calibration(*calibration(500, 0.01, seed), preparation_error=0.01) for seed in (0, 1)]
    first, second = (mq.simulate_shots(STATE, 270, seed=0).with_readout(each) for each in readouts)
    data = first.merge(mq.simulate_shots(STATE, 50, "sic", seed=0), second).select([2, 0]).rows(slice(5, None))
    mq.write(data.compressed(), tmp_path / "shots.h5")
    again = mq.read(tmp_path / "shots.h5")
    rng = np.random.default_rng(SEED)
    draws = np.array([again.resample(rng).povm.vectors for _ in range(200)])
    assert not again._warnings
    assert np.abs(draws.mean(axis=0) - data.povm.vectors).max() < 0.005
    assert (draws.std(axis=0).max(axis=(2, 3)) > 1e-3).tolist() == [[True] * 3 + [False] + [True] * 3] * 2


def test_the_raw_fidelity_is_that_of_the_uncorrected_shots(tmp_path):
    data = mq.simulate_shots(STATE, 2_700_000, bases="all", readout=ERRORS, seed=SEED)
    mq.write(data, tmp_path / "counts.csv")
    np.save(tmp_path / "target.npy", KET)
    np.save(tmp_path / "readout.npy", ERRORS.confusion)
    files = [tmp_path / "counts.csv", "--target", tmp_path / "target.npy", "--readout", tmp_path / "readout.npy"]
    flags = ["--method", "densemle", "--order", "1,2,0", "--no-error-bars", "--json", "-o", tmp_path / "fit.h5"]
    found = json.loads(CliRunner().invoke(app, ["fit", *map(str, files + flags)]).stdout)
    assert found["fidelity"] == pytest.approx(np.vdot(KET, STATE @ KET).real, abs=0.004)
    assert found["raw_fidelity"] == pytest.approx(mq.direct_fidelity(data, KET).value, abs=0.002)
    assert "without the readout correction" in mq.report.html_report(mq.load(tmp_path / "fit.h5"), target=KET)
