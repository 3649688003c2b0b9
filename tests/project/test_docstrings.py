"""Every public name is documented in full, and the examples print what they show."""

import dataclasses
import doctest
import functools
import importlib
import inspect
import pydoc
import re
from pathlib import Path

import numpy as np
import pytest

import mpoqst as mq
from mpoqst._support.docstrings import documented_arguments
from mpoqst.measurements.base import Measurements
from mpoqst.models import State
from mpoqst.models.registry import KINDS

PACKAGE = Path(mq.__file__).parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)

# Their members serve the engine and those who extend it. A plain docstring is enough for those.
PROTOCOLS = Measurements, State, mq.families.Family, mq.families.Move, mq.families.Problem
SOLVERS = [name for name in mq.solvers.__all__ if dataclasses.is_dataclass(getattr(mq.solvers, name))]


def exported():
    packages = [mq, *(value for name in mq.__all__ if inspect.ismodule(value := getattr(mq, name)))]
    found = {getattr(package, name): f"{package.__name__}.{name}" for package in packages for name in package.__all__}
    return {value: name for value, name in found.items() if not inspect.ismodule(value)}


def public_names():
    """All that is exported, and the records that it returns, but for those that only the engine handles."""
    names = exported()
    waiting = [value for value, name in names.items() if not name.startswith(("mpoqst.models.", "mpoqst.tt."))]
    for value in waiting:
        members = [getattr(value, name, None) for name in dir(value) if name[0] != "_"]
        for function in filter(inspect.isfunction, [value, *members]):
            if is_record(result := function.__annotations__.get("return")) and result not in names:
                names[result] = result.__name__
                waiting.append(result)
    return [pytest.param(value, id=name) for value, name in names.items()]


def is_record(kind):
    return inspect.isclass(kind) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls") and name[0] != "_"]


def section(text, title):
    return "".join(re.findall(rf"^{title}:\n((?: {{4}}.*\n?)+)", text, re.MULTILINE))


def faults_of_function(function):
    text, signature = inspect.getdoc(function) or "", inspect.signature(function)
    documented = set(documented_arguments(text))
    takes_options = any(each.kind == each.VAR_KEYWORD for each in signature.parameters.values())
    if takes_options and documented - set(signature.parameters):  # it lists the options one by one instead
        documented = documented & set(signature.parameters) | {arguments(function)[-1]}
    yield from (f"does not describe {name}" for name in arguments(function) if name not in documented)
    yield from (f"describes {name}, which it does not take" for name in documented - set(signature.parameters))
    if signature.return_annotation not in (None, "None") and not section(text, "Returns"):
        yield "does not say what it returns"
    if "Example:\n" not in text or ">>> " not in text:
        yield "has no example"


def faults_of_class(kind):
    text = inspect.cleandoc(kind.__doc__ or "")
    given, held = section(text, "Args"), section(text, "Attributes")
    # A class with attributes alone is one that users receive and never make, so its constructor needs no words.
    if is_record(kind) or ("__init__" in vars(kind) and (given or not held)):
        named = re.findall(r"^ {4}\**(\w+):", given + held, re.MULTILINE)
        yield from (f"does not describe {name}" for name in arguments(kind) if name not in named)
    if ">>> " not in text and kind in exported():  # a mere result has its example where it is returned
        yield "has no example"
    for name in dir(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        if name[0] == "_" or not owner.__module__.startswith("mpoqst"):
            continue
        member = getattr(kind, name)
        is_property = isinstance(member, property | functools.cached_property)
        if is_property or any(issubclass(kind, base) and (base is State or hasattr(base, name)) for base in PROTOCOLS):
            has_text = any(getattr(vars(base).get(name), "__doc__", None) for base in kind.__mro__)
            yield from [f".{name} has no docstring"] * ((is_property or callable(member)) and not has_text)
        elif inspect.isfunction(member) or inspect.ismethod(member):
            yield from (f".{name} {fault}" for fault in faults_of_function(member))


@pytest.mark.parametrize("value", public_names())
def test_a_public_name_is_documented_in_full(value):
    assert not list(faults_of_class(value) if inspect.isclass(value) else faults_of_function(value))


def test_what_a_docstring_lacks_is_found():
    def scaled(values, factor) -> float:
        """Scale.

        Args:
            values: Numbers.
            scale: An earlier name.
        """

    assert list(faults_of_function(scaled)) == [
        "does not describe factor",
        "describes scale, which it does not take",
        "does not say what it returns",
        "has no example",
    ]


class Checker(doctest.OutputChecker):
    """Rounding error decides the sign of a zero, and with it how NumPy pads an array."""

    def check_output(self, want, got, optionflags):
        plain = (
            re.sub(r"(?<=[\[(]) +| +(?=[\]),])", "", re.sub(r"-(0\.0*)(?!\d)", r"\1", text)) for text in (want, got)
        )
        return super().check_output(*plain, optionflags)


@pytest.fixture
def own_registry():
    """An example may register a model, which other tests must not find."""
    before = dict(KINDS)
    yield
    KINDS.clear()
    KINDS.update(before)


@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_examples_print_what_they_show(module, tmp_path_factory, monkeypatch):
    # Examples see `mq` and `np` alone, as a user who pastes them does.
    found = doctest.DocTestFinder().find(importlib.import_module(module), globs={"mq": mq, "np": np})
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    runner, report = doctest.DocTestRunner(Checker(), verbose=False, optionflags=flags), []
    for test in found:
        if test.examples:
            monkeypatch.chdir(tmp_path_factory.mktemp("example"))
            runner.run(test, out=report.append)
    assert runner.tries
    assert not runner.failures, "".join(report)


@pytest.mark.parametrize("name", SOLVERS)
def test_help_on_a_solver_shows_each_setting_with_its_default_and_meaning(name):
    solver = getattr(mq.solvers, name)
    text, settings = pydoc.render_doc(solver, renderer=pydoc.plaintext), dataclasses.fields(solver)
    assert set(documented_arguments(solver.__doc__)) == {setting.name for setting in settings}
    signature = text.partition("Args:")[0]
    for setting in settings:
        assert f"  {setting.name}: " in text.partition("Args:")[2]
        assert f"= {setting.default!r}" in signature.partition(f"{setting.name}: ")[2]


def test_a_solver_inherits_the_documented_settings_of_its_base():
    @dataclasses.dataclass(frozen=True)
    class Faster(mq.solvers.Likelihood):
        """Quick.

        Args:
            speed: How quick,
                in two lines.
            tolerance: Loose.

        Example:
            None.
        """

    class Plain(Faster):
        """The same.

        Example:
            None.
        """

    for solver in (Faster, Plain):
        entries = documented_arguments(solver.__doc__)
        assert list(entries) == [*documented_arguments(mq.solvers.Likelihood.__doc__), "speed"]
        assert entries["tolerance"] == "    tolerance: Loose."
        assert solver.__doc__.endswith("in two lines.\n\nExample:\n    None.")
