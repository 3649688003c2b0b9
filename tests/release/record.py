"""Write the records of release 0.1.0. It ran once, on that release, and replaces no file.

    PYTHONPATH=.:tests python tests/release/record.py

A record made by later code would only compare that code with itself.
"""

import json

import numpy as np
from release import cases, interface

import mpoqst as mq


def new(path):
    if path.exists():
        raise SystemExit(f"{path} exists, and a record is never replaced")
    return path


def record_interface(path):
    names = {name: interface.describe(name) for name in interface.public_names()}
    path.write_text(json.dumps({"names": names, "commands": interface.commands()}, indent=1) + "\n")


def record_results(path):
    arrays = {name: simulate() for name, simulate in cases.SIMULATIONS.items()}
    for name, case in cases.CASES.items():
        estimate = case.fit(cases.SEED)
        arrays[name] = cases.view(case.truth, estimate)
        arrays[f"{name}/outline"] = json.dumps(cases.outline(estimate)).encode()
    for name in cases.BOOTSTRAPS:
        entries, biased = cases.intervals(name)
        arrays[name] = [entries.value, entries.error, entries.low, entries.high, entries.plug_in]
        arrays[f"{name}/biased"] = biased.value
    np.savez_compressed(path, **arrays)


def record_files(path):
    arrays = {}
    for name in {case.data for case in cases.CHECKPOINTS.values()}:
        mq.write(cases.data(name), new(cases.data_file(name)))
    for name, case in cases.CHECKPOINTS.items():
        stopped = cases.fit_stored(name, checkpoint=new(cases.checkpoint_file(name)), callback=case.when)
        assert stopped.status == "stopped", name
        whole = cases.fit_stored(name)
        arrays[f"checkpoint-{name}"] = cases.view_stored(name, whole)
        arrays[f"checkpoint-{name}/outline"] = json.dumps(cases.outline(whole)).encode()
    new(cases.JOURNAL)
    stopped = cases.fit_source([], checkpoint=new(cases.checkpoint_file("orgd")), callback=lambda p: p.values > 0)
    assert stopped.status == "stopped"
    for name, fit in cases.ESTIMATES.items():
        (estimate := fit()).save(new(cases.estimate_file(name)))
        arrays[name] = estimate.to_dense()
        arrays[f"{name}/account"] = json.dumps(cases.account(estimate)).encode()
    np.savez_compressed(path, **arrays)


if __name__ == "__main__":
    records = {cases.INTERFACE: record_interface, cases.RESULTS: record_results, cases.CONTENTS: record_files}
    for path in [new(path) for path in records]:
        records[path](path)
