"""The page: what it holds, in which order, and that it is safe to open."""

import base64
import csv
import dataclasses
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.estimate.records import ModelScore
from mpoqst.report import coupling

HOSTILE = '=1+1<script>alert("x")</script>{{ 7 * 7 }}$\\nothing$'


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.files, self.text = [], [], {}, ""
        self.feed(re.sub("<style>.*?</style>", "", source, flags=re.DOTALL))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if name := dict(attributes).get("download"):
            self.files[name] = base64.b64decode(self.links[-1].partition(",")[2]).decode()

    def handle_data(self, data):
        self.text += data

    def rows(self, name):
        return list(csv.DictReader(io.StringIO(self.files[name])))


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr("mpoqst.report.blocks.as_svg", lambda *_: "<svg/>")


@pytest.fixture(scope="module")
def fitted():
    state = mq.states.random_mps(5, seed=0)
    data = mq.simulate_shots(state, 5000, seed=0)
    return state, data, mq.reconstruct(data, seed=0)


def test_the_report_is_self_contained_with_the_answer_first(fitted, tmp_path):
    state, data, estimate = fitted
    errors, path = mq.bootstrap(estimate, data, 3, seed=0), tmp_path / "page.html"
    mq.report.html_report(estimate, path, data=data, target=state, errors=errors, coupling_map=nx.star_graph(4))
    page = Page(path.read_text())
    assert all(link.startswith("data:") for link in page.links)
    order = "Fidelity with|95% interval|model-free|Verdict|Error map|Noise|Residuals|Entanglement|Density|measure next"
    places = [page.text.index(words) for words in order.split("|")]
    assert (places, "Left out" in page.text) == (sorted(places), False)

    drawings = [name for name in page.files if name.endswith(".svg")]
    assert len(drawings) == page.tags.count("img") > 10
    for name in drawings:
        assert ElementTree.fromstring(page.files[name]).findall(".//{*}text")
        assert page.rows(name.replace(".svg", ".csv"))

    fidelity, row = errors.interval(lambda e: e.fidelity(state)), page.rows("results.csv")[0]
    assert [float(row[name]) for name in ("corrected", "error", "low", "high", "fitted")] == pytest.approx(fidelity)
    assert float(row["model-free"]) == pytest.approx(mq.direct_fidelity(data, state).value)
    imaginary = [list(row.values())[1:] for row in page.rows("density-matrix-imaginary-part.csv")]
    np.testing.assert_allclose(np.array(imaginary, float), estimate.to_dense().imag, atol=1e-9)


@pytest.mark.usefixtures("undrawn")
def test_error_bars_are_on_unless_turned_off_or_impossible(monkeypatch):
    data = mq.simulate_shots(mq.states.depolarize([1, 1j], 0.2), 3000, seed=0)
    estimate = mq.reconstruct(data, "densemle", seed=4)
    row = Page(mq.report.html_report(estimate, data=data)).rows("results.csv")[0]
    assert float(row["low"]) == pytest.approx(mq.bootstrap(estimate, data, seed=4).interval(lambda e: e.purity()).low)

    monkeypatch.setattr(mq.ShotData, "resample", lambda *_: np.empty(2**55))
    for subject, options, reason in (
        (estimate, {"data": data}, "the refits failed"),
        (estimate, {"data": data, "errors": False}, "they were turned off"),
        (estimate, {}, "they need the data"),
        (mq.Estimate.from_state([1, 1j]), {"data": data}, "the estimate was given"),
        (dataclasses.replace(estimate, status=mq.Status.TIME_LIMIT), {"data": data}, "the fit did not finish"),
    ):
        assert f"No error bars: {reason}" in mq.report.html_report(subject, **options)


@pytest.mark.usefixtures("undrawn")
def test_the_report_checks_the_data_that_it_is_given(fitted):
    ghz = mq.states.ghz(5)
    text = Page(mq.report.html_report(mq.Estimate.from_state(ghz), data=fitted[1], target=ghz)).text
    assert all(words in text for words in ("do not rely", "underfit", "Find a model that fits", "does not show that"))


