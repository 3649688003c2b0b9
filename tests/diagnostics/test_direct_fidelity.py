"""The model-free fidelity: exact on exact frequencies, calibrated on samples, and silent where it would be wrong."""

import itertools

import networkx as nx
import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.measurements.plans import Plan
from mpoqst.models import as_state

KET = oracle.random_vector(8, 0)
RHO = 0.7 * oracle.matrix_of(KET) + 0.3 * oracle.random_state(8, 2, 1)
READOUT = mq.Readout.from_error_rates([0.02, 0.05, 0.01], [0.08, 0.03, 0.1])


def overlap(rho, target):
    return np.trace(rho @ oracle.matrix_of(target)).real


def exact_counts(rho, povm, settings, shots):
    """Counts in exact proportion to the probabilities, with shots[g] for settings[g]."""
    n = len(settings[0])
    effects = np.broadcast_to(povm.effects, (n, *povm.effects.shape[1:]))
    rows = list(itertools.product(range(len(settings)), np.ndindex((povm.n_outcomes,) * n)))
    counts = [shots[g] * np.trace(oracle.kron(effects[range(n), settings[g], o]) @ rho).real for g, o in rows]
    return mq.ShotData.from_settings(povm, [settings[g] for g, _ in rows], [o for _, o in rows], counts)


def equatorial(angles, n):
    local = [np.eye(2)] + [np.array([[1, turn], [1, -turn]]) / np.sqrt(2) for turn in np.exp(-1j * np.array(angles))]
    return np.repeat(np.array(local)[:, None], n, axis=1)


def measured_with(unitaries, state, shots):
    settings = np.arange(len(unitaries))[:, None].repeat(unitaries.shape[1], axis=1)
    return mq.simulate_shots(state, shots * len(settings), mq.POVM.from_unitaries(unitaries), 0, bases=settings)


def scores(results, true):
    assert all(result.useful for result in results)
    return np.array([(result.value - true) / result.error for result in results])


@pytest.mark.parametrize("angles", [(0.8 + np.pi * np.arange(3)) / 3, [0.1, 0.9, 1.5, 2.6], np.arange(8) * np.pi / 4])
def test_parity_scans_are_exact_in_any_frame_with_readout_errors_and_unequal_shots(angles):
    rng = np.random.default_rng(0)
    frames = np.array([oracle.random_unitary(2, rng) for _ in range(3)])
    target = oracle.kron(frames) @ mq.states.ghz(3, 0.8).to_dense()
    povm = READOUT.fold_into(mq.POVM.from_unitaries(equatorial(angles, 3) @ frames.conj().swapaxes(1, 2)), 3)
    settings = [[k] * 3 for k in range(povm.n_settings)]
    result = mq.direct_fidelity(exact_counts(RHO, povm, settings, 1e6 * rng.uniform(1, 5, len(settings))), target)
    assert result.useful
    assert result.value == pytest.approx(overlap(RHO, target), abs=1e-5)


def test_complete_settings_are_exact_with_readout_errors_and_unequal_shots():
    settings = list(np.ndindex(3, 3, 3))
    data = exact_counts(RHO, READOUT.fold_into(mq.POVM.pauli(), 3), settings, 1e6 * np.arange(1, 28))
    assert mq.direct_fidelity(data, KET).value == pytest.approx(overlap(RHO, KET), abs=1e-9)


@pytest.mark.parametrize(
    "design",
    [{"bases": "all"}, {}, {"povm": "sic"}, {"povm": "haar", "n_settings": 400}, {"povm": mq.GlobalPOVM.sic(3)}],
)
def test_errors_match_the_scatter_in_random_and_complete_settings(design):
    results = [mq.direct_fidelity(mq.simulate_shots(RHO, 2000, seed=seed, **design), KET) for seed in range(20)]
    z = scores(results, overlap(RHO, KET))
    assert abs(z.mean()) < 0.7
    assert 0.45 < z.std() < 1.4


def test_qutrits_and_a_target_given_as_a_matrix():
    ket = oracle.random_vector(9, 2)
    rho = 0.8 * oracle.matrix_of(ket) + 0.2 * oracle.random_state(9, 3, 3)
    result = mq.direct_fidelity(mq.simulate_shots(rho, 20_000, bases="all", seed=0), oracle.matrix_of(ket))
    assert abs(scores([result], overlap(rho, ket))) < 3


