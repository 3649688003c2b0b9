import os
import shutil
import subprocess

import pytest
from helpers import ROOT, python


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_demo_runs_from_an_install_outside_the_checkout(source, tmp_path):
    project, site = tmp_path / "project", tmp_path / "site"
    shutil.copytree(ROOT / "mpoqst", project / "mpoqst", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    if source == "wheel":
        python("-m", "build", "--wheel", "--no-isolation", project)
        (package,) = (project / "dist").glob("*.whl")
    else:
        for command in ("init", "add .", "-c user.name=test -c user.email=test@example.invalid commit -m test"):
            subprocess.run(["git", *command.split()], cwd=project, check=True, capture_output=True)
        package = f"git+{project.as_uri()}"
    python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-compile", "--target", site, package)
    shutil.rmtree(project)
    assert (site / "mpoqst" / "report" / "report.html").exists()
    # A file in place of each cache folder makes the install read-only, even for root.
    for folder in [path.parent for path in site.glob("mpoqst/**/__init__.py")]:
        (folder / "__pycache__").touch()

    environment = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    finished = python(site / "bin" / "mpoqst", "demo", "--sites", 6, "--shots", 5000, cwd=tmp_path, env=environment)
    estimated, true = map(
        float, next(line for line in finished.stdout.splitlines() if line.startswith("fidelity")).split()[-2:]
    )
    assert estimated == pytest.approx(true, abs=0.03)
    assert "Compiling kernels" in finished.stderr
    assert list((tmp_path / "cache").rglob("*sweep*.nbi"))
