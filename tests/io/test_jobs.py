"""Saved results of Qiskit Runtime, Braket and pytket."""

import base64
import contextlib
import copy
import io
import json
import time
import tracemalloc
import zlib

import numpy as np
import oracle
import pytest
from helpers import counts_of
from hypothesis import given, settings
from hypothesis import strategies as st
from prepared import BASES, assert_recovered, qiskit_circuit, run_experiment, sampled, swept_circuits

import mpoqst as mq

pytestmark = pytest.mark.filterwarnings("ignore:The qubits were measured in the order")

COUNTS = oracle.pauli_counts(oracle.random_state(8, 2, seed=5), 50, seed=0)


def saved(folder, content, name="result.json", **keywords):
    (path := folder / name).write_text(json.dumps(content, **keywords))
    return path


def saved_by_runtime(folder, result, **keywords):
    return saved(folder, result, cls=pytest.importorskip("qiskit_ibm_runtime").RuntimeEncoder, **keywords)


def shots_of(seen):
    return [[int(bit) for bit in key] for key, count in seen.items() for _ in range(count)]


def braket_task(seen, columns=(0, 1, 2), kind=int):
    """The qubits 1, 4 and 10, measured in the order `columns`. With no `kind` of bit, as probabilities."""
    task = {
        "braketSchemaHeader": {"name": "braket.task_result.gate_model_task_result", "version": "1"},
        "measurements": kind and [[kind(shot[k]) for k in columns] for shot in shots_of(seen)],
        "measuredQubits": [(1, 4, 10)[k] for k in columns],
        "taskMetadata": {"shots": sum(seen.values())},
    }
    chances = {"".join(key[k] for k in columns): count / sum(seen.values()) for key, count in seen.items()}
    return task | {"measurementProbabilities": None if kind else chances}


def pytket_result(seen, as_shots=False):
    """The qubits in c[0], c[2] and c[10], stored out of order among ten bits."""

    def packed(shots):
        bits = [[b, 1, c, 0, 0, 0, 0, 0, 1, a] for a, b, c in shots]
        return {"width": 10, "array": np.packbits(bits, axis=1).tolist()}

    names = [["c", [2]], ["a", [0]], ["c", [10]], *(["z", [k]] for k in range(6)), ["c", [0]]]
    records = [{"outcome": packed(shots_of({key: 1})), "count": count} for key, count in seen.items()]
    return {"qubits": [], "bits": names} | ({"shots": packed(shots_of(seen))} if as_shots else {"counts": records})


def encoded(array=None, num_bits=3, raw=None):
    if raw is None:
        np.save(stream := io.BytesIO(), array)
        raw = stream.getvalue()
    inner = {"__type__": "ndarray", "__value__": base64.b64encode(zlib.compress(raw)).decode()}
    field = {"__type__": "BitArray", "__value__": {"array": inner, "num_bits": num_bits}}
    data = {"__type__": "DataBin", "__value__": {"field_names": ["c"], "shape": [], "fields": {"c": field}}}
    circuit = {"__type__": "SamplerPubResult", "__value__": {"data": data, "metadata": {}}}
    return {"__type__": "PrimitiveResult", "__value__": {"pub_results": [circuit], "metadata": {}}}


def served(seen, **width):
    samples = [hex(int(key[::-1], 2)) for key, count in seen.items() for _ in range(count)]
    return {"results": [{"data": {"c": {"samples": samples, **width}}, "metadata": {}}], "metadata": {"version": 2}}


def executed(seen):
    """With random flips, in Executor's second schema."""
    flips = np.random.default_rng(0).integers(2, size=(sum(seen.values()), 1, 3))
    arrays = {"measurement_flips.c": flips, "c": np.array(shots_of(seen))[:, None] ^ flips}
    packed = {name: zlib.compress(np.packbits(bits, bitorder="little")) for name, bits in arrays.items()}
    layout = {"shape": list(flips.shape), "dtype": "bool"}
    results = {name: {"data": base64.b64encode(raw).decode(), **layout} for name, raw in packed.items()}
    notes = {"post_processor": {"twirling": True, "circuits_metadata": [{}]}}
    return {"schema_version": "v2.0", "data": [{"results": results}], "passthrough_data": notes}


