"""Mixed states, and channels, as locally purified chains."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mpoqst._support import checks
from mpoqst._support.limits import MAX_RANK
from mpoqst.families.base import Family, Move, Problem, near
from mpoqst.families.mps import scout
from mpoqst.models import Depolarizing, Model
from mpoqst.models.lpdo import BONDS, require_chain_memory
from mpoqst.models.noisy import start_near
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Fit
from mpoqst.solvers.runtime.base import Run, Stage


@dataclass(frozen=True)
class LPDO(Family):
    """Mixed states, such as thermal ones, as locally purified density operators. For a channel, its Choi state.

    One pass over the shots costs the fourth power of the bond.

    Args:
        bond_dim: The bond of the purification. None chooses it on held-out data.
        kraus_dim: The size of each site's Kraus index. None chooses it likewise, from 2 up.
        noise: Also fit depolarizing noise on each site.

    Example:
        >>> state = mq.states.random_mpdo(6, seed=0)
        >>> mq.reconstruct(mq.simulate_shots(state, 8000, seed=0), family=mq.families.LPDO(2, 2), seed=0).model
        'purified MPO, Kraus 2, bond 2'
    """

    bond_dim: int | None = None
    kraus_dim: int | None = None
    _: KW_ONLY
    noise: bool = False

    _may_reorder = True

    def __post_init__(self) -> None:
        for name in ("bond_dim", "kraus_dim"):
            if getattr(self, name) is not None:
                checks.integer(name, getattr(self, name), 1, MAX_RANK)
        checks.switch("noise", self.noise)

    def starts(self, problem: Problem) -> Iterator[Move]:
        def fit(problem: Problem) -> Stage[Fit]:
            model = yield from scout(
                problem, self.bond_dim or min(POLICY.exact_bond, problem.limits.max_mixed_bond_dim)
            )
            sizes = {"bond_dim": self.bond_dim or model.bond, "kraus_dim": self.kraus_dim or 2}
            return (yield from problem.fit(start_near(model, problem.rng, self._noises, **sizes)))

        yield Move("from a noisy chain", fit)

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        kraus, most = model.sizes["kraus_dim"], min(problem.limits.max_mixed_bond_dim, problem.limits.max_bond_dim)
        for size in model.larger("kraus_dim", model.local_dim**2)[:1] if self.kraus_dim is None else ():
            yield near(model, f"Kraus {size}", self._noises, kraus_dim=size)
        if self.bond_dim is None and (kraus > 1 or self.kraus_dim):
            # A larger bond may only have stood in for the Kraus index.
            for bond in model.larger("bond_dim", most)[:1] + [bond for bond in BONDS if 1 < bond < model.bond][-1:]:
                yield near(model, f"bond {bond}, Kraus {kraus}", bond_dim=bond)

    def _check(self, data: Any, run: Run) -> None:
        require_chain_memory(data.n_sites, data.local_dim, self.bond_dim or 1, self.kraus_dim or 2, data._is_channel)

    @property
    def _noises(self) -> list[type]:
        return [Depolarizing] * self.noise


class KrausIndex(LPDO):
    """The part of the family that lies beyond the best narrow chain so far, which it must first improve on."""

    def starts(self, problem: Problem) -> Iterator[Model]:  # type: ignore[override]
        most = min(POLICY.exact_bond, problem.limits.max_mixed_bond_dim)
        models = (fit.model for fit in problem.fits if not fit.is_robust)
        yield from [m for m in models if m.purification and m.is_free and m.n_parameters and m.bond <= most][:1]
