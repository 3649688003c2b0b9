"""Run solvers over the catalogue, and print their error, settings, shots and time.

python states/compare.py --solvers auto orgd --states ghz ising-critical --sites 8 16

`mpoqst benchmark` gives all methods the same shots instead.
"""

import argparse
import itertools
import logging
from collections.abc import Iterator
from typing import Any

from catalogue import RECIPES, load

import mpoqst as mq
from mpoqst.io.writing import write_table

HEADER = ("state", "sites", "solver", "error", "settings", "shots", "seconds", "warnings")
ON_VALUES = {
    "orgd": lambda state, values, seed: mq.simulate_source(state, values),
    **dict.fromkeys(["rgd", "rsgd", "mifgd"], mq.simulate_expectations),
}


def rows(options: argparse.Namespace) -> Iterator[tuple[Any, ...]]:
    """Each solver gets the kind of data that it is made for, so each has a study of its own."""
    for name, n, solver in itertools.product(options.states, options.sites, options.solvers):
        size = options.values if solver in ON_VALUES else options.shots
        povm = ON_VALUES.get(solver, "sic" if solver in ("pgd", "psgd") else "pauli")
        study = mq.benchmark(
            load(name, n), size, [options.seed], solver, povm=povm, time_limit=options.time_limit, progress=False
        )
        if not study.is_complete:
            return
        if (row := study.rows[0])["distance"] is None:
            yield name, n, solver, "-", "-", "-", "-", f"{row['status']}: {row['message']}"
            continue
        spent = row["settings"] or size, "exact" if solver in ON_VALUES else size
        yield name, n, solver, f"{row['distance']:.3g}", *spent, f"{row['seconds']:.1f}", row["warnings"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--solvers", nargs="+", default=["auto", "orgd"], type=str.lower)
    parser.add_argument("--states", nargs="+", default=list(RECIPES), choices=RECIPES, metavar="STATE")
    parser.add_argument("--sites", nargs="+", default=[8, 16], type=int)
    parser.add_argument("--shots", default=30_000, type=int, help="for solvers on shots")
    parser.add_argument("--values", default=100_000, type=int, help="for solvers on expectation values")
    parser.add_argument("--time-limit", default=120, type=float, help="seconds for each fit")
    parser.add_argument("--seed", default=0, type=int)
    parser.add_argument("--csv", help="also write the table to this file")
    options = parser.parse_args()
    logging.getLogger("mpoqst").setLevel(logging.ERROR)

    table = []
    for row in itertools.chain([HEADER], rows(options)):
        print("{:17}{:>6}  {:12}{:>10}{:>10}{:>8}{:>9}  {}".format(*row), flush=True)
        table.append(row)
    if options.csv:
        write_table(options.csv, table)


if __name__ == "__main__":
    main()
