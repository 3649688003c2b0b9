"""Targets, in the form that a caller needs."""

import math
from typing import Any

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_RANK
from mpoqst.models import State, as_state
from mpoqst.models.channels import as_channel
from mpoqst.models.eigen import dominant_ket
from mpoqst.models.overlaps import is_pure
from mpoqst.tt import cores as chain


def model_for(system: Any, value: Any, name: str) -> State:
    """What a user gave, as a state or a channel of the same kind and size as some data or estimate."""
    return (as_channel if system._is_channel else as_state)(value, system.local_dim, system.n_sites, name)


def pure_ket(target: State, purpose: str) -> list[Array]:
    """Right-orthogonal (left, level, right) cores of unit norm. `purpose` says what needs the target to be pure."""
    if not is_pure(target):
        raise InputError(
            f"{purpose} needs a pure target, and this one has the purity {math.exp(target.log_purity()):.4g}. Give "
            "the state that the device was meant to make, or the target's dominant_state()"
        )
    if (ket := target.ket) is None:
        # The train of a pure state has the square of its bond as its rank.
        ket = dominant_ket(target, MAX_RANK if target.is_dense else math.isqrt(target.train.rank - 1) + 1)
    return chain.right_orthogonalize(ket)[0]
