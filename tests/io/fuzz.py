"""Damage a sample of every format at random: each file must give data or an InputError, in bounded time and memory.

    python tests/io/fuzz.py --seconds 600 [--seed 1]

A failing file is kept and its path printed. The samples are those of the tests beside this script.
"""

import argparse
import contextlib
import io
import itertools
import json
import random
import re
import resource
import runpy
import signal
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np

import mpoqst as mq

HERE = Path(__file__).parent
CPU_SECONDS = 5
MORE_BYTES = 2**30
CANARY = "evaluated_by_a_parser"

WORDS = [
    *"XYZ XI I x HV R 0 1 01 -1 +1 2 0.5 -0.5 1,5 1e308 1e-320 nan inf 0x1f 1j 50% X0 Z999999999 Total".split(),  # noqa: SIM905
    *"basis outcome count pauli value error shots time input projector basis_0 bit_1 frequency counts data".split(),  # noqa: SIM905
    *",;\t|\"'\n\r #=()[]{}:*@\0\u2192\xb1\xb2\u0663\ufeff",
    *("", "9" * 5000, "X" * 30_000, "," * 30_000, " " * 30_000, "(" * 5000, "\n" * 1000, f"{CANARY}()"),
]
VALUES = [None, True, 0, -1, 2, 0.5, 1e308, 10**9, 10**400, float("nan"), [], {}, [[]], [0, 1], ["X"], {"0": 1}]
OPTIONS = [
    *({"bit_order": order} for order in ("left", "right", "qiskit")),
    *({"outcomes": coding, "bit_order": "left"} for coding in ("bits", "integers")),
    *({"bases": bases} for bases in (["XYZ"], ["XZ", "YY"])),
    *({"where": {name: 0}} for name in ("time", "time_us", "key", "axis0", "basis", "count")),
    *({"columns": named} for named in ({"basis": 1, "outcome": 2}, {"pauli": "basis", "value": "count"})),
    *({"register": register, "bit_order": "qiskit"} for register in (1, "c")),
    {"clbits": [1, 0], "bit_order": "qiskit"},
    {"columns": {"outcome": ["outcome", "count"]}},
    {"shots": 100},
    {"pool": True},
    {"decimal": ","},
    {"count_column": "none"},
    {"local_dim": 3},
    {"sites": [1]},
    {"share": (1, 2)},
    {"window_ns": 5.0},
]


class CapError(BaseException):
    """No reader may catch this."""


