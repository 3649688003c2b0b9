"""What the models of a channel share."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

from mpoqst._support.arrays import Array
from mpoqst.models.base import Model
from mpoqst.models.channels.transfer import TransferTrain
from mpoqst.models.state import Reader, State
from mpoqst.tt.train import TensorTrain


class Channel(Model):
    """A completely positive map whose parameters are those of `choi`, a model of a state on sites of d^2 levels."""

    n_legs = 2
    _form: ClassVar[Any]
    """The class of `choi`."""

    def __init__(self, choi: Any) -> None:
        self.choi, self.n_sites, self.local_dim = choi, choi.n_sites, math.isqrt(choi.local_dim)
        self.sizes = choi.sizes

    def like(self, train: TensorTrain) -> State:
        return TransferTrain(train)

    def normalized(self) -> Self:
        return type(self)(self.choi.normalized())

    def gauged(self) -> Self:
        return type(self)(self.choi.gauged())

    def permuted(self, order: Sequence[int]) -> Self:
        return type(self)(self.choi.permuted(order))

    def stored(self) -> tuple[list[str], dict[str, Array]]:
        return [self.name], self.choi.stored()[1]

    @classmethod
    def from_stored(cls, read: Reader, n_sites: int, local_dim: int) -> State:
        return cls(cls._form.from_stored(read, n_sites, local_dim**2))

    @property
    def parameters(self) -> Array:
        return self.choi.parameters

    def with_parameters(self, x: Array) -> Self:
        return type(self)(self.choi.with_parameters(x))

    def precondition(self, vector: Array) -> Array:
        return self.choi.precondition(vector)
