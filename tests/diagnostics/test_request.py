"""Advice leaves out what the user has done, and speaks the language of the interface."""

import ast
import re

import pytest
from typer.testing import CliRunner

import mpoqst as mq
from mpoqst._support.interface import on_command_line
from mpoqst.cli import app
from mpoqst.diagnostics.long_range import HINT
from mpoqst.diagnostics.request import Request, spelled
from mpoqst.report.wording import in_words
from tests.helpers import ROOT, SEED

PYTHON = re.compile(r"(?<![\w(.-])[a-z]+_[a-z_]+(?![\w=])|(?<![\w(])(?<!, )[a-z_]+=|\b(Likelihood|DenseMLE)\b|\w\(\)")


def advice_in_the_source():
    """The text of every warning that a command can give, with a word in place of each number."""
    for path in (ROOT / "mpoqst").rglob("*.py"):
        for call in (
            ast.walk(ast.parse(text))
            if re.search(r"Misfit\(|FitWarning\(|run.warn\(", text := path.read_text())
            else ()
        ):
            if isinstance(call, ast.Call) and ast.unparse(call.func) in ("Misfit", "FitWarning", "run.warn"):
                for part in call.args[ast.unparse(call.func) != "Misfit" :]:
                    pieces = part.values if isinstance(part, ast.JoinedStr) else [part]
                    yield "".join(piece.value if isinstance(piece, ast.Constant) else "some" for piece in pieces)


def test_no_warning_names_python_on_the_command_line():
    with on_command_line():
        texts = [spelled(text) for text in (*advice_in_the_source(), HINT)]
        assert [spelled(text) for text in texts] == texts
    assert len(texts) > 40
    assert [text for text in texts if PYTHON.search(text)] == []


def test_no_warning_advises_what_was_asked_for():
    request = Request(is_auto=True, has_target=True, has_order=True)
    advised = [request.advise(f"a fact. {text}") for text in (*advice_in_the_source(), HINT)]
    assert [text for text in advised if re.search("'auto'|target=|order=", text)] == []


def test_the_other_remedies_stay():
    message = "it misses. Give it as target=, or give an order= of the sites, or calibrate. Look for drift."
    assert Request().advise(message) == message
    assert (
        Request(has_target=True).advise(message)
        == "it misses. Give an order= of the sites, or calibrate. Look for drift."
    )


def test_the_names_of_a_users_columns_stay():
    with on_command_line():
        assert (
            spelled("it holds 'the Source'; give ignore=['the Source'] (--ignore)")
            == "it holds 'the Source'; give --ignore"
        )


@pytest.mark.parametrize("has_target", [False, True])
def test_a_fit_knows_its_request(has_target):
    chain = mq.states.random_mps(8, seed=0)
    data = mq.simulate_shots(chain, 900, seed=SEED)
    estimate = mq.reconstruct(data, family="mps(2)", target=chain if has_target else None, init=chain, seed=0)
    assert ("target=" in dict(estimate.warnings)["noise_floor"]) != has_target


def test_a_command_names_flags_and_python_does_not(tmp_path):
    data = mq.simulate_shots(mq.states.depolarize(mq.states.ghz(2), 0.3), 9000, bases="all", seed=SEED)
    mq.write(data, tmp_path / "counts.csv")
    flags = ["--matrix-rank", "1", "--no-error-bars"]
    assert "--method auto" in CliRunner().invoke(app, ["fit", str(tmp_path / "counts.csv"), *flags]).stdout
    assert "method='auto'" in str(mq.reconstruct(data, mq.solvers.DenseMLE(1)))


def test_a_stuck_qubit_is_not_blamed_on_the_model():
    readout = mq.Readout([[[1, 0], [0, 1]], [[1, 1], [0, 0]]])
    data = mq.simulate_shots(mq.states.ghz(2), 9000, bases="all", readout=readout, seed=SEED)
    assert "larger" not in dict(mq.reconstruct(data, "densemle").warnings)["underfit"]


@pytest.mark.parametrize("model", ["purified MPO, Kraus 2, bond 3", "MPS, bond 2, error bursts", "dense, Kraus rank 3"])
def test_models_are_put_in_plain_words(model):
    assert not re.search("Kraus|burst|MP[OS]", in_words(model))
