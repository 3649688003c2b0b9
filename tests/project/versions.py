"""Test in a throw-away environment, with the oldest versions of the dependencies or with PennyLane's.

`make test` has the newest. Further arguments go to pytest in place of TESTS.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Between them, these reach every dependency.
TESTS = [
    "tests/cli/test_cli.py",
    "tests/estimate/test_analysis.py",
    "tests/estimate/test_storage.py",
    "tests/io/test_tables.py",
    "tests/operators/test_decomposition.py",
    "tests/project/test_mpi.py::test_an_error_on_one_rank_ends_all_with_its_message",
    "tests/report/test_report.py",
    "tests/inference/test_auto.py::test_the_critical_ising_ground_state",
    "tests/solvers/runtime/test_resuming.py",
    "tests/states/test_states.py",
    "tests/tt/test_contraction.py",
]


def main(which, *tests):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = [*project["dependencies"], *project["optional-dependencies"]["mpi"]]
    wanted = {
        "minimum": [line.replace(">=", "==") for line in declared],
        "pennylane": [*declared, *project["optional-dependencies"]["pennylane"]],
    }[which]
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin", "python")
        tools = ["hypothesis", "mpich", "pytest"]
        subprocess.run([python, "-m", "pip", "install", "-q", "--no-compile", "-e", ROOT, *wanted, *tools], check=True)
        environment = {**os.environ, "OMP_NUM_THREADS": "1", "NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}
        return subprocess.run([python, "-m", "pytest", *(tests or TESTS)], cwd=ROOT, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
