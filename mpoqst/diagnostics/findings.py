"""What a check found, or why it could not run."""

from collections.abc import Mapping
from typing import NamedTuple

from mpoqst.diagnostics.evidence import SHOTS_PER_STRING
from mpoqst.estimate import FitWarning
from mpoqst.measurements import ShotData


class Skipped(NamedTuple):
    """A check could not run, or had too little power for its silence to mean anything."""

    reason: str


class Partial(NamedTuple):
    """A check found nothing, but covered only this part of the state."""

    scope: str


Finding = FitWarning | Skipped | Partial | None
"""What a check returns. None means that it passed."""


def lacks_shots(data: ShotData, n_bases: int) -> Skipped | None:
    """What the silence of a check amounts to, if one shot in `n_bases` shows each of its strings."""
    needed = SHOTS_PER_STRING * n_bases
    return Skipped(f"too few shots; it takes {needed:,}") if data.total(data.counts.sum()) < needed else None


class Diagnosis(list[FitWarning]):
    """The warnings of some named checks, one for each code.

    `checks` has a plain dictionary for each check: its "name", its "outcome", which is "passed", "warned" or "skipped",
    and as "detail" the warning, the reason for skipping, or the part that a passed check was limited to.
    """

    def __init__(self, findings: Mapping[str, Finding]) -> None:
        self.checks = [_record(name, finding) for name, finding in findings.items()]
        messages: dict[str, list[str]] = {}
        for finding in findings.values():
            if isinstance(finding, FitWarning):
                messages.setdefault(finding.code, []).append(finding.message)
        super().__init__(FitWarning(code, " Also, ".join(parts)) for code, parts in messages.items())

    @classmethod
    def skipped(cls, reason: str) -> "Diagnosis":
        """No check was run."""
        return cls({"agreement with the data": Skipped(reason)})


def _record(name: str, finding: Finding) -> dict[str, str]:
    if isinstance(finding, FitWarning):
        return {"name": name, "outcome": "warned", "detail": str(finding)}
    if isinstance(finding, Skipped):
        return {"name": name, "outcome": "skipped", "detail": finding.reason}
    return {"name": name, "outcome": "passed", "detail": "" if finding is None else finding.scope}
