"""Mixed states, and channels, as locally purified chains."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_RANK
from mpoqst.families.base import Family, Move, Problem, near
from mpoqst.families.mps import scout
from mpoqst.families.structure import Structure
from mpoqst.families.structured import best_bonds
from mpoqst.models import Depolarizing, Model
from mpoqst.models.lpdo import BONDS, require_chain_memory
from mpoqst.models.noisy import start_near
from mpoqst.models.symmetric import symmetric_chain
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Fit
from mpoqst.solvers.runtime.base import Run, Stage
from mpoqst.tt.sectors import Charged

# Of a descent in the search.
_TYPICAL_ITERATIONS = 24


@dataclass(frozen=True)
class LPDO(Family):
    """Mixed states, such as thermal ones, as locally purified density operators. For a channel, its Choi state.

    One pass over the shots costs the fourth power of the bond.

    Args:
        bond_dim: The bond of the purification. None chooses it on held-out data.
        kraus_dim: The size of each site's Kraus index. None chooses it likewise, from 2 up; with `real` or a
            `symmetry` it is then d, which holds any state.
        real: The density matrix is real, as is a Gibbs state of a real Hamiltonian.
        symmetry: "U1" or "Z2", if the state commutes with all rotations about `axis`, or with the half turn. It may
            mix several charges. Each bond then has a size of its own, and `bond_dim` may list them.
        axis: "x", "y" or "z".
        noise: Also fit depolarizing noise on each site.

    Raises:
        InputError: If `kraus_dim` is no multiple of d under a symmetry.

    Example:
        >>> state = mq.states.random_mpdo(6, seed=0)
        >>> mq.reconstruct(mq.simulate_shots(state, 8000, seed=0), family=mq.families.LPDO(2, 2), seed=0).model
        'purified MPO, Kraus 2, bond 2'
    """

    bond_dim: Any = None
    kraus_dim: int | None = None
    _: KW_ONLY
    real: bool = False
    symmetry: str | None = None
    axis: str = "z"
    noise: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "bond_dim", self._structure.bond_dim)
        if self.kraus_dim is not None:
            checks.integer("kraus_dim", self.kraus_dim, 1, MAX_RANK)
        checks.switch("noise", self.noise)

    @property
    def _structure(self) -> Structure:
        return Structure.checked(self.real, self.symmetry, self.axis, self.bond_dim)

    @property
    def _may_reorder(self) -> bool:  # type: ignore[override]
        return not isinstance(self.bond_dim, tuple)

    def starts(self, problem: Problem) -> Iterator[Move]:
        def fit(problem: Problem) -> Stage[Fit]:
            model = yield from scout(
                problem, self.bond_dim or min(POLICY.exact_bond, problem.limits.max_mixed_bond_dim)
            )
            sizes = {"bond_dim": self.bond_dim or model.bond, "kraus_dim": self.kraus_dim or 2}
            return (yield from problem.fit(start_near(model, problem.rng, self._noises, **sizes)))

        if self._structure.is_plain:
            yield Move("from a noisy chain", fit)
        else:
            yield Move("from infinite temperature", self._cooled)

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        if model.is_structured:
            return
        kraus, most = model.sizes["kraus_dim"], min(problem.limits.max_mixed_bond_dim, problem.limits.max_bond_dim)
        for size in model.larger("kraus_dim", model.local_dim**2)[:1] if self.kraus_dim is None else ():
            yield near(model, f"Kraus {size}", self._noises, kraus_dim=size)
        if self.bond_dim is None and (kraus > 1 or self.kraus_dim):
            # A larger bond may only have stood in for the Kraus index.
            for bond in model.larger("bond_dim", most)[:1] + [bond for bond in BONDS if 1 < bond < model.bond][-1:]:
                yield near(model, f"bond {bond}, Kraus {kraus}", bond_dim=bond)

    def _check(self, data: Any, run: Run) -> None:
        self._structure.require_fitting(data)
        if not self._structure.is_plain and (self.kraus_dim or 0) % data.local_dim:
            raise InputError(
                f"with real, symmetry or a list of bonds, kraus_dim must be a multiple of the {data.local_dim} levels; "
                f"got {self.kraus_dim}. For a pure state, use the family MPS"
            )
        bond = self._structure.largest_bond or 1
        require_chain_memory(data.n_sites, data.local_dim, bond, self.kraus_dim or 2, data._is_channel)

    def _cooled(self, problem: Problem) -> Stage[Fit]:
        """Two-site updates lead from the maximally mixed state to this one, as imaginary time does to a Gibbs state."""
        symmetry, n, d = self._structure.symmetry, problem.n_sites, problem.local_dim
        copies = (self.kraus_dim or d) // d
        core = np.kron(np.ones(copies), np.eye(d)).reshape(1, -1, 1)
        start = symmetric_chain(symmetry, d, Charged([core] * n, [np.zeros(1, int)] * (n + 1)))
        fit = yield from best_bonds(start_near(start, problem.rng, self._noises), self._structure, problem)
        # All that a longer descent finds is shot noise, in directions that only long strings show.
        return fit._replace(stopped_at=fit.stopped_at or _TYPICAL_ITERATIONS)

    @property
    def _noises(self) -> list[type]:
        return [Depolarizing] * self.noise


class KrausIndex(LPDO):
    """The part of the family that lies beyond the best narrow chain so far, which it must first improve on."""

    def starts(self, problem: Problem) -> Iterator[Model]:  # type: ignore[override]
        most = min(POLICY.exact_bond, problem.limits.max_mixed_bond_dim)
        models = (fit.model for fit in problem.fits if not (fit.is_robust or fit.model.is_structured))
        yield from [m for m in models if m.purification and m.is_free and m.n_parameters and m.bond <= most][:1]
