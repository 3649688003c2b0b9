"""A fit that can match any numbers has not been checked by matching them."""

import itertools
import json

import pytest
from typer.testing import CliRunner

import mpoqst as mq
from mpoqst.cli import app
from mpoqst.report.verdict import verdict_on

QUBIT = {"X": {"0": 600, "1": 400}, "Y": {"0": 350, "1": 650}, "Z": {"0": 700, "1": 300}}
PAIR = mq.states.add_white_noise(mq.states.random_mps(2, seed=0), 0.3)
STRINGS = ["".join(letters) for letters in itertools.product("IXYZ", repeat=2)]


def values(strings):
    return mq.ExpectationData(strings, [mq.Estimate.from_state(PAIR).expectation(s) for s in strings], shots=10_000)


def idle_channel(inputs):
    certain = {"0": "Z0", "1": "Z1", "+": "X0", "-": "X1", "r": "Y0", "l": "Y1"}

    def seen(prepared, basis):
        return {
            bit: 1000 + 800 * (2 * (bit == certain[prepared][1]) - 1) * (basis == certain[prepared][0]) for bit in "01"
        }

    return mq.ProcessData.from_counts({each: {basis: seen(each, basis) for basis in "XYZ"} for each in inputs})


@pytest.mark.parametrize(
    ("make", "tone"),
    [
        (lambda: mq.PhotonData(list("HVRD"), [5020, 4980, 5010, 99]), "unchecked"),
        (lambda: mq.PhotonData(list("HVRLDA"), [7000, 3000, 3500, 6500, 6000, 4000]), "passed"),
        (lambda: mq.ShotData.from_counts(QUBIT), "unchecked"),
        (lambda: mq.simulate_shots(PAIR, 9000, bases="all", seed=0), "passed"),
        (lambda: mq.simulate_shots(PAIR, 9000, mq.POVM.sic(), seed=0), "unchecked"),
        (lambda: mq.GlobalData(mq.GlobalPOVM.sic(1), [3000, 2500, 2400, 2100]), "unchecked"),
        (lambda: values(STRINGS), "unchecked"),
        (lambda: values(STRINGS + STRINGS[1:4]), "passed"),
        (lambda: idle_channel("01+r"), "unchecked"),
        (lambda: idle_channel("01+-rl"), "passed"),
    ],
)
def test_only_spare_numbers_let_a_fit_pass(make, tone):
    estimate = mq.reconstruct(make(), seed=0)
    assert verdict_on(estimate).tone == tone
    assert ("checks" in estimate._summary()) == (tone == "unchecked")


def test_a_target_does_not_make_numbers_spare():
    estimate = mq.reconstruct(mq.ShotData.from_counts(QUBIT), seed=0, target=mq.states.hadamard(1))
    assert verdict_on(estimate).tone == "unchecked"


def test_numbers_that_no_state_matches_still_warn():
    estimate = mq.reconstruct(mq.PhotonData(list("HVRD"), [5000, 5000, 20, 20]), seed=0)
    assert [warning.code for warning in estimate.warnings] == ["underfit"]


def test_the_command_line_and_the_report_say_so(tmp_path):
    (path := tmp_path / "cut.csv").write_text("projector,count\nH,5020\nV,4980\nR,5010\nD,99")
    page = tmp_path / "page.html"
    result = CliRunner().invoke(app, ["fit", str(path), "--json", "--no-error-bars", "--report", str(page)])
    assert "could not be checked" in json.loads(result.stdout)["verdict"]
    assert "Verdict: this estimate could not be checked" in page.read_text()
