import json
import re

import networkx as nx
import numpy as np
import oracle
import pytest
from helpers import ROOT, codes

import mpoqst as mq
from mpoqst import states
from mpoqst.families import LPDO, MPS, Dense, Target

CHAIN = states.random_mps(7, seed=0)
NOISY = states.depolarize(CHAIN, 0.04)


@pytest.mark.parametrize(
    ("family", "truth", "model"),
    [
        (MPS(), CHAIN, "MPS, bond 2$"),
        (MPS(3), CHAIN, "MPS, bond 3$"),
        (MPS(noise=True), NOISY, "MPS, bond 2, .*depolarized"),
        (MPS(2, noise=True), NOISY, "MPS, bond 2, .*depolarized"),
        (LPDO(), states.amplitude_damp(CHAIN, 0.1), "purified MPO, Kraus [24], bond 2$"),
        (LPDO(2, 2), states.amplitude_damp(CHAIN, 0.1), "purified MPO, Kraus 2, bond 2$"),
        (Dense(), oracle.random_state(8, 2, seed=0), "dense, matrix rank [248]$"),
        (Dense(2), oracle.random_state(8, 2, seed=0), "dense, matrix rank 2$"),
        (MPS(), states.random_mps(3, seed=1), "MPS, bond 2$"),
        ([MPS(1), Dense(1), MPS(2)], CHAIN, "MPS, bond 2$"),
        (" mps(2, noise=True)", NOISY, "MPS, bond 2, .*depolarized"),
    ],
)
def test_a_family_keeps_to_its_models(family, truth, model):
    estimate = mq.reconstruct(mq.simulate_shots(truth, 12_000, seed=0), family=family, seed=0)
    assert re.match(model, estimate.model)
    assert np.linalg.norm(estimate.to_dense() - oracle.matrix_of(truth)) < 0.12
    assert estimate.warnings == ()


@pytest.mark.parametrize("family", [MPS(), MPS(1, noise=True), Dense(1), Target()])
def test_a_false_assumption_is_warned(family):
    data = mq.simulate_shots(states.depolarize(states.random_mps(5, seed=1), 0.1), 8000, seed=0)
    target = states.cluster(5) if family == Target() else None
    assert "underfit" in codes(mq.reconstruct(data, family=family, target=target, seed=0))


@pytest.mark.parametrize(
    ("family", "model"),
    [(MPS(), "unitary.*\\d$"), (MPS(noise=True), "depolarized|errors"), (LPDO(2, 2), "Kraus 2"), (Dense(1), "rank 1$")],
)
def test_the_same_families_serve_channels(family, model):
    gate = states.noisy_circuit_channel(3, 1, gate_error=0.03, seed=0)
    truth = gate.channel if family == MPS(noise=True) else gate.target
    estimate = mq.reconstruct(mq.simulate_process(truth, 400, 50, seed=0), family=family, seed=0)
    assert re.search(model, next(each.model for each in estimate.models if each.chosen))
    assert estimate.fidelity(gate.target) == pytest.approx(
        mq.ProcessEstimate.from_channel(truth).fidelity(gate.target), abs=0.03
    )


@pytest.mark.parametrize("family", [MPS(), Dense(1)])
@pytest.mark.parametrize("kind", ["photons", "values"])
def test_families_serve_other_kinds_of_data(family, kind):
    vector, rng = oracle.random_vector(4, seed=0), np.random.default_rng(0)
    if kind == "values":
        data = mq.simulate_expectations(vector, 60, 500, seed=0)
    else:
        kets = np.array([[oracle.random_vector(2, seed=2 * k + j) for j in range(2)] for k in range(36)])
        data = mq.PhotonData(kets, rng.poisson([3000 * abs(np.vdot(np.kron(*ket), vector)) ** 2 for ket in kets]))
    estimate = mq.reconstruct(data, family=family, seed=0)
    assert estimate.purity() == pytest.approx(1)
    assert estimate.fidelity(vector) > 0.99
    assert mq.bootstrap(estimate, data, 3, seed=0).replicas[0].purity() == pytest.approx(1)