@pytest.mark.usefixtures("undrawn")
def test_the_verdict_is_green_only_for_what_was_checked(fitted):
    state, data, estimate = fitted
    unchecked = mq.reconstruct(data, mq.solvers.Likelihood(2, 1, depolarized=True), seed=0, diagnostics=False)
    for source in (mq.report.html_report(unchecked), mq.report.html_report(mq.Estimate.from_state(state))):
        assert 'class="verdict"' in source
        assert "has not been checked" in source
    assert 'class="verdict passed"' in mq.report.html_report(estimate)
    source = mq.report.html_report(unchecked, data=data.sample(3000), errors=False)
    assert 'class="verdict passed"' in source
    checked, skipped = Page(source).text.split("Checked:")[1].split("Not checked:")
    assert "local averages" in checked
    assert "long-range correlations (too few shots" in skipped


@pytest.mark.usefixtures("undrawn")
def test_the_error_map_is_drawn_for_a_pure_target(fitted):
    state, _, estimate = fitted
    bars = mq.report.plot_error_map(estimate, state).patches
    np.testing.assert_array_equal([bar.get_height() for bar in bars], estimate.error_map(state))
    graph = nx.path_graph([3, 0, 4, 1, 2])
    nx.set_node_attributes(graph, {site: (place, 0) for place, site in enumerate(graph)}, "pos")
    discs = mq.report.plot_error_map(estimate, state, coupling_map=graph).collections[-1]
    np.testing.assert_array_equal(discs.get_array(), estimate.error_map(state))
    assert discs.get_offsets()[:, 0].tolist() == [1, 3, 4, 0, 2]
    assert "Where the infidelity" not in mq.report.html_report(estimate, target=mq.states.depolarize(state, 0.1))


