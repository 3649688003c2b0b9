"""The examples and the catalogue run, and print what they should."""

import re
import runpy

import pytest
from helpers import ROOT, python

import mpoqst as mq

# For each example, a number that it prints and the range that it must lie in.
EXAMPLES = {
    "ising": (r"noisy values +\S+ +\S+ +\S+ +([\d.]+)", 0.98, 1),
    "ghz": (r"noisy values +\S+ +\S+ +\S+ +([\d.]+)", 0.9, 0.99),
    "uniform_mps": (r"ansatz: infidelity (\S+)", 0, 1e-3),
    "gibbs_state": (r"beta = ([\d.]+)", 0.55, 0.65),
    "circuit_angles": (r"coupling = ([\d.]+)", 0.77, 0.83),
    "qutrits": (r"error (\S+)", 0, 1e-6),
    "live_loop": (r"converged: error (\S+)", 0, 1e-3),
    "circuit_to_report": (r"fidelity ([\d.]+) \+-", 0.85, 0.97),
    "channel_to_report": (r"process fidelity ([\d.]+) \+-[^\n]*\nthe worst gate is on the qubits 4 and 5", 0.87, 0.96),
    "blind_spots": (r"states 0.4 apart: refused in (\d) of 2", 2, 2),
    "paper_orgd": (r"oRGD, B = 500, alpha = 0.2, 4 qubits: errors \[(\S+)\]", 0, 1e-3),
    "paper_pgd": (r"5 qubits; rank 4, our defaults: \[\S+ +([\d.]+)", 0, 0.3),
    "paper_mifgd": (r"GHZ\(4\) \| ([\d.]+)", 0.9962, 0.9964),
    "paper_mirror_descent": (r"R rho R +error (\S+),", 0, 1e-3),
}


def test_no_example_is_left_out():
    """The code of "tutorial" is that of the page, which test_docs.py runs."""
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, "figures", "ions10", "tutorial"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    pattern, low, high = EXAMPLES[name]
    out = python(ROOT / "examples" / f"{name}.py", "--quick", cwd=tmp_path).stdout
    assert low <= float(re.search(pattern, out)[1]) <= high
    assert all((tmp_path / path).stat().st_size > 5000 for path in re.findall(r"wrote (\S+)", out))


@pytest.fixture(scope="module")
def catalogue():
    return runpy.run_path(str(ROOT / "states" / "catalogue.py"))


def test_the_catalogue_agrees_with_exact_energies(catalogue):
    references = catalogue["references"]()
    assert len(references) == sum(len(catalogue["sizes"](name)) for name in catalogue["RECIPES"])
    for name, recipe in catalogue["RECIPES"].items():
        for n in {8, 64} & set(catalogue["sizes"](name)):
            for key, value in catalogue["measure"](name, n).items():
                stored = references[f"{name}-{n}"][key]
                assert value == (None if stored is None else pytest.approx(stored, rel=1e-6))
        assert mq.Estimate.from_state(recipe.make(8)).distance(catalogue["load"](name, 8)) < 1e-3
    for key, values in references.items():
        if values["exact_energy"] is not None:
            assert values["energy"] == pytest.approx(values["exact_energy"], rel=1e-6 if "ising-crit" in key else 2e-4)


def test_the_catalogue_compares_solvers():
    options = "--states", "cluster", "--sites", "8", "--solvers", "orgd", "auto", "--shots", "5000"
    _, online, automatic = (
        line.split() for line in python(ROOT / "states" / "compare.py", *options).stdout.splitlines()
    )
    assert (float(online[3]) < 1e-6, float(automatic[3]) < 0.15, automatic[5]) == (True, True, "5000")
