import networkx as nx
import numpy as np
import pytest
from helpers import SEED

import mpoqst as mq
from mpoqst import states


@pytest.mark.parametrize(
    "make",
    [
        lambda: states.thermal_state(states.ising_hamiltonian(7), 1.0),
        lambda: states.noisy_graph_state(nx.cycle_graph(10)).state,
    ],
)
def test_a_later_stop_never_returns_a_much_worse_fit(make):
    truth, errors = mq.Estimate.from_state(make()), []

    def watch(progress):
        if progress.iteration % 7 == 0:
            errors.append(progress.estimate.distance(truth))

    estimate = mq.reconstruct(mq.simulate_shots(truth, 20_000, seed=SEED), seed=SEED, callback=watch)
    errors.append(estimate.distance(truth))
    assert len(errors) > 20
    assert (errors / np.minimum.accumulate(errors)).max() < 1.3


def test_a_candidate_that_is_too_large_for_memory_is_skipped(monkeypatch):
    target = states.random_mps(60, 3, seed=0)
    data = mq.simulate_shots(truth := states.depolarize(target, 0.003), 10_000, seed=0)
    monkeypatch.setenv("MPOQST_MEMORY_GB", "0.004")
    estimate = mq.reconstruct(data, seed=0, diagnostics=False)
    monkeypatch.undo()
    assert estimate.info["skipped"]
    assert estimate.fidelity(target) == pytest.approx(mq.Estimate.from_state(truth).fidelity(target), abs=0.15)


@pytest.mark.parametrize("kind", ["shots", "channel", "values"])
def test_every_search_honours_the_share_that_is_held_out(kind):
    data = {
        "shots": lambda: mq.simulate_shots(states.ghz(3), 900, seed=0),
        "channel": lambda: mq.simulate_process(np.eye(2), None, 200, seed=0),
        "values": lambda: mq.simulate_expectations(states.random_mps(3, seed=0), 100, 200, seed=0),
    }[kind]()
    few, many = (mq.reconstruct(data, mq.solvers.Auto(held_out=share), seed=0) for share in (0.1, 0.5))
    assert few.models[1].score != many.models[1].score
