"""The state or gate that was meant, under noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst.families.base import Family, Move, Problem
from mpoqst.families.noise import refinements, under_noise
from mpoqst.models import Model, RotatedTarget
from mpoqst.models.overlaps import is_pure
from mpoqst.solvers.likelihood.starts import target_core
from mpoqst.solvers.runtime.base import Run


@dataclass(frozen=True)
class Target(Family):
    """The `target` of `reconstruct` under fitted noise, as it is or with a small rotation on each site.

    It has so few parameters that its fidelity is nearly free of the bias P / (2 N). It is never assumed to be pure.

    Example:
        >>> cluster = mq.states.cluster(8)
        >>> data = mq.simulate_shots(mq.states.depolarize(cluster, 0.02), 4000, seed=0)
        >>> mq.reconstruct(data, family=mq.families.Target(), target=cluster, seed=0).model
        'target, bond 2, uniformly depolarized'
    """

    def _check(self, data: Any, run: Run) -> None:
        if run.target is None or (run.target.n_legs == 2 and not is_pure(run.target)):
            raise InputError("the family Target needs the intended state or unitary; pass it to reconstruct as target=")

    def starts(self, problem: Problem) -> Iterator[Move]:
        target, limits = problem.run.target, problem.limits
        assert target is not None
        core = target_core(target, limits.max_bond_dim)
        if target.n_legs == 1 or core.bond <= limits.max_mixed_bond_dim:
            yield Move("the target", lambda _: under_noise(core, problem))

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        rotated = target_core(model.noiseless, model.bond, RotatedTarget)
        yield Move("rotated", lambda _: under_noise(model.with_noiseless(rotated), problem))
        yield from refinements(model, problem)
