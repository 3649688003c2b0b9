"""Files that hold a gate or a channel."""

import contextlib

import channel_oracle
import h5py
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from prepared import expected_state, qiskit_circuit

import mpoqst as mq

KRAUS, UNITARY = channel_oracle.noisy_gate(2, seed=0)


def transfer_matrix(path):
    return mq.ProcessEstimate.from_channel(mq.io.read_channel(path)).transfer_matrix()


def save_itensor(path, tensor, legs):
    """A dense tensor as a chain. `legs` has the (identity, prime, tags) of each leg of each site, in its order."""
    with h5py.File(path, "w") as file:
        rest, left = tensor.reshape(1, -1), []
        for k, own in enumerate(legs):
            core, rest = np.linalg.qr(rest.reshape(len(rest) * 2 ** len(own), -1))
            core, right = (core, [(100 + k, 0, "Link", len(rest))]) if k + 1 < len(legs) else (core @ rest, [])
            indices, group = [*left, *((*leg, 2) for leg in own), *right], file.create_group(f"model/MPO[{k + 1}]")
            group["inds/length"] = len(indices)
            for place, (identity, prime, tags, size) in enumerate(indices, start=1):
                entries = {"id": identity, "plev": prime, "dim": size, "tags/tags": np.bytes_(tags)}
                group.create_group(f"inds/index_{place}").update(entries)
            group["storage/data"], left = core.reshape([index[3] for index in indices]).ravel(order="F"), right
    return path


def test_arrays_and_estimates(tmp_path):
    np.save(tmp_path / "kraus.npy", KRAUS)
    np.savez(tmp_path / "gate.npz", gate=UNITARY)
    mq.ProcessEstimate.from_channel(KRAUS).save(tmp_path / "fit.h5")
    for name, kraus in (("kraus.npy", KRAUS), ("gate.npz", [UNITARY]), ("fit.h5", KRAUS)):
        assert np.allclose(transfer_matrix(tmp_path / name), channel_oracle.transfer_matrix(kraus))
    mq.Estimate.from_state(expected_state()).save(tmp_path / "state.h5")
    with pytest.raises(mq.InputError, match="read_state"):
        mq.io.read_channel(tmp_path / "state.h5")
    assert mq.read_state(tmp_path / "state.h5").n_sites == 3


def test_itensor_chains(tmp_path):
    gate = UNITARY.reshape((2,) * 4).transpose(2, 0, 3, 1)
    path = save_itensor(tmp_path / "gate.h5", gate, [[(k, 0, "Site"), (k, 1, "Site")] for k in range(2)])
    assert np.allclose(transfer_matrix(path), channel_oracle.transfer_matrix([UNITARY]))
    choi = 4 * channel_oracle.choi_state(KRAUS).reshape((2,) * 8).transpose(0, 4, 2, 6, 1, 5, 3, 7)
    apart = [[(k, 1, f"{side},Site"), (k, 0, f"{side},Site")] for k in range(2) for side in ("Input", "Output")]
    for legs in (apart, [apart[0] + apart[1], apart[2] + apart[3]]):
        path = save_itensor(tmp_path / "choi.h5", choi, legs)
        assert np.allclose(transfer_matrix(path), channel_oracle.transfer_matrix(KRAUS))
        with pytest.raises(mq.InputError, match="read_channel"):
            mq.read_state(path)


@pytest.mark.parametrize("version", ["qasm2", "qasm3"])
def test_openqasm(version, tmp_path):
    circuit = qiskit_circuit()
    circuit.measure_all()
    (path := tmp_path / "gate.qasm").write_text("// a gate\n" + pytest.importorskip(f"qiskit.{version}").dumps(circuit))
    made = mq.ProcessEstimate.from_channel(mq.io.read_channel(path)).apply(np.eye(8)[0])
    assert np.allclose(oracle.matrix_of(made), oracle.matrix_of(expected_state()))


def test_any_openqasm_gives_a_circuit_or_an_input_error(tmp_path):
    pytest.importorskip("qiskit")
    (other := tmp_path / "other.inc").write_text("gate own a { U(1, 2, 3) a; }")
    program, path = (
        'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\nrx(pi/3) q[0];\ncx q[0],q[1];\n',
        tmp_path / "a.qasm",
    )
    for old, new in (("qelib1.inc", str(other)), ("2]", "9" * 10 + "]"), (".0", "." + "9" * 30), ("pi", "1e999")):
        path.write_text(program.replace(old, new))
        with pytest.raises(mq.InputError):
            mq.io.read_channel(path)

    @given(st.integers(0, len(program)), st.integers(0, 3), st.text('019q[]();/*"\n-e', max_size=25))
    def check(place, length, piece):
        path.write_text(program[:place] + piece + program[place + length :])
        with contextlib.suppress(mq.InputError):
            assert mq.io.read_channel(path).num_qubits <= 20_000

    check()
