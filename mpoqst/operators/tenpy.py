"""Reading a TeNPy MPS, without importing TeNPy."""

from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError


def tenpy_cores(mps: Any) -> list[Array]:
    """(left, level, right) cores. A spin's levels run from up to down, and other sites' by occupation."""
    if not hasattr(mps, "get_B") or mps.bc != "finite":
        raise InputError(f"expected a finite TeNPy MPS, got {type(mps).__name__} with bc={getattr(mps, 'bc', None)!r}")
    if len({site.dim for site in mps.sites}) > 1:
        raise InputError("all sites of the TeNPy MPS must have one local dimension")
    cores = []
    for k, site in enumerate(mps.sites):
        tensor = mps.get_B(k, "B")
        if set(tensor.get_leg_labels()) != {"vL", "p", "vR"}:
            raise InputError(f"expected the legs vL, p and vR, got {tensor.get_leg_labels()}")
        # Conserving a charge sorts the levels; `perm` says where each came from.
        levels = np.argsort(site.perm)
        if site.state_labels.get("up", levels[0]) != levels[0]:
            levels = levels[::-1]
        cores.append(tensor.transpose(["vL", "p", "vR"]).to_ndarray()[:, levels])
    return [cores[0] * mps.norm, *cores[1:]]
