"""Random parts of the data that do not depend on how it is shared among ranks.

Rank 0 collects the shares, draws from them as a lone process would, and deals the parts out again. Data that is too
large for that is drawn from share by share, which is as good but gives other parts.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from mpoqst._support.arrays import distinct_rows
from mpoqst._support.mpi import Value
from mpoqst.measurements.expectations import ExpectationData
from mpoqst.measurements.shots import ShotData

MOST_ROWS = 500_000

Rows = TypeVar("Rows", ShotData, ExpectationData)


def split(data: Rows, fraction: float, rng: np.random.Generator) -> tuple[Rows, Rows, bool]:
    """The rest, about this fraction of the data, and whether that is made of whole settings."""

    def draw(whole: Any) -> tuple[Any, Any, bool]:
        is_by_setting = whole.has_spare_settings
        kept, held = (whole if is_by_setting else _in_fixed_order(whole)).split(fraction, rng)
        return kept, held, is_by_setting

    kept, held, is_by_setting = (_on_first(data, draw) if _can_collect(data) else None) or draw(data)
    return kept, held, is_by_setting


def sample(data: ShotData, n_rows: int, rng: np.random.Generator) -> ShotData:
    """At most this many rows, in all shares together."""
    if data.total(len(data.labels)) <= n_rows:
        return data
    dealt = _on_first(data, lambda whole: [_in_fixed_order(whole).sample(n_rows, rng)]) if _can_collect(data) else None
    return dealt[0] if dealt else _in_fixed_order(data).sample(-(-n_rows // data.n_shares), rng)


def of_whole(data: ShotData, compute: Callable[[ShotData], Value]) -> Value:
    """What `compute` makes of all the shots, on every rank. Of large data it gets the share, and must sum over them."""
    if not _can_collect(data):
        return compute(_in_fixed_order(data))
    whole = data._collected()
    return data._comm.from_first([] if whole is None else [compute(_in_fixed_order(whole))])[0]


def undivided(data: ExpectationData) -> ExpectationData:
    """All the values, on every rank."""
    return data._collected(on_every_rank=True)


def _can_collect(data: Any) -> bool:
    return data.n_shares > 1 and data.total(data._n_rows) <= MOST_ROWS


def _in_fixed_order(data: Any) -> Any:
    """Shots sorted, with equal rows added up, since the shares do not say how theirs once stood."""
    if not isinstance(data, ShotData) or len(data.labels) > MOST_ROWS:
        return data
    return data._added_up(*distinct_rows(data.labels))


def _on_first(data: Any, draw: Callable[[Any], Sequence[Any]]) -> list[Any] | None:
    """This rank's share of each part that rank 0 draws, or None if some part is too small to share."""
    size = data.n_shares
    hands: list[Any] = [None] * size
    if (whole := data._collected()) is not None:
        drawn = draw(whole)
        if all(isinstance(part, bool) or part._n_rows >= size for part in drawn):
            hands = [[part if isinstance(part, bool) else part.share(k, size) for part in drawn] for k in range(size)]
    hand = data._comm.deal(hands)
    return hand and [part if isinstance(part, bool) else data.as_share(part) for part in hand]
