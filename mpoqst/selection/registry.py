"""Solvers by name: every one that `mq.solvers` lists."""

from mpoqst import solvers
from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst.solvers import Solver

SOLVERS: dict[str, type[Solver]] = {
    name.lower(): kind
    for name in solvers.__all__
    if (kind := getattr(solvers, name)) is not Solver and issubclass(kind, Solver)
}


def solver_for(method: str | Solver) -> Solver:
    """A solver itself, or the one of this name with its default settings."""
    if isinstance(method, Solver):
        return method
    if isinstance(method, type) and issubclass(method, Solver):
        raise InputError(f"method must be a solver object, not its class: write {method.__name__}()")
    name = method.lower().replace("_", "").replace("-", "") if isinstance(method, str) else method
    return SOLVERS[checks.choice("method", name, SOLVERS)]()
