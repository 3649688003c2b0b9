"""Files whose plainest reading is a wrong one, and labels that stand in keys, in names or in the shapes of arrays."""

import itertools
import json
from pathlib import Path

import channel_oracle
import numpy as np
import oracle
import pytest
from helpers import counts_of
from photon_oracle import chances, products

import mpoqst as mq

RHO = oracle.random_state(8, 2, seed=1)
COUNTS, AGAIN = (oracle.pauli_counts(RHO, 300, seed=seed) for seed in (0, 1))
OTHER = oracle.pauli_counts(RHO.conj(), 300, seed=2)
OUTCOMES = ["".join(bits) for bits in itertools.product("01", repeat=3)]
PORTS = {"X": "DA", "Y": "RL", "Z": "HV"}


def photon_counts(rho, letters="HVDARL"):
    projectors = products(letters, 3)
    return dict(zip(projectors, np.rint(1e6 * chances(rho, projectors)).astype(int).tolist()))


SEEN = photon_counts(RHO)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(counts, *more):
    return [(basis, outcome, count, *more) for basis, seen in counts.items() for outcome, count in seen.items()]


def table(header, rows, name="file"):
    Path(name).write_text("".join(";".join(map(str, row)) + "\n" for row in [header.split(","), *rows]))
    return name


def document(content, name="file"):
    Path(name).write_text(json.dumps(content))
    return name


def behind(basis, outcome):
    return "".join(PORTS[letter][int(bit)] for letter, bit in zip(basis, outcome))


BY_BASIS = {basis: {outcome: SEEN[behind(basis, outcome)] for outcome in OUTCOMES} for basis in COUNTS}
TIMES = dict(zip(SEEN, itertools.cycle([1, 2, 5, 2, 1])))
PHOTON_FILES = {
    "ALL is no total": lambda: table("projector,counts", [*SEEN.items(), ("All", 10**8)]),
    "nor is all": lambda: table("pol,n", [(key.lower(), n) for key, n in SEEN.items()]),
    "singles as NA": lambda: table("proj,NA,NB,NC,NABC", [(key, 9e6, 8e6, 7e6, n) for key, n in SEEN.items()]),
    "singles as N1": lambda: table("proj,N,N1,N2,N3", [(key, n, 9e6, 8e6, 7e6) for key, n in SEEN.items()]),
    "noise": lambda: table("proj,noise,counts", [(key, 50_000, n + 50_000) for key, n in SEEN.items()]),
    "both ports named": lambda: table(
        "basis,outcome,counts", [(" ".join(map(PORTS.get, basis)), *rest) for basis, *rest in rows_of(BY_BASIS)]
    ),
    "grid": lambda: table(
        ",H,V,D,A,R,L", [(row, *(SEEN[row + last] for last in "HVDARL")) for row in products("HVDARL", 2)]
    ),
    "one row": lambda: table(",".join(SEEN), [SEEN.values()]),
    "under a key": lambda: document({"source": {"pump": 405}, "counts": SEEN}),
    "tuples": lambda: document({str(tuple(key)): n for key, n in SEEN.items()}),
    "records by key": lambda: document(
        {key: {"counts": n * TIMES[key], "seconds": TIMES[key]} for key, n in SEEN.items()}
    ),
    "an object for each column": lambda: document(
        {"counts": {k: n * TIMES[k] for k, n in SEEN.items()}, "seconds": TIMES}
    ),
    "records that begin without H": lambda: document([{"setting": k, "n": n} for k, n in reversed(SEEN.items())]),
    "by basis": lambda: document({b: {behind(b, o): n for o, n in seen.items()} for b, seen in BY_BASIS.items()}),
    "by setting": lambda: document(
        {f"setting {k}": {behind(b, o): n for o, n in BY_BASIS[b].items()} for k, b in enumerate(BY_BASIS)}
    ),
}


@pytest.mark.parametrize("kind", PHOTON_FILES)
def test_photon_counts(kind):
    data = mq.read(PHOTON_FILES[kind]())
    assert len(data.counts) == 216
    assert np.linalg.norm(mq.reconstruct(data, "densemle", seed=0).to_dense() - RHO) < 2e-3


