"""Symmetries, unit cells and uneven bonds: told, found, and refuted."""

import functools

import numpy as np
import oracle
import pytest
from helpers import SEED, codes

import mpoqst as mq
from mpoqst import states
from mpoqst.diagnostics.symmetry import symmetry_p_value
from mpoqst.families import LPDO, MPS
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models.symmetric import projected
from mpoqst.models.symmetry import Symmetry

HEISENBERG = MPS(real=True, symmetry="U1")


@functools.cache
def heisenberg(n):
    return states.xxz_ground_state(n, 1.0, 32)


def fitted(state, shots, family=None, povm="pauli", **keywords):
    data = mq.simulate_shots(state, shots, povm, seed=SEED, **keywords)
    return mq.reconstruct(data, family=family, seed=SEED)


def is_at_the_limit(estimate, state, shots):
    """Within twice P / 2N for truncation, and four standard deviations of that chi-squared."""
    count = estimate._state.n_parameters
    return 1 - estimate.fidelity(state) < (2.5 * count + 4 * np.sqrt(2 * count) + 40) / (2 * shots)


def ground_vector(terms, n):
    """Of a sum of Pauli words, each with its strength, at every place on a chain."""
    places = ((word, k) for word in terms for k in range(n - len(word) + 1))
    matrix = sum(terms[word] * oracle.pauli("I" * k + word + "I" * (n - k - len(word))) for word, k in places)
    return np.linalg.eigh(matrix)[1][:, 0]


def test_each_thing_told_saves_parameters_and_loses_nothing():
    families = MPS(), MPS(real=True), MPS(real=True, symmetry="Z2"), HEISENBERG
    estimates = [fitted(heisenberg(12), 12_000, family) for family in families]
    counts = [estimate._state.n_parameters for estimate in estimates]
    assert counts[0] > counts[1] > counts[2]
    assert counts[0] > 3 * counts[3]
    assert all(is_at_the_limit(estimate, heisenberg(12), 12_000) for estimate in estimates)
    assert 1 - estimates[3].fidelity(heisenberg(12)) < 0.015


@pytest.mark.parametrize(("axis", "real"), [("x", True), ("y", True), ("z", False)])
def test_a_symmetry_about_each_axis(axis, real):
    """A Dzyaloshinskii-Moriya term leaves no other symmetry. About y it is real, and about z it is not."""
    first, second, along = {"x": "YZX", "y": "ZXY", "z": "XYZ"}[axis]
    terms = {first * 2: 1, second * 2: 1, along * 2: 0.6}
    terms |= {along: 0.9} if axis == "x" else {first + second: 0.5, second + first: -0.5}
    vector = ground_vector(terms, 8)
    spin = sum(np.vdot(vector, oracle.on_site(oracle.PAULI[along], k, 8) @ vector).real for k in range(8)) / 2
    estimate = fitted(vector, 10_000, MPS(real=real, symmetry="U1", axis=axis))
    assert estimate.model.endswith(f"U1 about {axis}, charge {round(spin)}")
    assert is_at_the_limit(estimate, vector, 10_000)
    assert "underfit" not in codes(estimate)


def test_spin_one_with_a_sic():
    state = states.ground_state(states.spin1_heisenberg_hamiltonian(6), 27)
    estimate = fitted(state, 10_000, HEISENBERG, "sic")
    assert is_at_the_limit(estimate, state, 10_000)
    assert estimate.to_tenpy().sites[0].conserve == "Sz"


@pytest.mark.parametrize("field", [1.0, -1.0])
def test_the_likelihood_chooses_a_parity_that_no_shot_shows(field):
    state = states.ising_ground_state(21, field)
    estimate = fitted(state, 8000, MPS(real=True, symmetry="Z2", axis="x"))
    assert estimate.expectation("X" * 21) == pytest.approx(-field)
    assert is_at_the_limit(estimate, state, 8000)


@pytest.mark.parametrize("family", [None, MPS(real=True, symmetry="Z2", axis="x")], ids=["default", "told"])
def test_a_coherence_that_only_the_symmetry_implies_is_unidentified(family):
    assert "unidentified" in codes(fitted(states.ising_ground_state(24, 0.4), 5000, family))


