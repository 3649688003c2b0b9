import dataclasses
from html.parser import HTMLParser

import numpy as np
import pytest

import mpoqst as mq

HOSTILE = '<script>alert("x")</script>{{ 7 * 7 }}'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def fitted():
    state = mq.states.random_mps(5, seed=0)
    data = mq.simulate_shots(state, 5000, seed=0)
    return state, data, mq.reconstruct(data, seed=0)


def test_the_report_is_self_contained_with_the_verdict_first(fitted, tmp_path):
    state, data, estimate = fitted
    errors = mq.bootstrap(estimate, data, 3, seed=0)
    mq.report.html_report(estimate, tmp_path / "page.html", data=data, target=state, errors=errors)
    page = Page((tmp_path / "page.html").read_text())
    assert len(page.links) == 7
    assert all(link.startswith("data:image/png") for link in page.links)
    assert page.text.index("no check found a problem") < page.text.index(f"{estimate.fidelity(state):.4g}")


def test_the_report_checks_the_data_that_it_is_given(fitted):
    page = Page(mq.report.html_report(mq.Estimate.from_state(mq.states.ghz(5)), data=fitted[1]))
    assert "do not rely" in page.text
    assert "underfit" in page.text


def test_the_verdict_is_green_only_for_what_was_checked(fitted, monkeypatch):
    monkeypatch.setattr("mpoqst.report.page._drawings", lambda *arguments: [])
    state, data, estimate = fitted
    unchecked = mq.reconstruct(data, mq.solvers.Likelihood(2, 1, depolarized=True), seed=0, diagnostics=False)
    few = data.sample(3000)
    for source in (mq.report.html_report(unchecked), mq.report.html_report(mq.Estimate.from_state(state))):
        assert 'class="verdict"' in source
        assert "has not been checked" in source
    assert 'class="verdict passed"' in mq.report.html_report(estimate)
    source = mq.report.html_report(unchecked, data=few)
    assert 'class="verdict passed"' in source
    checked, skipped = Page(source).text.split("Checked:")[1].split("Not checked:")
    assert "local averages" in checked
    assert "long-range correlations (too few shots" in skipped


def test_the_error_map_is_drawn_for_a_pure_target(fitted):
    state, _, estimate = fitted
    bars = mq.report.plot_error_map(estimate, state).patches
    np.testing.assert_array_equal([bar.get_height() for bar in bars], estimate.error_map(state))
    assert "Where the infidelity" not in mq.report.html_report(estimate, target=mq.states.depolarize(state, 0.1))


def test_users_text_stays_text(fitted):
    estimate = dataclasses.replace(fitted[2], method=HOSTILE, warnings=(mq.FitWarning(HOSTILE, HOSTILE),))
    for source in (mq.report.html_report(estimate, title=HOSTILE), estimate._repr_html_()):
        assert "script" not in Page(source).tags
        assert HOSTILE in Page(source).text


def test_plots_show_the_estimates_numbers(fitted):
    _, data, estimate = fitted
    np.testing.assert_array_equal(mq.report.plot_entropy(estimate).lines[0].get_ydata(), estimate.entropy_profile())
    predicted, observed = mq.report.plot_predictions(estimate, data).lines[-1].get_data()
    assert predicted[0] == pytest.approx(estimate.expectation("XIIII"))
    assert observed[0] == pytest.approx(mq.Shadows(data).expectation("XIIII").value)


@pytest.mark.parametrize("d", [2, 3])
def test_a_report_on_one_site_and_on_expectation_values(d):
    state = mq.states.random_mpdo(1, local_dim=d, seed=0)
    data = mq.simulate_expectations(state, 40, shots=1000, seed=0)
    assert "purity" in Page(mq.report.html_report(mq.reconstruct(data, seed=0), data=data, target=state)).text
