"""Filling the HTML templates. Every value is escaped."""

import functools
from typing import Any

from mpoqst.diagnostics.request import spelled
from mpoqst.report.wording import in_words, sentence


def rendered(template: str, **values: Any) -> str:
    """One of the package's templates, filled in."""
    return str(_environment().get_template(template).render(**values))


@functools.cache
def _environment() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mpoqst.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"sentence": sentence, "spelled": spelled, "in_words": in_words}
    return environment
