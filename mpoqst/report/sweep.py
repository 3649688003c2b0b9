"""Fitting each point of a sweep, with one table of results."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Seed
from mpoqst._support.errors import InputError
from mpoqst._support.files import PathLike
from mpoqst.api import reconstruct
from mpoqst.estimate import Estimate, Status
from mpoqst.inference.bootstrap import bootstrap
from mpoqst.io.sweeps import column_names, read_sweep
from mpoqst.io.writing import write_table
from mpoqst.operators.basis import as_indices
from mpoqst.report.corrections import uncorrected
from mpoqst.report.quantities import headline


@dataclass(frozen=True)
class Sweep:
    """The estimate at each point of a sweep, and a table with one row for each. Print it, or `save` it.

    A row holds the swept columns, the fidelity with the target if there is one, purities, the observables asked for,
    their standard errors if there were resamples, and the model, status and warnings of the fit.

    Attributes:
        estimates: The `Estimate` of each point, by its value of the swept column, or by a tuple of several.
        rows: For each point, a dictionary from the names of the columns to its values.

    Example:
        >>> points = {p: mq.simulate_shots(mq.states.depolarize([1, 0], p), 30_000, seed=0) for p in (0.2, 0.6)}
        >>> sweep = mq.fit_sweep(points, "noise", "densemle", target=[1, 0], seed=0)
        >>> sweep.rows[1]["noise"], round(sweep.estimates[0.6].expectation("Z"), 1)
        (0.6, 0.4)
    """

    estimates: dict[Any, Estimate] = dataclasses.field(default_factory=dict)
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    @property
    def is_complete(self) -> bool:
        """False if Ctrl-C cut the sweep short. The rows that it spoiled have the status "interrupted"."""
        return all(row.get("fitted_status", row.get("status")) != Status.INTERRUPTED for row in self.rows)

    def column(self, name: str) -> list[Any]:
        """One column of the table, such as "purity", with None where a point lacks it.

        Args:
            name: The name of the column.

        Returns:
            Its values, in the order of the points.

        Raises:
            InputError: If there is no such column.

        Example:
            >>> mq.Sweep(rows=[{"time": 0, "purity": 1.0}, {"time": 5}]).column("purity")
            [1.0, None]
        """
        checks.choice("the column", name, self._names)
        return [row.get(name) for row in self.rows]

    def save(self, path: PathLike) -> None:
        """Write the table as CSV, or as TSV if that is the suffix.

        Args:
            path: The file to write.

        Raises:
            InputError: If it cannot be written.

        Example:
            >>> mq.Sweep(rows=[{"time": 0, "purity": 1.0}]).save("sweep.csv")
            >>> np.loadtxt("sweep.csv", dtype=str).tolist()
            ['time,purity', '0,1.0']
        """
        write_table(path, [self._names, *([row.get(name, "") for name in self._names] for row in self.rows)])

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def __str__(self) -> str:
        swept = len(point) if isinstance(point := next(iter(self.estimates), None), tuple) else 1
        columns = []
        for place, name in enumerate(self._names):
            cells = [
                f"{cell:.4f}" if isinstance(cell, float) and place >= swept else "" if cell is None else str(cell)
                for cell in self.column(name)
            ]
            align = str.ljust if isinstance(self.rows[0].get(name), str) else str.rjust
            width = max(map(len, [name, *cells]))
            columns.append([align(cell, width) for cell in (name, *cells)])
        return "\n".join("  ".join(line).rstrip() for line in zip(*columns))


def fit_sweep(
    source: PathLike | Iterable[PathLike] | Mapping[Any, Any],
    over: str | Sequence[str],
    method: Any = "auto",
    *,
    target: Any = None,
    observables: Sequence[str] = (),
    resamples: int = 0,
    seed: Seed = None,
    readout: Any = None,
    time_limit: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    on_point: Callable[[Any, Estimate], object] | None = None,
    **options: Any,
) -> Sweep:
    """Reconstruct the state at each point of a sweep. On Ctrl-C, the points so far are returned.

    Args:
        source: Files, read by `io.read_sweep` with the other options; or a mapping from each point to its data.
        over: The swept column, or a list of them. With several files, "file" makes each file a point.
        method: A solver or its name, as for `reconstruct`.
        target: The intended state, the same at every point. The table then has the fidelity with it.
        observables: Pauli strings such as "XZI", each of which gets a column.
        resamples: The number of bootstrap refits behind each standard error, or 0 for none.
        seed: Fixes the fits and the resamples.
        readout: A `Readout` whose errors are folded into the data of each point.
        time_limit: Seconds for the fit of each point.
        threads: The number of threads; by default one for each core.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        on_point: Called with each point and its estimate as soon as it is fitted.
        **options: The options of `mq.read`, for files.

    Returns:
        A `Sweep`, with the estimates and a table that has one row for each point.

    Raises:
        InputError: If a file cannot be read or lacks the swept column, or if an observable does not suit the data.

    Example:
        >>> points = {p: mq.simulate_shots(mq.states.depolarize([1, 0], p), 30_000, seed=0) for p in (0.2, 0.6)}
        >>> sweep = mq.fit_sweep(points, "noise", "densemle", target=[1, 0], seed=0)
        >>> np.round(sweep.column("fidelity"), 1).tolist()
        [0.9, 0.7]
    """
    names = column_names(over)
    strings = list(observables) if np.iterable(observables) and not isinstance(observables, str) else [observables]
    if on_point is not None and not callable(on_point):
        raise InputError(f"on_point must be a function, got {type(on_point).__name__}")
    if checks.integer("resamples", resamples, 0):
        checks.integer("resamples, unless it is 0,", resamples, 3)
    if isinstance(source, Mapping) and options:
        raise InputError(f"the option {next(iter(options))} is for reading files, and the data is already read")
    points = dict(source) if isinstance(source, Mapping) else read_sweep(source, over, **options)
    for point, data in points.items():
        if not hasattr(data, "n_sites") or len(_values(point, over)) != len(names):
            raise InputError(f"each point must have a value for each of {names}, and data; got {point!r:.60}")
        if strings:
            as_indices("observables", strings, data.local_dim, data.n_sites)

    sweep = Sweep()
    fitting: dict[str, Any] = {"time_limit": time_limit, "threads": threads, "progress": progress}
    try:
        for point, data in points.items():
            estimate = reconstruct(data, method, seed=seed, target=target, readout=readout, **fitting)
            sweep.estimates[point] = estimate
            sweep.rows.append(row := dict(zip(names, _values(point, over))))
            if on_point is not None:
                on_point(point, estimate)
            errors = None
            if resamples and not estimate._was_interrupted:
                errors = bootstrap(
                    estimate, data if readout is None else data.with_readout(readout), resamples, seed=seed
                )
            for name, value in _results(estimate, target, strings, errors):
                row[f"fitted_{name}" if name in names else name] = value
            if estimate._was_interrupted:
                break
    except KeyboardInterrupt:
        if not sweep.estimates:
            raise
    # A table that is cut short must not pass for a whole one.
    sweep.rows.extend(dict(zip(names, _values(point, over))) for point in list(points)[len(sweep.rows) :])
    for row in sweep.rows:
        row.setdefault("fitted_status" if "status" in names else "status", str(Status.INTERRUPTED))
    return sweep


def _values(point: Any, over: str | Sequence[str]) -> tuple[Any, ...]:
    return point if isinstance(point, tuple) and not isinstance(over, str) else (point,)


def _results(estimate: Estimate, target: Any, strings: list[Any], errors: Any) -> Iterator[tuple[str, Any]]:
    answer, *others = headline(estimate, None, target, errors)
    for quantity in (answer, *uncorrected(answer, estimate, target, estimate.info), *others):
        yield quantity.key, float(quantity.value)
        if quantity.interval is not None:
            yield f"{quantity.key}_error", float(quantity.interval.error)
    for string in strings:
        yield str(string), estimate.expectation(string)
        if errors is not None:
            yield f"{string}_error", float(errors.interval(lambda each, s=string: each.expectation(s)).error)
    yield from {"model": estimate.model, "status": str(estimate.status)}.items()
    yield "warnings", " ".join(dict.fromkeys(warning.code for warning in estimate.warnings))
