"""A new kind of noise is one short class. Nothing else in the package knows of this one."""

import numpy as np
import oracle
import pytest

import mpoqst as mq


class BitFlip(mq.models.Noisy):
    """X on each site, with one probability for all."""

    name, shared = "bit flips", (True,)

    def transfer(self, strengths):
        return np.eye(4) * (1 - strengths * [0, 0, 2, 2])[:, None]


def flipped(n, chance=0.06):
    target = mq.states.random_mps(n, seed=n)
    state = mq.states.apply_channel(
        target, [np.sqrt(1 - chance) * oracle.PAULI["I"], np.sqrt(chance) * oracle.PAULI["X"]]
    )
    return target, mq.Estimate.from_state(state), mq.simulate_shots(state, 8000, seed=1)


@pytest.fixture
def unregistered(monkeypatch):
    monkeypatch.setattr(mq.models.registry, "KINDS", dict(mq.models.registry.KINDS))


@pytest.mark.parametrize(("n", "model"), [(8, "MPS, bond 2, bit flips"), (3, "dense, matrix rank 1, bit flips")])
def test_it_is_selected_bootstrapped_and_reported(n, model):
    target, truth, data = flipped(n)
    estimate = mq.reconstruct(data, mq.solvers.Auto(noise=BitFlip), seed=0)
    assert (estimate.model, estimate.warnings) == (model, ())
    assert estimate.distance(truth) < mq.reconstruct(data, seed=0).distance(truth)

    errors = mq.bootstrap(estimate, data, 8, seed=0)
    interval = errors.interval(lambda state: state.fidelity(target), assume_model=True)
    assert {replica.model for replica in errors.replicas} == {model}
    assert abs(interval.value - truth.fidelity(target)) < 3 * interval.error < 0.1
    assert model in mq.report.html_report(estimate, data=data, target=target, errors=errors)


def test_it_is_not_selected_where_the_noise_is_of_another_kind():
    data = mq.simulate_shots(mq.states.depolarize(mq.states.random_mps(8, seed=8), 0.06), 8000, seed=1)
    estimate = mq.reconstruct(data, mq.solvers.Auto(noise=BitFlip), seed=0)
    assert "bit flips" not in estimate.model
    assert any("bit flips" in tried.model for tried in estimate.models)


def test_it_is_fitted_and_one_registration_stores_it(unregistered, tmp_path):
    _, truth, data = flipped(8)
    estimate = mq.reconstruct(data, mq.solvers.Likelihood(2, 1, noise=BitFlip), seed=0)
    assert estimate.distance(truth, relative=True) < 0.12
    with pytest.raises(mq.InputError, match=r"mq\.models\.register"):
        estimate.save(tmp_path / "fit.h5")

    mq.models.register(BitFlip)
    estimate.save(tmp_path / "fit.h5")
    loaded = mq.load(tmp_path / "fit.h5")
    assert (loaded.model, loaded.settings["noise"]) == ("MPS, bond 2, bit flips", "bit flips")
    assert loaded.distance(estimate) < 1e-12
    assert mq.bootstrap(loaded, data, 3, seed=0).replicas[0].model == loaded.model


def test_bad_noise_names_its_fault(unregistered):
    class Leaky(BitFlip):
        name = "depolarized"

        def transfer(self, strengths):
            return np.eye(4) * (1 - strengths)[:, None]

    with pytest.raises(mq.InputError, match="preserve the trace"):
        mq.reconstruct(flipped(3)[2], mq.solvers.Likelihood(1, 1, noise=Leaky), seed=0)
    with pytest.raises(mq.InputError, match="already that of Depolarizing"):
        mq.models.register(Leaky)
    with pytest.raises(mq.InputError, match="registered"):
        mq.solvers.Auto(noise="bit flips")
    with pytest.raises(mq.InputError, match=r"subclasses of mq\.models\.Noisy"):
        mq.solvers.DenseMLE(1, noise=0.1)
