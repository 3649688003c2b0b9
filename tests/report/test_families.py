"""What is shown of a fit within a family that the user gave."""

import base64
import csv
import io
import json
import re

import numpy as np
import pytest
from helpers import codes

import mpoqst as mq
from mpoqst.cli.summary import as_json
from mpoqst.report import advice
from mpoqst.report.subject import Subject

TRUE = np.array([0.9, -0.6])


def build(x):
    return mq.states.product([[np.cos(x[0] * k / 3), np.exp(1j * x[1]) * np.sin(x[0] * k / 3)] for k in (1, 2, 3)])


def fit(state, family):
    data = mq.simulate_shots(state, 5400, bases="all", seed=0)
    return mq.reconstruct(data, family=family, seed=0), data


def listed(page):
    text = re.search(r'"parameters-of-the-ansatz.csv" href="[^,]*,([^"]*)"', page)[1]
    rows = csv.DictReader(io.StringIO(base64.b64decode(text).decode()))
    return np.array([(row["fitted"], row["error"]) for row in rows], float).T


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    monkeypatch.setattr("mpoqst.report.blocks.as_svg", lambda *_: "<svg/>")


@pytest.fixture(scope="module")
def fitted():
    return fit(build(TRUE), mq.families.Ansatz(build, [0.7, -0.3]))


@pytest.mark.parametrize("is_loaded", [False, True])
def test_every_view_shows_the_parameters_with_their_errors(fitted, is_loaded, tmp_path):
    estimate, data = fitted
    expected = np.array([estimate.parameters, estimate.parameter_errors])
    if is_loaded:
        estimate.save(tmp_path / "fit.h5")
        estimate = mq.load(tmp_path / "fit.h5")
    page = mq.report.html_report(estimate, data=data, target=build(TRUE), errors=None if is_loaded else False)
    assert np.array_equal(listed(page), expected)
    assert "Left out" not in page
    printed = json.loads(as_json(Subject(estimate)))
    assert np.array_equal([printed["parameters"], printed["parameter_errors"]], expected)
    for view in (repr(estimate), estimate._repr_html_()):
        assert np.allclose(np.array(re.findall(r"(-?[\d.]+) \+- ([\d.]+)", view), float).T, expected, rtol=0.06)


def test_the_command_reports_on_a_saved_ansatz(fitted, cli, tmp_path):
    fitted[0].save(tmp_path / "fit.h5")
    assert cli("report", tmp_path / "fit.h5")[0] == 0
    assert np.array_equal(listed((tmp_path / "fit.html").read_text())[0], fitted[0].parameters)


def test_a_redundant_parameter_is_shown_as_open():
    estimate, _ = fit(build(TRUE), mq.families.Ansatz(build, [0.7, -0.3, 1.0]))
    assert np.isinf(listed(mq.report.html_report(estimate))[1]).tolist() == [False, False, True]
    assert json.loads(as_json(Subject(estimate)))["parameter_errors"][2] is None


def test_a_false_family_is_blamed_and_leaving_it_out_helps():
    estimate, data = fit(mq.states.depolarize(build(TRUE), 0.2), mq.families.MPS(1))
    assert "underfit" in codes(estimate)
    assert "`family`" in advice.next_steps(Subject(estimate, data))[0].action
    free = mq.reconstruct(data, seed=0)
    assert not free.warnings
    assert not any("`family`" in step.action for step in advice.next_steps(Subject(free, data)))


def test_a_pure_family_is_no_evidence_of_a_coherent_error(fitted):
    estimate, data = fitted
    subject = Subject(
        estimate, data, mq.Estimate.from_state(build(TRUE + 0.3))._state, mq.bootstrap(*fitted, 6, seed=0)
    )
    actions = [step.action for step in advice.next_steps(subject)]
    assert any("`family`" in action for action in actions)
    assert not any(action.startswith("Recalibrate") for action in actions)


class Tilted(mq.models.Model):
    """A user's own model: all qubits have one Bloch vector, x / sqrt(1 + |x|^2)."""

    n_sites, local_dim, parameters = 7, 2, None

    def __init__(self, x):
        self.parameters = np.array(x, float)

    def with_parameters(self, x):
        return Tilted(x)

    def differentiable_train(self):
        x, norm = self.parameters, np.hypot(1, np.linalg.norm(self.parameters))
        cores = np.tile(np.r_[norm, x].reshape(1, 4, 1), (self.n_sites, 1, 1, 1))
        slopes = np.r_[[x / norm], np.eye(3)]
        return (cores, (1,) * (self.n_sites + 1)), lambda gradient: gradient.sum(axis=0).ravel() @ slopes


def test_a_fit_of_the_users_own_model_is_reported_before_and_after_saving(tmp_path):
    data, target = mq.simulate_shots(Tilted([0.2, -0.3, 3]), 4000, seed=0), mq.states.product([[1, 0]] * 7)
    estimate = mq.reconstruct(data, family=Tilted([0, 0, 1]), seed=0)
    estimate.save(tmp_path / "fit.h5")
    for each, errors in ((estimate, mq.bootstrap(estimate, data, 3, seed=0)), (mq.load(tmp_path / "fit.h5"), None)):
        page = mq.report.html_report(each, data=data, target=target, errors=errors)
        assert "Left out" not in page
        assert f"{estimate.fidelity(target):.4f}"[:3] in re.search('class="number">([^<]*)', page)[1]
        assert each.model in each._repr_html_()
