"""GHZ trees in random bases, where a model can give up the coherence to fit the correlated bit flips."""

import networkx as nx
import numpy as np
import pytest

import mpoqst as mq
from mpoqst import states
from mpoqst.diagnostics.coherence import Coherence
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.solvers import Likelihood


def fitted(device, n_shots, seed):
    """The error of the fidelity, and the warnings."""
    estimate = mq.reconstruct(mq.simulate_shots(device.state, n_shots, n_settings=n_shots // 50, seed=seed), seed=0)
    true = mq.Estimate.from_state(device.state).fidelity(device.target)
    return estimate.fidelity(device.target) - true, dict(estimate.warnings)


@pytest.mark.parametrize(("n", "n_shots", "seed"), [(8, 10_000, 2), (12, 60_000, 1)])
def test_a_tree_keeps_the_coherence_that_a_few_shots_show(n, n_shots, seed):
    error, warnings = fitted(states.noisy_ghz(n, gate_error=0.24 / n, dephasing=0.16 / n), n_shots, seed)
    assert (error, warnings) == (pytest.approx(0, abs=0.06), {})


def test_a_coherence_that_the_shots_hardly_see_is_not_given_up_in_silence():
    error, warnings = fitted(states.noisy_ghz(16, gate_error=0.02, dephasing=0.01), 30_000, 3)
    assert abs(error) < 0.06 or "visibility" in warnings["unidentified"]


def test_a_dephased_state_is_not_given_a_coherence():
    error, warnings = fitted(states.dephased_ghz(9, qubit_error=0.01), 30_000, 0)
    assert (error, warnings) == (pytest.approx(0, abs=0.03), {})


def test_a_chain_of_another_state_is_no_judge_of_the_coherence(monkeypatch):
    monkeypatch.setattr(Coherence, "of", lambda *_: pytest.fail("a small chain cannot describe a grid"))
    device = states.noisy_graph_state(nx.grid_2d_graph(3, 3), qubit_error=0.005, gate_error=0.015)
    estimate = mq.reconstruct(mq.simulate_shots(device.state, 40_000, n_settings=800, seed=0), seed=0)
    assert not estimate.model.endswith(("depolarized", "depolarized + white noise"))  # or it would not be questioned
    assert estimate.fidelity(device.target) > 0.7


def test_only_the_true_visibility_is_allowed_whatever_the_phase():
    def model_of(coherence):
        state = states.dephased_ghz(9, coherence, phase=0.7).state
        data = mq.simulate_shots(state, 60_000, n_settings=3000, seed=1)
        return data, mq.reconstruct(data, Likelihood(2, 1 if coherence == 1 else 2), seed=0)._state

    (data, half), (_, whole), (_, none) = map(model_of, (0.5, 1, 0))
    coherence = Coherence.of(Outcomes.of(data), whole)
    assert np.linspace(0, 1, len(coherence.nats))[coherence.nats.argmin()] == pytest.approx(0.5, abs=0.08)
    assert [coherence.allows(model) for model in (none, half, whole)] == [False, True, False]
    assert (coherence.check(half), coherence.check(none).code) == (None, "underfit")
