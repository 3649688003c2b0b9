import csv
import json

import numpy as np
import openpyxl
import pytest
from helpers import counts_of

import mpoqst as mq
from mpoqst.io.writing import write_table

COUNTS = {"XZY": {"010": 12, "001": 1500, "110": 3}, "ZZX": {"000": 7}}
ROWS = [(basis, outcome, count) for basis, seen in COUNTS.items() for outcome, count in seen.items()]
HEADER = "basis,outcome,count\n"
CLEAN = HEADER + "".join(f"{b},{o},{c}\n" for b, o, c in ROWS)


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        (path := tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return mq.read(path, **options)

    return run


def each_row(template, convert=str):
    return "".join(template.format(basis, convert(outcome), count) + "\n" for basis, outcome, count in ROWS)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            ("Zählungen\n" + CLEAN).encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", " ", " , ", ";\xa0")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",,\n", "\n,,\n", "\n# note\n")),
        CLEAN.upper(),
        CLEAN.lower().rstrip(),
        "sep=;\nRun 7, Tuesday;;\n;;\n" + CLEAN.replace(",", ";"),
        CLEAN + HEADER,
        HEADER + each_row('"{}","{}","{}"'),
        HEADER + each_row('{},="{}",{}.0'),
        HEADER + each_row("{},'{},{:.3e}"),
        HEADER + each_row("{},{},{}", int),
        HEADER + each_row("{},{},{}", float),
        "basis;outcome;count\n" + each_row("{};{};{},00").replace("1500", "1.500"),
        "basis;outcome;count\n" + each_row("{};{};{}").replace("1500", "1 500"),
        ",Counts,Bit string,Setting,note\n" + each_row("5,{2},{1},{0},ok"),
        "basis,outcome\n" + "".join(f"{basis},{outcome}\n" * count for basis, outcome, count in ROWS),
        json.dumps(COUNTS),
        json.dumps(COUNTS, indent=2).lower().encode("utf-16"),
        '{"XZY": {"010": 5, "010": 7.0, "001": "1500"}, "ZZX": {"000": 7}, "XZY": {"110": 3}, "YYY": {}}',
        json.dumps([dict(zip(("basis", "outcome", "count"), row)) for row in ROWS]),
    ],
    ids=lambda content: repr(content)[:30],
)
def test_a_file_as_people_save_it_equals_the_clean_one(read, content):
    assert counts_of(read(content)) == COUNTS


