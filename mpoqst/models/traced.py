"""A `Parametrized` state whose function is written in JAX or torch, and so gives its own gradient in one pass."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst.models.base import Batch, Evaluated, Model, PullBack, chained
from mpoqst.models.lpdo import MPS
from mpoqst.models.parametrized import Parametrized
from mpoqst.operators.basis import analysis_matrix
from mpoqst.tt.cores import Stack

Linearized = tuple[list[Array], Callable[[list[Array]], Array]]
"""Real arrays, and the map from gradients by them to one by the (P,) parameters."""


class Traced(Parametrized):
    """`build` takes NumPy's numbers. `linearize` gives the real and imaginary parts of its cores, in turn."""

    linearize: Callable[[Array], Linearized]

    @classmethod
    def of(cls, model: Parametrized, build: Callable[[Any], Any], like: Any) -> "Traced":
        """The same model, given the user's function and an array of the kind that it takes."""
        import autoray

        traced = cls(model.build, model.coordinates)
        traced.steps, traced.metric = model.steps, model.metric
        traced.linearize = functools.partial(
            BACKENDS[autoray.infer_backend(like)], functools.partial(_parts, build), like
        )
        return traced

    @property
    def normalization(self) -> tuple[float, Array]:
        if self.ket is None:
            return Model.normalization.fget(self)  # type: ignore[attr-defined]
        log_trace, gradient = self._free.normalization
        return log_trace, self._from_free(gradient)

    def _evaluate(self, batch: Batch, weights: Array | None) -> Evaluated:
        if self._is_pure:
            return chained(self._free._evaluate(batch, weights), self._from_free)
        return Model._evaluate(self, batch, weights)

    def differentiable_train(self) -> tuple[Stack, PullBack]:
        """Complex coefficients c become the real blocks [[Re c, Im c], [-Im c, Re c]], which is smooth in the cores."""
        (cores, pull_back), analysis = self._cores, analysis_matrix(self.local_dim)
        blocks = [np.einsum("pxy,pasb->axsby", _UNITS, [(c := analysis @ core).real, c.imag]) for core in cores]
        blocks[0], blocks[-1] = blocks[0][:, :1], blocks[-1][..., :1]
        train = Stack.of([block.reshape(-1, block.shape[2], block.shape[3] * block.shape[4]) for block in blocks])

        def by_core(gradient: Array, shape: tuple[int, ...]) -> Array:
            parts = np.einsum("pxy,axsby->pasb", _UNITS[:, : shape[1], : shape[4]], gradient.reshape(shape))
            return dagger(analysis) @ (parts[0] + 1j * parts[1])

        return train, lambda g: pull_back([*map(by_core, Stack(g, train.ranks).cores(), map(np.shape, blocks))])

    @property
    def _is_pure(self) -> bool:
        return self._cores[0][0].shape[1] == self.local_dim

    @functools.cached_property
    def _cores(self) -> Linearized:
        """Complex (left, level, right) cores, in which an operator's row and column make one level."""
        parts, pull_back = self.linearize(self.coordinates)
        cores = [real + 1j * imaginary.astype(float) for real, imaginary in zip(parts[::2], parts[1::2])]
        return cores, lambda gradients: pull_back([part for g in gradients for part in (g.real, g.imag)])

    @functools.cached_property
    def _free(self) -> MPS:
        return MPS.from_ket(self._cores[0])

    def _from_free(self, gradient: Array) -> Array:
        return self._cores[1](self._free.with_parameters(np.ascontiguousarray(gradient)).ket)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_cores"}


_UNITS = np.array([[[1.0, 0], [0, 1]], [[0, 1], [-1, 0]]])


def as_argument(x: Array, like: Any) -> Any:
    """NumPy's numbers as an array of the library and the precision of `like`."""
    import autoray

    return autoray.astype(autoray.do("asarray", x, like=autoray.infer_backend(like)), autoray.get_dtype_name(like))


def _parts(build: Callable[[Any], Any], x: Any) -> list[Any]:
    import autoray

    network, parts = build(x), []
    for k, site in enumerate(sites := list(network.sites)):
        left, right = (
            [network.bond(site, other) for other in others] for others in (sites[:k][-1:], sites[k + 1 :][:1])
        )
        names = (network.upper_ind, network.lower_ind) if hasattr(network, "upper_ind") else (network.site_ind,)
        array = network[network.site_tag(site)].transpose(*left, *(name(site) for name in names), *right).data
        shape = array.shape[0] if left else 1, -1, array.shape[-1] if right else 1
        core = autoray.do("asarray", array, like=x) if isinstance(array, np.ndarray) else array
        core = autoray.do("reshape", core, shape) * (1 + 0j + 0 * x[0])
        parts += [autoray.do("real", core), autoray.do("imag", core)]
    return parts


def _by_jax(function: Callable[[Any], list[Any]], like: Any, x: Array) -> Linearized:
    import jax

    parts, pull_back = jax.vjp(function, as_argument(x, like))
    return list(map(np.asarray, parts)), lambda by: np.array(
        pull_back([g.astype(p.dtype) for g, p in zip(by, parts)])[0], float
    )


def _by_torch(function: Callable[[Any], list[Any]], like: Any, x: Array) -> Linearized:
    import torch

    parts = function(argument := as_argument(x, like).requires_grad_())

    def pull_back(by: list[Array]) -> Array:
        tensors = [torch.tensor(np.array(g), dtype=part.dtype) for g, part in zip(by, parts)]
        return torch.autograd.grad(parts, argument, tensors, retain_graph=True)[0].double().numpy()

    return [part.detach().numpy() for part in parts], pull_back


BACKENDS = {"jax": _by_jax, "torch": _by_torch}
