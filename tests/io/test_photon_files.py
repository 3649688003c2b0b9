import json
import re

import numpy as np
import oracle
import pytest
from helpers import codes
from hypothesis import given
from hypothesis import strategies as st
from photon_oracle import KETS, chances, counted, outcomes, products
from photon_samples import (
    ALL,
    BY_CHANCE,
    BY_SETTING,
    DRIFTING,
    KWIAT_CONF,
    KWIAT_DATA,
    KWIAT_JSON,
    LEAKS,
    MINIMAL,
    ONE_DETECTOR,
    OTHER,
    RHO,
    SETTINGS,
    SIGNAL,
    SINGLES,
    TABLES,
    TIMES,
    kwiat_json,
    kwiat_rows,
    table,
    two_detectors,
)

import mpoqst as mq


@pytest.fixture
def saved(tmp_path):
    def save(content, name="counts.txt"):
        (tmp_path / name).write_text(content if isinstance(content, str) else json.dumps(content), encoding="utf-8")
        return tmp_path / name

    return save


def error(path, rho=RHO, **options):
    estimate = mq.reconstruct(mq.read(path, **options), "densemle", seed=0)
    return np.linalg.norm(estimate.to_dense() - rho) + len(estimate.warnings)


@pytest.mark.parametrize("kind", TABLES)
def test_tables(saved, kind):
    assert error(saved(TABLES[kind])) < 1e-3


@pytest.mark.parametrize(("n", "letters"), [(1, "HVDR"), (3, "HVDR"), (3, "HVDARL"), (4, "HVDR")])
def test_other_sizes_through_the_default_fit(saved, n, letters):
    rho, projectors = oracle.random_state(2**n, 2, seed=n), products(letters, n)
    times = np.resize([1, 2, 5], len(projectors))
    header = ";".join([*(f"Photon {k + 1}" for k in range(n)), "Exposure", "Clicks"])
    path = saved(table(header, *zip(*projectors), times, counted(rho, projectors, 2e4 * times), delimiter=";"))
    estimate = mq.reconstruct(mq.read(path), seed=0)
    assert np.linalg.norm(estimate.to_dense() - rho) < 0.06
    assert not codes(estimate)


def test_the_slowest_photon_and_a_column_of_bases(saved):
    rho, projectors = oracle.random_state(8, 2, seed=0), products("DARLHV", 3)
    assert error(saved(table("q1,q2,q3,counts", *zip(*projectors), 1e8 * chances(rho, projectors))), rho) < 1e-3
    rho = oracle.random_state(2, 2, seed=0)
    assert (
        error(saved(table("basis,result,n", np.repeat(["HV", "DA", "RL"], 2), KETS, 1e8 * chances(rho, KETS))), rho)
        < 1e-3
    )


def test_a_column_that_may_hold_times_is_not_dropped_silently(saved):
    path = saved(table("projector,len,counts", MINIMAL, TIMES[:16], 1e7 * chances(RHO, MINIMAL) * TIMES[:16]))
    with pytest.raises(mq.InputError, match=r"'len' is not understood.*columns=\{'time': 'len'\}.*pool=True"):
        mq.read(path)
    assert error(path, columns={"time": "len"}) < 1e-3
    assert np.ptp(mq.read(path, pool=True).exposures) == 0


def test_a_polarization_beside_pauli_counts_is_only_a_remark(saved):
    assert isinstance(mq.read(saved("basis,outcome,count,pump\nXZ,01,5,H\nZZ,11,7,H\n")), mq.ShotData)


@pytest.mark.parametrize("name", ["delay", "time", "time_us", "intensity"])
def test_a_sweep_is_not_pooled_silently(saved, name):
    counts = np.r_[counted(RHO, MINIMAL, 1e6), counted(OTHER, MINIMAL, 1e6)]
    path = saved(table(f"{name},projector,counts", [0] * 16 + [5] * 16, MINIMAL * 2, counts))
    with pytest.raises(mq.InputError, match=f"column '{name}'.*where=.*pool=True"):
        mq.read(path)
    assert max(error(path, where={name: 0}), error(path, OTHER, where={name: 5})) < 0.01
    assert mq.read(path, pool=True).n_shots == counts.sum()