def samples():
    """Pairs of content and the options that read it. Content is bytes, parsed JSON, or a tuple with named arrays."""
    sys.path.insert(0, str(HERE.parent))
    layouts, formats, jobs, photons = (
        runpy.run_path(str(HERE / f"test_{name}.py")) for name in ("layouts", "formats", "jobs", "photon_files")
    )
    texts = [
        *("\n".join(";".join(map(str, row)) for row in rows[:12]) for rows in layouts["TABLES"].values()),
        *photons["_SAMPLES"],
        *runpy.run_path(str(HERE / "test_process_files.py"))["SAMPLES"],
        'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[2];\nrx(pi/3) q[0];\ncx q[0],q[1];\n',
        ",setting,expectation,std_err,total_counts\n0,Z0_0\u2192(1+0j)*X0Y1,0.5,0.1,9\n1,Z0_0\u2192(-1+0j)*Z1,1.1,0,9",
        "time,input,basis,outcome,count\n0,0+,XZ,01,12\n0,r1,YY,11,3\n1,0+,XZ,00,5",
        "time,term,mean,variance\n0,X(0) @ Y(3),0.2,0.01\n1,X0 Y3,0.3,0.01\n1,I,1,0",
        "time,XI,IZ,YY\n0,0.1 \xb1 0.1,0.2 \xb1 0.1,0.3 \xb1 0.1\n1,0.1 \xb1 0.1,0.2 \xb1 0.1,",
        ",H,V,D,R,seconds\nH,5,6,7,8,1\nV,1,2,,4,2",
        "setting,NA,NB,NAB\nHV,90,80,3\nDR,91,82,7",
        "basis,outcome,count\nX,0,9\nX,1,3\nZ,0,5\nZ,1,5\nX,0,8\nX,1,4\nZ,0,6\nZ,1,4",
        '{"counts": {"H": 5, "V": 6, "D": 7, "R": 8}, "seconds": {"H": 1, "V": 2, "D": 1, "R": 1}}',
        '{"H": {"n": 5}, "V": {"n": 6}, "D": {"n": 7}, "R": {"n": 8}}',
        '{"XZ_01": 12, "YY_10": 3}',
        '{"00": {"00": 97, "01": 3}, "11": {"11": 90, "10": 10}}',
    ]
    files = [*sorted((HERE / "inputs").iterdir()), HERE.parent / "fixtures" / "v1-shots.h5"]
    found = [
        (content, {}) for content in (*map(str.encode, texts), *map(Path.read_bytes, files), *formats["samples"]())
    ]
    found += [(shortened(document), {}) for document in layouts["DOCUMENTS"].values() if not isinstance(document, str)]
    found += [(json.loads(text), {}) for text in texts if text[0] == "{"]
    found += [(job, {} if name == "experiment" else {"bases": ["XYZ"]}) for name, job in jobs["SAMPLES"].items()]
    for content in (b"0 1\n1 1\n", b"circuit,outcome,count\n0,01,5\n1,11,2", [{"01": 2}, {"11": 1}]):
        found.append((content, {"bases": ["XZ", "YY"]}))
    arrays = [
        *({name: np.atleast_1d(a)[:6] for name, a in each.items()} for each in layouts["ARRAYS"].values()),
        {"a": np.array([["X", "Z"]]), "b": np.array([[0, 1]])},
        {"XZ": np.arange(4), "YY": np.arange(4)},
        {"angles": np.ones((2, 3, 3)), "outcomes": np.full((2, 4, 1), 160, np.uint8)},
        {"measurement_results": np.full((1, 2, 1), 2), "local_unitaries": np.eye(2)[None, None]},
        {"paulis": np.array(["XI", "ZZ"]), "evs": np.zeros(2), "stds": np.ones(2) / 9, "time": np.arange(2)},
    ]
    found += [(("npz", each), {}) for each in arrays]
    found.append((("h5", {"data_in": np.array([[b"X+", b"Y-"]]), "data_out": np.array([[b"Z-", b"Y+"]])}), {}))
    found.append(([{"counts": {"1": 5}, "metadata": {"p_idx": [2], "m_idx": [0], "clbits": [0]}}], {}))
    return [*found, (("h5", {"bases": np.array([[b"X"], [b"Z"]]), "outcomes": np.array([[0], [1]])}), {})]


def shortened(node):
    if isinstance(node, dict):
        return {key: shortened(child) for key, child in list(node.items())[:4]}
    return [shortened(child) for child in node[:4]] if isinstance(node, list) else node


def damaged(content, rng):
    """The bytes of a file."""
    if isinstance(content, tuple):
        return damaged_arrays(*content, rng)
    if not isinstance(content, bytes):
        for _ in range(rng.randint(1, 2)):
            content = damaged_json(content, rng)
        return json.dumps(content).encode()
    if content.startswith(b"PK") and rng.random() < 0.7:
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream := io.BytesIO(), "w") as new:
            chosen = rng.choice(old.namelist())
            for name in old.namelist():
                new.writestr(name, damaged(old.read(name), rng) if name == chosen else old.read(name))
        return stream.getvalue()
    if content.startswith(b"\x89HDF") or rng.random() < 0.1:
        place = rng.randrange(len(content))
        return content[:place] + rng.randbytes(1) + content[place + 1 :]
    tokens = re.findall(rb"[\w.]+|.", content, re.DOTALL)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(min(len(tokens), rng.choice((12, 10**6))) + 1)
        stop = start + rng.choice((0, 1, 1, 1, 5, 10**6))
        word = rng.choice(WORDS).encode()
        tokens[start:stop] = rng.choice(([word], [word], [], tokens[start:stop] * 3, tokens[start:stop][::-1]))
    return b"".join(tokens)


