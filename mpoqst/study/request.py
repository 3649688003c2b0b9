"""The states and methods of a study: what a user may pass, their names, and what tells them apart."""

import contextlib
import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_SITES
from mpoqst.estimate import Estimate
from mpoqst.families import Family
from mpoqst.inference.registry import SOLVERS, solver_for
from mpoqst.models import MPS, State
from mpoqst.models.convert import as_operator
from mpoqst.operators.sparse import is_sparse
from mpoqst.solvers import Solver
from mpoqst.solvers.runtime.request import fingerprint
from mpoqst.states.catalogue import RECIPES


class Truth(NamedTuple):
    """A known state, and its Hamiltonian if it has one."""

    state: Estimate
    hamiltonian: Any

    def identity(self) -> list[str]:
        """Numbers that depend on neither the form nor the gauge of the two, to within rounding error."""
        values = fingerprint(self.state._in_users_order) or []
        if self.hamiltonian is not None:
            shape = self.state.n_sites, 1, self.state.local_dim, 2
            probe = MPS.from_ket(list(np.random.default_rng(0).normal(size=shape).view(complex)))
            values.append(Estimate.from_state(probe).energy(self.hamiltonian))
        return [f"{value:.6g}" for value in values]


def whole_numbers(name: str, given: Any, low: int = 1, high: int | None = None) -> list[int]:
    """One number or several, each once."""
    if not (values := list(given) if checks.is_collection(given) and not isinstance(given, str) else [given]):
        raise InputError(f"{name} is empty")
    return list(dict.fromkeys(checks.integer(name, value, low, high) for value in values))


def named_truths(states: Any, sites: Any) -> dict[str, Truth]:
    """Every name is checked before any state is made, since DMRG takes time."""
    if isinstance(states, tuple) and not all(isinstance(each, str | tuple) for each in states):
        states = [states]
    sizes, entries = whole_numbers("sites", sites, 2, MAX_SITES), []
    for place, (label, value) in enumerate(_entries("states", states)):
        if not isinstance(value, str):
            entries.append((label or f"state {place}", functools.partial(_own, value)))
            continue
        name, _, size = (value, "", "") if value in RECIPES else value.rpartition("-")
        if name not in RECIPES or not (value == name or size.isdecimal()):
            raise InputError(f"the state {value!r} is none of {', '.join(RECIPES)}; add any size, as in 'xx-16'")
        for n in (own_sizes := whole_numbers("sites", int(size), 2, MAX_SITES) if size else sizes):
            shown = f"{name}-{n}" if label in (None, value) else f"{label}" + f"-{n}" * (len(own_sizes) > 1)
            entries.append((shown, functools.partial(_from_catalogue, name, n)))
    return {label: make() for label, make in _distinct("states", entries).items()}


def named_methods(methods: Any) -> dict[str, Solver | Callable[[Any], Any]]:
    """Each is a solver, or the user's function."""
    entries = [(label or _label(value), _method(value)) for label, value in _entries("methods", methods)]
    return _distinct("methods", entries)


def identity(value: Any) -> Any:
    """What sets a method apart, alike in every process: its settings, or its code and the constants that it uses."""
    if isinstance(value, list | tuple | np.ndarray):
        return [identity(each) for each in (value.ravel().tolist() if isinstance(value, np.ndarray) else value)]
    if isinstance(value, dict | set | frozenset):
        return sorted(repr(identity(each)) for each in (value.items() if isinstance(value, dict) else value))
    if inspect.iscode(value):
        return identity([value.co_code, value.co_names, value.co_consts])
    if inspect.isfunction(value):
        used = inspect.getclosurevars(value)
        constants = _constants({**used.globals, **used.nonlocals})
        return identity([value.__qualname__, value.__code__, value.__defaults__, value.__kwdefaults__, constants])
    if inspect.ismethod(value):
        return identity([value.__func__, value.__self__])
    if isinstance(value, functools.partial):
        return identity([value.func, value.args, value.keywords])
    with contextlib.suppress(Exception):  # the text of an ansatz calls its function, whose faults belong in its rows
        if not isinstance(value, Solver) and " at 0x" not in (text := repr(value)):
            return text
    return identity([type(value).__qualname__, _constants(getattr(value, "__dict__", {}))])


def _constants(values: Mapping[str, Any]) -> dict[str, Any]:
    """A list or a dictionary may be a log or a cache, which changes while the method stays the same."""
    kinds = numbers.Number, str, tuple, np.ndarray, Solver, Family, type
    return {name: value for name, value in values.items() if isinstance(value, kinds)}


def _entries(what: str, given: Any) -> list[tuple[str | None, Any]]:
    if isinstance(given, Mapping | list | tuple) and not given:
        raise InputError(f"{what} is empty")
    if isinstance(given, Mapping):
        return [(str(label), value) for label, value in given.items()]
    return [(None, value) for value in (given if isinstance(given, list | tuple) else [given])]


def _distinct(what: str, entries: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for label, value in entries:
        if label in named:
            raise InputError(f"two of the {what} are called {label!r}; leave one out, or name them in a dictionary")
        named[label] = value
    return named


def _from_catalogue(name: str, n: int) -> Truth:
    make, hamiltonian = RECIPES[name]
    if (state := Estimate.from_state(make(n))).n_sites != n:
        raise InputError(f"the state {name} does not exist on {n} sites; take {state.n_sites}")
    return Truth(state, hamiltonian and hamiltonian(n))


def _own(value: Any) -> Truth:
    state, hamiltonian = value if isinstance(value, tuple) and len(value) == 2 else (value, None)
    known = Estimate.from_state(state)
    # A second state would pass for its projector. A sparse matrix is never a state, and is not made dense to see that.
    if (
        hamiltonian is not None
        and not is_sparse(hamiltonian)
        and as_operator(hamiltonian, known.local_dim, known.n_sites).ket
    ):
        raise InputError("a tuple is read as (state, hamiltonian), and this holds two states; put those in a list")
    return Truth(known, hamiltonian)


def _method(value: Any) -> Any:
    if isinstance(value, str) and value.lower().replace("_", "").replace("-", "") not in SOLVERS:
        try:
            return solver_for("auto", value)
        except InputError as error:
            raise InputError(f"the method {value!r} is none of the solvers {', '.join(SOLVERS)}; and {error}") from None
    kind = value if isinstance(value, type) else type(value)
    if issubclass(kind, str | Solver):
        return solver_for(value)
    if issubclass(kind, Family | State | list | tuple):
        return solver_for("auto", value)
    if not callable(value):
        raise InputError(f"a method must be a solver, a family, the name of one, or a function; got {kind.__name__}")
    return value


def _label(method: Any) -> str:
    """Such as "MPS(bond_dim=4)", with the settings that were changed."""
    if isinstance(method, str):
        return method
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) and not isinstance(method, type) else ()
    settings = [(f.name, repr(getattr(method, f.name)), f.default) for f in fields]
    changed = [
        f"{name}={text}" for name, text, usual in settings if usual is not dataclasses.MISSING and text != repr(usual)
    ]
    return getattr(method, "__name__", type(method).__name__) + (f"({', '.join(changed)})" if changed else "")
