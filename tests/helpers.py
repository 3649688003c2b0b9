"""Small conveniences that tests share."""

import collections
import os
import subprocess
import sys
from pathlib import Path

import mpoqst as mq
from mpoqst.inference import registry

ROOT = Path(__file__).parent.parent
# Statistical tests add this to the seeds of their data, and must pass whatever it is.
SEED = int(os.environ.get("MPOQST_TEST_SEED", 0))
SOLVERS = {name: kind for name, kind in registry.SOLVERS.items() if not name.startswith("process")}


def codes(estimate):
    return {warning.code for warning in estimate.warnings}


def near(state, distance, rank=4):
    truth = mq.to_coefficients(state)
    return (truth + distance * mq.TensorTrain.random(truth.n_sites, truth.mode, rank, seed=99)).round(rank)


def counts_of(data):
    """{basis: {outcome: count}} of Pauli data."""
    counts = collections.defaultdict(collections.Counter)
    for basis, bits, count in zip(data.bases, data.outcomes, data.counts):
        counts[basis]["".join(map(str, bits))] += count
    return {basis: dict(seen) for basis, seen in counts.items()}


def python(*arguments, launcher=(), check=True, **keywords):
    command = [*launcher, sys.executable, *map(str, arguments)]
    finished = subprocess.run(command, capture_output=True, text=True, timeout=600, **keywords)
    assert not check or finished.returncode == 0, finished.stderr[-3000:]
    return finished


def peak_megabytes(code):
    """Run code in a fresh process, and return its peak memory."""
    report = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    return int(python("-c", "import mpoqst as mq, numpy as np\n" + code + report).stdout.split()[-1]) / 1024