def program_set(seen):
    result = {"inputsIndex": 0} | braket_task(seen)
    program = {"executableResults": [result], "source": {"source": "tomography[0] = measure $1;"}}
    return {"braketSchemaHeader": {}, "programResults": [program], "taskMetadata": {"requestedShots": 50}}


WRITERS = {
    "Braket": braket_task,
    "Braket, as text and out of order": lambda seen: braket_task(seen, (2, 0, 1), str),
    "Braket probabilities": lambda seen: braket_task(seen, (1, 2, 0), None),
    "Braket program set": program_set,
    "pytket counts": pytket_result,
    "pytket shots": lambda seen: pytket_result(seen, as_shots=True),
    "Runtime": lambda seen: encoded(np.packbits(shots_of(seen), axis=1, bitorder="little")),
    "Runtime's service": lambda seen: served(seen, num_bits=3),
    "Runtime's service, with no width": served,
    "Executor": executed,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_one_file_for_each_setting_or_one_for_all(writer, tmp_path):
    results = [WRITERS[writer](seen) for seen in COUNTS.values()]
    files = [saved(tmp_path, result, f"task_{k}.json") for k, result in enumerate(results)]
    (plan := tmp_path / "plan.csv").write_text("\n".join(["basis", *COUNTS]))
    assert counts_of(mq.read(files, bases=plan)) == COUNTS
    assert counts_of(mq.read(saved(tmp_path, results), bases=list(COUNTS))) == COUNTS
    for paths, options, cause in (
        (files, {}, "--bases"),
        (files[1:], {"bases": plan}, "27 bases were given for 26"),
        (sorted(files), {"bases": plan}, "wildcard"),
        (files, {"bases": plan, "bit_order": "right"}, "leave out bit_order"),
    ):
        with pytest.raises(mq.InputError, match=cause):
            mq.read(paths, **options)


def test_a_plan_goes_out_and_its_results_come_back_on_the_command_line(tmp_path, cli):
    np.save(target := tmp_path / "target.npy", vector := oracle.random_vector(8, 3))
    plan, out = tmp_path / "plan.csv", tmp_path / "fit.h5"
    assert cli("plan", target, "--settings", 40, "--seed", 0, "--out", plan)[0] == 0
    counts = oracle.pauli_counts(oracle.matrix_of(vector), 200, seed=0)
    bases = plan.read_text().split()[1:]
    files = [saved(tmp_path, braket_task(counts[basis]), f"{k:02}.json") for k, basis in enumerate(bases)]
    assert "qubits [1, 4, 10]" in cli("inspect", *files, "--bases", plan)[1]
    assert cli("fit", *files, "--bases", plan, "--method", "densemle", "--out", out, "--no-error-bars")[0] == 0
    assert mq.load(out).fidelity(vector) > 0.95


def test_what_the_runtime_encoder_writes(tmp_path):
    from qiskit import ClassicalRegister

    circuit = qiskit_circuit((3, 0, 2), 4)
    circuit.x(1)
    circuit.add_register(early := ClassicalRegister(11, "zeroth"))
    circuits = mq.io.to_qiskit_circuits(BASES, circuit, qubits=[3, 0, 2])
    for measured in circuits:
        measured.measure(1, early[9])
    result = sampled(circuits)
    assert_recovered(data := mq.read(path := saved_by_runtime(tmp_path, result, sort_keys=True)))
    assert counts_of(data) == counts_of(mq.io.from_qiskit(result))
    assert counts_of(mq.read(path, clbits=[11, 12, 13])) == counts_of(data)
    assert mq.read(path, clbits=[9, 8, 10]).outcomes.mean(axis=0).tolist() == [1, 0, 0]
    assert "bits 11 to 13 of 14" in str(mq.io.inspect(path))
    bare = saved_by_runtime(tmp_path, [each.data.tomography for each in result])
    assert counts_of(mq.read(bare, bases=BASES)) == counts_of(data)


def test_a_sweep_in_a_runtime_file(tmp_path, cli):
    result = sampled([(circuit, [[0.5], [0.0]]) for circuit in swept_circuits()])
    path = saved_by_runtime(tmp_path, result)
    code, _, error = cli("inspect", path)
    assert code != 0
    assert "--where axis0=0" in " ".join(error.split())
    assert cli("inspect", path, "--where", "axis0=0")[0] == cli("inspect", path, "--pool")[0] == 0
    assert_recovered(data := mq.read(path, where={"axis0": 1}))
    points = mq.io.read_sweep(path, "axis0")
    assert list(points) == [0, 1]
    assert counts_of(points[1]) == counts_of(data) != counts_of(points[0])
    stacked = type(result[0].data.tomography).concatenate([each.data.tomography.reshape(1, 2) for each in result])
    assert counts_of(mq.read(saved_by_runtime(tmp_path, stacked), bases=BASES, where={"axis1": 1})) == counts_of(data)
    by_setting = saved_by_runtime(tmp_path, stacked[:, 1])
    assert counts_of(mq.read(by_setting, bases=BASES)) == counts_of(data)


def test_mitigated_tomography_as_a_file(tmp_path):
    library = pytest.importorskip("qiskit_experiments.library")
    errors = [(0.02, 0.2), (0.15, 0.04), (0.08, 0.1)]
    finished = run_experiment(library.MitigatedStateTomography(qiskit_circuit()), errors, shots=1000)
    path = saved(tmp_path, [{name: entry[name] for name in ("counts", "metadata")} for entry in finished.data()])
    assert mq.read(path).povm.pauli_readout[:, 0, [1, 0], [0, 1]] == pytest.approx(np.array(errors), abs=0.04)
    assert "taken to be Pauli's" in str(mq.io.inspect(path))
    process = saved(tmp_path, [{"counts": {"0": 5}, "metadata": {"p_idx": [2], "m_idx": [0], "clbits": [0]}}])
    assert mq.read(process).inputs == ["+"]


def test_braket_probabilities_need_their_shots(tmp_path):
    task = braket_task(COUNTS["XYZ"], kind=None)
    with pytest.raises(mq.InputError, match="leave out shots"):
        mq.read(saved(tmp_path, task), bases=["XYZ"], shots=7)
    del task["taskMetadata"]
    with pytest.raises(mq.InputError, match="--shots"):
        mq.read(path := saved(tmp_path, task), bases=["XYZ"])
    assert counts_of(mq.read(path, bases=["XYZ"], shots=50)) == {"XYZ": COUNTS["XYZ"]}
    with pytest.raises(mq.InputError, match="--clbits"):
        mq.read(path, bases=["XZ"], shots=50)
    two = mq.ShotData.from_counts({"XYZ": COUNTS["XYZ"]}).select([0, 2])
    assert counts_of(mq.read(path, bases=["XZ"], shots=50, clbits=[0, 2])) == counts_of(two)
    with pytest.raises(mq.InputError, match="run with shots"):
        mq.read(saved(tmp_path, task | {"measurementProbabilities": None}), bases=["XYZ"])


def test_braket_tasks_on_different_qubits_are_refused(tmp_path):
    tasks = [braket_task(COUNTS["XYZ"]), braket_task(COUNTS["ZZZ"]) | {"measuredQubits": [1, 4, 5]}]
    for paths in (saved(tmp_path, tasks), [saved(tmp_path, task, f"{k}.json") for k, task in enumerate(tasks)]):
        with pytest.raises(mq.InputError, match="different qubits"):
            mq.read(paths, bases=["XYZ", "ZZZ"])


def test_a_pytket_register_by_name_and_counts_as_text(tmp_path):
    result = pytket_result({"011": np.int64(4)})
    result["bits"][3:5] = [["a", [1]], ["a", [2]]]
    with pytest.raises(mq.InputError, match="--register"):
        mq.read(path := saved(tmp_path, result, default=str), bases=["XYZ"])
    assert counts_of(mq.read(path, bases=["XYZ"], register="c")) == {"XYZ": {"011": 4}}


def header_only(shape):
    np.lib.format.write_array_header_1_0(
        stream := io.BytesIO(), {"descr": "|u1", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


@contextlib.contextmanager
def within_caps():
    start = time.process_time()
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert time.process_time() - start < 10


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: encoded(np.array([[{"a": 1}]], object)), "pickles are never loaded"),
        (lambda: encoded(raw=header_only((10**12, 1))), "limit"),
        (lambda: encoded(raw=header_only((2 * 10**6, 1, 1)) + bytes(2 * 10**6)), "limit"),
        (lambda: encoded(raw=header_only((5, 1)) + bytes(5 * 10**7)), "longer than it declares"),
        (lambda: encoded(raw=header_only((5, 1)) + bytes(3)), "damaged"),
        (lambda: encoded(np.zeros((5, 1), np.uint8), num_bits=9), "needs 2 bytes"),
        (lambda: {"__type__": "QuantumCircuit", "__value__": "eJw="}, "not the result of a sampler"),
    ],
)
def test_runtime_arrays_are_checked_before_they_are_unpacked(make, cause, tmp_path):
    path, read = saved(tmp_path, make()), mq.read
    with within_caps(), pytest.raises(mq.InputError, match=cause):
        read(path, bases=["XYZ"])


