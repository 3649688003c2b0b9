"""What the report says is true: residuals, noise, entanglement and advice, against known states."""

import dataclasses
import itertools
import re

import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.diagnostics.shadows import Measured
from mpoqst.inference.intervals import Bootstrap, Interval
from mpoqst.models import as_state
from mpoqst.report.advice import next_steps
from mpoqst.report.noise import KINDS, noise_layers
from mpoqst.report.quantities import Quantity
from mpoqst.report.residuals import residuals_of
from mpoqst.report.sections.entanglement import pair_negativities, witness
from mpoqst.report.subject import Subject

STATE, ORDER = mq.states.random_mpdo(4, seed=1), (2, 0, 3, 1)
TRUTH = mq.Estimate.from_state(STATE)
KETS = dict(zip("HVDARL", np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]) / 2**0.5))


def reordered(estimate, order):
    """The same state, held along another chain."""
    return dataclasses.replace(estimate, _state=estimate._state.permuted(order), order=order)


def photon_counts(matrix, names, rate):
    kets = [np.kron(np.kron(KETS[a], KETS[b]), KETS[c]) for a, b, c in names]
    means = [rate * (ket.conj() @ matrix @ ket).real for ket in kets]
    return mq.PhotonData(["".join(name) for name in names], np.random.default_rng(0).poisson(means))


def experiments():
    other = mq.Estimate.from_state(mq.states.depolarize(STATE, 0.7))
    yield "pauli", reordered(TRUTH, ORDER), other, mq.simulate_shots(STATE, 30_000, seed=0)
    yield "haar", TRUTH, other, mq.simulate_shots(STATE, 30_000, "haar", seed=0, n_settings=150)
    yield "values", TRUTH, other, mq.simulate_expectations(STATE, 200, shots=5000, seed=0)
    small, wrong = (mq.Estimate.from_state(each.reduced_state([0, 1, 2])) for each in (TRUTH, other))
    yield "global", small, wrong, mq.simulate_shots(small, 100_000, mq.GlobalPOVM.unbiased_bases(3), seed=0)
    yield "photons", small, wrong, photon_counts(small.to_dense(), list(itertools.product(KETS, repeat=3)), 10_000)
    for n in (2, 5):
        gate, another = (mq.states.noisy_circuit_channel(n, 1, gate_error=0.2, seed=seed).channel for seed in (0, 1))
        truth, wrong = map(mq.ProcessEstimate.from_channel, (gate, another))
        yield f"channel of {n}", truth, wrong, mq.simulate_process(gate, 200, 100, seed=0)


def test_residuals_are_standard_normal_for_the_truth_and_large_otherwise():
    for name, truth, wrong, data in experiments():
        right, off = residuals_of(truth, data), residuals_of(wrong, data)
        assert 0.75 < np.sqrt(np.mean(right.scores**2)) < 1.25, name
        assert np.abs(right.scores).max() < right.limit < np.abs(off.scores).max(), name


def test_each_residual_is_of_the_string_that_it_names():
    found = residuals_of(reordered(TRUTH, ORDER), mq.simulate_shots(STATE, 2000, seed=0))
    assert len(set(found.labels)) == len(found.labels) == 48 + 63
    for label, predicted in zip(found.labels, found.predicted):
        letters = {int(word[1:]): word[0] for word in label.split()}
        assert predicted == pytest.approx(TRUTH.expectation("".join(letters.get(k, "I") for k in range(4))))


def test_each_residual_of_a_channel_is_of_the_count_that_it_names():
    data = mq.simulate_process(gate := np.eye(4)[[0, 1, 3, 2]], None, 20, seed=0)
    found = residuals_of(mq.ProcessEstimate.from_channel(gate), data)
    counts = dict(zip(found.labels, zip(found.observed, found.predicted)))
    assert counts["sites 0 1: input 10, basis ZZ, outcome 11"] == pytest.approx((20, 20))
    assert counts["sites 0 1: input 01, basis ZZ, outcome 11"] == pytest.approx((0, 0), abs=1e-9)


def test_the_negativities_of_pairs_are_those_of_the_estimate():
    estimate = mq.Estimate.from_state(mq.states.depolarize(oracle.random_vector(16, seed=2), 0.02))
    pairs = list(itertools.combinations(range(4), 2))
    expected = [estimate.negativity([i], [j]) for i, j in pairs]
    assert max(expected) > 0.05
    np.testing.assert_allclose(pair_negativities(reordered(estimate, ORDER), pairs), expected, atol=1e-10)


def test_noise_is_told_by_the_users_sites_and_every_kind_has_words():
    plus = mq.models.MPS.from_ket([np.ones((1, 2, 1))] * 4)
    estimate = mq.Estimate.from_state(mq.models.Depolarizing(plus, [0.01, 0.02, 0.03, 0.1]))
    (layer,) = noise_layers(along := reordered(estimate, ORDER))
    assert layer.strengths(along)[:, 0].tolist() == [0.01, 0.02, 0.03, 0.1]
    assert layer.words == "Each qubit is depolarized with a chance of 4%. That is the mean over the qubits."
    (layer,) = noise_layers(mq.Estimate.from_state(mq.models.Relaxation(plus, [0.05, 0.002])))
    assert "5% of its coherence to dephasing, and decays to |0> with a chance of 0.2%" in layer.words
    assert all(len(kind.strengths) == len(noise.shared) for noise, kind in KINDS.items())


