"""The result of a study, and its file."""

import csv
import io
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpoqst._support import checks
from mpoqst._support.errors import InputError, blaming_input
from mpoqst._support.files import PathLike, readable_file
from mpoqst.io.decoding.text import read_text
from mpoqst.io.writing import write_table
from mpoqst.study.plot import QUANTITIES, draw

_LABELS: dict[str, type] = {"state": str, "sites": int, "method": str, "shots": int, "seed": int}
_RESULTS: dict[str, type] = {
    **dict.fromkeys(["infidelity", "energy_error", "distance"], float),
    "parameters": int,
    "seconds": float,
    "settings": int,
    **dict.fromkeys(["model", "status", "warnings", "message"], str),
}
COLUMNS = _LABELS | _RESULTS | {"key": str}
PENDING = {name: "" if kind is str else None for name, kind in _RESULTS.items()} | {"status": "pending"}
WITHOUT_ESTIMATE = "pending", "refused", "failed"


@dataclass(frozen=True, repr=False)
class Study:
    """What `benchmark` returns: a row for each fit. Printing it shows the medians over the seeds.

    Attributes:
        rows: Dictionaries, as `pandas.DataFrame` takes them. Their keys are state, sites, method, shots and seed;
            infidelity, energy_error and distance; parameters, seconds and settings; model, status, warnings and
            message; and key, by which a study knows its own rows. A number that a row lacks is None.

    Example:
        >>> study = mq.benchmark("ghz-2", [100, 1000], seeds=2, methods="densemle")
        >>> [(row["shots"], row["seed"]) for row in study.rows]
        [(100, 0), (100, 1), (1000, 0), (1000, 1)]
    """

    rows: list[dict[str, Any]]

    @property
    def is_complete(self) -> bool:
        """False if Ctrl-C cut the study short. The rows that it did not reach have the status "pending"."""
        return all(row["status"] != "pending" for row in self.rows)

    def save(self, path: PathLike) -> None:
        """Write the rows as CSV, or as TSV if that is the suffix. The file also serves as a checkpoint.

        Args:
            path: The file to write.

        Example:
            >>> mq.benchmark("ghz-2", 100, seeds=1, methods="densemle").save("study.csv")
            >>> np.loadtxt("study.csv", dtype=str, delimiter=",", usecols=[0, 3]).tolist()
            [['state', 'shots'], ['ghz-2', '100']]
        """
        write_table(path, [list(COLUMNS), *([row[name] for name in COLUMNS] for row in self.rows)])

    def plot(self, path: PathLike | None = None, quantity: str = "infidelity") -> Any:
        """Draw the median error against the shots, with bars that span the seeds, in a panel for each state.

        A dashed line is the limit P / (2 N) for the P parameters of a method's own fits. A point is hollow if one of
        its fits warned or gave no estimate. A state whose infidelity is out of reach shows the distance instead.

        Args:
            path: A file to save it to, such as "study.png" or "study.pdf". Without one, the figure is pyplot's.
            quantity: "infidelity", "energy_error", whose size is drawn, "distance" or "seconds".

        Returns:
            The matplotlib figure.

        Example:
            >>> mq.benchmark("ghz-2", [100, 1000], seeds=1, methods="densemle").plot("study.png").axes[0].get_xlabel()
            'Shots N'
        """
        return draw(self._points(), checks.choice("quantity", quantity, QUANTITIES), path)

    def _points(self) -> dict[tuple[str, str, int], list[dict[str, Any]]]:
        """The rows of each state, method and number of shots."""
        points: dict[tuple[str, str, int], list[dict[str, Any]]] = {}
        for row in self.rows:
            points.setdefault((row["state"], row["method"], row["shots"]), []).append(row)
        return points

    def __repr__(self) -> str:
        formats = {"infidelity": ".3g", "energy_error": ".3g", "distance": ".3g", "parameters": ".0f", "seconds": ".2f"}
        lines = [["state", "method", "shots", "fits", *formats, "warnings"]]
        for point, rows in self._points().items():
            lost = [row["status"] for row in rows if row["status"] in WITHOUT_ESTIMATE]
            known = {name: [row[name] for row in rows if row[name] is not None] for name in formats}
            medians = [
                f"{statistics.median(values):{formats[name]}}" if values else "-" for name, values in known.items()
            ]
            codes = dict.fromkeys(lost + [code for row in rows for code in row["warnings"].split()])
            lines.append([*map(str, point), f"{len(rows) - len(lost)}/{len(rows)}", *medians, " ".join(codes)])
        widths = [max(map(len, column)) for column in zip(*lines)]
        aligns = [str.ljust] * 2 + [str.rjust] * (2 + len(formats)) + [str.ljust]
        return "\n".join("  ".join(f(c, w) for f, c, w in zip(aligns, line, widths)).rstrip() for line in lines)


def resume(rows: dict[str, dict[str, Any]], path: Path) -> None:
    """Fill in the rows, by their keys, that a file has estimates for. One of another study is refused."""
    if not path.exists() or not path.stat().st_size:
        return
    text = io.StringIO(read_text(readable_file(path), None), newline="")
    with blaming_input(f"{path} is no table of a study, so choose another path", ValueError, TypeError, csv.Error):
        reader = csv.DictReader(text, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
        if reader.fieldnames != list(COLUMNS):
            raise ValueError(f"its columns are not {', '.join(COLUMNS)}")
        for cells in reader:
            if cells["status"] in WITHOUT_ESTIMATE or not any(cells.values()):
                continue
            if cells["key"] not in rows:
                raise InputError(
                    f"line {reader.line_num} of {path} ({', '.join(f'{name} {cells[name]}' for name in _LABELS)}) is "
                    "no fit of this study, or was made with another state, method, setting or release. Delete such "
                    "lines, or choose another path"
                )
            rows[cells["key"]] |= {name: kind(cells[name]) for name, kind in _RESULTS.items() if cells[name]}
