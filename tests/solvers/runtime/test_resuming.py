"""A checkpoint never changes the answer."""

import dataclasses
import shutil

import numpy as np
import pytest
from helpers import codes

import mpoqst as mq
from mpoqst.solvers import ORGD, Auto, Likelihood

SHUFFLE = [3, 0, 5, 1, 4, 2]
CHAIN = mq.states.depolarize(mq.states.random_mps(6, seed=3), 0.01)
SHUFFLED = mq.simulate_shots(CHAIN, 3000, seed=0).select(SHUFFLE)
AUTO = Auto(max_bond_dim=2)
STATE, OTHER = (mq.states.random_mps(3, seed=seed) for seed in (1, 2))
SMALL = mq.simulate_shots(mq.states.depolarize(STATE, 0.05), 2700, bases="all", seed=0)


def fit(data=SHUFFLED, method=AUTO, stop=None, **keywords):
    return mq.reconstruct(data, method, callback=lambda p: p.iteration == stop, diagnostics=False, **keywords)


@pytest.fixture(scope="module")
def whole():
    estimate = fit(seed=0)
    assert estimate.order is not None
    assert estimate.distance(mq.Estimate.from_state(CHAIN).reduced_state(SHUFFLE)) < 0.2
    return estimate


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.h5"


def test_a_search_stopped_at_random_moments_ends_exactly_as_one_never_stopped(whole, path):
    n_search = [record.stage for record in whole.history].index("all data")
    for stop in np.sort(np.random.default_rng(0).choice(n_search, 4, replace=False)):
        assert fit(stop=stop, seed=0, checkpoint=path).status == "stopped"
    resumed = fit(checkpoint=path)
    assert (resumed.order, resumed.models, resumed.warnings) == (whole.order, whole.models, whole.warnings)
    assert resumed.distance(whole) < 1e-12
    assert len(resumed.history) < 1.4 * len(whole.history)  # finished descents are not repeated

    again = fit(checkpoint=path)
    assert (again.distance(whole) < 1e-12, again.history) == (True, resumed.history)


@pytest.mark.parametrize("share", [0.1, 0.995])
def test_going_on_with_init_keeps_the_search_and_the_order(whole, share, path):
    stopped = fit(stop=int(share * len(whole.history)), seed=0)
    assert "init=estimate" in stopped.warnings[0].message
    stopped.save(path)
    continued = fit(init=mq.load(path))
    assert (continued.order, continued.model) == (whole.order, whole.model)
    assert continued.distance(whole) < (1e-12 if share < 0.5 else 0.03)


def test_a_checkpoint_of_the_first_release_that_had_not_ordered_the_sites_does_so(whole, path):
    fit(stop=5, seed=0, checkpoint=path)
    saved = mq.load(path)
    info = {"seed": 0, "checkpoint": {"fit": saved.info["checkpoint"]["fit"], "bookmark": {}}}
    dataclasses.replace(saved, info=info, models=whole.models[:3], _descents={}).save(path)  # it ordered them last
    assert fit(checkpoint=path).distance(whole) < 1e-12


@pytest.mark.parametrize(
    ("first", "second", "remedy", "followed"),
    [
        ({"seed": 1}, {"seed": 2}, "Leave out the seed", {}),
        ({"order": [2, 0, 1]}, {"order": [0, 1, 2]}, "Leave out the order", {}),
        ({}, {"order": [2, 0, 1]}, "Leave out the order", {}),
        ({"init": STATE}, {"init": OTHER}, "Leave out init", {}),
        ({}, {"init": OTHER}, "Leave out init", {}),
        ({"target": STATE}, {"target": OTHER}, "Give that one", {"target": mq.to_coefficients(STATE)}),
        ({"target": STATE}, {}, "Give that one", {"target": STATE}),
        ({}, {"readout": mq.Readout.from_error_rates([0.01] * 3, [0.02] * 3)}, "no checkpoint of this fit", {}),
    ],
)
def test_a_checkpoint_refuses_another_request_and_its_remedies_work(first, second, remedy, followed, path):
    stopped = fit(SMALL, stop=5, checkpoint=path, **{"seed": 0, **first})
    before = path.read_bytes()
    with pytest.raises(mq.InputError, match=f"{remedy}.*delete it to start again"):
        fit(SMALL, checkpoint=path, **second)
    assert path.read_bytes() == before
    resumed = fit(SMALL, checkpoint=path, **followed)
    assert (resumed.info["seed"], resumed.order) == (stopped.info["seed"], stopped.order)
    assert resumed.fidelity(STATE) > 0.8
    path.unlink()
    assert fit(SMALL, stop=1, checkpoint=path, **second).status == "stopped"


def test_the_same_call_resumes_and_so_does_one_with_the_stopped_estimate(path):
    call = {"seed": 3, "order": [2, 0, 1], "init": OTHER, "target": STATE, "checkpoint": path}
    fit(SMALL, Likelihood(2, 2), 2, **call)
    stopped = fit(SMALL, Likelihood(2, 2), 4, **call)
    resumed = fit(SMALL, Likelihood(2, 2), **call | {"init": stopped})
    assert (resumed.status, resumed.history[:5]) == ("converged", stopped.history)


