"""mpoqst simulate, plan and inspect"""

import json
import math
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mpoqst._support.errors import InputError
from mpoqst.cli import channels
from mpoqst.cli.arguments import (
    AsJson,
    Files,
    IsChannel,
    Seed,
    Sites,
    StateName,
    load_state,
    require_new_outputs,
    with_reading_options,
)


def simulate(
    state: StateName,
    out: Annotated[Path, Option("--out", "-o", help="The file to write: .csv, .tsv, .json or .h5.")],
    sites: Sites = None,
    shots: Annotated[int, Option(help="Shots in all.")] = 10_000,
    povm: Annotated[str, Option(help="pauli, sic or haar.")] = "pauli",
    settings: Annotated[int | None, Option(help="Spread the shots over this many random settings.")] = None,
    bases: Annotated[str | None, Option(help="Spread them over the bases of a plan's file, or over all.")] = None,
    noise: Annotated[float, Option(help="Depolarizing noise on each site.")] = 0.0,
    seed: Seed = None,
    is_channel: IsChannel = False,
) -> None:
    """Draw shots from a state or a channel and write them to a file."""
    import mpoqst as mq
    from mpoqst.io.notation.bases import read_plan
    from mpoqst.io.options import Options

    require_new_outputs([out], [state, bases])
    is_channel = is_channel or channels.is_gate(state)
    planned: Any = bases
    if bases not in (None, "all"):
        inputs, listed = read_plan(bases, Options(), is_channel)
        if bool(inputs) != is_channel:
            raise InputError(f"{bases} must have {'an input and a basis' if is_channel else 'a basis'} on each line")
        planned = (inputs, listed) if is_channel else listed
    if is_channel:
        if povm != "pauli":
            raise InputError("channels are simulated in Pauli bases; leave out --povm")
        data = channels.simulated(channels.load_channel(state, sites), shots, settings, planned, noise, seed)
    else:
        target = load_state(state, sites)
        noisy = mq.states.depolarize(target, noise) if noise else target
        data = mq.simulate_shots(noisy, shots, povm, seed, bases=planned, n_settings=settings).compressed()
    mq.write(data, out)
    print(f"Wrote {data.n_shots:,} shots of {data.n_sites} sites to {out}", file=sys.stderr)


def plan(
    state: StateName,
    sites: Sites = None,
    settings: Annotated[int, Option(help="The number of bases to plan.")] = 1000,
    infidelity: Annotated[float, Option("--infidelity", "--error", help="The error to estimate the shots for.")] = 0.01,
    out: Annotated[
        Path | None, Option("--out", "-o", help="A CSV file for the bases; by default they are printed.")
    ] = None,
    qasm: Annotated[Path | None, Option(help="A JSON file for one OpenQASM program for each basis.")] = None,
    circuit: Annotated[Path | None, Option(help="OpenQASM of the state or gate, for each program.")] = None,
    seed: Seed = None,
    as_json: AsJson = False,
    is_channel: IsChannel = False,
    error_bar: Annotated[
        float | None, Option(help="Instead, the shots for this standard error of the model-free fidelity.")
    ] = None,
    noise: Annotated[
        float | None, Option(help="For --error-bar, a guess of the depolarizing noise on each site; by default 0.01.")
    ] = None,
) -> None:
    """Choose Pauli bases that reveal a state, or inputs and bases for a gate, and estimate the shots that it needs."""
    import mpoqst as mq
    from mpoqst._support.files import atomic_write, readable_file
    from mpoqst.io.decoding.text import read_text
    from mpoqst.io.writing import write_table

    if circuit is not None and qasm is None:
        raise InputError("--circuit begins the programs of --qasm, which was not given")
    if noise is not None and error_bar is None:
        raise InputError("--noise is the guess behind --error-bar, which was not given")
    if error_bar is not None and (is_channel or channels.is_gate(state)):
        raise InputError("--error-bar is that of the model-free fidelity, which a channel does not have")
    require_new_outputs([out, qasm], [state, circuit])
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    prepared: dict[str, Any]
    if is_channel or channels.is_gate(state):
        inputs, bases, shots = channels.planned(channels.load_channel(state, sites), settings, infidelity, seed)
        header, rows, prepared = ("input", "basis"), list(zip(inputs, bases)), {"inputs": inputs}
    else:
        bases = mq.plan_settings(target := load_state(state, sites), settings, seed)
        if error_bar is None:
            shots = mq.shots_needed(target, infidelity, bases=bases)
        else:
            guess: dict[str, Any] = {} if noise is None else {"noise": noise}
            shots = mq.shots_for_error_bar(target, error_bar, bases, **guess)
        header, rows, prepared = ("basis",), [(basis,) for basis in bases], {}
    if qasm is not None:
        programs = mq.io.to_qasm(
            bases, None if circuit is None else read_text(readable_file(circuit), None), **prepared
        )
        records = [{**dict(zip(header, row)), "qasm": program} for row, program in zip(rows, programs)]
        with atomic_write(qasm) as temporary:
            temporary.write_text(json.dumps(records, indent=1))
    if out is not None:
        write_table(out, [header, *rows])
    aim, size = ("infidelity", infidelity) if error_bar is None else ("error bar", error_bar)
    if as_json:
        print(json.dumps({**prepared, "bases": bases, "shots": shots, aim.replace(" ", "_"): size}))
    elif out is None:
        print("\n".join(map(",".join, rows)))
    each = f"{math.ceil(shots / len(rows)):,} for each {'setting' if prepared else 'basis'}"
    print(f"An {aim} of {size:g} needs about {shots:,} shots, {each}.", file=sys.stderr)


@with_reading_options
def inspect(files: Files, as_json: AsJson = False, *, reading: dict[str, Any]) -> None:
    """Show what is understood of a file: format, qubits, bit order, settings, shots, coverage and means."""
    import mpoqst as mq

    found = mq.io.inspect(files, **reading)
    means = [[None if math.isnan(mean) else round(mean, 12) + 0.0 for mean in row] for row in found.means.tolist()]
    print(json.dumps({**found.facts, "means": means}) if as_json else found)