def test_the_singles_of_two_photons_are_not_their_coincidences():
    counts = list(range(100, 116))
    for names in ("NA,NB,NC", "N_A,N_B,N", "A,B,AB", "Counts A,Counts B,Counts AB"):
        rows = [(key, 9000 + n, 8000 - n, n) for key, n in zip(products("HVDR", 2), counts)]
        assert mq.read(table(f"setting,{names}", rows)).counts.tolist() == counts
    with pytest.raises(mq.InputError, match="may all hold the count"):
        mq.read(table("setting,NA,NB,both", rows))
    assert mq.read("file", columns={"count": "both"}).counts.tolist() == counts


def test_projectors_within_projectors_do_not_say_which_photon_is_first():
    with pytest.raises(mq.InputError, match="letters of all photons"):
        mq.read(document({first: dict.fromkeys("HVDR", 5) for first in "HVDR"}))


def arrays(*unnamed, **named):
    np.savez("file.npz", *unnamed, **named)
    return "file.npz"


SHOTS = [(basis, outcome) for basis, outcome, count in rows_of(COUNTS) for _ in range(count)]
LETTERS, BITS = np.array([list(b) for b, _ in SHOTS]), np.array([list(map(int, o)) for _, o in SHOTS])
HISTOGRAMS = {basis: [seen.get(outcome, 0) for outcome in OUTCOMES] for basis, seen in COUNTS.items()}
PAULI_FILES = {
    "pairs as keys": lambda: document({str((b, o)): n for b, o, n in rows_of(COUNTS)}),
    "tuples in pairs": lambda: document({str((tuple(b), tuple(map(int, o)))): n for b, o, n in rows_of(COUNTS)}),
    "joined keys": lambda: document({f"{b}_{o}": n for b, o, n in rows_of(COUNTS)}),
    "a list of items": lambda: document(list(COUNTS.items())),
    "eigenvalues": lambda: table(
        "basis,state,n", [(b, " ".join(("+1", "-1")[int(bit)] for bit in o), n) for b, o, n in rows_of(COUNTS)]
    ),
    "only numbered names": lambda: table("b0,b1,b2,m0,m1,m2", [(*b, *o) for b, o in SHOTS]),
    "unnamed arrays": lambda: arrays(LETTERS, BITS),
    "bits called shots": lambda: arrays(bases=LETTERS, shots=BITS, rho=RHO),
    "histograms": lambda: arrays(axes=list(HISTOGRAMS), hist=list(HISTOGRAMS.values())),
    "an array for each basis": lambda: arrays(**HISTOGRAMS),
    "records": lambda: arrays(np.array(rows_of(COUNTS), [("basis", "U3"), ("outcome", "U3"), ("count", int)])),
}


@pytest.mark.parametrize("kind", PAULI_FILES)
def test_pauli_counts(kind):
    assert counts_of(mq.read(PAULI_FILES[kind]())) == COUNTS


def test_errors_in_brackets_and_values_with_no_known_name():
    data = mq.read(table("operator,value", [("X[2] Z[7]", "-0,250(12)"), ("Y[7]", "0,5(1)")]))
    assert (data.indices.tolist(), data.values.tolist()) == ([[1, 3], [0, 2]], [-0.25, 0.5])
    assert data.errors == pytest.approx([0.012, 0.1])
    assert mq.read(table("pauli,a1,hodnota", [("XI", 0.1, -0.25), ("IZ", 0.2, 0.5)])).values.tolist() == [-0.25, 0.5]


@pytest.mark.parametrize("said", [{"bit_order": "qiskit"}, {"little_endian": True}, {"Endianness": "little"}])
def test_a_bit_order_that_the_file_states_is_not_passed_over(said):
    records = [{"basis": b, "counts": {o[::-1]: n for o, n in seen.items()}} for b, seen in COUNTS.items()]
    with pytest.raises(mq.InputError, match="bit_order='qiskit'"):
        mq.read(document({**said, "results": records}))
    assert counts_of(mq.read("file", bit_order="qiskit")) == COUNTS
    assert mq.read(document({"bit_order": "qubit 0 left", "little_endian": False, "results": records})).n_shots == 8100


