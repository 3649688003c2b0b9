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

    name, has_exact_gradient, format_version = "ansatz", False, 3
    _is_blocked: Any = np.False_

    def __init__(self, build: Callable[[Array], Any], x: Any) -> None:
        self.build, self.coordinates = build, checks.real_array("the parameters", x, 1).astype(float)
        self.steps = STEP * np.where(self.coordinates, np.abs(self.coordinates), 1)
        self.metric = np.diag((STEP / self.steps) ** 2)
        """(P, P): roughly the Fisher information of one shot."""
        self.n_sites, self.local_dim = self._built.n_sites, self._built.local_dim
        self.is_positive = self._built.is_positive

    @property
    def parameters(self) -> Array:
        return self.coordinates

    def with_parameters(self, x: Array) -> Self:
        if not self.has_code:
            raise InputError(NO_CODE)
        moved = copy.copy(self)
        moved.__dict__ = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        moved.coordinates = np.asarray(x, float)
        return moved

    @property
    def description(self) -> str:
        return f"{self.name}, {self.n_parameters} parameter" + "s" * (self.n_parameters > 1)

    @property
    def ket(self) -> list[Array] | None:
        return self._built.ket

    @property
    def purification(self) -> list[Array] | None:
        return self._built.purification

    @property
    def train(self) -> TensorTrain:
        return self._built.train

    def log_purity(self) -> float:
        return self._built.log_purity()

    def permuted(self, order: Sequence[int]) -> State:
        return self._built.permuted(order)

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
        """With an active set: the others move on while a parameter presses against an edge of the domain."""
        is_free, result = ~self._is_blocked & np.ones(len(vector), bool), np.zeros(len(vector))
        result[is_free] = np.linalg.solve(self.metric[is_free][:, is_free], vector[is_free])
        return result

    def scores(self, batch: Batch) -> Array:
        """The gradient of each outcome's log-probability, (P, M)."""
        return self._differences(batch)[0]

    def _differences(self, batch: Batch) -> tuple[Array, Array]:
        """The scores, and for each parameter the side, 1 or -1, on which a step leaves the domain, or else 0."""
        above, below = (
            np.array([self.with_parameters(self.coordinates + move)._logs(batch) for move in np.diag(steps)])
            for steps in (self.steps, -self.steps)
        )
        if (edges := 1 * np.isnan(above).any(axis=1) - np.isnan(below).any(axis=1)).any():
            above[edges > 0] = below[edges < 0] = self._logs(batch)
        return (above - below) / ((2 - np.abs(edges)) * self.steps)[:, None], edges

    def exists_at(self, x: Array) -> bool:
        """Whether these (P,) numbers lie in the function's domain."""
        return self.with_parameters(x)._attempt is not None

    def _evaluate(self, batch: Batch, weights: Array | None) -> Evaluated:
        logs = self._logs(batch)
        if weights is None or np.isnan(logs).any():
            return Evaluated(logs, None if weights is None else np.full(self.n_parameters, math.nan))
        scores, edges = self._differences(batch)
        gradient = scores @ (weights * batch.shares(logs))
        if edges.any():
            self._is_blocked = edges * batch.summed(gradient) > 0
        return Evaluated(logs, gradient * ~self._is_blocked)

    def _logs(self, batch: Batch) -> Array:
        if (state := self._attempt) is None:  # a step has left the function's domain, and is taken back
            return np.full_like(batch.log_mixed, math.nan)
        return state.log_probabilities(batch) if isinstance(state, Model) else batch.on_train(state.stack, None).logs

    @property
    def _attempt(self) -> State | None:
        try:
            return self._built
        except TooLarge:
            raise
        except (ValueError, ArithmeticError):
            return None

    @functools.cached_property
    def _built(self) -> State:
        state = as_operator(self.build(self.coordinates.copy()))
        if state.n_legs != 1:
            raise InputError("build must return a state, and it returned a channel")
        # One of two forms, whatever was returned, which are those that a file holds.
        return (state if type(state).name == LPDO.name else TrainState(state.train)).normalized()
