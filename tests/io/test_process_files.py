"""The data of a channel, in files and from Qiskit."""

import collections
import contextlib
import csv
import json

import channel_oracle
import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prepared import aer, run_experiment, sampled

import mpoqst as mq

KRAUS, UNITARY = channel_oracle.noisy_gate(2, seed=0)
COUNTS = channel_oracle.counts(KRAUS, 50, seed=0, inputs="01+-rl")
HEADER = ["input", "basis", "outcome", "count"]
EIGENSTATES = dict(zip("01+-rl", ["Z+", "Z-", "X+", "X-", "Y+", "Y-"]))
SAMPLES = [
    "input,basis,outcome,count,run\n+0,XZ,01,5,a\n|1l>,YY,10,3,b\nZ+ X-,YY,11,3,a\n",
    '{"+0": {"XZ": {"01": 5}}, "1l": {"YY": {"10": 3}}}',
]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(counts=COUNTS):
    return [[i, b, o, c] for i, by_basis in counts.items() for b, seen in by_basis.items() for o, c in seen.items()]


def assert_read(data, counts=COUNTS):
    found = collections.Counter()
    for prepared, basis, bits, count in zip(data.inputs, data.bases, data.outcomes, data.counts):
        found[prepared, basis, "".join(map(str, bits))] += round(count, 6)
    assert found == {tuple(row[:3]): row[3] for row in rows_of(counts)}


def table(header, rows, name="file"):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return name


def document(content):
    with open("file", "w") as file:
        json.dump(content, file)
    return "file"


@pytest.mark.parametrize("suffix", ["csv", "tsv", "json", "h5"])
def test_what_is_written_is_read_back(suffix):
    for counts in (COUNTS, {key: COUNTS[key] for key in ("+0", "-0", "00", "01", "+1", "-1")}):
        mq.write(mq.ProcessData.from_counts(counts), path := f"data.{suffix}")
        assert_read(mq.read(path), counts)
    assert mq.read([path, path], share=(1, 2)).n_shots == 6 * 9 * 50


def test_only_hdf5_holds_any_process_data():
    data = mq.ProcessData.from_counts(COUNTS).with_readout(mq.Readout.from_error_rates([0.1, 0.02], [0.0, 0.2]))
    for each in (data, mq.ProcessData.from_counts({"+r": COUNTS["+r"]})):
        with pytest.raises(mq.InputError, match=r"write \.h5"):
            mq.write(each, "data.csv")
        mq.write(each, "data.h5")
        again = mq.read("data.h5").joint
        assert np.allclose(again.alphabets[[0, 1], again.labels], each.joint.alphabets[[0, 1], each.joint.labels])
    with h5py.File("data.h5", "r+") as file:
        file["inputs"][...] *= 2
    with pytest.raises(mq.InputError, match="unit trace"):
        mq.read("data.h5")


SPELLINGS = {
    "kets": lambda letters: "".join(f"|{each}\u27e9" for each in letters).replace("r", "+i").replace("l", "-i"),
    "eigenstates": lambda letters: " ".join(map(EIGENSTATES.get, letters)),
    "Qiskit's": lambda letters: "".join(map(EIGENSTATES.get, letters)).replace("+", "p").replace("-", "m"),
    "signs first": lambda letters: str(tuple(EIGENSTATES[each][::-1] for each in letters)),
    "capitals": str.upper,
}


@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_of_inputs(spell):
    assert_read(mq.read(table(["Prepared state", "axes", "bits", "N"], [[spell(i), *rest] for i, *rest in rows_of()])))
    nested = {spell(i): seen for i, seen in COUNTS.items()}
    for content in ({"device": "a", "data": nested}, {"device": "a", **nested}):
        assert_read(mq.read(document(content)))


def test_layouts():
    rows, outcomes = rows_of(), ["00", "01", "10", "11"]
    assert_read(mq.read(table(["prep_0", "prep_1", *HEADER[1:]], [[*i, *rest] for i, *rest in rows])))
    assert_read(mq.read(table([*HEADER[:3], "frequency"], [[*rest, c / 50] for *rest, c in rows]), shots=50))
    assert_read(mq.read(table(HEADER, [[i, b, o[::-1], c] for i, b, o, c in rows]), bit_order="qiskit"))
    mirrored = table(HEADER, [[i[::-1], b[::-1], o[::-1], c] for i, b, o, c in rows])
    assert_read(mq.read(mirrored, bit_order="right"))
    assert_read(mq.read(mirrored, sites=[1, 0]))
    pivot = [[i, b, *(seen.get(o, 0) for o in outcomes)] for i in COUNTS for b, seen in COUNTS[i].items()]
    assert_read(mq.read(table([*HEADER[:2], *outcomes], pivot)))
    np.savez("arrays.npz", inputs=[r[0] for r in pivot], bases=[r[1] for r in pivot], counts=[r[2:] for r in pivot])
    assert_read(mq.read("arrays.npz"))
    assert_read(mq.read(document([dict(zip(HEADER, row)) for row in rows])))
    assert_read(mq.read([table(HEADER, rows_of({i: COUNTS[i]}), f"part{k}") for k, i in enumerate(COUNTS)]))
    book = openpyxl.Workbook()
    for row in (HEADER, *rows):
        book.active.append(row)
    book.save("book.xlsx")
    assert_read(mq.read("book.xlsx"))
    wide = [{"input": [state] * 10, "basis": "Z" * 10, "counts": {"0" * 10: 4}} for state in ("Z+", "Y-")]
    assert mq.read(document(wide)).inputs == ["0" * 10, "l" * 10]


