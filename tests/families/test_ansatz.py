import runpy

import numpy as np
import oracle
import pytest
import quimb.tensor as qtn
from helpers import ROOT, codes

import mpoqst as mq
from mpoqst.families import Ansatz
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models.traced import Traced

uniform = runpy.run_path(str(ROOT / "examples" / "uniform_mps.py"))["build"]
TRUE, START = np.array([0.5, 0.9]), [0.3, 0.6]


def pure(x, xp=np):
    """Complex, and different on every site."""
    bare = mq.states.random_mps(5, seed=0)
    turns = [xp.stack([xp.exp(1j * x[0] * (k + 1) / 5), x[1] + 0j]) for k in range(5)]
    bare.permute_arrays("lrp")
    return qtn.MatrixProductState([xp.asarray(np.array(core)) * turn for core, turn in zip(bare.arrays, turns)])


def mixed(x, xp=np):
    """A mixture of two product states, as an MPO."""
    pauli = {name: xp.asarray(oracle.PAULI[name] + 0j) for name in "IXYZ"}
    first = pauli["I"] + 0.8 * (xp.cos(x[0]) * pauli["X"] + xp.sin(x[0]) * pauli["Y"])
    second = pauli["I"] + xp.tanh(x[1]) * pauli["Z"]
    end, zero = xp.stack([first, second]), 0 * first
    middle = xp.stack([xp.stack([first, zero]), xp.stack([zero, second])])
    return qtn.MatrixProductOperator([end, middle, middle, end])


def normalized(network):
    matrix = oracle.matrix_of(network)
    return matrix / np.trace(matrix)


def shots_of(build, n_shots=8000, seed=0):
    return mq.simulate_shots(normalized(build(TRUE)), n_shots, bases="all", seed=seed)


def test_the_errors_of_three_parameters_have_the_right_size():
    truth, squares = uniform(true := [-0.6, 0.3, 0.5]), []
    for seed in range(5):
        data = mq.simulate_shots(truth / truth.norm(), 1500, seed=seed)
        estimate = mq.reconstruct(data, family=Ansatz(uniform, [-1, 0.1, 0.2]), seed=seed, diagnostics=False)
        squares += list(((estimate.parameters - true) / estimate.parameter_errors) ** 2)
    assert 0.15 < np.mean(squares) < 3.2  # chi-squared with 15 degrees, and tails of about 1e-4


@pytest.mark.parametrize("build", [pure, mixed])
def test_the_fit_and_its_errors_are_those_of_the_dense_likelihood(build):
    data = shots_of(build).compressed()
    estimate = mq.reconstruct(data, family=Ansatz(build, START), seed=0)
    effects = np.array([oracle.pauli_effect(basis, bits) for basis, bits in zip(data.bases, data.outcomes)])

    def logs(x):
        return np.log(np.einsum("mij,ji->m", effects, normalized(build(x))).real)

    x = estimate.parameters
    scores = np.array([logs(x + step) - logs(x - step) for step in 1e-5 * np.eye(2)]) / 2e-5
    covariance = np.linalg.inv(scores * data.counts @ scores.T)
    assert estimate.parameter_errors == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.01)
    assert np.abs(covariance @ scores @ data.counts / estimate.parameter_errors).max() < 0.1
    assert estimate.to_dense() == pytest.approx(normalized(build(x)), abs=1e-9)
    assert estimate.warnings == ()


@pytest.mark.parametrize("build", [pure, mixed])
@pytest.mark.parametrize("library", ["jax.numpy", "torch"])
def test_a_library_gives_its_own_gradient(build, library):
    xp, data = pytest.importorskip(library), shots_of(build)
    plain = mq.reconstruct(data, family=Ansatz(build, START), seed=0, diagnostics=False)
    family = Ansatz(lambda x: build(x, xp), xp.asarray(START))
    traced = mq.reconstruct(data, family=family, seed=0, diagnostics=False)
    assert isinstance(traced._state, Traced)
    assert np.abs((traced.parameters - plain.parameters) / plain.parameter_errors).max() < 0.2
    assert traced.parameter_errors == pytest.approx(plain.parameter_errors, rel=0.05)


def test_a_gauge_that_jumps_and_units_that_differ_change_nothing():
    def rough(x):
        state, rng = pure([x[0] * 1e-6, x[1] * 1e3]), np.random.default_rng(np.frombuffer(x.tobytes(), np.uint32))
        state.insert_gauge(np.linalg.qr(rng.normal(size=(2, 2)))[0], "I1", "I2")
        return state * rng.uniform(1, 100)

    data, units = shots_of(pure), np.array([1e6, 1e-3])
    plain, other = (
        mq.reconstruct(data, family=Ansatz(*each), seed=0) for each in ((pure, START), (rough, START * units))
    )
    assert np.abs((other.parameters / units - plain.parameters) / plain.parameter_errors).max() < 0.2
    assert other.parameter_errors / units == pytest.approx(plain.parameter_errors, rel=0.02)


