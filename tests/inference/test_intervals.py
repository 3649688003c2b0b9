"""Intervals that allow for the bias of a model, and for what the data leaves open."""

import dataclasses

import numpy as np
import oracle
import pytest
import scipy.sparse
from helpers import SEED, codes

import mpoqst as mq
from mpoqst import states
from mpoqst.diagnostics.one_step import one_step
from mpoqst.inference.model_free import string_values
from mpoqst.models import as_state
from mpoqst.models.terms import terms_of

TARGET = states.random_mps(5, 3, seed=1)
TRUTH = mq.Estimate.from_state(states.amplitude_damp(TARGET, 0.05))
TERMS = {"XYIIZ": 0.7, "IZZII": -1.2, "IZIII": 0.4, "IIIII": 2.0, "YIIYX": 0.3}
MATRIX = sum(weight * oracle.pauli(string) for string, weight in TERMS.items())


@pytest.mark.parametrize(
    "form", [np.array, scipy.sparse.csr_array, lambda m: mq.from_coefficients(mq.to_coefficients(m))]
)
def test_any_form_of_a_hamiltonian_gives_its_terms(form):
    indices, weights = terms_of(form(MATRIX), 5, 2)
    assert {"".join("IXYZ"[s] for s in row): w for row, w in zip(indices, weights)} == pytest.approx(TERMS)


@pytest.mark.parametrize("design", [{}, {"n_settings": 400}, {"povm": "haar", "n_settings": 1500}], ids=str)
def test_the_energy_of_shadows_is_unbiased_with_an_honest_error(design):
    found = [mq.Shadows(mq.simulate_shots(TRUTH, 6000, seed=SEED + k, **design)).energy(MATRIX) for k in range(25)]
    scores = np.array([(value - np.vdot(MATRIX, TRUTH.to_dense()).real) / error for value, error, _ in found])
    assert abs(np.nanmean(scores)) < 0.8
    assert 0.5 < np.nanstd(scores) < 1.5


def test_an_energy_names_the_term_that_was_not_measured():
    assert (
        "X0 Y1 Z4" in mq.Shadows(mq.simulate_shots(TRUTH, 100, bases=["ZZZZZ", "YZZYX"], seed=0)).energy(MATRIX).caveat
    )


def test_a_wrong_model_as_control_variate_leaves_no_bias_and_still_helps():
    target, wrong = as_state(states.ghz(6)), as_state(states.depolarize(states.ghz(6), 0.01))
    device, scores, gains = mq.Estimate.from_state(states.dephased_ghz(6, 0.7).state), [], []
    for seed in range(SEED, SEED + 25):
        data = mq.simulate_shots(device, 12_000, n_settings=300, seed=seed)
        value, error, _ = one_step(data, list(range(6)), target.train, wrong.train, 1)
        scores.append((value - 0.85) / error)
        gains.append(mq.Shadows(data).fidelity(target).error / error)
    assert abs(np.mean(scores)) < 0.8
    assert 0.4 < np.std(scores) < 1.5
    assert np.median(gains) > 2


@pytest.fixture(scope="module", params=[None, [3, 0, 4, 1, 2]])
def biased(request):
    """A search that may try only product states, and is not told that they fail."""
    data = mq.simulate_shots(TRUTH, 60_000, seed=SEED)
    estimate = mq.reconstruct(data, mq.solvers.Auto(max_bond_dim=1), order=request.param, seed=0)
    wrong = mq.reconstruct(data, mq.solvers.Likelihood(2, 1, depolarized=True), order=request.param, seed=0)
    picked = dataclasses.replace(wrong, warnings=(), models=estimate.models, info=estimate.info)
    return mq.bootstrap(picked, data, 5, seed=0)


@pytest.mark.parametrize(
    "quantity",
    [
        lambda e: e.energy(MATRIX),
        lambda e: e.expectations(["XYIIZ", "IZIIZ"]),
        lambda e: e.expectation({1: "S+", 4: "Sz"}).imag - e.expectation("IZZII"),
        lambda e: e.correlations("X", "Z", connected=False)[np.triu_indices(5, 1)],
        lambda e: e.reduced_state([3, 1]).imag[np.triu_indices(4, 1)],
        lambda e: e.fidelity(TARGET),
        lambda e: e.entanglement_witness(TARGET),
    ],
)
def test_a_biased_model_does_not_bias_what_the_data_shows(biased, quantity):
    interval, true = biased.interval(quantity), quantity(TRUTH)
    assert np.all(np.abs(interval.value - true) < 4 * interval.error)
    assert np.all(interval.error < 0.04)
    assert np.all(biased.is_model_free(quantity))
    np.testing.assert_array_equal(interval.plug_in, quantity(biased.estimate))


def test_the_model_alone_would_have_missed(biased):
    interval = biased.interval(lambda e: e.correlations("X", "Z"), assume_model=True)
    assert np.any(abs(interval.value - TRUTH.correlations("X", "Z")) > 4 * interval.error)
    assert not biased.is_model_free(lambda e: e.concurrence(0, 1))


def test_a_target_may_be_changed_in_place_between_its_uses(biased):
    vector = np.zeros(32)

    def populations(fit):
        found = []
        for level in (0, 5):
            vector[:] = np.arange(32) == level
            found.append(fit.fidelity(vector))
        return found

    assert biased.interval(populations).value == pytest.approx(populations(TRUTH), abs=0.01)


