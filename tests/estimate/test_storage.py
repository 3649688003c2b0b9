import h5py
import numpy as np
import pytest
from helpers import ROOT, counts_of

import mpoqst as mq

FIXTURES = ROOT / "tests" / "fixtures"
DATA = mq.simulate_shots(mq.states.depolarize(mq.states.random_mps(3, seed=0), 0.1), 3000, seed=0)


@pytest.mark.parametrize(
    "method",
    [
        mq.solvers.Likelihood(2, 2, depolarized=True),
        mq.solvers.Likelihood(2, 1, depolarized="uniform"),
        "auto",
        mq.solvers.RGD(3),
    ],
)
def test_everything_survives(method, tmp_path):
    estimate = mq.reconstruct(DATA, method, order=[1, 2, 0], seed=0)
    estimate.save(tmp_path / "estimate.h5")
    loaded = mq.load(tmp_path / "estimate.h5")
    np.testing.assert_array_equal(loaded.to_dense(), estimate.to_dense())
    for name in ("method", "status", "settings", "history", "warnings", "models", "info", "order", "version", "model"):
        assert getattr(loaded, name) == getattr(estimate, name)


@pytest.mark.parametrize("form", ["purification", "dense", "train"])
def test_version_1_estimates_open(form):
    estimate, expected = mq.load(FIXTURES / f"v1-{form}.h5"), np.load(FIXTURES / "v1-matrices.npz")[form]
    np.testing.assert_allclose(estimate.to_dense(), expected, atol=1e-12)
    assert estimate.order == (1, 2, 0)
    assert estimate.history[0].iteration == 0
    assert estimate.info["seed"] == 0


def test_version_1_data_opens():
    assert counts_of(mq.read(FIXTURES / "v1-shots.h5")) == {"XZY": {"010": 12, "110": 1}, "ZZX": {"001": 7}}
    values = mq.read(FIXTURES / "v1-expectations.h5")
    assert (values.indices.tolist(), values.values.tolist(), values.shots.tolist()) == ([[1, 0, 8]], [0.25], [100])
    assert mq.read(FIXTURES / "v1-global.h5").counts.tolist() == [4, 0, 2, 1]


@pytest.fixture
def saved(tmp_path):
    mq.Estimate.from_state(mq.states.w(3)).save(path := tmp_path / "estimate.h5")
    return path


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def full_disk(*arguments, **keywords):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(h5py.Group, "create_dataset", full_disk)
    with pytest.raises(mq.InputError, match="No space left"):
        mq.Estimate.from_state(mq.states.ghz(3)).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def replace_core(file, value):
    del file["cores/1"]
    file["cores/1"] = value


def declare_huge(file):
    del file["cores/1"]
    file.create_dataset("cores/1", (10**6, 2, 1, 10**6), complex, chunks=(1, 1, 1, 10))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file: file.attrs.update(format_version=4), "newer .* upgrade mpoqst"),
        (lambda file: file.attrs.pop("format"), "did not write it"),
        (lambda file: file.attrs.update(n_sites=10**9), "at most 10,000"),
        (lambda file: file.pop("cores/2"), "cores/2 is missing"),
        (lambda file: replace_core(file, np.ones((5, 2, 1, 2))), "does not fit"),
        (lambda file: replace_core(file, np.full((2, 2, 1, 2), np.nan)), "NaN"),
        (lambda file: replace_core(file, h5py.ExternalLink("other.h5", "/")), "links are not followed"),
        (declare_huge, "would need"),
    ],
)
def test_a_damaged_file_is_refused(saved, damage, cause):
    with h5py.File(saved, "r+") as file:
        damage(file)
    with pytest.raises(mq.InputError, match=cause):
        mq.load(saved)


def test_the_wrong_kind_of_file_names_the_right_function(saved):
    with pytest.raises(mq.InputError, match=r"mq\.load"):
        mq.read(saved)
    saved.write_bytes(saved.read_bytes()[:1500])
    with pytest.raises(mq.InputError, match="damaged"):
        mq.load(saved)
