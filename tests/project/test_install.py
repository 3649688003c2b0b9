import os
import shutil
import subprocess

import pytest
from helpers import ROOT, python


def copied_project(tmp_path):
    project = tmp_path / "project"
    shutil.copytree(ROOT / "mpoqst", project / "mpoqst", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, project)
    return project


def edit(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new))


def printed(code, site):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    return python("-c", code, cwd=site, env=environment | {"PYTHONPATH": str(site)}).stdout.split()


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_demo_runs_from_an_install_outside_the_checkout(source, tmp_path):
    project, site = copied_project(tmp_path), tmp_path / "site"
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


PROBE = """
from mpoqst._support.jit import kernel
from mpoqst.tt.kernels.emitter import TILE

@kernel
def tile():
    return TILE
"""


def test_a_kernel_is_compiled_anew_when_code_that_it_takes_in_has_changed(tmp_path):
    project = copied_project(tmp_path)
    (project / "probe.py").write_text(PROBE)
    code = "from probe import tile; print(tile(), len(tile.resolve().stats.cache_hits))"
    assert printed(code, project) == ["4", "0"]
    edit(project / "mpoqst/tt/kernels/emitter.py", "TILE = 4", "TILE = 16")
    assert printed(code, project) == ["16", "0"]
    assert printed(code, project) == ["16", "1"]
    assert len(list(project.glob("__pycache__/probe.*.nbi"))) == 1


@pytest.mark.slow
def test_a_wheel_installed_over_another_does_not_run_its_kernels(tmp_path):
    """The first wheel subtracts where it should add. pip leaves what that one compiled."""
    project, sums, errors = copied_project(tmp_path), ("builder.fsub(total,", "builder.fadd(total,"), []
    python("-m", "venv", "--without-pip", tmp_path / "env")
    code = """
import mpoqst as mq, numpy as np
train, indices = mq.TensorTrain.random(6, 4, 4, seed=0), np.random.default_rng(0).integers(4, size=(5000, 6))
print(np.linalg.norm(train.entries(indices) - train.to_dense()[tuple(indices.T)]) / train.norm())"""
    for number, change in enumerate((sums[::-1], sums)):
        edit(project / "mpoqst/tt/kernels/emitter.py", *change)
        (project / "mpoqst/_support/version.py").write_text(f'__version__ = "9.{number}"\n')
        python("-m", "build", "--wheel", "--no-isolation", project)
        (wheel,) = project.glob(f"dist/mpoqst-9.{number}-*.whl")
        python("-m", "pip", "--python", tmp_path / "env", "install", "--upgrade", "--no-deps", "--no-index", wheel)
        errors += map(float, printed(code, next(tmp_path.glob("env/lib/*/site-packages"))))
    assert errors[0] > 0.1
    assert errors[1] < 1e-10