def test_a_lattice_is_laid_out_as_one_and_no_two_sites_overlap():
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 5))
    places = coupling.positions(coupling.coupling_graph(grid.edges, 18))
    steps = np.sort([np.abs(places[first] - places[second]) for first, second in grid.edges])
    np.testing.assert_allclose(steps, [[0, 1]] * len(steps), atol=0.15)
    for graph in (grid, nx.star_graph(6), nx.Graph([(0, 1), (2, 3), (4, 5)])):
        places = coupling.positions(coupling.coupling_graph(graph, 18))
        assert (np.linalg.norm(places[:, None] - places, axis=2) + np.eye(18)).min() > 0.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"coupling_map": [(0, 2)]}, "at most 1"),
        ({"coupling_map": [(1, 1)]}, "twice"),
        ({"coupling_map": [0, 1]}, "pairs of sites"),
        ({"coupling_map": []}, "no pair"),
        ({"errors": 24}, "result of mq.bootstrap"),
        ({"data": "counts.csv"}, "no stored data"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.report.html_report(mq.Estimate.from_state(mq.states.ghz(2)), **options)


def test_users_text_stays_text():
    class Named(mq.models.Depolarizing):
        name = HOSTILE

    noisy = mq.Estimate.from_state(Named(mq.models.MPS.from_ket([np.ones((1, 2, 1))] * 2), [0.1, 0.2]))
    estimate = dataclasses.replace(
        noisy,
        method=HOSTILE,
        warnings=(mq.FitWarning(HOSTILE, HOSTILE),),
        models=(ModelScore(HOSTILE, 1, -0.5, True),),
        info={"checks": [{"name": HOSTILE, "outcome": "skipped", "detail": HOSTILE}]},
    )
    page = Page(mq.report.html_report(estimate, title=HOSTILE))
    for shown in (page, Page(estimate._repr_html_())):
        assert "script" not in shown.tags
        assert shown.text.count(HOSTILE) >= 5
    assert (page.rows("models-tried.csv")[0]["model"], page.rows("models-tried.csv")[0]["score"]) == (
        f"'{HOSTILE}",
        "-0.5",
    )
    for name, content in page.files.items():
        assert re.fullmatch(r"[a-z0-9-]+\.(svg|csv)", name)
        assert ("<script" not in content) if name.endswith("svg") else not re.search('(^|,)"?=', content, re.MULTILINE)


def test_plots_show_the_estimates_numbers(fitted):
    _, data, estimate = fitted
    np.testing.assert_array_equal(mq.report.plot_entropy(estimate).lines[0].get_ydata(), estimate.entropy_profile())
    predicted, observed = mq.report.plot_predictions(estimate, data).lines[-1].get_data()
    assert predicted[0] == pytest.approx(estimate.expectation("XIIII"))
    assert observed[0] == pytest.approx(mq.Shadows(data).expectation("XIIII").value)


@pytest.mark.usefixtures("undrawn")
@pytest.mark.parametrize(("n", "d", "shots"), [(1, 2, 1000), (1, 3, 1000), (2, 3, None)])
def test_a_report_on_few_sites_and_on_expectation_values(n, d, shots):
    state = mq.states.random_mpdo(n, local_dim=d, seed=0)
    data = mq.simulate_expectations(state, 40, shots=shots, seed=0)
    text = Page(mq.report.html_report(mq.Estimate.from_state(state), data=data, target=state)).text
    assert ("cannot be standardized" in text, "Density matrix" in text, "Left out" in text) == (not shots, True, False)


@pytest.mark.usefixtures("undrawn")
def test_a_long_chain_needs_no_dense_matrix():
    target, chances = mq.states.cluster(110), np.where(np.arange(110) == 77, 0.2, 0.001)
    text = Page(mq.report.html_report(mq.Estimate.from_state(mq.states.dephase(target, chances)), target=target)).text
    assert "Qubit 77 carries 66% of the infidelity" in text  # log(0.9) / (log(0.9) + 109 log(0.9995))
    assert ("Density matrix" in text, "Left out" in text) == (False, False)


def test_notebooks_show_every_kind_of_data_and_estimate(fitted):
    state, shots, estimate = fitted
    vector, gate = oracle.random_vector(2, seed=0), np.diag([1, 1j])
    mean = f"{mq.Shadows(shots).expectation('IIYII').value:.2f}"
    for thing, words in (
        (shots, ["5,000", shots.bases[0], mean]),
        (shots.with_readout(mq.Readout.from_error_rates(0.1, 0)), ["5 qubits"]),
        (mq.simulate_shots(mq.states.aklt(20), 50, "haar", seed=0), ["20 qutrits", "first 16 sites"]),
        (mq.ExpectationData(["XZ", "IY"], [0.5, -0.25]), ["X0 Z1", "-0.25", "not seen"]),
        (mq.simulate_shots(vector, 100, mq.GlobalPOVM.unbiased_bases(1), seed=0), ["global POVM"]),
        (mq.PhotonData(["H", "V", "D", "R"], [90, 10, 50, 50]), ["1 photon", "0.80"]),
        (mq.simulate_process(gate, None, 10, seed=0), ["input", "18 of 18"]),
        (mq.simulate_source(state, 100), ["0 of 100"]),
        (estimate, ["no check found a problem", estimate.model, f"{estimate.expectation('IIIIY'):.2f}"]),
        (mq.Estimate.from_state(vector), ["not been checked", f"{(vector[0] * vector[1].conj()).imag:.2f}"]),
        (mq.ProcessEstimate.from_channel(gate), ["Pauli transfer matrix", "-1.00"]),
    ):
        page = Page(thing._repr_html_())
        assert (page.links, [word for word in words if word not in page.text]) == ([], [])


class Tilted(mq.models.Model):
    """A user's own model, with no sizes, ket or purification: its parameters are every qubit's Bloch vector."""

    local_dim, sizes, description, n_parameters = 2, {}, "tilted", 3

    def __init__(self, n_sites, bloch):
        self.n_sites, self._bloch = n_sites, np.array(bloch)

    parameters = property(lambda self: self._bloch)
    normalization = property(lambda self: (0.0, np.zeros(3)))
    train = property(lambda self: mq.TensorTrain([np.r_[1, self._bloch].reshape(1, 4, 1) / 2**0.5] * self.n_sites))

    def with_parameters(self, x):
        return Tilted(self.n_sites, x)

    def log_trace(self):
        return 1.0, 0.0

    def normalized(self):
        return self

    def permuted(self, order):
        return self

    def precondition(self, vector):
        return vector

    def larger(self, size, limit):
        return []

    def resized(self, rng, spare_noise, **sizes):
        return self, 0.0

    def stored(self):
        return self.like(self.train).stored()


@pytest.mark.parametrize("n", [2, 8])
def test_a_model_of_the_users_own_gets_a_whole_report(n):
    estimate = mq.Estimate.from_state(Tilted(n, [0.1, -0.2, 0.9]))
    data, target = mq.simulate_shots(estimate, 4000, seed=0), mq.states.product([[1, 0]] * n)
    page = mq.report.html_report(estimate, data=data, target=target)
    assert f"{0.95**n:.3f}"[:-1] in page
    assert "Left out" not in page
    assert "tilted" in estimate._repr_html_()