def test_stored_values_need_the_strings_of_the_target():
    strings = ["".join(letters) for letters in itertools.product("IXYZ", repeat=3)]
    assert mq.direct_fidelity(mq.simulate_expectations(RHO, strings), KET).value == pytest.approx(overlap(RHO, KET))
    assert "unseen" in mq.direct_fidelity(mq.simulate_expectations(RHO, strings[:40]), KET).caveat
    assert "unseen" in mq.direct_fidelity(mq.simulate_expectations(RHO, strings[:1]), KET).caveat


def test_a_long_parity_scan_in_repeated_single_precision_unitaries_gives_the_usual_formula():
    n, shots = 64, 30
    device, design = mq.states.noisy_ghz(n, gate_error=0.006, phase=1.1), mq.parity_settings(n, 1.1)
    outcomes = measured_with(design.unitaries, device.state, shots).outcomes.reshape(2 * n, shots, n)
    result = mq.direct_fidelity(mq.ShotData.from_unitaries(design.unitaries.astype("c8"), outcomes), device.target)
    ones = outcomes.sum(axis=2, dtype=int)
    formula = (np.mean(ones[:n] % n == 0) + np.mean((-1) ** (ones[n:] + np.arange(n)[:, None]))) / 2
    assert result.value == pytest.approx(formula, abs=1e-4)
    assert result.error < 0.012


@pytest.mark.parametrize(
    "rows",
    [
        equatorial(np.pi * np.arange(24) / 24, 24)[1:],
        equatorial(np.pi * np.arange(23) / 24, 24),
        equatorial((0.5 + np.pi * np.arange(24)) / 24, 24),
        equatorial(np.linspace(0, np.pi / 12, 10), 24),
    ],
    ids=["no population", "an angle missing", "another phase", "one period"],
)
def test_parity_scans_that_leave_the_fidelity_open_are_declined(rows):
    target = mq.states.ghz(24)
    assert "parity_settings" in mq.direct_fidelity(measured_with(rows, target, 20), target).caveat


def test_a_parity_scan_is_found_among_random_settings():
    device = mq.states.noisy_ghz(14)
    scan = measured_with(mq.parity_settings(14).unitaries, device.state, 100)
    both = scan.merge(mq.simulate_shots(device.state, 2000, seed=0))
    expected = mq.direct_fidelity(scan, device.target).value
    assert mq.direct_fidelity(both, device.target).value == pytest.approx(expected, abs=1e-3)


def test_readout_errors_that_hide_the_target_are_declined():
    target, readout = mq.states.product([[1, 0]] * 100), mq.Readout.from_error_rates(0.1)
    data = mq.simulate_shots(target, 1000, bases=["Z" * 100], readout=readout, seed=0)
    assert not mq.direct_fidelity(data.with_readout(readout), target).useful


def test_the_density_of_a_plan_matches_a_sum_over_strings():
    settings, weights = np.array(list(np.ndindex(3, 3, 3))), oracle.coefficients(oracle.matrix_of(KET), 3) ** 2
    filling = np.vstack([np.ones(3), 3 * np.eye(3)])
    drawn = np.einsum("abc,ai,bj,ck->ijk", weights, filling, filling, filling)
    altered = sum(drawn.mean(axis=site, keepdims=True) for site in range(3)) / 3
    ratios = np.exp(Plan.of(as_state(KET)).log_ratios(settings))
    assert np.allclose(ratios, np.column_stack([np.ones(27), drawn.ravel(), altered.ravel()]))


@pytest.mark.parametrize(
    ("device", "n_settings", "shots"),
    [(mq.states.noisy_circuit(11, 2, damping=0.02, seed=0), 600, 10), (mq.states.dephased_ghz(14, 0.2), 150, 40)],
)
def test_errors_match_the_scatter_in_planned_settings(device, n_settings, shots):
    readout, results = mq.Readout.from_error_rates(0.005, 0.02), []
    for seed in range(10):
        bases = mq.plan_settings(device.target, n_settings, seed)
        data = mq.simulate_shots(device.state, n_settings * shots, bases=bases, readout=readout, seed=seed + 100)
        results.append(mq.direct_fidelity(data.with_readout(readout), device.target))
    z = scores(results, mq.Estimate.from_state(device.state).fidelity(device.target))
    assert abs(z.mean()) < 1
    assert 0.4 < z.std() < 1.6