@pytest.mark.parametrize(
    ("content", "cause", "options"),
    [
        (CLEAN.replace("1500", "1.500"), "line 3.*ambiguous.*--decimal", {"decimal": ","}),
        (CLEAN.replace("1500", '"1,500"'), "line 3.*ambiguous.*--decimal", {"decimal": "."}),
        (CLEAN.replace("count", "Q7"), "--count-column", {"count_column": "Q7"}),
        (CLEAN.replace("010", "10"), "line 2.*other rows keep.*--outcomes", {"outcomes": "bits"}),
        (
            HEADER + each_row("{},{},{}", lambda o: int(o, 2)),
            "line 2.*--outcomes",
            {"outcomes": "integers", "bit_order": "left"},
        ),
        (HEADER + each_row("{},{},{}", lambda o: hex(int(o[::-1], 2))), "line 2.*--bit-order", {"bit_order": "qiskit"}),
        (
            HEADER + each_row("{},11 {} 0,{}", lambda o: o[::-1]),
            "line 2.*--bit-order",
            {"bit_order": "qiskit", "register": 1},
        ),
        (
            json.dumps(
                {basis[::-1]: {hex(int(o[::-1], 2)): c for o, c in seen.items()} for basis, seen in COUNTS.items()}
            ),
            "--bit-order",
            {"bit_order": "right"},
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, cause, options):
    with pytest.raises(mq.InputError, match=cause):
        read(content)
    assert counts_of(read(content, **options)) == COUNTS


def test_frequencies_need_their_shots(read):
    for content in ('{"XZ": {"01": 0.25, "10": 0.75}}', "basis;outcome;count\nXZ;01;0,25\nXZ;10;0,75"):
        with pytest.raises(mq.InputError, match="--shots"):
            read(content)
        assert counts_of(read(content, shots=200)) == {"XZ": {"01": 50, "10": 150}}
    with pytest.raises(mq.InputError, match="sum to 1515"):
        read(CLEAN, shots=100)


@pytest.mark.parametrize(
    "content", ["basis;0;1;shots\nX;0,25;0,75;2,000", "basis;outcome;frequency;shots\nX;0;0,25;2,000\nX;1;0,75;2,000"]
)
def test_decimal_commas_in_frequencies_do_not_make_decimals_of_the_shots(read, content):
    with pytest.raises(mq.InputError, match="--decimal"):
        read(content)
    assert counts_of(read(content, decimal=".")) == {"X": {"0": 500, "1": 1500}}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("XQY,010,1", "unknown letter 'Q'"),
        ("XIY,010,1", "unknown letter 'I'"),
        ("XZ,01,1", "earlier ones have 3"),
        ("XZY,013,1", "not a string of 0 and 1"),
        ("XZY,0101,1", "4 bits"),
        ("XZY,01,1", "2 bits"),
        ("XZY,1.01E+15,1", "scientific notation"),
        ("XZY,010,-4", "negative"),
        ("XZY,010,2.5", "not a whole number"),
        ("XZY,010,nan", "not a number"),
        ("XZY,010,=1+1", "not a number"),
        ("XZY,010,", "count is missing"),
        ("XZY,,3", "outcome is missing"),
        (",010,3", "basis is missing"),
        ("XZY,010,3,5", "4 cells"),
        ("Tot,,1522", "unknown letter"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(read, row, cause):
    with pytest.raises(mq.InputError, match=f"line 7.*{cause}"):
        read(f"{CLEAN}\n{row}\n")


def test_long_outcomes_that_a_spreadsheet_rounded_are_refused(read):
    rows = [("Z" * 20, "1" * 15 + "0" * 5), ("Z" * 20, "101")]
    with pytest.raises(mq.InputError, match="has rounded them"):
        read("basis,outcome\n" + "\n".join(map(",".join, rows)))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        ("\n\n", "empty"),
        (HEADER, "no rows"),
        ("XZY,010,12", "needs a header"),
        ("XZY,010,12\n" + CLEAN, "before the header"),
        ("basis,outcome,count,counts\nX,0,1,2", "two columns"),
        ("[" * 100_000, "nested deeper"),
        ('{"XZ": {"01": 3}', "line 1, column"),
        ('{"XZ": {"01": true}}', "not a number"),
        ('{"XZ": {"01": NaN}}', "not a number"),
        ('{"XZY": {"10": 3}}', "--outcomes"),
        ('{"shots": 100}', "counts by basis"),
        (b"\x80\x04K\x01.", "pickles are never loaded"),
        (HEADER + "X" * 20_000 + ",0,1", "at most 10,000"),
        (HEADER + "X" * 2_000_000, "longer than the limit"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_file_names_its_cause(read, content, cause):
    with pytest.raises(mq.InputError, match=cause):
        read(content)


def test_expectation_tables(read):
    data = read("Title\nPauli;Value;Shots\nxiz;\N{MINUS SIGN}0,25;100\nXIZ;1,020;300\nYYY;0;0\nIIY;5e-2;10\n")
    assert data.indices.tolist() == [[1, 0, 3], [1, 0, 3], [0, 0, 2]]
    assert (data.values.tolist(), data.shots.tolist()) == ([-0.25, 1.02, 0.05], [100, 300, 10])
    assert read("pauli,value\nXI,0.5", bit_order="right").indices.tolist() == [[0, 1]]
    for row in ("XI,0,5", "XI,50", "XII,0.1"):
        with pytest.raises(mq.InputError, match="line 3"):
            read(f"pauli,value\nZZ,0.1\n{row}")


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "counts.xlsx"
    book.active.append(["notes only"])
    sheet = book.create_sheet("run 1")
    for row in [
        ["Run 1"],
        [],
        ["Basis", "Outcome", "Count"],
        *([b, o if c == 12 else int(o), float(c)] for b, o, c in ROWS),
    ]:
        sheet.append(row)
    book.save(path)
    assert counts_of(mq.read(path)) == COUNTS

    second = book.create_sheet("run 2")
    for row in (["basis", "outcome"], ["Z" * 17, 10101010101010101]):
        second.append(row)
    book.save(path)
    with pytest.raises(mq.InputError, match="--sheet"):
        mq.read(path)
    with pytest.raises(mq.InputError, match=r"row 2.*digits are lost"):
        mq.read(path, sheet="run 2")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".json", ".h5"])
def test_written_counts_read_back_and_merge(suffix, tmp_path):
    mq.write(mq.ShotData.from_counts(COUNTS), path := tmp_path / f"counts{suffix}")
    assert counts_of(mq.read(path)) == COUNTS
    assert counts_of(mq.read([path, path], sites=[2, 0])) == {"YX": {"00": 24, "10": 3000, "01": 6}, "XZ": {"00": 14}}


@pytest.mark.parametrize("suffix", [".csv", ".h5"])
@pytest.mark.parametrize(("d", "shots"), [(2, None), (3, 1000)])
def test_written_values_read_back(suffix, d, shots, tmp_path):
    data = mq.simulate_expectations(mq.states.random_mps(3, local_dim=d, seed=0), 20, shots, seed=0)
    mq.write(data, path := tmp_path / f"values{suffix}")
    again = mq.read(path, **({"local_dim": d} if suffix == ".csv" else {}))
    for name in ("indices", "values", "shots"):
        np.testing.assert_array_equal(getattr(again, name), getattr(data, name))


def test_a_format_that_would_lose_the_povm_is_refused(tmp_path):
    data = mq.ShotData.from_counts(COUNTS).with_readout(mq.Readout.from_error_rates(0.1))
    with pytest.raises(mq.InputError, match=r"write \.h5"):
        mq.write(data, tmp_path / "counts.csv")
    assert not list(tmp_path.iterdir())


def test_written_text_cannot_become_a_formula(tmp_path):
    write_table(tmp_path / "table.csv", [["=cmd()", "+1", "-x", "@a", " =b", "plain", -0.5]])
    with (tmp_path / "table.csv").open() as file:
        assert next(csv.reader(file)) == ["'=cmd()", "'+1", "'-x", "'@a", "' =b", "plain", "-0.5"]
