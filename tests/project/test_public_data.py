import re
import runpy

import h5py
import numpy as np
import pytest
from helpers import ROOT, python

import mpoqst as mq

# The fidelity with the intended state by classical shadows, and its standard error.
SHADOW_FIDELITY = {0: (0.69, 0.06), 2: (0.75, 0.02), 5: (0.63, 0.02)}


def test_the_ion_example(public_data):
    out = python(ROOT / "examples" / "ions10.py", public_data / "ions10").stdout
    assert "Kraus 2, bond 4" in out
    assert float(re.search(r"fidelity +([\d.]+)", out)[1]) == pytest.approx(SHADOW_FIDELITY[0][0], abs=0.18)
    ours, published = map(float, re.search(r"5 ions ([\d.]+) +published ([\d.]+)", out).groups())
    assert ours == pytest.approx(published, rel=0.25)


@pytest.mark.parametrize("ms", [0, *(pytest.param(ms, marks=pytest.mark.slow) for ms in (2, 5))])
def test_ten_ions_with_no_tuning(public_data, ms):
    example, folder = runpy.run_path(str(ROOT / "examples" / "ions10.py")), public_data / "ions10"
    data, target = example["read_shots"](folder, ms), example["intended_state"](folder, ms)
    estimate, (shadow, error) = mq.reconstruct(data, seed=0), SHADOW_FIDELITY[ms]
    assert estimate.fidelity(target) == pytest.approx(shadow, abs=max(0.08, 3 * error))
    assert estimate.purity(range(5)) == pytest.approx(example["published_purity"](folder, ms, 5)[0], rel=0.25)
    assert mq.Shadows(data).fidelity(target).value == pytest.approx(shadow, abs=error)


@pytest.mark.parametrize("ions", ["024", "531"])
def test_three_ion_tomograms_agree_with_their_authors(public_data, ions):
    with h5py.File(public_data / "ions3" / "three_qubit_tomograms.h5") as file:
        tomograms, bases = file[f"ions_{ions}"][()], file[f"ions_{ions}"].attrs["tomo_order"]
    with h5py.File(public_data / "ions3" / "reconstructed_three_qubit_states.h5") as file:
        theirs = file[f"rho_{ions}"][()]
    bits = np.tile(list(np.ndindex(2, 2, 2)), (27, 1))
    for frequencies, expected in zip(tomograms, theirs, strict=True):
        data = mq.ShotData.from_pauli(np.repeat(bases, 8), bits, 200 * frequencies.ravel())
        assert np.linalg.norm(mq.reconstruct(data, "densemle", seed=0).to_dense() - expected) < 0.01


def test_pastaq_data_and_its_true_mpo(public_data):
    path = public_data / "circuit4" / "qst_circuit_noisy.h5"
    truth, data = mq.read_state(path), mq.read(path)
    assert (data.n_sites, data.n_shots) == (4, 10_000)
    assert mq.Estimate.from_state(truth).purity() == pytest.approx(0.81155, abs=1e-5)
    assert mq.reconstruct(data, seed=0).fidelity(truth) >= 0.92


@pytest.mark.slow
def test_a_channel_on_superconducting_qubits(public_data, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    data, idle, authors, intended = runpy.run_path(str(ROOT / "benchmarks" / "channels.py"))["hardware_layers"](20)
    estimate = mq.reconstruct(data.with_calibration(idle), seed=0)
    assert (estimate.distance(authors, relative=True) < 0.08, estimate.warnings) == (True, ())
    assert estimate.fidelity(intended) == pytest.approx(authors.fidelity(intended), abs=0.015)


def test_pastaqs_channel(public_data):
    path = public_data / "process_circuit4" / "qpt_circuit_noisy.h5"
    data, truth = mq.read(path), mq.io.read_channel(path)
    ours, full = (mq.reconstruct(data, method, seed=0) for method in ("auto", mq.solvers.ProcessMLE(tolerance=0.02)))
    assert ours.distance(truth, relative=True) < min(0.15, full.distance(truth, relative=True))