def test_a_false_ansatz_is_warned():
    data = mq.simulate_shots(mq.states.depolarize(normalized(pure(TRUE)), 0.15), 8000, seed=0)
    assert "underfit" in codes(mq.reconstruct(data, family=Ansatz(pure, START), seed=0))


def test_a_redundant_parameter_has_no_finite_error():
    estimate = mq.reconstruct(shots_of(pure), family=Ansatz(lambda x: pure([x[0] + x[2], x[1]]), [*START, 0]), seed=0)
    assert np.isinf(estimate.parameter_errors).tolist() == [True, False, True]
    assert "unidentified" in codes(estimate)


@pytest.mark.parametrize("least", [0, 0.06])
def test_a_step_out_of_the_domain_is_taken_back_and_a_maximum_at_its_edge_is_warned(least):
    def build(x, least=least):
        if x[2] < least:
            raise ValueError
        return mq.states.depolarize(normalized(pure(x)), x[2])

    data = mq.simulate_shots(build([*TRUE, 0.04], 0), 8000, seed=0)
    estimate = mq.reconstruct(data, family=Ansatz(build, [*START, 0.3]), seed=0)
    assert ("not_converged" in codes(estimate)) == bool(least)
    assert estimate.parameters == pytest.approx([*TRUE, max(least, 0.04)], abs=0.04)


def test_it_is_resampled_and_saved_without_its_code(tmp_path):
    estimate = mq.reconstruct(data := shots_of(pure), family=Ansatz(pure, START), seed=0)
    spread = mq.bootstrap(estimate, data, 16, seed=0).interval(lambda fit: fit.parameters).error
    assert (np.abs(np.log(spread / estimate.parameter_errors)) < np.log(2.5)).all()
    estimate.save(tmp_path / "fit.h5")
    loaded = mq.load(tmp_path / "fit.h5")
    assert loaded.parameters.tolist() == estimate.parameters.tolist()
    assert loaded.parameter_errors.tolist() == estimate.parameter_errors.tolist()
    assert loaded.distance(estimate) < 1e-6
    with pytest.raises(mq.InputError, match="not its code"):
        mq.bootstrap(loaded, data)
    again = mq.reconstruct(data, family=Ansatz(pure, [3, 3]), init=loaded, seed=0)
    assert again.parameters == pytest.approx(estimate.parameters, abs=0.003)


def test_a_checkpoint_resumes_only_its_own_function(tmp_path):
    data, path = shots_of(pure), tmp_path / "fit.h5"
    whole = mq.reconstruct(data, family=Ansatz(pure, START), seed=0)
    mq.reconstruct(data, family=Ansatz(pure, START), seed=0, checkpoint=path, callback=lambda p: p.iteration == 3)
    with pytest.raises(mq.InputError, match="checkpoint"):
        mq.reconstruct(data, family=Ansatz(lambda x: pure(-x), START), checkpoint=path)
    resumed = mq.reconstruct(data, family=Ansatz(pure, START), checkpoint=path)
    assert resumed.parameters == pytest.approx(whole.parameters, abs=0.003)


def test_its_gradient_is_right_under_readout_errors():
    data = shots_of(mixed).with_readout(mq.Readout.from_error_rates(0.02, 0.1))
    outcomes, model = Outcomes.of(data), mq.models.Parametrized(mixed, START)
    values = [
        outcomes.log_likelihood(model.with_parameters(np.add(START, step)))[0] for step in ([1e-3, 0], np.zeros(2))
    ]
    assert outcomes.log_likelihood(model)[1][0] == pytest.approx((values[0] - values[1]) / 1e-3, rel=0.02)


@pytest.mark.parametrize(
    ("build", "start", "keywords", "cause"),
    [
        ("pure", START, {}, "build must be a function"),
        (pure, [[1, 2]], {}, "start"),
        (pure, [], {}, "start"),
        (pure, [np.nan, 1], {}, "start"),
        (mixed, START, {}, "4 sites"),
        (lambda x: "state", START, {}, "str"),
        (pure, START, {"order": [4, 3, 2, 1, 0]}, "leave out order"),
        (pure, START, {"init": mq.states.ghz(5)}, "its own start"),
    ],
)
def test_bad_requests_name_their_cause(build, start, keywords, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.reconstruct(shots_of(pure, 300), family=Ansatz(build, start), **keywords)
