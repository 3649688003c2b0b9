import contextlib
import io
import itertools
import json

import h5py
import numpy as np
import openpyxl
import oracle
import pytest
from helpers import ROOT, counts_of, python
from hypothesis import given, settings
from hypothesis import strategies as st

import mpoqst as mq

SHOTS = {"XZY": {"011": 1}, "ZYY": {"100": 1}}


def test_classical_shadow_text(tmp_path):
    (path := tmp_path / "shadow.txt").write_text("3\nX 1 Z -1 Y -1 \r\nZ -1 y 1 Y 1 \n\n")
    assert counts_of(mq.read(path)) == SHOTS
    for line, cause in (("X 1 Z 0 Y 1", "neither 1 nor -1"), ("X 1 Z 1", "4 words"), ("X 1 H 1 Y 1", "unknown letter")):
        path.write_text(f"3\nX 1 Z 1 Y 1\n{line}")
        with pytest.raises(mq.InputError, match=f"line 3.*{cause}"):
            mq.read(path)


@pytest.mark.parametrize("samples", ["0 1 1\n1 0 0\n", "0.0 1.0 1.0\n1.000000000000000000e+00 0.0e+00 0\n"])
@pytest.mark.parametrize("letters", ["X Z Y\nZ Y Y\n", "XZY\nZYY"])
def test_qucumber(samples, letters, tmp_path):
    (bits := tmp_path / "train.txt").write_text(samples)
    (bases := tmp_path / "other.txt").write_text(letters)
    with pytest.raises(mq.InputError, match="--bases"):
        mq.read(bits)
    assert counts_of(mq.read(bits, bases=bases)) == SHOTS
    bases.rename(tmp_path / "train_bases.txt")
    assert counts_of(mq.read(bits)) == SHOTS
    bits.write_text(samples + "0 0 0")
    with pytest.raises(mq.InputError, match=r"line 3 .* fewer rows"):
        mq.read(bits)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def test_pastaq(tmp_path):
    path, bases = tmp_path / "samples.h5", np.array([list("XZY"), list("ZYY")], object).T
    outcomes = np.array([[0, 1, 1], [1, 0, 0]]).T
    assert counts_of(mq.read(write_hdf5(path, bases=bases, outcomes=outcomes))) == SHOTS
    assert counts_of(mq.read(write_hdf5(path, data=bases + np.array(["+", "-"], object)[outcomes]))) == SHOTS
    for arrays, cause in (
        ({"bases": bases, "outcomes": outcomes, "inputs": bases}, "inputs has the unknown entry 'X'"),
        ({"bases": bases + "X", "outcomes": outcomes}, "unknown entry 'XX'"),
        ({"bases": bases, "outcomes": h5py.ExternalLink("other.h5", "outcomes")}, "links are not followed"),
    ):
        with pytest.raises(mq.InputError, match=cause):
            mq.read(write_hdf5(path, **arrays))


def test_data_kept_outside_an_hdf5_file_is_not_read(tmp_path):
    (tmp_path / "outside").write_bytes(b"X+" * 4)
    with h5py.File(tmp_path / "samples.h5", "w") as file:
        file.create_dataset("data", (2, 2), "S2", external=[(str(tmp_path / "outside"), 0, 8)])
    with pytest.raises(mq.InputError, match="external files"):
        mq.read(tmp_path / "samples.h5")


@pytest.mark.parametrize("key", ["measurement_settings", "local_unitaries"])
def test_randommeas(key, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "group.npz"
    unitaries = np.array([[oracle.random_unitary(2, rng) for _ in range(3)] for _ in range(4)])
    bits = rng.integers(2, size=(4, 5, 3)).astype(np.uint8)
    for results, options in ((bits + 1, {}), (1 - bits, {"outcomes": "inverted"}), (bits, {"outcomes": "bits"})):
        np.savez(path, measurement_results=results, **{key: unitaries})
        data = mq.read(path, **options)
        np.testing.assert_array_equal(data.outcomes, bits.reshape(-1, 3))
        np.testing.assert_allclose(data.povm.effects[2, 1, 0], np.outer(unitaries[1, 2, 0].conj(), unitaries[1, 2, 0]))
    with pytest.raises(mq.InputError, match=r"ambiguous.*--outcomes"):
        mq.read(path)


def test_numpy_files_are_neither_unpickled_nor_trusted_for_their_size(tmp_path):
    np.save(path := tmp_path / "array.npy", np.array([{}], object))
    with pytest.raises(mq.InputError, match="pickled"):
        mq.read_state(path)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (2, 10**9, 10**3)})
    with pytest.raises(mq.InputError, match="more than the file holds"):
        mq.read(path)


def test_a_file_over_the_limit_is_refused(tmp_path):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(5 * 2**30)
    with pytest.raises(mq.InputError, match="over the limit"):
        mq.read(tmp_path / "sparse.csv")