def test_options_and_the_remedies_that_name_them(saved):
    path = saved(TABLES["plain"])
    assert "R is (1, i) / sqrt 2; for the other sign give circular='-i'" in str(mq.io.inspect(path))
    assert error(path, RHO.conj(), circular="-i") < 1e-3
    with pytest.raises(mq.InputError, match="bit_order='right'"):
        mq.read(path, bit_order="qiskit")
    assert error(path, oracle.reduced(RHO, [1, 0], 2), bit_order="right") < 1e-3

    path = saved(
        table("projector,seconds,singles_1,singles_2,counts", ALL, TIMES, *SINGLES.T, SIGNAL * TIMES + BY_CHANCE)
    )
    assert "for accidentals give window_ns=" in str(mq.io.inspect(path))
    assert error(path, window_ns=3) < 1e-3

    path = saved(table("projector,u,v,w,x", ALL, TIMES, *SINGLES.T, SIGNAL * TIMES + BY_CHANCE))
    with pytest.raises(mq.InputError, match="may all hold the count; pick one with columns="):
        mq.read(path)
    with pytest.raises(mq.InputError, match="singles and counting times; name them"):
        mq.read(path, columns={"count": "x", "time": "u"}, window_ns=3)
    assert error(path, columns={"count": "x", "time": "u", "singles": ["v", "w"]}, window_ns=3) < 1e-3

    path = saved(table("block,projector,counts", np.arange(36) // 4, BY_SETTING, DRIFTING))
    assert error(path) > 1
    assert error(path, columns={"group": "block"}) < 1e-3


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("HQ,1,5", "line 38: the projector 'HQ'"),
        ("HVH,1,5", "line 38: the projector has 3 photons"),
        ("HV,0,5", "line 38: the time must be positive"),
        ('HV,"1,500",5', "line 38: the time '1,500' is ambiguous"),
        ("HV,1,-5", "line 38: .*raw counts"),
        ("HV,1,", "line 38: the count is missing"),
    ],
)
def test_a_bad_row_is_named(saved, row, message):
    with pytest.raises(mq.InputError, match=message):
        mq.read(saved(TABLES["timed"] + row + "\n"))


@pytest.mark.parametrize("times", [("1,5", "2,5", "0,5", "1"), ("1,500", "2,500", "0,500", "1")])
def test_decimal_commas_in_the_times_do_not_make_decimals_of_thousands(saved, times):
    def with_counts(*counts):
        return saved(table("projector;seconds;counts", "HVDR", times, counts, delimiter=";"))

    def numbers(path, **options):
        data = mq.read(path, **options)
        return data.counts.tolist(), data.exposures.tolist()

    path, seconds = with_counts("5,020", "9,950", "499", "19,900"), [1.5, 2.5, 0.5, 1]
    with pytest.raises(mq.InputError, match=r"line 2: the count '5,020' is ambiguous.*--decimal"):
        mq.read(path)
    whole = [5020, 9950, 499, 19900], seconds
    assert numbers(path, decimal=".") == whole
    assert numbers(path, decimal=",") == ([5.02, 9.95, 499, 19.9], seconds)
    assert numbers(with_counts("5.020", "9.950", "499", "19.900")) == whole
    assert numbers(with_counts("5,020", "9,95", "499", "19,9")) == ([5.02, 9.95, 499, 19.9], seconds)


def test_kwiats_text_with_its_settings_in_any_place(saved):
    assert error(saved(KWIAT_CONF + KWIAT_DATA)) < 1e-3
    data, conf = saved(KWIAT_DATA, "run.txt"), saved(KWIAT_CONF, "setup.txt")
    assert error(data) > 0.05
    assert max(error(data, conf=conf), error([conf, data])) < 1e-3
    saved(KWIAT_CONF, "bell_conf.txt")
    assert error(saved(KWIAT_DATA, "bell_data.txt")) < 1e-3
    with pytest.raises(mq.InputError, match="no tomo_input; read the data file with it as conf="):
        mq.read(conf)
    off = saved(KWIAT_DATA + KWIAT_CONF + "conf['DoAccidentalCorrection'] = 'no'\n")
    assert not mq.read(off).accidentals.any()
    assert "turn accidentals off; for accidentals give window_ns=" in str(mq.io.inspect(off))
    assert error(off, window_ns=3) < 1e-3


