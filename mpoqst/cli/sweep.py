"""mpoqst sweep"""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from mpoqst._support.errors import InputError
from mpoqst.cli.arguments import AsJson, Files, Seed, Target, files_in, require_new_outputs, with_reading_options
from mpoqst.cli.delivery import INTERRUPTED, Delivery
from mpoqst.cli.fitting import PreparationError, ReadoutFile, checked_target, named_solver


@with_reading_options
def sweep(
    files: Files,
    over: Annotated[list[str], Option(help="The swept column, or 'file' for a point in each file. May be repeated.")],
    target: Target = None,
    observable: Annotated[list[str] | None, Option(help="A Pauli string to add to the table. May be repeated.")] = None,
    out: Annotated[Path | None, Option("--out", "-o", help="Save the table as CSV or TSV.")] = None,
    estimates: Annotated[Path | None, Option(help="A folder in which to save row k's estimate as k.h5.")] = None,
    seed: Seed = None,
    as_json: AsJson = False,
    method: Annotated[str, Option(help="auto, or a solver's name such as likelihood, densemle or rgd.")] = "auto",
    readout: ReadoutFile = None,
    resamples: Annotated[int, Option(help="Refit this many resamples at each point, for error bars.")] = 0,
    time_limit: Annotated[float | None, Option(help="Seconds for each point.")] = None,
    threads: Annotated[int | None, Option(help="By default one for each core.")] = None,
    preparation_error: PreparationError = 0.0,
    *,
    reading: dict[str, Any],
) -> None:
    """Reconstruct the state at each point of a sweep, and print one table of results."""
    import mpoqst as mq
    from mpoqst.io.targets import read_readout_for

    solver, points = named_solver(method), mq.io.read_sweep(files, over, **reading)
    state = checked_target(target, next(iter(points.values())))
    calibration = read_readout_for(readout, files, reading, preparation_error)
    paths = {} if estimates is None else dict(zip(points, _numbered_files(estimates, len(points))))
    require_new_outputs([out, *paths.values()], [*files, target, readout, *files_in(reading)])
    exit_codes = [0]

    def save(point: Any, estimate: Any) -> None:
        if point in paths:
            (delivery := Delivery(estimate)).save(paths[point])
            exit_codes.append(delivery.exit_code)

    result = mq.fit_sweep(
        points,
        over,
        solver,
        target=state,
        observables=observable or (),
        resamples=resamples,
        seed=seed,
        readout=calibration,
        time_limit=time_limit,
        threads=threads,
        on_point=save,
    )
    print(json.dumps({"over": over, "points": result.rows}) if as_json else result, flush=True)
    if out is not None:
        result.save(out)
    if not result.is_complete:
        print("Interrupted: the table holds the points that were fitted.", file=sys.stderr)
        exit_codes.append(INTERRUPTED)
    raise Exit(max(exit_codes))


def _numbered_files(folder: Path, count: int) -> list[Path]:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    return [folder / f"{place:0{len(str(count - 1))}}.h5" for place in range(count)]