@pytest.mark.parametrize(
    ("whole", "damaged"), [("+0", "0"), ("01", "1"), ("-0", "0"), ("+r", "#NAME?"), ("-1", "-1.0")]
)
def test_an_input_that_a_spreadsheet_has_damaged_is_refused(whole, damaged):
    with pytest.raises(mq.InputError, match=r"line \d+.*spreadsheet.*write \|\+0>"):
        mq.read(table(HEADER, [[damaged if i == whole else i, *rest] for i, *rest in rows_of()]))
    assert_read(mq.read(table(HEADER, [[f"|{i}>", *rest] for i, *rest in rows_of()])))


def test_where_picks_the_output_of_one_input():
    for prepared in ("+0", "-0", "00"):
        state = mq.read(table(HEADER, rows_of()), where={"input": prepared})
        assert np.array_equal(state.labels, mq.ShotData.from_counts(COUNTS[prepared]).labels)
    assert list(mq.io.read_sweep("file", "input")) == list(COUNTS)


def test_one_input_in_all_the_files_is_a_state():
    for name in ("00", "GHZ"):
        path = table(HEADER, rows_of({name: COUNTS["00"]}))
        assert isinstance(mq.read(path), mq.ShotData)
        assert isinstance(mq.read([path, path]), mq.ShotData)


