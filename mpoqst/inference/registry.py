"""Solvers by name: every one that `mq.solvers` lists."""

import dataclasses
from typing import Any

from mpoqst import solvers
from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst.inference.auto import Auto
from mpoqst.solvers import Solver

SOLVERS: dict[str, type[Solver]] = {
    name.lower(): kind
    for name in solvers.__all__
    if (kind := getattr(solvers, name)) is not Solver and issubclass(kind, Solver)
}


def solver_for(method: str | Solver, family: Any = None) -> Solver:
    """A solver itself, or the one of this name with its default settings; set to search `family`, if there is one."""
    if family is not None:
        if not isinstance(solver := solver_for(method), Auto) or solver.family is not None:
            raise InputError(f"the method {solver.name} has its own family already, so give either it or family")
        return dataclasses.replace(solver, family=family)
    if isinstance(method, Solver):
        return method
    if isinstance(method, type) and issubclass(method, Solver):
        raise InputError(f"method must be a solver object, not its class: write {method.__name__}()")
    name = method.lower().replace("_", "").replace("-", "") if isinstance(method, str) else method
    return SOLVERS[checks.choice("method", name, SOLVERS)]()
