"""The state that a user's function builds from a few real numbers.

Its gradient is taken by central differences of log-probabilities. Those do not depend on the gauge of the network, so
the function may truncate, canonize or run DMRG, none of which is smooth in the tensors.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, TooLarge
from mpoqst.models.base import Batch, Evaluated, Model
from mpoqst.models.convert import as_operator
from mpoqst.models.lpdo import LPDO
from mpoqst.models.state import Reader, State, TrainState
from mpoqst.tt.train import TensorTrain

STEP = 1e-4
"""Of a difference, in units of the change in a parameter that one shot can resolve."""

NO_CODE = (
    "a file holds the state of your own model but not its code, which a refit needs. Call bootstrap before saving, "
    "or on reconstruct(data, family=..., init=estimate)"
)


class Parametrized(Model):
    """The normalized state `build(x)`. `mq.families.Ansatz` makes one; a family of your own can too.

    Args:
        build: A function from (P,) real numbers to a quimb MPS or Hermitian MPO, of any norm.
        x: Those numbers.

    Example:
        >>> turned = mq.models.Parametrized(lambda x: np.array([np.cos(x[0] / 2), np.sin(x[0] / 2)]), [0.3])
        >>> turned.description, round(mq.Estimate.from_state(turned).expectation("X"), 4)
        ('ansatz, 1 parameter', 0.2955)
    """

    name, has_exact_gradient = "ansatz", False

    def __init__(self, build: Callable[[Array], Any], x: Any) -> None:
        self.build, self.coordinates = build, checks.real_array("the parameters", x, 1).astype(float)
        self.steps = STEP * np.where(self.coordinates, np.abs(self.coordinates), 1)
        self.metric = np.diag((STEP / self.steps) ** 2)
        """(P, P): roughly the Fisher information of one shot."""
        self.n_sites, self.local_dim = self._built.n_sites, self._built.local_dim

    @property
    def parameters(self) -> Array:
        return self.coordinates

    def with_parameters(self, x: Array) -> Self:
        if not self.has_code:
            raise InputError(NO_CODE)
        moved = copy.copy(self)
        moved.__dict__ = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        moved.coordinates = x
        return moved

    @property
    def description(self) -> str:
        return f"{self.name}, {self.n_parameters} parameter" + "s" * (self.n_parameters > 1)

    @property
    def sizes(self) -> dict[str, int]:  # type: ignore[override]
        return self._built.sizes

    @property
    def is_positive(self) -> bool:  # type: ignore[override]
        return self._built.is_positive

    @property
    def ket(self) -> list[Array] | None:
        return self._built.ket

    @property
    def purification(self) -> list[Array] | None:
        return self._built.purification

    @property
    def train(self) -> TensorTrain:  # type: ignore[override]
        return self._built.train

    def log_purity(self) -> float:
        return self._built.log_purity()

    def permuted(self, order: Sequence[int]) -> State:
        return self._built.permuted(order)

    def freed(self) -> Model:
        return self._built if isinstance(self._built, Model) else self

    def stored(self) -> tuple[list[str], dict[str, Array]]:
        return [self.name], self._built.stored()[1] | {"parameters": self.coordinates}

    @classmethod
    def from_stored(cls, read: Reader, n_sites: int, local_dim: int) -> State:
        first_core, x = read(["cores/0", "parameters"])
        state = (LPDO if np.ndim(first_core) == 4 else TrainState).from_stored(read, n_sites, local_dim)
        model = cls(lambda _: state, x)
        model.build, model.has_code = None, False  # type: ignore[assignment]
        return model

    @property
    def normalization(self) -> tuple[float, Array]:
        return 0.0, np.zeros(self.n_parameters)

    def precondition(self, vector: Array) -> Array:
        return np.linalg.solve(self.metric, vector)

    def scores(self, batch: Batch) -> Array:
        """The gradient of each outcome's log-probability, (P, M)."""
        x, moves = self.coordinates, np.diag(self.steps)
        rises = [
            self.with_parameters(x + move)._logs(batch) - self.with_parameters(x - move)._logs(batch) for move in moves
        ]
        return np.array(rises) / (2 * self.steps[:, None])

    def _evaluate(self, batch: Batch, weights: Array | None) -> Evaluated:
        logs = self._logs(batch)
        if weights is None or not np.isfinite(logs).all():
            return Evaluated(logs, None if weights is None else np.full(self.n_parameters, math.nan))
        return Evaluated(logs, self.scores(batch) @ (weights * batch.shares(logs)))

    def _logs(self, batch: Batch) -> Array:
        try:
            state = self._built
        except TooLarge:
            raise
        except (ValueError, ArithmeticError):  # a step has left the function's domain, and is taken back
            return np.full_like(batch.log_mixed, math.nan)
        return state.log_probabilities(batch) if isinstance(state, Model) else batch.on_train(state.stack, None).logs

    @functools.cached_property
    def _built(self) -> State:
        state = as_operator(self.build(self.coordinates.copy()))
        if state.n_legs != 1:
            raise InputError("build must return a state, and it returned a channel")
        # One of two forms, whatever was returned, which are those that a file holds.
        return (state if type(state).name == LPDO.name else TrainState(state.train)).normalized()