def test_the_same_counts_of_another_global_povm_are_another_fit(path):
    bases = [np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 2)))[0] for seed in (0, 1)]
    first, second = (mq.GlobalData(mq.GlobalPOVM(basis), [70, 30]) for basis in bases)
    fit(first, "densemle", checkpoint=path)
    with pytest.raises(mq.InputError, match="no checkpoint of this fit"):
        fit(second, "densemle", checkpoint=path)


LIVE = [mq.Estimate.from_state(mq.states.random_mps(5, seed=seed)) for seed in (0, 1)]


def experiment(path, which=0, stop=None, source=None):
    source = source or mq.Source(LIVE[which].expectations, 5, 5000)
    return mq.reconstruct(source, ORGD(4), seed=0, checkpoint=path, callback=lambda p: p.iteration == stop)


def test_a_journal_without_its_checkpoint_is_set_aside(path, caplog):
    experiment(path)
    path.unlink()
    assert experiment(path, 1).distance(LIVE[1]) < 1e-6
    assert "source.keep_journal" in caplog.text

    source = mq.Source(lambda strings: 1 / 0, 5, 5000)
    source.keep_journal(str(path.with_name("fit.h5.values.1.csv")))
    assert experiment(path.with_name("old.h5"), source=source).distance(LIVE[0]) < 1e-6


@pytest.mark.parametrize("shots", [None, 1000])
def test_a_finished_experiment_is_replayed_only_for_the_same_state(shots, path):
    def source(which, seed):
        return mq.simulate_source(LIVE[which], 3000, shots, seed=seed)

    first = experiment(path, source=source(0, 0))
    assert experiment(path, source=source(0, 1)).distance(first) < 1e-12
    with pytest.raises(mq.InputError, match=r"another state.*another path.*mq\.load"):
        experiment(path, source=source(1, 2))
    assert mq.load(path).distance(first) < 1e-12
    assert experiment(path.with_name("new.h5"), source=source(1, 2)).fidelity(LIVE[1]) > 0.9


def test_an_unfinished_experiment_that_goes_on_with_another_state_is_warned_of(path):
    experiment(path, stop=1)
    assert "replayed" in codes(mixed := experiment(path, 1))
    assert mixed.info["replayed"] > 0
    assert experiment(path.with_name("new.h5"), 1).distance(LIVE[1]) < 1e-6


@pytest.mark.parametrize(("mark", "newline"), [(b"", b"\r\n"), (b"\xef\xbb\xbf", b"\r\n"), (b"", b"\r")])
def test_a_journal_saved_by_an_editor_keeps_its_values(mark, newline, path):
    experiment(path, stop=1)
    kept = mq.read(journal := path.with_name("fit.h5.values.csv"))
    edited = mark + journal.read_bytes().replace(b"\n", newline)
    journal.write_bytes(edited + b"XXXXX,0.1")
    resumed = experiment(path)
    assert (resumed.distance(LIVE[0]) < 1e-6, resumed.info["replayed"], codes(resumed)) == (True, len(kept), set())
    assert journal.read_bytes().startswith(edited)
    grown = mq.read(journal)
    np.testing.assert_allclose(grown.values, LIVE[0].expectations(grown.indices), atol=1e-12)


def test_a_file_that_is_no_journal_is_left_alone(path):
    experiment(path, stop=1)
    (journal := path.with_name("fit.h5.values.csv")).write_text("XXXXX,0.5\nnotes")
    with pytest.raises(mq.InputError, match="Move it away"):
        experiment(path)
    assert journal.read_text() == "XXXXX,0.5\nnotes"
    shutil.move(journal, path.with_name("notes.csv"))
    assert experiment(path).distance(LIVE[0]) < 1e-6


def test_a_source_that_returns_to_a_journal_counts_no_value_twice(tmp_path):
    source = mq.Source(LIVE[0].expectations, 5)
    for name, string in zip("aba", ("XXXXX", "YYYYY", "ZZZZZ")):
        source.keep_journal(tmp_path / f"{name}.csv")
        source.ask([string])
    assert source.spent == len(source.collected) == len(mq.read(tmp_path / "a.csv")) == 3


@pytest.mark.parametrize(("method", "stage"), [("rgd", "rank 6"), ("pgd", "rank 2"), ("auto", None)])
def test_a_search_for_the_rank_resumes_as_well_as_it_would_have_ended(method, stage, path):
    state = mq.states.random_mps(4, seed=2)
    data = mq.simulate_expectations(state, 230, shots=4000, seed=0)
    if method == "pgd":
        data = mq.simulate_shots(state := mq.states.depolarize(STATE, 0.1), 20_000, "sic", seed=0)
    whole = fit(data, method, seed=0)
    stop = max(record.iteration for record in whole.history[:-1] if stage is None or stage in record.stage)
    fit(data, method, stop, seed=0, checkpoint=path)
    resumed = fit(data, method, checkpoint=path)
    assert resumed.model == whole.model
    assert resumed.distance(state) < 1.05 * whole.distance(state)
    assert method != "auto" or resumed.models == whole.models
