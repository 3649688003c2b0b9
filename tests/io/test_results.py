"""Results whose bits need more than their order: loose bits, batches of shadows, and the flips of twirling."""

import copy
import importlib
import json

import numpy as np
import pytest
from helpers import counts_of
from prepared import BASES, aer, assert_recovered, qiskit_circuit

import mpoqst as mq

qiskit = pytest.importorskip("qiskit")


def with_a_loose_bit(circuit):
    circuit.add_bits([bit := qiskit.circuit.Clbit()])
    circuit.measure(2, bit)
    return circuit


def flipped():
    circuit = qiskit.QuantumCircuit(3)
    circuit.x([1, 2])
    return circuit


@pytest.mark.parametrize("is_first", [True, False])
def test_a_bit_outside_any_register_shifts_nothing(is_first, tmp_path):
    (circuit,) = mq.io.to_qiskit_circuits(["ZZ"], with_a_loose_bit(flipped()) if is_first else flipped(), [1, 0])
    result, right = aer([circuit if is_first else with_a_loose_bit(circuit)]), {"ZZ": {"10": 400}}
    (path := tmp_path / "result.json").write_text(json.dumps(result.to_dict(), default=str))
    for data in (mq.io.from_qiskit(result), mq.read(path)):
        assert counts_of(data) == right
    circuit.metadata = {}
    for unplaced in (result.get_counts(), aer([circuit])):
        for options in ({}, {"register": "tomography"}):
            with pytest.raises(mq.InputError, match=r"no register.*clbits="):
                mq.io.from_qiskit(unplaced, ["ZZ"], **options)
        assert counts_of(mq.io.from_qiskit(unplaced, ["ZZ"], clbits=[1, 2] if is_first else [0, 1])) == right


def shadows(angle, shots):
    qml = pytest.importorskip("pennylane")

    @qml.set_shots(shots)
    @qml.qnode(qml.device("default.qubit", wires=3, seed=0))
    def shadow():
        qml.RX(angle, 2)
        return qml.classical_shadow(wires=[2, 0], seed=0)

    return shadow()


@pytest.mark.parametrize("n_points", [2, 3])
def test_a_batch_of_shadows_is_a_sweep(n_points):
    batch = shadows(np.linspace(0, 2, n_points), 300)
    with pytest.raises(mq.InputError, match="'axis0'"):
        mq.io.from_pennylane(batch)
    for given in ((batch,), (batch[:, 0], batch[:, 1]), (list(batch),)):
        assert counts_of(mq.io.from_pennylane(*given, where={"axis0": 1})) == counts_of(mq.io.from_pennylane(batch[1]))
    assert mq.io.from_pennylane(batch, pool=True).n_shots == 300 * n_points


def test_the_shadows_of_a_shot_vector_are_pooled():
    assert mq.io.from_pennylane(shadows(0.7, (100, 250))).n_shots == 350
    both = shadows(np.array([0, 2.0]), (100, 250))
    last = mq.io.from_pennylane(np.concatenate([each[1] for each in both], axis=1))
    assert counts_of(mq.io.from_pennylane(both, where={"axis1": 1})) == counts_of(last)


@pytest.fixture(scope="module")
def executed():
    """What Executor returns for a twirled job of the sampler, and what the sampler makes of it."""
    runtime = pytest.importorskip("qiskit_ibm_runtime")
    from qiskit_aer import AerSimulator
    from qiskit_ibm_runtime.decoders.executor_sampler.decoder import ClientSideSamplerResultDecoder
    from qiskit_ibm_runtime.executor_sampler.prepare import prepare

    circuit = qiskit_circuit((3, 0, 2), 4)
    circuit.rx(qiskit.circuit.Parameter("angle"), 0)
    circuits = qiskit.transpile(mq.io.to_qiskit_circuits(BASES, circuit, [3, 0, 2]), basis_gates=["rz", "sx", "cx"])
    twirling = {"enable_measure": True, "enable_gates": True, "num_randomizations": 4}
    options = runtime.Sampler(AerSimulator(), options={"twirling": twirling}).options
    program, _ = prepare([(each, [[1.5], [0.0]]) for each in circuits], options, 600)
    raw = runtime.Executor(AerSimulator(), options={"simulator": {"seed_simulator": 0}}).run(program).result()
    return raw, ClientSideSamplerResultDecoder.decode(copy.deepcopy(raw))


def test_executors_flips_are_applied_as_the_sampler_applies_them(executed):
    raw, finished = executed
    assert any(item["measurement_flips.tomography"].any() for item in raw)
    assert_recovered(data := mq.io.from_qiskit(raw, where={"axis0": 1}))
    assert counts_of(data) == counts_of(mq.io.from_qiskit(finished, where={"axis0": 1}))
    assert counts_of(data) == counts_of(mq.io.from_qiskit(list(raw), BASES, where={"axis1": 1}))


@pytest.mark.parametrize("version", ["0_2", "1_1", "2_0"])
def test_executors_json(executed, version, tmp_path):
    raw, finished = executed
    models = importlib.import_module(f"ibm_quantum_schemas.executor.version_{version}.models")
    tensor = models.CompressedTensorModel if version == "2_0" else models.TensorModel
    items = [
        {"results": {name: tensor.from_numpy(bits) for name, bits in item.items()}, "metadata": {}} for item in raw
    ]
    job = models.QuantumProgramResultModel(
        data=items, metadata={"chunk_timing": []}, passthrough_data=raw.passthrough_data
    )
    (path := tmp_path / "job.json").write_text(job.model_dump_json())
    for point, data in mq.io.read_sweep(path, "axis0").items():
        assert counts_of(data) == counts_of(mq.io.from_qiskit(finished, where={"axis0": point}))
    for change in ({"shape": [10**6, 10**6, 3]}, {"shape": [4, 2, 99, 3]}, {"dtype": "c128"}, {"data": "?"}):
        content = json.loads(job.model_dump_json())
        content["data"][0]["results"]["tomography"] |= change
        path.write_text(json.dumps(content))
        with pytest.raises(mq.InputError):
            mq.read(path, pool=True)


def test_executors_other_fields():
    bits = np.arange(11) % 3 == 0
    item = {"c": np.tile(bits, (2, 5, 1)), "pauli_signs": np.zeros((2, 4), bool)}
    assert counts_of(mq.io.from_qiskit(item, ["Z" * 11])) == {"Z" * 11: {"10010010010": 10}}
    for name, cause in (("pauli_signs", "negative weight"), ("measurement_flips.d", "no register")):
        with pytest.raises(mq.InputError, match=cause):
            mq.io.from_qiskit(item | {name: np.ones((2, 1, 11), bool)}, ["Z" * 11])
    with pytest.raises(mq.InputError, match="not bits"):
        mq.io.from_qiskit({"c_iq": np.ones((5, 1), complex)}, ["Z"])
