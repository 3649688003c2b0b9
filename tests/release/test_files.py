"""Checkpoints that release 0.1.0 wrote still resume, and its estimates still open."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import norm
from release import cases

import mpoqst as mq

with np.load(cases.CONTENTS) as file:
    RECORDED = dict(file)


@pytest.mark.parametrize("name", cases.CHECKPOINTS)
def test_a_checkpoint_resumes(name, tmp_path):
    case, path = cases.CHECKPOINTS[name], shutil.copy(cases.checkpoint_file(name), tmp_path)
    saved, seen = mq.load(path), []
    resumed = cases.fit_stored(name, checkpoint=path, callback=seen.append)

    assert saved.status == "stopped"
    assert resumed.history[: len(saved.history)] == saved.history
    assert seen[0].iteration == len(saved.history)
    assert [record.iteration for record in resumed.history] == list(range(len(resumed.history)))
    assert [model.model for model in resumed.models[: len(saved.models)]] == [model.model for model in saved.models]
    assert resumed.order == case.order

    # The record is of the same fit, never stopped.
    now, then = cases.outline(resumed), json.loads(RECORDED[f"checkpoint-{name}/outline"].item())
    assert set(now.pop("settings")) >= set(then.pop("settings"))
    assert now == then
    recorded = RECORDED[f"checkpoint-{name}"]
    allowance = cases.allowance(cases.truth_of(case.data), recorded)
    assert norm(cases.view_stored(name, resumed) - recorded) < allowance
    assert mq.load(path).history == resumed.history


@pytest.mark.parametrize(
    ("name", "stages"),
    [
        ("likelihood-hedged", {"bond 2, Kraus 1"}),
        ("auto-chosen", {"all data", "done"}),
        ("auto-ordered", {"all data", "done"}),
    ],
)
def test_a_late_checkpoint_does_not_repeat_the_search(name, stages, tmp_path):
    saved = mq.load(path := shutil.copy(cases.checkpoint_file(name), tmp_path))
    resumed = cases.fit_stored(name, checkpoint=path)
    assert {record.stage for record in resumed.history[len(saved.history) :]} == stages
    assert resumed.models == saved.models


@pytest.mark.parametrize("name", ["likelihood-cold", "likelihood-hedged", "auto-chosen", "densemle", "rgd", "pgd"])
def test_a_fit_goes_on_from_the_saved_state_and_not_from_its_start(name, tmp_path):
    saved = mq.load(path := shutil.copy(cases.checkpoint_file(name), tmp_path))
    first = cases.fit_stored(name, checkpoint=path, callback=lambda progress: True).history[-1]
    start, last = saved.history[0], saved.history[-1]
    assert first.stage == last.stage
    assert first.loss < last.loss + 0.1 * (start.loss - last.loss)


@pytest.mark.parametrize("name", ["likelihood-hedged", "rgd"])
def test_an_old_checkpoint_is_still_refused_by_another_fit(name, tmp_path):
    case, path = cases.CHECKPOINTS[name], shutil.copy(cases.checkpoint_file(name), tmp_path)
    stored = mq.read(cases.data_file(case.data))
    for data, method in ((stored.share(0, 2), case.method), (stored, dataclasses.replace(case.method, tolerance=0.1))):
        with pytest.raises(mq.InputError, match="no checkpoint of this fit"):
            mq.reconstruct(data, method, checkpoint=path)
    assert Path(path).read_bytes() == cases.checkpoint_file(name).read_bytes()


def test_a_source_resumes_and_is_not_asked_for_what_its_journal_holds(tmp_path):
    """An online fit starts its history again, and retraces its path through the journal."""
    path, journal = shutil.copy(cases.checkpoint_file("orgd"), tmp_path), shutil.copy(cases.JOURNAL, tmp_path)
    kept, asked = mq.read(journal), []
    resumed = cases.fit_source(asked, checkpoint=path)

    assert (resumed.method, resumed.model, resumed.status) == ("orgd", "MPO, rank 4", "converged")
    assert resumed.distance(cases.state("medium"), relative=True) < 1e-6
    asked = np.concatenate(asked)
    assert not set(map(tuple, asked.tolist())) & set(map(tuple, kept.indices.tolist()))
    grown = mq.read(journal)
    np.testing.assert_array_equal(grown.indices, np.concatenate([kept.indices, asked]))
    np.testing.assert_array_equal(grown.values[: len(kept)], kept.values)


@pytest.mark.parametrize("name", cases.ESTIMATES)
def test_an_estimate_opens_and_survives_another_save(name, tmp_path):
    loaded = mq.load(cases.estimate_file(name))
    loaded.save(tmp_path / "again.h5")
    for estimate in (loaded, mq.load(tmp_path / "again.h5")):
        np.testing.assert_allclose(estimate.to_dense(), RECORDED[name], rtol=0, atol=1e-12)
        assert cases.account(estimate) == json.loads(RECORDED[f"{name}/account"].item())