def damaged_json(node, rng):
    if not isinstance(node, dict | list) or not node or rng.random() < 0.15:
        return rng.choice((rng.choice(VALUES), rng.choice(WORDS), [node, node], {rng.choice(WORDS): node}))
    pairs = list(node.items() if isinstance(node, dict) else enumerate(node))
    key, child = pairs[place := rng.randrange(len(pairs))]
    changes = [[(key, damaged_json(child, rng))]] * 5 + [
        [],
        [(rng.choice(WORDS), child)],
        [(key, child), (rng.choice(WORDS), child)],
    ]
    pairs[place : place + 1] = rng.choice(changes)
    return dict(pairs) if isinstance(node, dict) else [child for _, child in pairs]


def damaged_arrays(kind, arrays, rng):
    arrays = dict(arrays)
    array = arrays.pop(name := rng.choice(list(arrays)))
    changes = [
        lambda: array.astype(rng.choice(("U9", "S9", "f2", "c16", "?", "i1", "M8[s]", "V4", "O", "f4,i4"))),
        lambda: np.full_like(array, rng.choice((*WORDS[:20], -1, 255, np.nan))),
        lambda: rng.choice(
            (array.T, array[None], array[..., None], array[:0], array[..., :0], array[1:], array.flat[0])
        ),
        lambda: np.zeros((len(array), 0, 10**9), array.dtype),
        lambda: array,
    ]
    with contextlib.suppress(ValueError, TypeError, OverflowError), warnings.catch_warnings(action="ignore"):
        arrays[name if rng.random() < 0.7 else rng.choice(WORDS[20:36])] = rng.choice(changes)()
    stream = io.BytesIO()
    if kind == "npz":
        np.savez(stream, **arrays)
    else:
        with h5py.File(stream, "w") as file, contextlib.suppress(TypeError, ValueError):
            file.update(arrays)
    return stream.getvalue()


def watch(event, arguments):
    is_evaluated = event == "exec" and CANARY in getattr(arguments[0], "co_names", ())
    if is_evaluated or event == "pickle.find_class":
        raise CapError(f"the file reached {event}")


def out_of_time(*_):
    raise CapError(f"over {CPU_SECONDS} s")


def set_caps():
    signal.signal(signal.SIGPROF, out_of_time)
    sys.addaudithook(watch)
    warnings.simplefilter("error", RuntimeWarning)
    if (pages := Path("/proc/self/statm")).exists():
        most = int(pages.read_text().split()[0]) * resource.getpagesize() + MORE_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (most, resource.getrlimit(resource.RLIMIT_AS)[1]))


def is_read(path, options, rng):
    """Whether the file gives data. Anything but an InputError is raised."""
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    try:
        with contextlib.suppress(mq.InputError):
            if rng.random() < 0.2:
                rng.choice(
                    (mq.read_state, mq.io.read_readout, mq.io.read_channel, lambda each: mq.io.read_sweep(each, "time"))
                )(path)
        data = mq.read(path, **options)
        assert np.isfinite(data.values if isinstance(data, mq.ExpectationData) else data.counts).all()
    except mq.InputError:
        return False
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--runs", type=int, help="stop after this many files")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    arguments = parser.parse_args()
    rng, corpus, faults, n_runs, n_read = random.Random(arguments.seed), samples(), set(), 0, 0
    path, end = Path(tempfile.mkdtemp(prefix="mpoqst-fuzz-")) / "file", time.monotonic() + arguments.seconds
    mq.io.inspect(HERE / "inputs" / "sweep.csv", pool=True)  # libraries are loaded before memory is capped
    set_caps()
    for content, options in itertools.islice(itertools.cycle(corpus), arguments.runs):
        if time.monotonic() > end:
            break
        path.write_bytes(damaged(content, rng))
        options, n_runs = options | (rng.choice(OPTIONS) if rng.random() < 0.3 else {}), n_runs + 1
        try:
            n_read += is_read(path, options, rng)
        except (Exception, CapError) as error:
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "/mpoqst/" in frame.filename]
            place = f"{Path(frames[-1].filename).name}:{frames[-1].lineno}" if frames else "the data"
            if (type(error), place) not in faults:
                faults.add((type(error), place))
                print(f"{path.rename(path.with_name(str(n_runs)))} {options}: {error!r:.150} at {place}", flush=True)
    print(f"seed {arguments.seed}: {n_runs} files from {len(corpus)} samples, {n_read} read, {len(faults)} faults")
    path.unlink(missing_ok=True)
    if not faults:
        path.parent.rmdir()
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