def test_kwiats_text_counts_times_once(saved):
    rows = kwiat_rows(ALL, TIMES, 0 * SINGLES, SIGNAL * TIMES, lambda z: f"{z.real} + {z.imag}i").replace("],", "],\n")
    assert error(saved(f"tomo_input=[{rows}];\nintensity={(TIMES / 2).tolist()};")) < 1e-3


def test_kwiats_text_with_two_detectors(saved):
    singles, means, windows, efficiencies = two_detectors()
    settings = f"conf.Crosstalk={np.kron(*LEAKS).tolist()};\nconf.Window={windows};\nconf.Efficiency={efficiencies};\n"
    assert error(saved(f"{settings}tomo_input=[{kwiat_rows(SETTINGS, [2] * 9, singles, means)}]")) < 1e-3


@pytest.mark.parametrize("n", [1, 3])
@pytest.mark.parametrize("n_detectors", [1, 2])
def test_the_length_of_a_row_gives_the_size(saved, n, n_detectors):
    rho, settings = oracle.random_state(2**n, 2, seed=n), products(("HVDR", "HDR")[n_detectors - 1], n)
    means = [1e8 * chances(rho, outcomes(each))[: n_detectors**n] for each in settings]
    rows = kwiat_rows(settings, [1] * len(means), np.zeros((len(means), n * n_detectors)), means)
    assert error(saved(f"tomo_input=[{rows}]"), rho) < 1e-3


def test_kwiats_json(saved):
    assert error(path := saved(KWIAT_JSON)) < 1e-3
    assert not mq.read([path, saved("do_accidental_correction = false\n", "conf.toml")]).accidentals.any()


@pytest.mark.parametrize("first_detector", [0, 1])
def test_kwiats_json_with_two_detectors(saved, first_detector):
    singles, means, windows, efficiencies = two_detectors()
    pairs, tables = [[0, 1], [0, 3], [2, 1], [2, 3]], np.zeros((2, 4, 4))
    tables[:, *np.transpose(pairs)] = windows, efficiencies
    records = [
        {
            "basis": list(outcomes(setting)[k]),
            "integration_time": 2,
            "counts": [*singles[row, pairs[k]].tolist(), round(means[row, k])],
            "detectors_used": [detector + first_detector for detector in pairs[k]],
        }
        for k in (0, 2, 1, 3)
        for row, setting in enumerate(SETTINGS)
    ]
    fields = {"coincidence_window": tables[0].tolist(), "relative_efficiency": tables[1].tolist()}
    assert error(saved(kwiat_json(records, n_detectors_per_qubit=2, **fields))) < 1e-3
    with pytest.raises(mq.InputError, match="set n_detectors_per_qubit to 1"):
        mq.read(saved(kwiat_json(records[:-1], n_detectors_per_qubit=2)))
    assert len(mq.read(saved(kwiat_json(records[:-1], n_detectors_per_qubit=1))).counts) == 35


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tomo_input=[[1,0,5,1,1/np.sqrt(2)]]", "nothing is evaluated"),
        ("tomo_input=[[1,0,5,1,0],[1,0,5,1]]", "row 2 of tomo_input has 4"),
        ("tomo_input=[[1,0,5,1,0],[1,0,5,0,1]", "cut short"),
        ("tomo_input=[[1,0,5,1,0,0]]", "has 6 entries"),
        ("tomo_input=[[1,0,5,1,0]]\nconf['NQubits']=2", "is 2, but rows of 5 entries mean 1"),
        ("tomo_input=[[1,0,5,1,0]]\ntomo_input=[[1,0,6,1,0]]", "assigned twice"),
        ("tomo_input=[[1,0,5,1,0]]\nintensity=[1,1]", "intensities must be 1 positive"),
        (kwiat_json([{"basis": ["H", "Q"], "counts": [5]}]), "record 1: basis"),
        (kwiat_json([{"basis": ["H", "V"], "counts": [5, 6]}]), "2 singles and then"),
        (kwiat_json([{"basis": ["H"], "counts": [5]}]), "n_qubits is 2"),
    ],
)
def test_bad_files_of_kwiats_formats(saved, content, message):
    with pytest.raises(mq.InputError, match=message):
        mq.read(saved(content))


