import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def public_data():
    if not (folder := os.environ.get("MPOQST_PUBLIC_DATA")):
        pytest.skip("MPOQST_PUBLIC_DATA does not name the folder of public data, which is not part of the project")
    return Path(folder)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process: (exit code, standard output, standard error)."""
    from mpoqst.cli import main

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["mpoqst", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return run