def test_a_sweep_of_channels():
    again, other = (
        channel_oracle.counts(kraus, 50, 1, "01+-rl") for kraus in (KRAUS, channel_oracle.noisy_gate(2, 1)[0])
    )
    header = [*HEADER, "time"]
    assert (
        mq.read(table(header, [[*r, t] for t, each in enumerate((COUNTS, again)) for r in rows_of(each)])).n_shots
        == 32400
    )
    with pytest.raises(mq.InputError, match="'time'"):
        mq.read(table(header, [[*r, t] for t, each in enumerate((COUNTS, other)) for r in rows_of(each)]))
    assert_read(mq.read("file", where={"time": 1}), other)
    # Other inputs give other outputs on every site, which is no sign of a sweep.
    assert_read(mq.read(table(header, [[*row, list(COUNTS).index(row[0]) // 18] for row in rows_of()])))


def test_inspect(cli):
    found = mq.io.inspect(table(HEADER, rows_of(channel_oracle.counts(KRAUS, 2000, seed=0, inputs="01+-rl"))))
    diagonal = np.diag(channel_oracle.transfer_matrix(KRAUS))
    assert found.means == pytest.approx(np.array([diagonal[[4, 8, 12]], diagonal[1:4]]), abs=0.01)
    assert "a channel, with 324 of 324 pairs" in cli("inspect", "file")[1]


def test_pastaq():
    shots = [row[:3] for row in rows_of() for _ in range(row[3])]
    inputs = np.array([[EIGENSTATES[each] for each in shot[0]] for shot in shots], object).T
    bases, bits = (
        np.array([list(shot[1]) for shot in shots], object).T,
        np.array([list(shot[2]) for shot in shots], int).T,
    )
    older = {"data_in": inputs, "data_out": bases + np.array(["+", "-"], object)[bits]}
    for arrays in (older, {"inputs": inputs, "bases": bases, "outcomes": bits}):
        with h5py.File("samples.h5", "w") as file:
            file.update(arrays)
        assert_read(mq.read("samples.h5"))


def test_pastaqs_own_file_fits_its_own_choi_operator(public_data):
    path = public_data / "process_circuit4" / "qpt_circuit_noisy.h5"
    joint, truth = mq.read(path).joint, mq.models.channels.as_channel(mq.io.read_channel(path))
    chances = joint.effect_vectors.evaluate(truth.stack)
    assert -np.log(chances).mean() < 2.5  # guessing gives 2.77, and either side conjugated 2.99


def qiskit_gate():
    circuit = pytest.importorskip("qiskit").QuantumCircuit(2)
    circuit.unitary(UNITARY, [1, 0])
    return circuit


def assert_recovered(data, unitary=UNITARY):
    """The frequencies are those that the unitary predicts for the inputs and effects that were read."""
    joint = data.joint
    vectors = joint.alphabets[range(data.n_sites), joint.labels]
    rows = (
        vectors[:, 0] if data.n_sites == 1 else np.einsum("ms,mt->mst", vectors[:, 0], vectors[:, 1]).reshape(-1, 256)
    )
    transfer = channel_oracle.transfer_matrix([unitary]).reshape((4,) * 2 * data.n_sites)
    chances = rows @ (transfer.transpose(0, 2, 1, 3) if data.n_sites == 2 else transfer).ravel() / len(unitary)
    frequencies = joint.counts / joint.setting_shots[joint.setting_groups[1]]
    assert np.sqrt(np.mean((frequencies - chances) ** 2)) < 0.03


def test_process_tomography_against_its_own_choi_matrix():
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit.quantum_info import Choi

    experiment = library.ProcessTomography(qiskit_gate())
    experiment.analysis.set_options(fitter="linear_inversion")
    finished = run_experiment(experiment)
    assert_recovered(data := mq.io.from_qiskit_experiments(finished))
    theirs = (
        experiment.analysis.run(finished).block_for_results().analysis_results("state", dataframe=True).value.iloc[0]
    )
    assert isinstance(theirs, Choi)
    ours = mq.reconstruct(data, seed=0, diagnostics=False).to_qiskit()
    assert np.linalg.norm(ours.data - theirs.data) < 0.15 * np.linalg.norm(theirs.data)
    from_file = mq.read(document(finished.data()))
    assert (from_file.inputs, from_file.bases) == (data.inputs, data.bases)


def test_other_preparations_and_mitigation():
    library = pytest.importorskip("qiskit_experiments.library")
    from qiskit import QuantumCircuit
    from qiskit.circuit.library import UGate

    circuit, bases = QuantumCircuit(1), library.tomography.basis
    circuit.append(gate := UGate(0.9, 0.4, 2.0), [0])
    own = bases.LocalPreparationBasis("own", [UGate(k, 2 * k, 0) for k in range(7)])
    for basis in (bases.Pauli6PreparationBasis(), own):
        finished = run_experiment(library.ProcessTomography(circuit, preparation_basis=basis))
        assert_recovered(mq.io.from_qiskit_experiments(finished), gate.to_matrix())
        if basis is not own:
            assert_recovered(mq.read(document(finished.data())), gate.to_matrix())
    with pytest.raises(mq.InputError, match="experiment="):
        mq.io.from_qiskit_experiments(finished.data())
    assert_recovered(mq.io.from_qiskit_experiments(finished.data(), experiment=finished.experiment), gate.to_matrix())
    finished = run_experiment(library.MitigatedProcessTomography(circuit), [(0.05, 0.25)], shots=2000)
    assert_recovered(mq.io.from_qiskit_experiments(finished), gate.to_matrix())


def test_the_outcomes_of_a_conditional_process_are_read_only_together():
    metadata = {"p_idx": [3], "m_idx": [2], "clbits": [1], "cond_clbits": [0]}
    path = document([{"counts": {"0 0": 5, "1 1": 4}, "metadata": metadata}])
    for options in ({}, {"where": {"condition": 1}}):
        with pytest.raises(mq.InputError, match="pool=True"):
            mq.read(path, **options)
    assert_read(mq.read(path, pool=True), {"r": {"Y": {"0": 5, "1": 4}}})


@pytest.mark.parametrize("way", ["circuits", "transpiled", "qasm"])
def test_a_plan_goes_out_and_its_results_come_back(way):
    qiskit = pytest.importorskip("qiskit")
    inputs, bases = mq.plan_process(2, 24, seed=0)
    line = {"coupling_map": [[0, 1], [1, 0], [1, 2], [2, 1]], "initial_layout": [2, 0]} if way == "transpiled" else {}
    circuit = qiskit.transpile(qiskit_gate(), basis_gates=["u3", "cx"], optimization_level=1, seed_transpiler=0, **line)
    if way == "qasm":
        programs = mq.io.to_qasm(bases, qiskit.qasm2.dumps(circuit), inputs=inputs)
        result = aer([qiskit.QuantumCircuit.from_qasm_str(program) for program in programs])
        assert_recovered(mq.io.from_qiskit(result, bases, inputs=inputs))
        with pytest.raises(mq.InputError, match="23 inputs"):
            mq.io.from_qiskit(result, bases, inputs=inputs[1:])
        return
    assert way == "circuits" or circuit.layout.routing_permutation() != [0, 1, 2]
    result = sampled(mq.io.to_qiskit_circuits(bases, circuit, inputs=inputs))
    assert_recovered(data := mq.io.from_qiskit(result))
    with open("job.json", "w") as file:
        json.dump(result, file, cls=pytest.importorskip("qiskit_ibm_runtime").RuntimeEncoder)
    assert mq.read("job.json").inputs == data.inputs
    with pytest.raises(mq.InputError, match="leave out inputs="):
        mq.io.from_qiskit(result, inputs=inputs[::-1])


@pytest.mark.parametrize("sample", SAMPLES, ids=["table", "JSON"])
def test_any_damage_gives_data_or_an_input_error(sample, tmp_path):
    (path := tmp_path / "file").write_text(sample)
    assert isinstance(mq.read(path), mq.ProcessData)

    @given(st.integers(0, len(sample)), st.integers(0, 3), st.text('01+-rliXZ,"{}:\n #', max_size=4))
    def check(place, length, piece):
        path.write_text(sample[:place] + piece + sample[place + length :])
        with contextlib.suppress(mq.InputError):
            assert mq.read(path).n_shots > 0

    check()
