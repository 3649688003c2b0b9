"""A run that changes is warned of, a steady one is not however its rows stand, and a stuck qubit is named."""

import numpy as np
import pytest

import mpoqst as mq
from mpoqst.diagnostics.drift import check_drift
from mpoqst.diagnostics.findings import Skipped
from mpoqst.diagnostics.sites import check_stuck
from mpoqst.estimate import FitWarning
from mpoqst.solvers import DenseMLE, Likelihood
from tests import oracle
from tests.helpers import SEED, codes

CLUSTER, SMALL = mq.states.cluster(8), oracle.random_state(8, 2, seed=1)
NOISY = mq.states.depolarize(CLUSTER, 0.015)
TURN = np.diag(np.exp([-0.1j, 0.1j]))


def in_turn(first, second, shots=15_000, **settings):
    halves = (mq.simulate_shots(state, shots, seed=SEED + k, **settings) for k, state in enumerate((first, second)))
    return mq.ShotData.merge(*halves)


def is_warned(data, state):
    return isinstance(check_drift(data, mq.Estimate.from_state(state)._state), FitWarning)


@pytest.mark.parametrize("later", [mq.states.apply_channel(NOISY, [TURN]), mq.states.depolarize(CLUSTER, 0.06)])
def test_a_change_halfway_is_warned(later):
    data = in_turn(NOISY, later, n_settings=150)
    estimate = mq.reconstruct(data, Likelihood(2, 1, depolarized=True), init=CLUSTER, seed=0)
    assert "drift" in codes(estimate)


def test_a_phase_that_only_whole_strings_show_is_warned():
    ghz = mq.states.ghz(10)
    turned = mq.states.apply_channel(ghz, [TURN])
    bases = mq.plan_settings(ghz, 600, seed=SEED)
    data = mq.simulate_shots(ghz, 15_000, bases=bases[:300], seed=SEED)
    data = data.merge(mq.simulate_shots(turned, 15_000, bases=bases[300:], seed=SEED + 1))
    assert is_warned(data, ghz)


def test_a_phase_is_felt_after_the_model_has_given_it_up():
    ghz, bases = mq.states.ghz(10), mq.plan_settings(mq.states.ghz(10), 400, seed=SEED)
    data = mq.simulate_shots(ghz, 8000, bases=bases[:200], seed=SEED)
    turned = mq.states.apply_channel(ghz, [np.diag([1, np.exp(0.1j * np.pi)])])
    data = data.merge(mq.simulate_shots(turned, 8000, bases=bases[200:], seed=SEED + 1))
    copy = np.einsum("li,ik,ir->likr", *[np.eye(2)] * 3)
    cores = [copy.sum(axis=0, keepdims=True), *[copy] * 8, copy.sum(axis=3, keepdims=True)]
    assert isinstance(check_drift(data, mq.models.LPDO(cores).normalized()), FitWarning)


def test_a_target_with_no_parameters_feels_a_rotation():
    data = in_turn(*(mq.states.apply_channel(NOISY, [turn]) for turn in (TURN, TURN.conj())), n_settings=150)
    model = mq.models.UniformDepolarizing(mq.models.Target.from_ket(mq.Estimate.from_state(CLUSTER)._state.ket), [0.02])
    assert isinstance(check_drift(data, model), FitWarning)


def test_two_runs_of_the_same_bases_are_warned_and_plotted():
    data = in_turn(SMALL, oracle.depolarized(SMALL, [0.3, 0, 0]), 27_000, bases="all")
    estimate = mq.reconstruct(data, "densemle")
    assert codes(estimate) == {"drift"}
    assert "Residuals along the run" in mq.report.html_report(estimate, data=data, errors=False)


def test_steady_runs_pass_under_a_wrong_model():
    runs = (mq.simulate_shots(NOISY, 3000, n_settings=100, seed=SEED + k) for k in range(20))
    assert sum(is_warned(data, mq.states.w(8)) for data in runs) <= 1


def test_a_misfit_in_sorted_bases_is_no_drift():
    data = mq.simulate_shots(oracle.random_state(32, 2, seed=2), 50_000, bases="all", seed=SEED)
    assert codes(mq.reconstruct(data, DenseMLE(1), seed=0)) == {"underfit"}


def rewritten(data, order):
    return mq.ShotData(data.povm, data.labels[order], data.counts[order])


def warned_orders(n_sites, shots_each, seed):
    pure = mq.states.random_mps(n_sites, seed=3)
    data = mq.simulate_shots(mq.states.depolarize(pure, 0.05), 8000, n_settings=8000 // shots_each, seed=seed)
    added_up = data.compressed()
    tables = [added_up, *(rewritten(added_up, np.argsort(key)) for key in (added_up.taken, -added_up.counts))]
    for rows in (data, added_up):
        tables += [rewritten(rows, np.lexsort(keys)) for keys in (rows.labels.T, rows.labels.T[::-1], rows.outcomes.T)]
    return {k for k, table in enumerate(tables) if is_warned(table, pure)}


@pytest.mark.parametrize("n_sites", [2, 4, 8])
@pytest.mark.parametrize("shots_each", [1, 40])
def test_the_order_of_a_table_is_no_drift(n_sites, shots_each):
    warned = warned_orders(n_sites, shots_each, SEED)
    # One of so many tables can be warned by chance, but hardly twice.
    assert not (warned and warned & warned_orders(n_sites, shots_each, SEED + 1))


def test_corrected_counts_are_not_tested():
    data = mq.correct_counts(mq.simulate_shots(SMALL, 2700, bases="all", seed=0), 0.9 * np.eye(8) + 0.1 / 8)
    assert isinstance(check_drift(data, mq.Estimate.from_state(SMALL)._state), Skipped)


@pytest.mark.parametrize(("level", "flips"), [(0, 0.0), (1, 0.02)])
def test_a_stuck_qubit_is_named_in_the_users_order(level, flips):
    confusion = np.array([np.eye(2)] * 3)
    confusion[1] = np.roll([[1 - flips] * 2, [flips] * 2], level, axis=0)
    data = mq.simulate_shots(mq.states.ghz(3), 2700, bases="all", readout=mq.Readout(confusion), seed=SEED)
    warnings = dict(mq.reconstruct(data, "densemle", order=[1, 2, 0]).warnings)
    assert warnings["stuck"].startswith(f"site 1 reads {level} ")


@pytest.mark.parametrize("bases", [["ZZ"], ["ZZ"] * 40 + ["XX", "YY"], "all"])
def test_a_qubit_in_a_basis_state_is_not_stuck(bases):
    assert check_stuck(mq.simulate_shots([1, 0, 0, 0], 42_000, bases=bases, seed=SEED), range(2)) is None
