"""Run solvers over the catalogue, and print their error, settings, shots and time.

python states/compare.py --solvers auto orgd --states ghz ising-critical --sites 8 16
"""

import argparse
import itertools
import logging
import time
from collections.abc import Iterator
from typing import Any

from catalogue import RECIPES, load

import mpoqst as mq
from mpoqst.io.writing import write_table

HEADER = ("state", "sites", "solver", "error", "settings", "shots", "seconds", "warnings")


def experiment(solver: str, state: Any, options: argparse.Namespace) -> Any:
    """The kind of data that a solver is made for."""
    if solver == "orgd":
        return mq.simulate_source(state, options.values)
    if solver in ("rgd", "rsgd", "mifgd"):
        return mq.simulate_expectations(state, options.values, seed=options.seed)
    return mq.simulate_shots(state, options.shots, "sic" if solver in ("pgd", "psgd") else "pauli", options.seed)


def rows(options: argparse.Namespace) -> Iterator[tuple[Any, ...]]:
    for name, n, solver in itertools.product(options.states, options.sites, options.solvers):
        state = load(name, n)
        data, started = experiment(solver, state, options), time.perf_counter()
        try:
            estimate = mq.reconstruct(data, solver, seed=options.seed, progress=False, time_limit=options.time_limit)
        except mq.InputError as error:
            yield name, n, solver, "-", "-", "-", "-", f"refused: {error}"
            continue
        seconds, distance = time.perf_counter() - started, estimate.distance(state, relative=True)
        if isinstance(data, mq.ShotData):
            settings, shots = data.n_settings, str(data.n_shots)
        else:
            settings, shots = data.spent if isinstance(data, mq.Source) else len(data), "exact"
        codes = " ".join(warning.code for warning in estimate.warnings)
        yield name, n, solver, f"{distance:.3g}", settings, shots, f"{seconds:.1f}", codes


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
