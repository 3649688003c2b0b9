"""The checks take nothing for granted of a user's model, and warn of a family that does not hold the state."""

import numpy as np
import pytest
from helpers import codes

import mpoqst as mq
from mpoqst.diagnostics import diagnose, diagnose_estimate
from mpoqst.diagnostics.request import Request
from mpoqst.families import MPS, Ansatz, Dense
from mpoqst.models import Parametrized, as_state
from mpoqst.tt.cores import Stack


class Bare(mq.models.Model):
    """The least that a subclass defines. Its parameters are the scales of X, Y and Z on every site of a state."""

    local_dim = 2

    def __init__(self, state, scales=(1, 1, 1)):
        self.state, self.scales = as_state(state), np.array(scales, float)
        self.n_sites = self.state.n_sites

    @property
    def parameters(self):
        return self.scales

    def with_parameters(self, x):
        return Bare(self.state, x)

    def differentiable_train(self):
        cores, ranks = self.state.stack
        scaled = Stack(cores * np.r_[1, self.scales][:, None], ranks)
        return scaled, lambda gradient: (gradient * cores).sum(axis=(0, 1, 3))[1:]


CHAIN = mq.states.random_mps(6, seed=1)
FORMS = {"subclass": Bare, "ansatz": lambda state: Parametrized(lambda _: state, [0.0])}
STRINGS = [a + b for a in "IXYZ" for b in "IXYZ"] * 2
PROJECTORS = [a + b for a in "HVDARL" for b in "HVDARL"]
KETS = dict(zip("HVDARL", np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5))


def photon_counts(state):
    rho, kets = as_state(state).matrix(), [np.kron(KETS[a], KETS[b]) for a, b in PROJECTORS]
    means = [5000 * max(np.vdot(ket, rho @ ket).real, 0) for ket in kets]
    return mq.PhotonData(PROJECTORS, np.random.default_rng(0).poisson(means))


SMALL_DATA = {
    "shots": lambda state: mq.simulate_shots(state, 9000, seed=0),
    "values": lambda state: mq.simulate_expectations(state, STRINGS, shots=2000, seed=0),
    "photons": photon_counts,
}


def outcomes(diagnosis):
    return {check["name"]: check["outcome"] for check in diagnosis.checks}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("noise", [0, 0.3])
def test_a_users_model_passes_on_its_own_shots_and_fails_on_others(form, noise):
    state, other = (mq.states.depolarize(s, noise) if noise else s for s in (CHAIN, mq.states.random_mps(6, seed=2)))
    data = mq.simulate_shots(state, 12_000, seed=0, n_settings=1000)
    assert set(outcomes(diagnose(data, FORMS[form](state))).values()) == {"passed"}
    (warning,) = diagnose(data, FORMS[form](other))
    assert warning.code == "underfit"


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", SMALL_DATA)
def test_it_is_checked_against_every_kind_of_data(form, kind):
    pair = mq.states.random_mps(2, seed=0)
    data = SMALL_DATA[kind](noisy := mq.states.depolarize(pair, 0.2))
    assert set(outcomes(diagnose(data, FORMS[form](noisy))).values()) == {"passed"}
    assert [warning.code for warning in diagnose(data, FORMS[form](pair))] == ["underfit"]


@pytest.mark.parametrize("form", FORMS)
def test_noise_too_weak_for_any_average_is_found(form):
    data = mq.simulate_shots(mq.states.depolarize(mq.states.cluster(8), 0.005), 10_000, seed=0)
    found = outcomes(diagnose(data, FORMS[form](mq.states.cluster(8))))
    assert (found["local averages"], found["noise that a pure model leaves out"]) == ("passed", "warned")


def test_a_subclass_is_not_taken_to_be_positive():
    model = Bare(mq.states.cluster(5), [1.1, 1.1, 1.1])
    assert outcomes(diagnose(mq.simulate_shots(mq.states.cluster(5), 1000, seed=0), model))["positivity"] == "warned"


def test_the_hidden_phase_of_a_subclass_is_found_or_said_to_be_unchecked():
    ghz = mq.states.ghz(24)
    data = mq.simulate_shots(ghz, 3000, seed=0)
    assert [warning.code for warning in diagnose(data, Bare(ghz))] == ["unidentified"]
    (check,) = (c for c in diagnose(data, Bare(ghz, [0.8] * 3)).checks if c["name"] == "identifiability")
    assert check["detail"]


def test_one_parameter_leaves_numbers_of_one_qubit_spare():
    data = mq.simulate_shots(tilted := mq.states.product([[0.8, 0.6]]), 3000, seed=0)
    assert outcomes(diagnose(data, FORMS["ansatz"](tilted)))["local averages"] == "passed"


GHZ = mq.states.ghz(5, phase=0.7)
FALSE_FAMILIES = {
    "pure chain": (MPS(2), mq.states.depolarize(CHAIN, 0.03)),
    "pure matrix": (Dense(1), mq.states.depolarize(mq.states.ghz(3), 0.015)),
    "ansatz": (Ansatz(lambda x: mq.states.ghz(5, phase=x[0]), [0.5]), mq.states.dephase(GHZ, 0.05)),
    "subclass": (Bare(CHAIN, [0.9] * 3), mq.states.amplitude_damp(CHAIN, 0.2)),
}


@pytest.mark.parametrize("name", FALSE_FAMILIES)
def test_a_false_family_is_warned_and_named_as_the_suspect(name, tmp_path):
    family, state = FALSE_FAMILIES[name]
    data = mq.simulate_shots(state, 8000, seed=0)
    estimate = mq.reconstruct(data, family=family, seed=0)
    assert codes(estimate) == {"underfit"}
    assert estimate.warnings[0].message.endswith(Request(has_family=True).for_misfit)
    assert "bond" not in estimate.warnings[0].message
    estimate.save(tmp_path / "fit.h5")
    assert diagnose_estimate(mq.load(tmp_path / "fit.h5"), data)[0].message.endswith(
        Request(has_family=True).for_misfit
    )


@pytest.mark.parametrize(("error", "expected"), [(0, set()), (0.1, {"underfit"})])
def test_a_channel_that_was_called_unitary_is_checked_for_noise(error, expected):
    channel = mq.states.noisy_circuit_channel(2, 1, gate_error=error, damping=0, seed=0)[0]
    data = mq.simulate_process(channel, None, 50, seed=0)
    assert codes(mq.reconstruct(data, family=Dense(1), seed=0)) == expected