@pytest.mark.parametrize(
    ("low", "free", "codes", "claim"),
    [
        (0.52, None, [], "proves genuine entanglement of all 3 qubits if the model is right"),
        (0.48, None, [], "still reaches below"),
        (None, None, [], "needs error bars"),
        (0.52, None, ["underfit"], "does not show that"),
        (0.52, Measured(0.56, 0.04), ["underfit"], "does not show that"),
        (0.48, Measured(0.56, 0.02), ["underfit"], "without any model"),
    ],
)
def test_entanglement_is_claimed_only_on_evidence(low, free, codes, claim):
    ghz = mq.states.ghz(3)
    warnings = tuple(mq.FitWarning(code, "") for code in codes)
    subject = Subject(dataclasses.replace(mq.Estimate.from_state(ghz), warnings=warnings), target=as_state(ghz))
    interval = low and Interval(0.56, 0.02, low, 0.6, 0.56)
    vars(subject)["quantities"] = [Quantity("fidelity", "fidelity", 0.56, interval, free)]
    assert claim in witness(subject)


def advised(data, target, method, resamples=12, **options):
    estimate = mq.reconstruct(data, method, seed=0, **options)
    subject = Subject(estimate, data, as_state(target), mq.bootstrap(estimate, data, resamples, seed=0))
    return subject, "\n".join(f"{action}. {reason}" for action, reason in next_steps(subject))


@pytest.mark.parametrize("phase", [0, 0.6])
def test_recalibration_is_advised_for_a_coherent_error_with_its_gain(phase):
    state, target = mq.states.add_white_noise(mq.states.ghz(2, phase=phase), 0.1), mq.states.ghz(2)
    subject, advice = advised(mq.simulate_shots(state, 9000, bases="all", seed=0), target, "densemle")
    assert ("Recalibrate" in advice, "Calibrate the readout" in advice) == (phase > 0, True)
    assert subject.coherent_loss.best == pytest.approx(0.9 * np.sin(phase / 2) ** 2, abs=0.015)


def test_the_advised_shots_halve_the_interval():
    state, target, widths, shots = mq.states.depolarize([1, 1j], 0.3), [1, 1j], [], 3000
    for _ in range(2):
        subject, advice = advised(mq.simulate_shots(state, shots, seed=0), target, "densemle", 100)
        widths.append(np.ptp(subject.quantities[0].ends))
        shots = int(re.search(r"Take about ([\d,]+) shots", advice)[1].replace(",", ""))
    assert widths[1] / widths[0] == pytest.approx(0.5, abs=0.12)


def test_the_answer_says_what_it_rests_on():
    def answer(data, target, method="auto"):
        estimate = mq.reconstruct(data, method, seed=0)
        subject = Subject(estimate, data, as_state(target), mq.bootstrap(estimate, data, 8, seed=0))
        return subject.quantities[0], subject.basis

    ghz = mq.states.ghz(6)
    shots = mq.simulate_shots(mq.states.depolarize(ghz, 0.02), 20_000, n_settings=400, seed=0)
    free, sentence = answer(shots, ghz)
    assert (free.basis, free.best, "model-free" in sentence) == ("data", free.model_free.value, True)
    assert answer(shots, ghz, mq.solvers.Likelihood(2, 1, depolarized=True))[1] == "It rests on the fitted model."
    unknown, sentence = answer(mq.ShotData.from_counts({"Z" * 6: {"0" * 6: 500, "1" * 6: 500}}), ghz)
    assert (unknown.ends, "leaves it open" in sentence) == ((0, 1), True)


def test_the_interval_of_a_tiny_purity_may_be_narrower_than_one_shot():
    data = mq.simulate_shots(mq.states.hadamard(40), 100, seed=0)
    fits = [mq.Estimate.from_state(mq.states.depolarize(mq.states.hadamard(40), p)) for p in (0.5, 0.49, 0.5, 0.51)]
    subject = Subject(fits[0], data, None, Bootstrap(fits[0], tuple(fits[1:]), _resolution=1 / 100))
    assert 0 < np.ptp(subject.quantities[0].ends) < 1 / data.n_shots


@pytest.mark.parametrize("bad", [0.02, 0.2])
def test_a_bad_qubit_is_named_and_planned_settings_give_the_promised_error(bad):
    target = mq.states.cluster(7)
    state = mq.states.depolarize(target, [0.02, 0.02, 0.02, 0.02, bad, 0.02, 0.02])
    solver = mq.solvers.Likelihood(2, 1, depolarized=True)
    _, advice = advised(mq.simulate_shots(state, 5000, seed=0), target, solver, 8, init=target)
    assert re.findall("Benchmark (.*?),", advice) == ["qubit 4"] * (bad > 0.02)
    assert "Recalibrate" not in advice
    planned = mq.simulate_shots(state, 10_000, seed=1, bases=mq.plan_settings(target, 1000, seed=0))
    promised = float(re.search(r"standard error of ([\d.]+\d)", advice)[1])
    assert mq.direct_fidelity(planned, target).error == pytest.approx(promised, rel=0.3)


@pytest.mark.parametrize("letters", ["HVDR", "HVDARL"])
def test_spare_photon_counts_are_advised_only_if_there_are_none(letters):
    matrix = TRUTH.reduced_state([0, 1, 2])
    data = photon_counts(matrix, list(itertools.product(letters, repeat=3)), 10_000)
    actions = [step.action for step in next_steps(Subject(mq.Estimate.from_state(matrix), data))]
    assert any("216 projectors" in action for action in actions) == (len(letters) == 4)
