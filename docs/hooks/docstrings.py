"""Make the reference show what `help()` shows. This is both a hook of MkDocs and an extension of mkdocstrings."""

import dataclasses
import inspect
import re

import griffe
import markdown
from mkdocs.plugins import event_priority


class AsInHelp(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:  # only the plural is shown as code
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)

    def on_class_members(self, *, cls, **_):
        """A solver's inherited settings and some of its defaults exist only once its module has run."""
        if not cls.path.startswith(("mpoqst.solvers", "mpoqst.inference")) or not cls.parent.is_module:
            return
        solver = griffe.dynamic_import(cls.path)
        if not dataclasses.is_dataclass(solver) or not cls.docstring:
            return
        cls.docstring.value = inspect.getdoc(solver)
        self.on_instance(obj=cls)
        parameters = [
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind[parameter.kind.name.lower()],
                default=None if parameter.default is parameter.empty else repr(parameter.default),
            )
            for name, parameter in inspect.signature(solver.__init__).parameters.items()
        ]
        cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))


class Brakets(markdown.Extension):
    """Keep <psi|rho|psi> as text. Markdown would take it for an HTML tag, and the browser would hide it."""

    def extendMarkdown(self, md):
        md.inlinePatterns.deregister("html")


@event_priority(100)  # before mkdocstrings copies the list
def on_config(config):
    config.markdown_extensions.append(Brakets())