@pytest.mark.parametrize(("kind", "storage"), [("MPS", "storage"), ("MPO", "store")])
def test_itensor(kind, storage, tmp_path):
    rng, n_legs = np.random.default_rng(0), 1 + (kind == "MPO")
    cores = [oracle.gaussian(rng, a, *(2,) * n_legs, b) for a, b in ((1, 2), (2, 3), (3, 1))]
    with h5py.File(tmp_path / "state.h5", "w") as file:
        for k, core in enumerate(cores):
            indices = [(100 + k, 0), *((k, prime) for prime in reversed(range(n_legs))), (101 + k, 0)]
            axes = rng.permutation([axis for axis, size in enumerate(core.shape) if size > 1])
            tensor = file.create_group(f"psi/{kind}[{k + 1}]")
            tensor["inds/length"] = len(axes)
            for place, axis in enumerate(axes, start=1):
                tensor.create_group(f"inds/index_{place}").update(
                    id=indices[axis][0], plev=indices[axis][1], dim=core.shape[axis]
                )
            tensor[f"{storage}/data"] = np.moveaxis(core, axes, range(len(axes))).ravel(order="F")
    expected = oracle.contract(cores)
    expected = expected.reshape(8, 1) if kind == "MPS" else expected.transpose(0, 2, 4, 1, 3, 5).reshape(8, 8)
    np.testing.assert_allclose(mq.read_state(tmp_path / "state.h5").to_dense(), expected, atol=1e-12)


def samples():
    """The bytes of one small valid file of each format."""
    shadow, group, workbook = io.BytesIO(), io.BytesIO(), io.BytesIO()
    np.save(shadow, np.zeros((2, 3, 2), np.int8))
    np.savez(group, measurement_results=np.full((1, 2, 1), 2), local_unitaries=np.eye(2)[None, None])
    book = openpyxl.Workbook()
    for row in (["basis", "outcome"], ["XZ", "01"]):
        book.active.append(row)
    book.save(workbook)
    result = {
        "results": [
            {"header": {"creg_sizes": [["c", 2]], "metadata": {"mpoqst_basis": "XZ"}}, "data": {"counts": {"0x1": 3}}}
        ]
    }
    texts = [
        'basis,outcome,count\nXZ,"01",12\nYY,10,3\n',
        "pauli;value;shots\nXI;0,5;10\n",
        '{"XZ": {"01": 12, "10": 1}}',
        "2\nX 1 Z -1\n",
        json.dumps(result),
        json.dumps([{"counts": {"0 01": 2}, "metadata": {"m_idx": [0, 2], "clbits": [0, 1]}}]),
    ]
    return [*(text.encode() for text in texts), *(stream.getvalue() for stream in (shadow, group, workbook))]


def read_bytes(content, folder):
    (path := folder / "file").write_bytes(content)
    for read in (mq.read_state, mq.io.read_readout):
        with contextlib.suppress(mq.InputError):
            read(path)
    with contextlib.suppress(mq.InputError):
        return mq.read(path)


@pytest.mark.parametrize("sample", samples(), ids=itertools.count())
def test_any_damage_gives_data_or_an_input_error(sample, tmp_path):
    assert read_bytes(sample, tmp_path) is not None
    pieces = st.binary(max_size=4) | st.text('01289XZI,;."\n {}[]:-e', max_size=6).map(str.encode)

    @settings(max_examples=150)
    @given(st.lists(st.tuples(st.integers(0, len(sample)), st.integers(0, 4), pieces), min_size=1, max_size=3))
    def check(edits):
        content = sample
        for place, length, piece in edits:
            content = content[:place] + piece + content[place + length :]
        assert isinstance(read_bytes(content, tmp_path), mq.ShotData | mq.ExpectationData | None)

    check()


def test_any_bytes_or_json_give_data_or_an_input_error(tmp_path):
    keys = st.sampled_from(
        ["XZ", "01", "results", "data", "counts", "metadata", "header", "m_idx", "clbits", "basis", "outcome"]
    )
    values = st.recursive(
        st.none() | st.integers() | st.floats() | keys,
        lambda v: st.lists(v, max_size=3) | st.dictionaries(keys, v, max_size=3),
    )

    @settings(max_examples=400)
    @given(st.binary(max_size=60) | values.map(lambda value: json.dumps(value).encode()))
    def check(content):
        assert isinstance(read_bytes(content, tmp_path), mq.ShotData | mq.ExpectationData | None)

    check()


@pytest.mark.parametrize("name", ["v1-shots.h5", "v1-global.h5", "v1-purification.h5"])
def test_a_flipped_byte_in_hdf5_gives_data_or_an_input_error(name, tmp_path):
    sample, rng, refused = (ROOT / "tests" / "fixtures" / name).read_bytes(), np.random.default_rng(0), 0
    for place in rng.choice(np.flatnonzero(np.frombuffer(sample, np.uint8)), 150):
        refused += read_bytes(sample[:place] + bytes([sample[place] ^ 0x55]) + sample[place + 1 :], tmp_path) is None
    assert refused > 10


def test_a_short_run_of_the_fuzzer_finds_no_fault():
    assert " 0 faults" in python(ROOT / "tests" / "io" / "fuzz.py", "--runs", "600", "--seed", "0").stdout