def test_a_column_called_shot_beside_counts_may_be_a_sweep():
    with pytest.raises(mq.InputError, match="column 'shot'"):
        mq.read(table("basis,bits,count,shot", rows_of(COUNTS, 1) + rows_of(OTHER, 2)))
    assert counts_of(mq.read("file", where={"shot": 2})) == OTHER


def test_passes_that_no_column_tells_apart_are_compared():
    assert mq.read(table("basis,bits,count", rows_of(COUNTS) + rows_of(AGAIN))).n_shots == 16_200
    stamped = [(*row, f"10:{k // 60}:{k % 60}") for k, row in enumerate(rows_of(COUNTS) + rows_of(OTHER))]
    for header, rows in (("basis,bits,count", [row[:3] for row in stamped]), ("basis,bits,count,clock", stamped)):
        with pytest.raises(mq.InputError, match="come again further down"):
            mq.read(table(header, rows))
        assert mq.read("file", pool=True).n_shots == 16_200


def values(shift):
    return [{"pauli": string, "value": 0.1 * k + shift, "error": 0.01} for k, string in enumerate(("XI", "ZY", "IY"))]


@pytest.mark.parametrize(
    ("first", "again", "other"),
    [
        (COUNTS, AGAIN, OTHER),
        (values(0), values(0.01), values(0.2)),
        (SEEN, {key: 3 * n for key, n in SEEN.items()}, photon_counts(RHO.conj())),
    ],
    ids=["counts", "values", "photons"],
)
def test_files_are_merged_only_if_they_agree(first, again, other):
    assert mq.read([document(first, "a"), document(again, "b")]).n_sites == mq.read("a").n_sites
    with pytest.raises(mq.InputError, match="2 files differ beyond chance"):
        mq.read(["a", document(other, "b")])
    assert type(mq.read(["a", "b"], pool=True)) is type(mq.read("a"))
    assert list(mq.io.read_sweep(["a", "b"], "file")) == ["a", "b"]


@pytest.mark.parametrize("header", ["input,basis\n", ""])
def test_the_plan_of_a_channel_gives_the_inputs_too(header):
    counts = channel_oracle.counts(channel_oracle.noisy_gate(2, seed=0)[0], 20, seed=0, inputs="01+r")
    plan = [(prepared, basis, seen) for prepared, by_basis in counts.items() for basis, seen in by_basis.items()]
    Path("plan.csv").write_text(header + "".join(f"'{prepared},{basis}\n" for prepared, basis, _ in plan))
    expected = sorted((prepared, basis, *item) for prepared, basis, seen in plan for item in seen.items())
    as_braket = [
        {"measuredQubits": [0, 1], "measurements": [list(map(int, o)) for o, n in seen.items() for _ in range(n)]}
        for *_, seen in plan
    ]
    for path in (
        document([seen for *_, seen in plan]),
        document(as_braket, "braket"),
        arrays(bits=[task["measurements"] for task in as_braket]),
    ):
        data = mq.read(path, bases="plan.csv")
        found = zip(data.inputs, data.bases, data.outcomes, data.counts)
        shots = sorted((i, b, "".join(map(str, o))) for i, b, o, n in found for _ in range(int(n)))
        assert shots == [row[:3] for row in expected for _ in range(row[3])]
    with pytest.raises(mq.InputError, match="columns input and basis"):
        mq.read(table("circuit,bits,count", [(k, "01", 5) for k in range(len(plan))]), bases="plan.csv")


@pytest.mark.parametrize("order", [lambda row: row, lambda row: (row[1][0], row[0]), lambda row: row[1]])
def test_the_pieces_of_one_sorted_table_are_no_repeats(order):
    counted = sorted(rows_of(COUNTS), key=order)
    assert counts_of(mq.read(table("basis,bits,count", counted))) == COUNTS
    for header, rows in (("basis,bits,count", counted), ("basis,bits", sorted(SHOTS, key=order))):
        cut = len(rows) // 2 + 1
        assert counts_of(mq.read([table(header, rows[:cut], "a"), table(header, rows[cut:], "b")])) == COUNTS
