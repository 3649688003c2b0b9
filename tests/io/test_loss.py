"""Lost and leaked qubits: every layout gives the same shots and tally, and both fidelities are right."""

import collections
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import mpoqst as mq
from mpoqst.cli import app
from tests import oracle
from tests.helpers import SEED, codes, counts_of

COUNTS = {"XZY": {"0L0": 3, "010": 45, "110": 20}, "ZZZ": {"L01": 2, "001": 25, "LL1": 5}}
ROWS = [(basis, outcome, count) for basis, seen in COUNTS.items() for outcome, count in seen.items()]
KEYS = [outcome for _, outcome, _ in ROWS]
KEPT = {"XZY": {"010": 45, "110": 20}, "ZZZ": {"001": 25}}
LOSS = {"n_shots": 100, "kept": 0.9, "by_site": [0.07, 0.08, 0]}
LAYOUTS = {
    "counts": ["basis,outcome,count", *(f"{b},{o},{c}" for b, o, c in ROWS)],
    "tuples": ["basis;outcome;count", *(f"{b};({', '.join(o)});{c}" for b, o, c in ROWS)],
    "shots": ["basis,outcome", *(f"{b},{o}" for b, o, c in ROWS for _ in range(c))],
    "qubits": ["basis,bit_0,bit_1,bit_2,count", *(f"{b},{','.join(o)},{c}" for b, o, c in ROWS)],
    "pivot": [f"basis,{','.join(KEYS)}", *(f"{b},{','.join(str(COUNTS[b].get(o, 0)) for o in KEYS)}" for b in COUNTS)],
    "json": [json.dumps(COUNTS)],
    "lists": [json.dumps({b: [o for o, c in seen.items() for _ in range(c)] for b, seen in COUNTS.items()})],
}


def written(tmp_path, lines, name="shots.txt"):
    (path := tmp_path / name).write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize("mark", ["L", "2"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_is_read_alike(layout, mark, tmp_path):
    data = mq.read(written(tmp_path, [line.replace("L", mark) for line in LAYOUTS[layout]]))
    assert counts_of(data) == KEPT
    assert data.loss == LOSS


def test_arrays_and_mappings_are_read_alike(tmp_path):
    bases, outcomes, counts = zip(*ROWS)
    bits = [list(map(int, outcome.replace("L", "2"))) for outcome in outcomes]
    np.savez(tmp_path / "shots.npz", bases=bases, bits=bits, counts=counts)
    made = mq.read(tmp_path / "shots.npz"), mq.ShotData.from_pauli(bases, bits, counts), mq.ShotData.from_counts(COUNTS)
    assert [(counts_of(data), data.loss) for data in made] == [(KEPT, LOSS)] * 3


@pytest.mark.parametrize(("bit_order", "sites"), [("left", [1, 2]), ("right", [1, 0]), ("qiskit", [1, 0])])
def test_the_loss_of_another_site_costs_no_shot(bit_order, sites, tmp_path):
    data = mq.read(written(tmp_path, LAYOUTS["counts"]), bit_order=bit_order, sites=sites)
    assert data.n_shots == 92
    assert data.loss == {"n_shots": 100, "kept": 0.92, "by_site": [0.08, 0]}


def test_the_tally_survives_merging_sharing_and_saving(tmp_path):
    data = mq.ShotData.from_counts(COUNTS).merge(mq.ShotData.from_counts({"XXX": {"000": 100}}))
    mq.write(data.share(0, 2).merge(data.share(1, 2)).compressed(), tmp_path / "shots.h5")
    assert mq.read(tmp_path / "shots.h5").loss == {"n_shots": 200, "kept": 0.95, "by_site": [0.035, 0.04, 0]}
    with pytest.raises(mq.InputError, match="forget"):
        mq.write(data, tmp_path / "shots.csv")


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["basis,outcome,count", "XX,11,90", "XX,12,5"], "numbered from 1"),
        (["basis,outcome,count", "XX,00,5", "XX,12,5", "XX,22,5"], "qutrits"),
        (["basis,outcome,count", "XX,0,50", "XX,2,5"], "integers"),
        (["basis,outcome,count", "XX,00,50", "XX,0L1,5"], "0L1"),
        (["basis,outcome,count", "XX,0L,5", "XX,L1,5"], "every shot"),
        (["basis,00,01,#REF!,11,0L", "XX,50,1,2,45,3"], "among the counts"),
        (["input,basis,outcome,count", "0,X,0,50", "1,X,L,5", "1,X,1,50"], "channel"),
    ],
)
def test_what_is_no_loss_of_a_state_is_refused(lines, cause, tmp_path):
    with pytest.raises(mq.InputError, match=cause):
        mq.read(written(tmp_path, lines))


def lossy_rows(state, chances):
    """Rows of single shots. `chances` has each site's loss in X, Y and Z."""
    data, rng = mq.simulate_shots(state, 18_000, seed=SEED), np.random.default_rng(SEED)
    is_lost = rng.random(data.labels.shape) < np.array(chances)[np.arange(data.n_sites), data.settings]
    outcomes = map("".join, np.where(is_lost, "L", data.outcomes.astype(str)))
    return [
        "basis,outcome,count",
        *(f"{b},{o},{c}" for (b, o), c in collections.Counter(zip(data.bases, outcomes)).items()),
    ]


def test_both_fidelities_are_given(tmp_path):
    bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    state = oracle.depolarized(np.outer(bell, bell), [0.1, 0.1])
    path, truth = written(tmp_path, lossy_rows(state, [[0.05] * 3, [0.2] * 3])), bell @ state.real @ bell
    flags = ["--target", "ghz", "--method", "densemle", "--json", "-o", str(tmp_path / "fit.h5")]
    found = json.loads(CliRunner().invoke(app, ["fit", str(path), *flags]).stdout)
    interval = found["intervals"]["fidelity_with_loss"]
    assert found["fidelity"] == pytest.approx(truth, abs=0.02)
    assert abs(interval["value"] - 0.95 * 0.8 * truth) < 4 * interval["error"] < 0.03
    assert found["loss"]["by_site"] == pytest.approx([0.05, 0.2], abs=0.012)
    assert found["warnings"] == []
    assert "Loss of each site" in mq.report.html_report(mq.load(tmp_path / "fit.h5"))


def test_loss_that_depends_on_the_basis_is_warned(tmp_path):
    data = mq.read(written(tmp_path, lossy_rows(mq.states.ghz(2), [[0.05] * 3, [0.1, 0.1, 0.02]])))
    assert codes(mq.reconstruct(data, "densemle")) == {"uneven_loss"}
