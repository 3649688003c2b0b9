"""Shots in which a qubit was lost or had leaked: they are left out of the data, and counted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError

OUTCOMES = "012L"
"""Of a qubit in a Pauli basis. The last two both mean that it was gone."""
# A third level, or outcomes that are numbered from 1, give about this share of 2 or more.
_MOST_TWOS = 0.25


class Loss(NamedTuple):
    """A tally of Pauli shots before post-selection. Those of MPI ranks add up."""

    shots: Array
    """(n, 3), for each site and basis."""
    lost: Array
    """(n, 3) of those, in which that site was gone."""
    n_discarded: float

    @classmethod
    def of(cls, settings: Array, counts: Array, is_lost: Array | None = None, n_discarded: float = 0.0) -> "Loss":
        """Of (M, n) settings, with (M,) counts."""
        shots = np.array([np.bincount(column % 3, counts, 3) for column in settings.T])
        if is_lost is None:
            return cls(shots, 0 * shots, 0.0)
        lost = [np.bincount(column, counts * gone, 3) for column, gone in zip(settings.T, is_lost.T)]
        return cls(shots, np.array(lost), n_discarded)

    @classmethod
    def total(cls, parts: Sequence["Loss"]) -> "Loss":
        return cls(*map(sum, zip(*parts)))  # type: ignore[arg-type]

    def for_share(self, rank: int) -> "Loss":
        """The first rank holds all of the tally."""
        return Loss(0 * self.shots, 0 * self.lost, 0.0) if rank else self

    @property
    def facts(self) -> dict[str, object]:
        n_shots = float(self.shots[0].sum())
        by_site = self.lost.sum(axis=1) / n_shots
        return {"n_shots": n_shots, "kept": 1 - self.n_discarded / n_shots, "by_site": by_site.tolist()}


def post_selected(
    settings: Array, outcomes: Array, counts: Array, sites: list[int] | None = None
) -> tuple[Array, Array, Loss | None]:
    """From (M, n) places in `OUTCOMES`: bits, counts that are 0 where one of `sites` is gone, and the tally."""
    if outcomes.max() < 2:
        return outcomes, counts, None
    twos = counts @ (outcomes == 2).mean(axis=1) / counts.sum()
    if twos > _MOST_TWOS or (twos and outcomes.min() > 0):
        raise InputError(
            f"{twos:.0%} of the outcomes are 2, which looks less like leakage than like qutrits or like outcomes that "
            "are numbered from 1. Write bits as 0 and 1, and if so many qubits were really gone, write those as L"
        )
    is_lost = outcomes > 1
    is_discarded = is_lost[:, slice(None) if sites is None else sites].any(axis=1)
    if not counts[~is_discarded].any():
        raise InputError("every shot has lost a qubit, so none is left; read fewer qubits, with sites= (--sites)")
    loss = Loss.of(settings, counts, is_lost, float(counts @ is_discarded))
    return outcomes * ~is_lost, counts * ~is_discarded, loss