def test_the_strings_of_a_wide_chain_need_no_train():
    state = mq.models.Depolarizing(as_state(states.random_mps(8, 12, seed=SEED)), np.linspace(0, 0.2, 8))
    strings = np.random.default_rng(SEED).integers(4, size=(10, 8)) * (np.arange(10) > 0)[:, None]
    found = string_values(state, strings)
    assert "train" not in vars(state)
    np.testing.assert_allclose(found, [oracle.expectation(state.matrix(), row).real for row in strings], atol=1e-12)


def test_terms_that_share_their_shots_have_the_error_of_their_sum(biased):
    data = mq.simulate_shots(TRUTH, 60_000, seed=SEED)
    assert biased.interval(lambda e: e.energy(MATRIX)).error == pytest.approx(
        mq.Shadows(data).energy(MATRIX).error, rel=0.35
    )
    assert biased.interval(lambda e: e.expectation("ZIIII") - e.expectation({0: "Z"})).error < 1e-4


@pytest.mark.parametrize("request_", [{}, {"target": states.ghz(8)}, {"method": "likelihood", "diagnostics": False}])
def test_populations_alone_leave_the_coherence_open(request_):
    data = mq.ShotData.from_counts({"Z" * 8: {"0" * 8: 510, "1" * 8: 490}})
    refits = mq.bootstrap(mq.reconstruct(data, seed=SEED, **request_), data, 4, seed=0)
    _, _, low, high, _ = refits.interval(
        lambda e: (
            e.fidelity(states.ghz(8)),
            e.expectation("X" * 8) - e.expectation("Y" * 8),
            e.expectation("ZZ" + "I" * 6),
            e.negativity(0),
        )
    )
    assert np.all(low[:2] <= [0, -2]) and np.all(high[:2] >= [1, 2])  # noqa: PT018
    assert 0.99 < low[2] < 1 < high[2]
    assert (low[3], high[3]) == (-np.inf, np.inf)


def test_a_coherence_that_the_model_has_given_up_is_open():
    data = mq.simulate_shots(states.dephased_ghz(24).state, 4000, seed=SEED)
    estimate = mq.reconstruct(data, mq.solvers.Likelihood(2, 2), seed=SEED)
    picked = dataclasses.replace(estimate, warnings=(), models=(None, None))
    refits = mq.bootstrap(picked, data, 3, seed=0)
    fidelity, parity = (refits.interval(q) for q in (lambda e: e.fidelity(states.ghz(24)), lambda e: e.purity([0, 1])))
    assert (fidelity.low, fidelity.high) == (0, 1)
    assert parity.high - parity.low < 0.2


def test_a_parity_scan_gets_the_interval_of_its_model_free_fidelity():
    device, design = states.noisy_ghz(16), mq.parity_settings(16, population_rows=1)
    data = mq.simulate_shots(device.state, 75 * len(design.bases), design.povm, SEED, bases=design.bases)
    estimate, free = mq.reconstruct(data, seed=SEED), mq.direct_fidelity(data, device.target)
    interval = mq.bootstrap(estimate, data, 4, seed=0).interval(lambda e: e.fidelity(device.target))
    assert "unidentified" in codes(estimate)
    assert interval[:4] == pytest.approx(
        (*free[:2], free.value - 1.96 * free.error, free.value + 1.96 * free.error), rel=0.01
    )


def test_a_model_free_interval_holds_the_shot_noise_of_a_calibration():
    readout, rng = mq.Readout.from_error_rates(0.03, 0.05), np.random.default_rng(SEED)
    raw = mq.simulate_shots(TRUTH, 200_000, mq.POVM.pauli(), SEED, bases="all", readout=readout)
    prepared = np.repeat([[0] * 5, [1] * 5], 300, axis=0)
    seen = prepared ^ (rng.random(prepared.shape) < np.where(prepared, 0.05, 0.03))
    data = mq.ShotData.from_pauli(raw.bases, raw.outcomes, raw.counts)
    data = data.with_readout(mq.Readout.from_calibration(prepared, seen))
    estimate = mq.reconstruct(data, mq.solvers.DenseMLE(tolerance=1e-3), seed=0)
    refits = mq.bootstrap(dataclasses.replace(estimate, warnings=(mq.FitWarning("underfit", ""),)), data, 3, seed=0)
    assert refits.is_model_free(lambda e: e.fidelity(TARGET))
    interval = refits.interval(lambda e: e.fidelity(TARGET))
    assert interval.error > 2 * mq.direct_fidelity(data, TARGET).error
    assert abs(interval.value - TRUTH.fidelity(TARGET)) < 4 * interval.error


def test_a_dephased_ghz_state_is_not_taken_for_a_pure_one_of_another_phase():
    device = states.dephased_ghz(20, 0.7)
    data = mq.simulate_shots(device.state, 8000, bases=mq.plan_settings(device.target, 800, seed=SEED), seed=SEED)
    assert mq.reconstruct(data, seed=SEED).purity() == pytest.approx(0.745, abs=0.07)


def test_no_interval_has_zero_width():
    data = mq.simulate_shots(states.w(5), 4000, seed=SEED)
    refits = mq.bootstrap(mq.reconstruct(data, family=mq.families.MPS(symmetry="U1"), seed=0), data, 3, seed=0)
    interval = refits.interval(lambda e: (e.purity(), e.expectation("XIIII")))
    assert np.all(interval.high - interval.low > 3 / 4000)
