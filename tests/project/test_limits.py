"""The memory guard knows every limit that the process runs under."""

import resource
import tracemalloc
from pathlib import Path

import pytest

import mpoqst as mq
from mpoqst._support import limits
from mpoqst._support.errors import TooLarge

MB = 2**20
STATE = mq.Estimate.from_state(mq.states.ghz(11))


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 64 * MB}),
        ("0::/jobs/7/step", {"jobs/7/step/memory.max": "max", "jobs/7/memory.max": 64 * MB}),
        ("3:cpu:/a\n4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 64 * MB}),
        ("4:memory:/job/7", {"memory/memory.limit_in_bytes": 2**63, "memory/job/7/memory.limit_in_bytes": 64 * MB}),
    ],
)
def test_the_limit_of_a_control_group_of_either_version_is_found(groups, files, tmp_path):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert limits._machine_memory(tmp_path) == 64 * MB < limits._machine_memory(tmp_path / "none")


@pytest.mark.parametrize(("kind", "field", "flag"), [("RLIMIT_AS", "VmSize:", "-v"), ("RLIMIT_DATA", "VmData:", "-d")])
def test_ulimit_is_named_even_if_the_setting_allows_more(kind, field, flag, monkeypatch):
    monkeypatch.setenv("MPOQST_MEMORY_GB", "100")
    words, kind = Path("/proc/self/status").read_text().split(), getattr(resource, kind)
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (1024 * int(words[words.index(field) + 1]) + 100 * MB, before[1]))
    try:
        with pytest.raises(mq.InputError, match=f"ulimit {flag} changes that.*reduced state of fewer sites"):
            STATE.to_dense()
        assert STATE.reduced_state([0, 1])[3, 3] == pytest.approx(0.5)
    finally:
        resource.setrlimit(kind, before)
    assert limits.memory_allowance() == 100 * 1024 * MB


@pytest.mark.parametrize("setting", ["nan", "-1", "8GB"])
def test_a_setting_that_is_no_size_does_not_turn_the_guard_off(setting, monkeypatch):
    monkeypatch.setenv("MPOQST_MEMORY_GB", setting)
    with pytest.raises(mq.InputError, match="must be a number"):
        STATE.to_dense()


SOLVERS, FAMILIES = mq.solvers, mq.families
TOO_LARGE = {
    "state": [
        *(SOLVERS.Likelihood(*sizes) for sizes in [(4096,), (4096, 1), (64, 2), (16, 4096)]),
        *(kind(4096) for kind in (SOLVERS.PGD, SOLVERS.PSGD, SOLVERS.DenseMLE, FAMILIES.MPS, FAMILIES.LPDO)),
        SOLVERS.PGD(4, sketch_rank=4096),
        FAMILIES.LPDO(kraus_dim=4096),
        FAMILIES.Dense(2),
    ],
    "values": [SOLVERS.ORGD(4096), SOLVERS.RGD(4096), SOLVERS.RSGD(4096)],
    "channel": [SOLVERS.ProcessLikelihood(64), SOLVERS.ProcessLikelihood(16, 2), FAMILIES.MPS(64), FAMILIES.Dense(1)],
}


@pytest.mark.parametrize(("kind", "asked"), [(kind, each) for kind in TOO_LARGE for each in TOO_LARGE[kind]], ids=repr)
def test_a_size_that_cannot_fit_is_refused_before_any_work(kind, asked, monkeypatch):
    bases, bits = ["X" * 30, "Z" * 30], [[0] * 30, [1] * 30]
    data = {
        "state": mq.ShotData.from_pauli(bases, bits),
        "values": mq.ExpectationData(bases, [0.5, 0.1]),
        "channel": mq.ProcessData.from_pauli(["0" * 30, "+" * 30], bases, bits),
    }[kind]
    request, steps = {"family" if isinstance(asked, FAMILIES.Family) else "method": asked}, []
    monkeypatch.setenv("MPOQST_MEMORY_GB", "0.5")
    tracemalloc.start()
    try:
        with pytest.raises(TooLarge):
            mq.reconstruct(data, **request, time_limit=1, callback=steps.append)
        assert tracemalloc.get_traced_memory()[1] < 50 * MB
    finally:
        tracemalloc.stop()
    assert not steps


def test_a_bond_that_a_short_chain_cannot_fill_costs_nothing(monkeypatch):
    monkeypatch.setenv("MPOQST_MEMORY_GB", "0.5")
    data = mq.simulate_shots(state := mq.states.w(3), 3000, seed=0)
    assert mq.reconstruct(data, SOLVERS.Likelihood(4096, 1), seed=0).fidelity(state) > 0.98