def test_a_family_is_named_on_the_command_line(cli, tmp_path):
    mq.write(mq.simulate_shots(NOISY, 3000, seed=0), tmp_path / "counts.csv")
    code, out, _ = cli("fit", tmp_path / "counts.csv", "--family", "lpdo(2, 2)", "--no-error-bars", "--json")
    assert (code, json.loads(out)["model"]) == (0, "purified MPO, Kraus 2, bond 2")


def test_bad_readout_on_three_sites_does_not_open_the_ring_of_a_target(tmp_path):
    device, is_bad = states.noisy_graph_state(nx.cycle_graph(16)), np.isin(range(16), [3, 8, 15])
    readout = mq.Readout.from_error_rates(0.01 + 0.05 * is_bad, 0.02 + 0.4 * is_bad)
    data = mq.simulate_shots(device.state, 10_000, seed=0, readout=readout)
    estimate = mq.reconstruct(data, target=device.target, seed=0)
    closing = "XZ" + "I" * 13 + "Z"
    assert estimate.expectation(closing) == pytest.approx(0.97**2 * 0.52, abs=0.15)
    estimate.save(tmp_path / "fit.h5")
    errors = mq.bootstrap(mq.load(tmp_path / "fit.h5"), data, 3, seed=0)
    assert {replica.model for replica in errors.replicas} == {estimate.model}


@pytest.fixture(scope="module")
def own():
    """The family in the manual."""
    blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / "families.md").read_text(), re.DOTALL | re.MULTILINE)
    (code,) = (block for block in blocks if "class Separable" in block)
    assert code.count("\n") < 60
    exec(code[: code.index("\nclassical")], names := {"mq": mq, "np": np})
    return names


@pytest.mark.parametrize("keyword", ["family", "init"])
def test_a_model_of_the_users_own_is_fitted_resampled_reported_and_saved(own, keyword, tmp_path):
    rng = np.random.default_rng(0)
    truth = own["Products"](x := rng.normal(size=(4, 2, 4)))
    start = mq.models.UniformDepolarizing(own["Products"](x + rng.normal(0, 0.2, x.shape)), [0.05])
    data = mq.simulate_shots(matrix := mq.Estimate.from_state(truth).to_dense(), 10_000, seed=0)
    estimate = mq.reconstruct(data, **{keyword: start}, seed=0)
    assert estimate.model == "2 product states, uniformly depolarized"
    assert np.linalg.norm(estimate.to_dense() - matrix) < 0.05
    assert 0 < mq.bootstrap(estimate, data, 4, seed=0).interval(lambda fit: fit.purity()).error < 0.03
    mq.report.html_report(estimate, tmp_path / "page.html", data=data, errors=False)
    assert estimate.model in (tmp_path / "page.html").read_text()
    estimate.save(tmp_path / "fit.h5")
    assert mq.load(tmp_path / "fit.h5").distance(estimate) < 1e-6


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda data: mq.reconstruct(data, family=MPS), r"write MPS\(\)"),
        (lambda data: mq.reconstruct(data, family=[]), "empty"),
        (lambda data: mq.reconstruct(data, family=4), "int"),
        (lambda data: mq.reconstruct(data, family="peps"), "mps, lpdo"),
        (lambda data: mq.reconstruct(data, family="mps(0)"), "bond_dim"),
        (lambda data: mq.reconstruct(data, "densemle", family=MPS()), "its own family"),
        (lambda data: mq.reconstruct(data, family=Target()), "target="),
        (lambda data: mq.reconstruct(data, family=mq.models.DenseFactor(np.eye(2) + 0j)), "1 site"),
        (lambda data: mq.reconstruct(mq.ExpectationData(["II"], [1]), family=MPS()), "only string is the identity"),
        (lambda data: mq.reconstruct(mq.simulate_source(CHAIN, 50), family=MPS()), "give it shots="),
        (lambda data: LPDO(2, 0), "kraus_dim"),
        (lambda data: Dense(noise="yes"), "noise"),
    ],
)
def test_bad_requests_name_their_cause(call, cause):
    with pytest.raises(mq.InputError, match=cause):
        call(mq.simulate_shots(CHAIN, 100, seed=0))