def test_the_limit_holds_for_a_whole_file_and_splitting_helps(tmp_path, monkeypatch):
    monkeypatch.setattr("mpoqst.io.frameworks.qiskit_files.MAX_SHOTS", 70)
    results = [WRITERS["Runtime"](COUNTS[basis]) for basis in BASES[:2]]
    with pytest.raises(mq.InputError, match="fewer circuits in each file"):
        mq.read(saved(tmp_path, results), bases=BASES[:2])
    files = [saved(tmp_path, result, f"{k}.json") for k, result in enumerate(results)]
    assert mq.read(files, bases=BASES[:2]).n_shots == 100


def places_in(node, path=()):
    yield path
    for key, child in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        yield from places_in(child, (*path, key))


def composite(inner, counts, index):
    wrapper = {"experiment_type": "MitigatedStateTomography", "composite_index": [index], "composite_clbits": [[0, 1]]}
    return {"counts": counts, "metadata": wrapper | {"composite_metadata": [inner]}}


SAMPLES = {name: write({"011": 2, "100": 1}) for name, write in WRITERS.items()} | {
    "Result": {"results": [{"header": {"creg_sizes": [["c", 3]], "metadata": {}}, "data": {"counts": {"0x1": 3}}}]},
    "experiment": [
        *(composite({"state_label": label}, {label: 9}, 0) for label in ("00", "11")),
        composite({"m_idx": [0, 2], "clbits": [0, 1], "cond_clbits": [1]}, {"01": 2}, 1),
    ],
}
JUNK = st.recursive(
    st.sampled_from(
        [None, True, -1, 0, 1, 3, 0.5, 300, 10**9, 10**400, float("nan"), "", "0", "0x5", "-0x1", "0 1", "é"]
    ),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["011", "0x1", "width"]), inner),
    max_leaves=4,
)


