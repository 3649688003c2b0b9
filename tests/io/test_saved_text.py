"""Every kind of text as editors, Windows and spreadsheets save it."""

import pytest
from helpers import counts_of

import mpoqst as mq

SHOTS = {"XZ": {"01": 1}, "YY": {"10": 1}}
SAMPLES = {
    "counts": ("basis;outcome;count\nXZ;01;1\xa0500\n", counts_of, {"XZ": {"01": 1500}}),
    "values": ("pauli;value\nXI;\N{EN DASH}0,25 ± 0,03\n", lambda data: data.values.tolist(), [-0.25]),
    "photons": (
        "projector,time (µs),singles A,singles B,window (ns),coincidences\nHH,2000,100,300,10,50\n",
        lambda data: data.accidentals.round(9).tolist(),
        [0.15],
    ),
    "photon list": ("HH 34749\nHV 324\n", lambda data: data.counts.tolist(), [34749, 324]),
    "Kwiat": ("tomo_input = [[1,0,52,1,0],\n[1,0,98,0,1]]\n", lambda data: data.counts.tolist(), [52, 98]),
    "shadow": ("2\nX 1 Z -1\nY -1 Y 1\n", counts_of, SHOTS),
    "JSON": ('{"XZ": {"01": 1},\n"YY": {"10": 1}}\n', counts_of, SHOTS),
    "JSON Lines": ('{"basis": "XZ", "outcome": "01"}\n{"basis": "YY", "outcome": "10"}\n', counts_of, SHOTS),
}
ROWS = "basis,outcome,count,note\nZ,0,90,{}\nZ,1,10,{}\nX,0,50,\n"
COUNTS = {"Z": {"0": 90, "1": 10}, "X": {"0": 50}}


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", newline="\n", **options):
        (path := tmp_path / "file").write_text(text, encoding, newline=newline)
        return mq.read(path, **options)

    return run


@pytest.mark.parametrize("kind", SAMPLES)
@pytest.mark.parametrize(
    ("encoding", "newline", "end"),
    [("utf-8", "\r", ""), ("utf-8-sig", "\r\n", " \n"), ("utf-16", "\r\n", ""), ("cp1252", "\r\n", "\x1a")],
)
def test_encodings_and_line_ends_make_no_difference(read, kind, encoding, newline, end):
    text, value_of, value = SAMPLES[kind]
    assert value_of(read(text + end, encoding, newline)) == value


@pytest.mark.parametrize("encoding", ["cp932", "gb18030", "cp1251"])
def test_a_title_may_be_in_any_code_page(read, encoding):
    assert counts_of(read("Опыт\n" + ROWS.format("", ""), encoding)) == COUNTS


@pytest.mark.parametrize("shift", range(3))
def test_utf_8_is_never_taken_for_a_code_page(read, shift):
    text = "#" * shift + ("#" + "\N{MINUS SIGN}" * 999 + "\n") * 30 + "pauli,value\nX⊗Z,\N{MINUS SIGN}0.25\n"
    assert read(text).values.tolist() == [-0.25]


def test_a_run_of_zero_bytes_is_damage(read):
    with pytest.raises(mq.InputError, match="line 2"):
        read("basis,outcome,count\nZ,0,9" + "\0" * 64 + "0\nX,0,50\n")


@pytest.mark.parametrize(
    "note", ["recalibrated\nafter lunch", "was\nZ,1,999,", "a\n\n# b", 'the ""old""\nlaser', "a\n"]
)
@pytest.mark.parametrize(("delimiter", "newline"), [(",", "\n"), (";", "\r\n"), ("\t", "\r")])
def test_a_quoted_cell_may_span_lines(read, note, delimiter, newline):
    assert counts_of(read(ROWS.format(f'"{note}"', "").replace(",", delimiter), newline=newline)) == COUNTS


@pytest.mark.parametrize("top", ['"Run 7,\nbasis,outcome,count"\n', '# see,"notes\n', '"Bell" run,5" mirror\n'])
def test_quotes_above_the_header_hide_nothing(read, top):
    assert counts_of(read(top + ROWS.format("", ""))) == COUNTS


@pytest.mark.parametrize("notes", [('"open', ""), ('"open', '"again'), ('"', '"')])
def test_a_stray_quote_swallows_no_rows(read, notes):
    with pytest.raises(mq.InputError, match=r"line 2.*quote"):
        read(ROWS.format(*notes))


def test_lines_are_counted_through_a_quoted_cell(read):
    with pytest.raises(mq.InputError, match="line 6"):
        read(ROWS.format('"a\nb"', "") + "X,1,many,\n")


@pytest.mark.parametrize(
    "text",
    [
        "term,mean\nX0 Y1,{}\nZ0,0.5\nZ1,0.1\n",
        "pauli,value\nX Y,{}\nZ I,0.5\nI Z,0.1\n",
        "projector,count\nhv,{}\nhh,5\nvv,7\n",
        ",H,V,D,R\nH,{},6,7,8\nV,1,2,6,7\nD,7,7,4,6\nR,7,7,7,2\n",
        "XI,IZ,YY\n{},0.1,0.9\n",
    ],
)
@pytest.mark.parametrize("cell", ["n/a", "#DIV/0!", "(0.25)"])
def test_a_bad_first_row_is_not_taken_for_units(read, text, cell):
    with pytest.raises(mq.InputError, match="line 2"):
        read(text.format(cell))


@pytest.mark.parametrize(
    "text", ["basis;outcome;count\nZ;0;1,500\nZ;1;500\n", "basis;0;1\nZ;1,500;500\n", '{"Z": {"0": "1,500", "1": 500}}']
)
def test_thousands_are_not_taken_for_decimals_because_shots_are_given(read, text):
    with pytest.raises(mq.InputError, match="decimal="):
        read(text, shots=2000)
    assert counts_of(read(text, shots=2000, decimal=".")) == {"Z": {"0": 1500, "1": 500}}
