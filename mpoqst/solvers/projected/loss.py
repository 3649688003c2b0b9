"""The least-squares loss of Qin et al., |A(rho) - frequencies|^2, for product and for global POVMs.

Effects are scaled so that the largest eigenvalue of A*A is 1. A step of 1 is then the paper's mu = 2^n for the local
SIC-POVM of qubits.
"""

import abc
import functools
import math

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.measurements import Counts, GlobalData, ShotData
from mpoqst.measurements.frames import dual_alphabets, setting_shares, settings_are_independent, to_expectations
from mpoqst.models import TrainState
from mpoqst.operators.basis import matrix_to_tensor
from mpoqst.solvers.completion.starts import product_of
from mpoqst.tt import ProductVectors, TangentSpace, TensorTrain
from mpoqst.tt.cores import Stack


class POVMLoss(abc.ABC):
    """Steps return the TT-SVD of the moved train, before its trace is fixed."""

    counts: Array
    """Of the outcomes seen, (M,)."""

    @staticmethod
    def of(data: Counts, rank: int, sketch_rank: int, rng: np.random.Generator) -> "POVMLoss":
        return GlobalLoss(data, rank) if isinstance(data, GlobalData) else ProductLoss(data, rank, sketch_rank, rng)

    @abc.abstractmethod
    def safe_step(self, whitening: float) -> float:
        """One over the largest curvature among trains of unit trace."""

    @abc.abstractmethod
    def step(self, train: TensorTrain, length: float, whitening: float) -> TensorTrain:
        """Move along the full gradient, times (A*A)^-whitening."""

    @abc.abstractmethod
    def epoch(self, size: int, unbiased: bool, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Outcomes, their frequencies and their weights: all that were seen, then others up to `size`."""

    @abc.abstractmethod
    def batch_step(self, train: TensorTrain, outcomes: Array, frequencies: Array, weights: Array) -> TensorTrain:
        """Move along the weighted sum of the gradients of some outcomes."""

    @abc.abstractmethod
    def risks(self, train: TensorTrain) -> Array:
        """|rho|^2 - 2 <rho, shadow> for each outcome seen, (M,).

        The mean over held-out shots is the squared Frobenius error, up to a constant.
        """

    @abc.abstractmethod
    def spectral_start(self) -> TensorTrain:
        """The TT-SVD of the linear inversion, which is eq. 26 made unbiased."""

    @abc.abstractmethod
    def product_start(self) -> TensorTrain:
        """The product of the one-site estimates."""


class ProductLoss(POVMLoss):
    """A*A is a product of one-site maps, so the gradient is a train minus one product vector for each outcome seen.

    The TT-SVD sees the gradient through the iterate's frame, widened to `sketch_rank`. Where that reaches the full
    ranks of the system, it is exact.
    """

    def __init__(self, data: ShotData, rank: int, sketch_rank: int, rng: np.random.Generator) -> None:
        self._data, self._rank, self._sketch_rank, self._rng = data, rank, sketch_rank, rng
        first, group = distinct_rows(data.labels)
        self.counts = np.bincount(group, data.counts)
        effects = data.alphabets * setting_shares(data)[:, :, None]
        self._spectra, self._bases = np.linalg.eigh(effects.swapaxes(1, 2) @ effects)
        largest = self._spectra[:, -1].copy()
        self._spectra /= largest[:, None]
        self._effects = ProductVectors(effects / np.sqrt(largest)[:, None, None], data.labels[first])
        self._targets = self.counts / self.counts.sum() * math.exp(min(-np.log(largest).sum() / 2, 300))
        self._whitened = functools.cache(
            lambda power: ProductVectors(self._effects.alphabets @ self._power(-power), self._effects.labels)
        )

    @staticmethod
    def require_product(data: ShotData) -> None:
        """Refuse settings that are no sample of one product POVM."""
        if not settings_are_independent(data):
            raise InputError(
                "PGD and PSGD need settings drawn independently on each site, or all of them; "
                "these are correlated. Use Likelihood"
            )

    def safe_step(self, whitening: float) -> float:
        return float(max(self._spectra[:, -2].max(), 1e-3) ** (whitening - 1))

    def step(self, train: TensorTrain, length: float, whitening: float) -> TensorTrain:
        frame = self._frame(train)
        modelled = frame.project(Stack.of(train.apply(self._power(1 - whitening)).cores))
        return self._moved(frame, length * (frame.project_vectors(self._whitened(whitening), self._targets) - modelled))

    def epoch(self, size: int, unbiased: bool, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        seen, (n_sites, n_letters, _) = self._effects.labels, self._effects.alphabets.shape
        n_unseen = n_letters**n_sites - len(seen)
        wanted = min(max(size - len(seen), 0), n_unseen)
        n_draws = math.ceil(wanted * ((n_unseen + len(seen)) / n_unseen)) if wanted else 0
        rows = np.concatenate([seen, rng.integers(n_letters, size=(n_draws, n_sites), dtype=seen.dtype)])
        first, group = distinct_rows(rows)
        unseen = rows[len(seen) :][first[group[len(seen) :]] >= len(seen)]
        weight = math.exp(min(math.log(n_unseen) - math.log(len(unseen)), 600)) if unbiased and len(unseen) else 1.0
        frequencies, weights = (
            np.pad(self._targets, (0, len(unseen))),
            np.repeat([1.0, weight], [len(seen), len(unseen)]),
        )
        return np.concatenate([seen, unseen]), frequencies, weights

    def batch_step(self, train: TensorTrain, outcomes: Array, frequencies: Array, weights: Array) -> TensorTrain:
        frame = self._frame(train)
        _, gradient = frame.residual_gradient(ProductVectors(self._effects.alphabets, outcomes), frequencies, weights)
        return self._moved(frame, -gradient)

    def risks(self, train: TensorTrain) -> Array:
        return train.inner(train) - 2 * self._shadows.evaluate(Stack.of(train.cores))

    def spectral_start(self) -> TensorTrain:
        train = self.product_start()
        for _ in range(3):  # each pass turns the frame towards the leading singular vectors
            frame = self._frame(train)
            train = TensorTrain(
                frame.embed(frame.project_vectors(self._shadows, self.counts / self.counts.sum())).cores()
            )
            train = train.round(self._rank)
        return train

    def product_start(self) -> TensorTrain:
        means = np.einsum("nl,nls->ns", self._data.label_counts, self._shadows.alphabets) / self.counts.sum()
        return product_of(means * math.sqrt(self._data.local_dim))

    @functools.cached_property
    def _shadows(self) -> ProductVectors:
        return ProductVectors(dual_alphabets(self._data), self._effects.labels)

    def _power(self, exponent: float) -> Array:
        """(A*A)^exponent on each site, (n, d^2, d^2), leaving out what the POVM cannot see."""
        powers = np.where(self._spectra > 1e-10, self._spectra.clip(min=1e-10) ** exponent, 0)
        return (self._bases * powers[:, None]) @ self._bases.swapaxes(1, 2)

    def _frame(self, train: TensorTrain) -> TangentSpace:
        return TangentSpace.at(train).widened(self._sketch_rank, self._rng)

    def _moved(self, frame: TangentSpace, tangent: Array) -> TensorTrain:
        if not np.isfinite(tangent).all():
            raise FloatingPointError
        return frame.retract(tangent, self._rank).train()


class GlobalLoss(POVMLoss):
    """Dense algebra, since a global POVM exists only for small systems."""

    def __init__(self, data: GlobalData, rank: int) -> None:
        self._data, self._povm, self._rank = data, data.povm, rank
        self.counts = data.counts[data.counts > 0]
        self._frequencies = data.counts / data.counts.sum()
        identity = np.eye(self._povm.dim)
        self._largest = float(np.linalg.eigvalsh(self._povm.combine(self._povm.measure(identity)))[-1])
        # Power iteration for the largest curvature among traceless matrices; a 2-design's is 1 / (D + 1).
        matrix = self._povm.combine(np.random.default_rng(0).standard_normal(self._povm.n_outcomes))
        for _ in range(30):
            matrix -= np.trace(matrix) / len(matrix) * identity
            matrix = self._povm.combine(self._povm.measure(matrix / (np.linalg.norm(matrix) or 1))) / self._largest
        self._curvature = float(np.linalg.norm(matrix - np.trace(matrix) / len(matrix) * identity))

    def safe_step(self, whitening: float) -> float:
        return 1 / max(self._curvature, 1e-6)

    def step(self, train: TensorTrain, length: float, whitening: float) -> TensorTrain:
        everything = np.arange(self._povm.n_outcomes)
        return self.batch_step(train, everything, self._frequencies, np.full(len(everything), length))

    def epoch(self, size: int, unbiased: bool, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        seen, others = np.flatnonzero(self._frequencies), np.flatnonzero(self._frequencies == 0)
        unseen = rng.permutation(others)[: max(size - len(seen), 0)]
        outcomes, weight = (np.concatenate([seen, unseen]), len(others) / max(len(unseen), 1) if unbiased else 1.0)
        return outcomes, self._frequencies[outcomes], np.repeat([1.0, weight], [len(seen), len(unseen)])

    def batch_step(self, train: TensorTrain, outcomes: Array, frequencies: Array, weights: Array) -> TensorTrain:
        matrix = TrainState(train).matrix()
        residuals = weights * (self._povm.measure(matrix)[outcomes] - frequencies) / self._largest
        matrix -= self._povm.combine(np.bincount(outcomes, residuals, self._povm.n_outcomes))
        if not np.isfinite(matrix).all():
            raise FloatingPointError
        return self._rounded(matrix_to_tensor(matrix, self._data.n_sites, self._data.local_dim), self._rank)

    def risks(self, train: TensorTrain) -> Array:
        # The shadows of a 2-design give the scatter, and exact inversion gives the mean.
        seen = self._frequencies > 0
        shadows = (self._povm.dim + 1) * self._povm.measure(TrainState(train).matrix())[seen]
        shadows /= self._povm.measure(np.eye(self._povm.dim))[seen]
        shadows += train.to_dense().ravel() @ self._inversion - self._frequencies[seen] @ shadows
        return train.inner(train) - 2 * shadows

    def spectral_start(self) -> TensorTrain:
        return self._rounded(self._inversion, self._rank)

    def product_start(self) -> TensorTrain:
        state = TrainState(self._rounded(self._inversion, None))
        means = [state.marginal([site]).train.to_dense() for site in range(state.n_sites)]
        return product_of(np.array(means) * math.sqrt(state.local_dim))

    @functools.cached_property
    def _inversion(self) -> Array:
        return to_expectations(self._data).values / math.sqrt(self._povm.dim)

    def _rounded(self, tensor: Array, rank: int | None) -> TensorTrain:
        return TensorTrain.from_dense(tensor.reshape((self._data.local_dim**2,) * self._data.n_sites), rank)