def stabilizer_settings(n, chance, filler, count=400):
    """Settings for products of the ring's generators, each generator included with this chance."""
    rng = np.random.default_rng(0)
    x = rng.random((count, n)) < chance
    letters = np.array(list("IXZY"))[x + 2 * (np.roll(x, 1, axis=1) ^ np.roll(x, -1, axis=1))]
    return ["".join(row) for row in np.where(letters == "I", rng.choice(list(filler), letters.shape), letters)]


@pytest.mark.parametrize(
    "bases",
    [
        ["XZ" * 3, "ZX" * 3],
        ["XZ" * 7, "ZX" * 7],
        stabilizer_settings(14, 0.2, "XYZ"),
        stabilizer_settings(14, 0.5, "Z"),
        mq.plan_settings(mq.states.cluster(14), 2000, 0),
        mq.plan_settings(mq.states.ghz(14), 400, 0),
    ],
    ids=["two colours, small", "two colours", "short stabilizers", "filled with Z", "open chain", "another target"],
)
def test_settings_of_unknown_weights_are_declined(bases):
    device = mq.states.noisy_graph_state(nx.cycle_graph(len(bases[0])), qubit_error=0.03)
    result = mq.direct_fidelity(mq.simulate_shots(device.state, 4000, bases=list(bases), seed=0), device.target)
    assert "plan_settings" in result.caveat


def test_a_known_plan_for_another_target_gives_the_true_fidelity():
    """The device and the plan both lack one edge of the ring. Without the plan, the value would lean towards 1/2."""
    ring, chain = mq.states.graph_state(nx.cycle_graph(14)), mq.states.cluster(14)
    runs = (mq.simulate_shots(chain, 20_000, bases=mq.plan_settings(chain, 2000, k), seed=k) for k in range(3))
    assert np.abs(scores([mq.direct_fidelity(data, ring) for data in runs], 0.25)).max() < 3.5


def test_counts_that_have_lost_their_plan_give_the_same_fidelity():
    device = mq.states.dephased_ghz(14, 0.2)
    bases = mq.plan_settings(device.target, 150, 0)
    known, lost = (mq.simulate_shots(device.state, 3000, bases=each, seed=0) for each in (bases, list(bases)))
    assert lost.plan is None
    assert mq.direct_fidelity(lost, device.target)[:2] == pytest.approx(mq.direct_fidelity(known, device.target)[:2])


def test_uniformly_drawn_stabilizers_need_no_plan():
    device = mq.states.noisy_graph_state(nx.cycle_graph(14), qubit_error=0.03)
    data = mq.simulate_shots(device.state, 4000, bases=stabilizer_settings(14, 0.5, "XYZ"), seed=0)
    true = mq.Estimate.from_state(device.state).fidelity(device.target)
    assert abs(scores([mq.direct_fidelity(data, device.target)], true)) < 3


def test_too_much_variance_and_mixed_targets_are_declined():
    ghz, zeros, chain = mq.states.ghz(40), mq.states.product([[1, 0]] * 60), mq.states.random_mps(40, seed=0)
    for target in (ghz, zeros):
        assert "plan_settings" in mq.direct_fidelity(mq.simulate_shots(target, 3000, seed=0), target).caveat
    planned = mq.simulate_shots(chain, 3000, bases=mq.plan_settings(chain, 300, 0), seed=0)
    assert "standard error" in mq.direct_fidelity(planned, chain).caveat
    assert "mixed target" in mq.direct_fidelity(mq.simulate_shots(RHO, 100, seed=0), RHO).caveat


def test_a_share_gives_the_result_of_the_whole():
    data = mq.simulate_shots(RHO, 2000, seed=0)
    mine, other = data.share(0, 2), data.share(1, 2)

    class TwoRanks:
        size, rank = 2, 0

        def total(self, local):
            return 2 * local

        def gather(self, local):
            return [local, other]

    assert mq.direct_fidelity(mine.over(TwoRanks()), KET)[:2] == pytest.approx(mq.direct_fidelity(data, KET)[:2])


def test_bad_input_names_its_cause():
    with pytest.raises(mq.InputError, match="got Source"):
        mq.direct_fidelity(mq.simulate_source(RHO, 10), KET)
    with pytest.raises(mq.InputError, match="target has 4 sites"):
        mq.direct_fidelity(mq.simulate_shots(RHO, 10, seed=0), mq.states.ghz(4))
