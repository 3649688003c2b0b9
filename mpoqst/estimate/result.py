"""The result of a reconstruction."""

import html
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mpoqst._support.arrays import Array
from mpoqst._support.files import PathLike
from mpoqst.estimate.analysis import Analysis
from mpoqst.estimate.records import Account, Status
from mpoqst.models import State, as_state


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Account, Analysis):
    """A reconstructed state, with the account of how it was found and how far to trust it."""

    _state: State
    _descents: Mapping[str, Array] = field(default_factory=dict, kw_only=True)
    """What an unfinished search for a model has finished, so that it can be taken up again."""

    @classmethod
    def from_state(cls, state: Any, local_dim: int | None = None) -> "Estimate":
        """A known state, so that it can be analysed, plotted and saved like a fitted one."""
        return cls(as_state(state, local_dim), method="given", status=Status.CONVERGED)

    @property
    def model(self) -> str:
        """The family and size of the state, in words."""
        return self._state.description

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file that `mq.load` reads. An existing file is replaced only by a complete one."""
        from mpoqst.estimate import storage

        storage.write(path, self._state, self, self._descents)

    def _summary(self) -> dict[str, str]:
        picked = f", picked automatically: {self.info['picked']}" if "picked" in self.info else ""
        effort = f" after {len(self.history)} iterations, {self.history[-1].seconds:.2g} s" if self.history else ""
        return {
            "method": self.method + picked,
            "model": self.model,
            "status": f"{self.status}{effort}",
            "purity": f"{self.purity():.4g}",
        }

    def _title(self) -> str:
        return f"Estimate of {self.n_sites} " + ("qubits" if self.local_dim == 2 else f"{self.local_dim}-level sites")

    def __repr__(self) -> str:
        rows = [*self._summary().items(), *(("warning", str(warning)) for warning in self.warnings)]
        return "\n".join([self._title(), *(f"  {name:8}{value}" for name, value in rows)])

    def _repr_html_(self) -> str:
        rows = [*self._summary().items(), *((f"\N{WARNING SIGN} {code}", text) for code, text in self.warnings)]
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        cells = (cell("th", html.escape(name)) + cell("td", html.escape(text)) for name, text in rows)
        body = "".join(f"<tr>{pair}</tr>" for pair in cells)
        return f"<table><caption>{self._title()}</caption>{body}</table>"


def load(path: PathLike) -> Estimate:
    """Read an estimate that `Estimate.save` wrote."""
    from mpoqst.estimate import storage

    state, account = storage.read(path)
    return Estimate(state, **account)