def test_each_bond_gets_its_own_size():
    rng, ranks = np.random.default_rng(3), (1, 2, 4, 2, 1, 2, 3, 2, 1)
    cores = [np.linalg.qr(oracle.gaussian(rng, 2 * b, a))[0].T.reshape(a, 2, b) for a, b in zip(ranks, ranks[1:])]
    estimate = fitted(oracle.contract(cores).ravel(), 30_000, MPS())
    assert np.abs(np.subtract(estimate._state.ranks, ranks)).sum() <= 1


@pytest.mark.parametrize("sizes", [[2, 3, 4, 3, 2, 2, 2], [1, 2, 3, 4, 3, 2, 2, 2, 1]])
def test_a_list_gives_every_bond(sizes):
    assert fitted(states.random_mps(8, seed=0), 3000, MPS(sizes))._state.ranks == (1, 2, 3, 4, 3, 2, 2, 2, 1)


def test_a_given_bond_is_filled_under_a_symmetry():
    assert fitted(heisenberg(8), 3000, MPS(6, symmetry="U1")).model == "MPS, bond 6, U1 about z, charge 0"


@pytest.mark.parametrize("family", [None, MPS(unit_cell=1), MPS(2, unit_cell=2)], ids=["default", "told", "sized"])
def test_a_uniform_state_costs_the_parameters_of_one_cell(family):
    rng = np.random.default_rng(1)
    first, core, last = (oracle.gaussian(rng, a, 2, b) for a, b in ((1, 2), (2, 2), (2, 1)))
    state = mq.Estimate.from_state(mq.models.MPS.from_ket([first, *[core] * 22, last]))
    estimate = fitted(state, 8000, family)
    assert "unit cell" in estimate.model or family is None  # the default's test rejects a true one now and then
    assert 1 - estimate.fidelity(state) < (0.006 if "unit cell" in estimate.model else 0.02)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_default_call_finds_the_symmetry_and_only_true_noise(noise):
    estimate = fitted(states.depolarize(heisenberg(10), noise) if noise else heisenberg(10), 15_000)
    assert "real" in estimate.model or "U1" in estimate.model
    assert estimate._state.n_errors == pytest.approx(10 * noise, abs=0.03 if noise else 0.015)
    assert mq.Estimate.from_state(estimate._state.noiseless).fidelity(heisenberg(10)) > 0.985


def test_noise_may_break_the_symmetry_of_the_core():
    ideal = mq.Estimate.from_state(states.ising_ground_state(8, 1.5))
    truth = mq.Estimate.from_state(mq.models.Relaxation(ideal._state, [0.02, 0.08]))
    estimate = fitted(truth, 20_000, MPS(real=True, symmetry="Z2", axis="x", noise=True))
    assert "relaxation" in estimate.model
    assert estimate.fidelity(ideal) == pytest.approx(truth.fidelity(ideal), abs=0.04)
    assert "underfit" not in codes(estimate)


def test_known_readout_errors_leave_the_core_pure():
    readout = mq.Readout.from_error_rates(0.01, 0.04)
    data = mq.simulate_shots(heisenberg(8), 10_000, seed=SEED, readout=readout)
    estimate = mq.reconstruct(data, family=HEISENBERG, readout=readout, seed=SEED)
    assert estimate.fidelity(heisenberg(8)) > 0.985


@pytest.mark.parametrize(
    ("terms", "broken", "told"),
    [
        ({"ZZ": -1, "X": 1.5, "Z": 0.03}, "Z2", MPS(symmetry="Z2", axis="x")),
        ({"XX": 1.1, "YY": 0.9, "ZZ": 0.5}, "U1", MPS(symmetry="U1")),
        ({"ZZ": -1, "X": 1.5, "Y": 0.06}, "real", MPS(real=True)),
    ],
)
def test_a_slightly_broken_symmetry_is_not_imposed_and_is_warned_if_told(terms, broken, told):
    vector = ground_vector(terms, 8)
    assert broken not in fitted(vector, 30_000).model
    checks = fitted(vector, 30_000, told).info["checks"]
    assert [check["outcome"] for check in checks if "symmetry" in check["name"]] == ["warned"]


@pytest.mark.parametrize("family", [MPS(symmetry="U1", charge=2), MPS(symmetry="Z2", charge=-1)])
def test_a_false_charge_is_warned(family):
    assert "underfit" in codes(fitted(heisenberg(8), 4000, family))


def test_one_shot_of_a_sector_too_faint_to_fit_is_no_noise():
    data = mq.simulate_shots(heisenberg(10), 4000, seed=SEED)
    rare = mq.ShotData.from_counts({"ZZZZZXYXYX": {"0000000000": 1}})
    both = mq.ShotData(data.povm, np.vstack([data.labels, rare.labels]), np.r_[data.counts, 1])
    assert "underfit" not in codes(mq.reconstruct(both, family=HEISENBERG, seed=SEED))


