"""The data and estimates that release 0.2.0 wrote still open whole, and its checkpoints still resume."""

import json
import shutil

import numpy as np
import pytest
from release import cases, cases_v2
from release.cases_v2 import CHECKPOINTS, DATA, ESTIMATES, file

import mpoqst as mq

with np.load(cases_v2.CONTENTS) as archive:
    RECORDED = dict(archive)


def assert_as_recorded(prefix, parts):
    for part, found in parts.items():
        if (recorded := RECORDED[f"{prefix}/{part}"]).dtype.kind in "fc":
            np.testing.assert_allclose(found, recorded, rtol=1e-12, atol=1e-12, err_msg=part)
        else:
            np.testing.assert_array_equal(found, recorded, err_msg=part)


@pytest.mark.parametrize("name", DATA)
def test_data_opens_and_survives_another_save(name, tmp_path):
    mq.write(loaded := mq.read(file("data", name)), tmp_path / "again.h5")
    for data in (loaded, mq.read(tmp_path / "again.h5")):
        parts = cases_v2.data_contents(data)
        assert {f"data-{name}/{part}" for part in parts} == {key for key in RECORDED if key.startswith(f"data-{name}/")}
        assert_as_recorded(f"data-{name}", parts)


@pytest.mark.parametrize(
    ("kind", "name"), [*(("estimate", name) for name in ESTIMATES), *(("checkpoint", name) for name in CHECKPOINTS)]
)
def test_an_estimate_opens_and_survives_another_save(kind, name, tmp_path):
    (loaded := mq.load(file(kind, name))).save(tmp_path / "again.h5")
    for estimate in (loaded, mq.load(tmp_path / "again.h5")):
        assert_as_recorded(f"{kind}-{name}", cases_v2.contents(estimate))
        assert cases.account(estimate) == json.loads(RECORDED[f"{kind}-{name}/account"].item())


@pytest.mark.parametrize("name", [name for name, case in ESTIMATES.items() if case.data is not None])
def test_an_estimate_gets_error_bars_from_its_data(name):
    resampled = mq.bootstrap(mq.load(file("estimate", name)), ESTIMATES[name].stored(), 4, seed=0)
    purity = resampled.interval(lambda estimate: estimate.purity())
    assert purity.plug_in == pytest.approx(RECORDED[f"estimate-{name}/purity"], rel=1e-9)
    # Four replicas of a model with a few parameters give its scatter to within this factor.
    recorded = RECORDED[f"estimate-{name}/scatter"]
    assert recorded / 3 - 1e-9 < cases_v2.scatter(resampled) < 3 * recorded + 1e-9


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_and_ends_at_a_good_fit(name, tmp_path):
    """Its path may be another than that of the release, whose fit without a stop is the record."""
    case, path = CHECKPOINTS[name], shutil.copy(file("checkpoint", name), tmp_path)
    saved, resumed = mq.load(path), case.fit(checkpoint=path, diagnostics=False)

    assert resumed.status == "converged"
    assert resumed.history[: len(saved.history)] == saved.history
    assert case.error(resumed) < 1.5 * RECORDED[f"checkpoint-{name}/error"]
    assert mq.load(path).history == resumed.history


@pytest.mark.parametrize("name", ["auto-photons", "auto-values", "processmle", "likelihood-late"])
def test_a_checkpoint_is_still_refused_by_other_data(name, tmp_path):
    case, path = CHECKPOINTS[name], shutil.copy(file("checkpoint", name), tmp_path)
    with pytest.raises(mq.InputError, match="no checkpoint of this fit"):
        mq.reconstruct(case.stored().resample(np.random.default_rng(0)), case.method, checkpoint=path)