def test_hdf5_keeps_the_whole_model(saved, tmp_path):
    data = mq.read(saved(KWIAT_JSON))
    mq.write(data, tmp_path / "photons.h5")
    for name, array in mq.read(tmp_path / "photons.h5").arrays.items():
        assert array == pytest.approx(data.arrays[name], rel=1e-14, abs=1e-15)
    with pytest.raises(mq.InputError, match=r"write \.h5"):
        mq.write(data, tmp_path / "photons.csv")


def test_inspect_shows_the_means_that_the_projectors_fix(saved):
    expected = [[np.trace(oracle.on_site(oracle.pauli(p), k, 2) @ RHO).real for p in "XYZ"] for k in range(2)]
    for kind in ("singles", "ports", "repeats"):
        assert mq.io.inspect(saved(TABLES[kind])).means == pytest.approx(np.array(expected), abs=1e-5)
    linear = products("HVDA", 2)
    means = mq.io.inspect(saved(table("projector,counts", linear, 1e7 * chances(RHO, linear)))).means
    assert np.isnan(means).tolist() == [[False, True, False]] * 2


def test_the_command_line(saved, cli, tmp_path):
    np.save(tmp_path / "truth.npy", RHO.conj())
    path, page = saved(TABLES["timed"]), tmp_path / "page.html"
    options = "--circular", "-i", "--target", tmp_path / "truth.npy", "--resamples", 3, "--report", page
    code, out, _ = cli("fit", path, "--json", "--seed", 0, *options)
    assert (code, json.loads(out)["warnings"]) == (0, [])
    assert json.loads(out)["fidelity"] > 0.999
    assert "counts of all projectors" in page.read_text()


_PIECES = [
    *"[](),;=\"'{}:\n -+.",
    "",
    "0",
    "-1",
    "1e999",
    "1e-320",
    "9" * 400,
    "1j",
    "H",
    "hv",
    "null",
    "[[",
    "[]",
    "\0",
]
_SHORT_JSON = KWIAT_JSON | {"data": [record | {"detectors_used": [0, 1]} for record in KWIAT_JSON["data"][:2]]}
_SAMPLES = [
    *("\n".join(TABLES[kind].split("\n")[:5]) for kind in ("singles", "ports", "parties", "subtracted", "no header")),
    f"tomo_input=[{kwiat_rows(ALL[:2], TIMES[:2], SINGLES[:2], ONE_DETECTOR[:2])}]\nintensity=[1,2]\n{KWIAT_CONF}",
    json.dumps(_SHORT_JSON),
    json.dumps(_SHORT_JSON | {"n_detectors_per_qubit": 2, "relative_efficiency": [[1, 2], [2, 1]]}),
    '{"HH": 5, "HV": 7.5}',
]


@pytest.mark.parametrize("sample", _SAMPLES, ids=range(len(_SAMPLES)))
@given(edits=st.lists(st.tuples(st.integers(0, 10**4), st.sampled_from(_PIECES)), min_size=1, max_size=3))
def test_any_damage_gives_data_or_an_input_error(tmp_path_factory, sample, edits):
    tokens = re.findall(r"[\w.]+|.", sample, re.DOTALL)
    for place, piece in edits:
        tokens[place % len(tokens)] = piece
    (path := tmp_path_factory.getbasetemp() / "damaged.txt").write_text("".join(tokens))
    try:
        data = mq.read(path)
    except mq.InputError:
        return
    assert np.isfinite(data.counts).all()