@pytest.mark.parametrize("name", SAMPLES)
def test_any_value_anywhere_gives_data_or_an_input_error(name, tmp_path):
    options = {} if name == "experiment" else {"bases": ["XYZ"]}
    assert mq.read(saved(tmp_path, SAMPLES[name]), **options).n_shots in (2, 3)

    @settings(max_examples=60)
    @given(st.sampled_from(list(places_in(SAMPLES[name]))[1:]), JUNK, st.booleans())
    def check(place, junk, is_dropped):
        node = content = copy.deepcopy(SAMPLES[name])
        for key in place[:-1]:
            node = node[key]
        node[place[-1]] = junk
        if is_dropped and junk is None:
            del node[place[-1]]
        with within_caps(), contextlib.suppress(mq.InputError):
            assert mq.read(saved(tmp_path, content), **options).counts.min() > 0

    check()


def test_any_damage_inside_an_array_gives_data_or_an_input_error(tmp_path):
    raw = header_only((2, 4, 1)) + bytes([1] * 8)

    @settings(max_examples=100)
    @given(
        st.integers(0, 80), st.integers(0, 3), st.binary(max_size=3) | st.text("(),-019'O[", max_size=9).map(str.encode)
    )
    def check(place, length, piece):
        path = saved(tmp_path, encoded(raw=raw[:place] + piece + raw[place + length :]))
        with within_caps(), contextlib.suppress(mq.InputError):
            assert mq.read(path, bases=["XYZ"]).n_shots <= 20

    check()
