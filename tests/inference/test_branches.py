"""GHZ trees in random bases, where a model can give up the coherence to fit the correlated bit flips."""

import networkx as nx
import numpy as np
import pytest
from helpers import SEED, codes

import mpoqst as mq
from mpoqst import states
from mpoqst.diagnostics.coherence import Coherence
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.solvers import Likelihood


def fitted(device, n_shots):
    """The error of the fidelity, and the codes of the warnings."""
    data = mq.simulate_shots(device.state, n_shots, n_settings=n_shots // 50, seed=SEED)
    estimate, truth = mq.reconstruct(data, seed=SEED), mq.Estimate.from_state(device.state)
    return estimate.fidelity(device.target) - truth.fidelity(device.target), codes(estimate)


@pytest.mark.parametrize(("n", "n_shots"), [(8, 10_000), (12, 60_000), (16, 30_000)])
def test_a_coherence_is_not_given_up_in_silence(n, n_shots):
    """Giving it up costs 0.36 of the fidelity. The few settings that see it leave an error of about 0.05."""
    error, warned = fitted(states.noisy_ghz(n, gate_error=0.24 / n, dephasing=0.16 / n), n_shots)
    assert abs(error) < 0.18 or warned & {"unidentified", "underfit"}


def test_a_dephased_state_is_not_given_a_coherence():
    """That would add 0.45."""
    assert abs(fitted(states.dephased_ghz(9, qubit_error=0.01), 30_000)[0]) < 0.1


def test_a_chain_of_another_state_is_no_judge_of_the_coherence():
    """No narrow chain describes a grid, and holding the fit to one would leave a fidelity near 0."""
    device = states.noisy_graph_state(nx.grid_2d_graph(3, 3), qubit_error=0.005, gate_error=0.015)
    assert abs(fitted(device, 40_000)[0]) < 0.06


def test_only_the_true_visibility_is_allowed_whatever_the_phase():
    def model_of(coherence):
        state = states.dephased_ghz(9, coherence, phase=0.7).state
        data = mq.simulate_shots(state, 60_000, n_settings=3000, seed=SEED + 1)
        return data, mq.reconstruct(data, Likelihood(2, 1 if coherence == 1 else 2), seed=0)._state

    (data, half), (_, whole), (_, none) = map(model_of, (0.5, 1, 0))
    coherence = Coherence.of(Outcomes.of(data), whole)
    assert np.linspace(0, 1, len(coherence.nats))[coherence.nats.argmin()] == pytest.approx(0.5, abs=0.12)
    assert [coherence.allows(model) for model in (none, half, whole)] == [False, True, False]
    assert (coherence.check(half), coherence.check(none).code) == (None, "underfit")


def test_a_fit_at_the_twin_of_the_phase_is_warned():
    """Just one of these settings sees the phase, and sharply."""
    device = states.noisy_ghz(16, gate_error=0.015, dephasing=0.01)
    estimate = mq.reconstruct(mq.simulate_shots(device.state, 30_000, n_settings=600, seed=303), seed=303)
    assert "unidentified" in codes(estimate)
