"""The verdict of a report: what was found, and what was looked for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mpoqst.diagnostics.findings import Diagnosis, was_checked
from mpoqst.estimate.summary import Result


class Coverage(NamedTuple):
    """The checks behind a verdict, in words."""

    is_checked: bool
    """Whether anything set the estimate against data. Only then may the verdict be green."""
    checked: list[str]
    skipped: list[str]


def coverage(estimate: Result, diagnosis: Diagnosis | None) -> Coverage:
    """Of the checks that the report made itself or, without data, of those that followed the fit."""
    checks: Sequence[Mapping[str, Any]] = estimate.info.get("checks", []) if diagnosis is None else diagnosis.checks
    checked, skipped = [], []
    for check in checks:
        name, outcome, detail = check["name"], check["outcome"], check["detail"]
        if outcome == "skipped":
            skipped.append(f"{name} ({detail})")
        else:
            note = "warned" if outcome == "warned" else detail
            checked.append(f"{name} ({note})" if note else name)
    return Coverage(was_checked(checks), checked, skipped)