def test_a_false_unit_cell_is_warned():
    assert "underfit" in codes(fitted(states.random_mps(16, seed=0), 4000, MPS(2, unit_cell=1)))


def test_the_test_of_a_true_symmetry_holds_its_level():
    model = projected(mq.Estimate.from_state(states.xxz_ground_state(8, 0.5, 4))._state, Symmetry(True, "U1"))[0]
    truth = states.depolarize(states.xxz_ground_state(8, 0.5), 0.01)  # which the model is not
    values = [symmetry_p_value(Outcomes.of(mq.simulate_shots(truth, 2000, seed=SEED + k)), model) for k in range(20)]
    assert np.count_nonzero(np.array(values) < 0.05) <= 5


def test_settings_that_hide_operators_get_no_symmetry():
    design = mq.parity_settings(10, population_rows=10)
    assert "about" not in fitted(states.ghz(10), 3000, povm=design.povm, bases=design.bases).model


def test_a_thermal_state_as_a_symmetric_lpdo():
    state = states.thermal_state(states.xxz_hamiltonian(6), 0.7)
    estimate = fitted(state, 30_000, LPDO(real=True, symmetry="U1"))
    assert estimate.distance(state, relative=True) < 0.12
    assert estimate.expectation("IXZIII") == pytest.approx(0, abs=1e-12)


def test_exact_values_take_a_symmetry():
    data = mq.simulate_expectations(heisenberg(4), 200, shots=500, seed=SEED)
    assert mq.reconstruct(data, family=HEISENBERG, seed=0).fidelity(heisenberg(4)) > 0.99


def test_replicas_keep_the_structure_also_from_a_file(tmp_path):
    data = mq.simulate_shots(heisenberg(8), 5000, seed=SEED)
    (estimate := mq.reconstruct(data, family="mps(real=True, symmetry='U1')", seed=0)).save(tmp_path / "fit.h5")
    refits = mq.bootstrap(mq.load(tmp_path / "fit.h5"), data, 8, seed=0)
    assert {replica.model for replica in refits.replicas} == {estimate.model}
    interval = refits.interval(lambda each: each.expectation("IZIIZIII"))
    assert (
        abs(interval.value - mq.Estimate.from_state(heisenberg(8)).expectation("IZIIZIII")) < 5 * interval.error < 0.15
    )


def test_a_stopped_search_resumes_to_the_same_end():
    data = mq.simulate_shots(heisenberg(8), 4000, seed=0)
    whole = mq.reconstruct(data, family=HEISENBERG, seed=0)
    place = next(record.iteration for record in whole.history if "U1" in record.stage) + 15
    stopped = mq.reconstruct(data, family=HEISENBERG, seed=0, callback=lambda progress: progress.iteration >= place)
    assert mq.reconstruct(data, family=HEISENBERG, init=stopped).fidelity(whole) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: MPS(symmetry="SU2"), "symmetry"),
        (lambda: MPS(symmetry="U1", axis="w"), "axis"),
        (lambda: MPS(charge=0), "needs a symmetry"),
        (lambda: MPS(symmetry="Z2", charge=0), "1 or -1"),
        (lambda: MPS([2, 0]), "each bond_dim"),
        (lambda: MPS([2, 2], unit_cell=1), "one number"),
        (lambda: MPS([2, 2]), "5 sites have 4 bonds"),
        (lambda: MPS(unit_cell=2), "at least 6 sites"),
        (lambda: MPS(symmetry="U1", charge=0), "from -2.5 to 2.5"),
        (lambda: MPS(symmetry="U1", charge=3.5), "from -2.5 to 2.5"),
        (lambda: MPS(real=True, symmetry="U1", axis="y"), "no real state"),
        (lambda: LPDO(2, 3, symmetry="Z2"), "multiple of the 2 levels"),
    ],
)
def test_what_cannot_be_is_refused_with_its_cause(make, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.reconstruct(mq.simulate_shots(states.w(5), 100, seed=0), family=make())


def test_a_channel_takes_no_symmetry():
    with pytest.raises(mq.InputError, match="this is a channel"):
        mq.reconstruct(mq.simulate_process(np.eye(4), 20, 10, seed=0), family=MPS(real=True))
