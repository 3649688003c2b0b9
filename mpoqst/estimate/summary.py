"""What the estimate of a state and that of a channel share: a model with its account, its file and its display."""

import functools
import html
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.files import PathLike
from mpoqst.estimate.records import Account
from mpoqst.models import State


@dataclass(frozen=True, eq=False, repr=False)
class Result(Account):
    """A fitted model, whose sites are in the order of its chain."""

    _state: State
    _descents: Mapping[str, Array] = field(default_factory=dict, kw_only=True)
    """What an unfinished search for a model has finished, so that it can be taken up again."""

    @property
    def n_sites(self) -> int:
        return self._state.n_sites

    @property
    def local_dim(self) -> int:
        return self._state.local_dim

    @property
    def model(self) -> str:
        """The family and size of the model, in words."""
        return self._state.description

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file that `mq.load` reads. An existing file is replaced only by a complete one."""
        from mpoqst.estimate import storage

        storage.write(path, self._state, self, self._descents)

    @functools.cached_property
    def _in_users_order(self) -> State:
        state = self._state
        if self.order is None:
            return state
        # Kraus indices make a purification dearer to reorder than its train.
        state = state.like(state.train) if state.sizes.get("kraus_dim", 1) > 1 else state
        return state.permuted(np.argsort(self.order).tolist())

    def _figures(self) -> dict[str, str]:
        """The numbers that end its summary."""
        raise NotImplementedError

    def _summary(self) -> dict[str, str]:
        picked = f", picked automatically: {self.info['picked']}" if "picked" in self.info else ""
        effort = f" after {len(self.history)} iterations, {self.history[-1].seconds:.2g} s" if self.history else ""
        return {
            "method": self.method + picked,
            "model": self.model,
            "status": f"{self.status}{effort}",
            **self._figures(),
        }

    def _title(self) -> str:
        n, d = self.n_sites, self.local_dim
        what = "Estimate of" if self._state.n_legs == 1 else "Estimate of a channel on"
        return f"{what} {n} " + ("qubits" if d == 2 else f"{d}-level sites")

    def __repr__(self) -> str:
        rows = [*self._summary().items(), *(("warning", str(warning)) for warning in self.warnings)]
        width = max(8, *(len(name) + 1 for name, _ in rows))
        return "\n".join([self._title(), *(f"  {name:{width}}{value}" for name, value in rows)])

    def _repr_html_(self) -> str:
        rows = [*self._summary().items(), *((f"\N{WARNING SIGN} {code}", text) for code, text in self.warnings)]
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        cells = (cell("th", html.escape(name)) + cell("td", html.escape(text)) for name, text in rows)
        body = "".join(f"<tr>{pair}</tr>" for pair in cells)
        return f"<table><caption>{self._title()}</caption>{body}</table>"
