"""mpoqst benchmark"""

import contextlib
import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from mpoqst._support.errors import InputError
from mpoqst.cli.arguments import AsJson, require_new_outputs
from mpoqst.cli.delivery import INTERRUPTED

_STATES = "Names of the catalogue, such as heisenberg, j1j2 or ising-critical-16; or files of states."
_METHODS = "A solver or a family, such as auto, pgd or 'mps(4)'. May be repeated."


def benchmark(
    states: Annotated[list[str], Argument(metavar="STATE...", help=_STATES)],
    shots: Annotated[list[int], Option(help="A number of shots. May be repeated.")],
    sites: Annotated[
        list[int] | None, Option("--sites", "-n", help="The size of named states, by default 8. May be repeated.")
    ] = None,
    seeds: Annotated[int, Option(help="How many seeds to run.")] = 3,
    method: Annotated[list[str] | None, Option("--method", "--family", help=_METHODS)] = None,
    povm: Annotated[str, Option(help="pauli, sic or haar.")] = "pauli",
    out: Annotated[Path | None, Option("--out", "-o", help="A CSV file for the rows. A study resumes from it.")] = None,
    plot: Annotated[Path | None, Option(help="A PNG, PDF or SVG file for the plot.")] = None,
    workers: Annotated[int, Option(min=1, help="Run so many fits at once, each in a process with one thread.")] = 1,
    time_limit: Annotated[float | None, Option(help="Seconds for each fit.")] = None,
    as_json: AsJson = False,
) -> None:
    """Compare methods on simulated shots of known states: a table, and a plot of infidelity against shots."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    import mpoqst as mq

    require_new_outputs([out, plot], list(states))
    if plot is not None and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot must end in .png, .pdf or .svg, got {plot}")
    named = {name: mq.read_state(name) if Path(name).suffix else name for name in states}
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, spawn) if workers > 1 else contextlib.nullcontext() as pool:
        study = mq.benchmark(
            named,
            shots,
            seeds,
            method or "auto",
            pool,
            sites=sites or 8,
            povm=povm,
            checkpoint=out,
            time_limit=time_limit,
        )
        if pool is not None and not study.is_complete:  # it would first finish the fits that it has handed out
            pool.shutdown(wait=False, cancel_futures=True)  # Python 3.11 hangs if workers end before this
            for worker in multiprocessing.active_children():
                worker.terminate()
    print(json.dumps({"rows": study.rows}) if as_json else study, flush=True)
    if out is not None:
        study.save(out)
    if plot is not None:
        study.plot(plot)
    raise Exit(0 if study.is_complete else INTERRUPTED)
