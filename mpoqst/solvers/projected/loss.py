"""The least-squares loss of Qin et al., |A(rho) - frequencies|^2, for product and for global POVMs.

Effects are scaled so that the largest eigenvalue of A*A is 1. A step of 1 is then the paper's mu = 2^n for the local
SIC-POVM of qubits.
"""

import abc
import functools
import math

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst.measurements import GlobalData, ShotData
from mpoqst.measurements.frames import dual_alphabets, setting_shares, to_expectations
from mpoqst.models import TrainState
from mpoqst.operators.basis import matrix_to_tensor
from mpoqst.solvers.completion.starts import product_of
from mpoqst.tt import ProductVectors, TangentSpace, TensorTrain
from mpoqst.tt.cores import Stack


class POVMLoss(abc.ABC):
    """Steps return the TT-SVD of the moved train, before its trace is fixed."""

    counts: Array
    """Of the outcomes seen, (M,)."""
    rank: int
    powers: tuple[float, ...] = (0.0,)
    """Those of the preconditioner (A*A)^-power that are worth a descent."""

    @abc.abstractmethod
    def safe_step(self, power: float) -> float:
        """One over the largest curvature among trains of unit trace."""

    @abc.abstractmethod
    def step(self, train: TensorTrain, length: float, power: float) -> TensorTrain:
        """Move along the full gradient, times (A*A)^-power."""

    @abc.abstractmethod
    def epoch(self, size: int, rng: np.random.Generator) -> tuple[Array, Array, float]:
        """All outcomes seen and then others, up to `size`; their frequencies; and the log of the number never seen."""

    @abc.abstractmethod
    def batch_step(self, train: TensorTrain, outcomes: Array, frequencies: Array, weights: Array) -> TensorTrain:
        """Move along the weighted sum of the gradients of some outcomes."""

    @abc.abstractmethod
    def risks(self, train: TensorTrain) -> Array:
        """|rho|^2 - 2 <rho, shadow> for each outcome seen, (M,).

        The mean over held-out shots is the squared Frobenius error, up to a constant.
        """

    @abc.abstractmethod
    def spectral_start(self, unbiased: bool) -> TensorTrain:
        """The TT-SVD of the linear inversion if `unbiased`, and else of the mean effect (eq. 26), up to a factor."""

    @abc.abstractmethod
    def product_start(self) -> TensorTrain:
        """The product of the one-site estimates."""


class ProductLoss(POVMLoss):
    """A*A is a product of one-site maps, so the gradient is a train minus one product vector for each outcome seen.

    The TT-SVD sees the gradient through the iterate's tangent space, widened to `sketch_rank`. Where that reaches
    the full ranks of the system, it is exact.
    """

    powers = 0.0, 0.5, 1.0

    def __init__(self, data: ShotData, rank: int, sketch_rank: int, rng: np.random.Generator) -> None:
        self._data, self.rank, self._sketch_rank, self._rng = data, rank, sketch_rank, rng
        first, group = distinct_rows(data.labels)
        self.counts = np.bincount(group, data.counts)
        effects = data.alphabets * setting_shares(data)[:, :, None]
        self._spectra, self._bases = np.linalg.eigh(effects.swapaxes(1, 2) @ effects)
        largest = self._spectra[:, -1].copy()
        self._spectra /= largest[:, None]
        self._effects = ProductVectors(effects / np.sqrt(largest)[:, None, None], data.labels[first])
        self._targets = self.counts / self.counts.sum() * math.exp(min(-np.log(largest).sum() / 2, 300))
        self._preconditioned = functools.cache(
            lambda power: ProductVectors(self._effects.alphabets @ self._power(-power), self._effects.labels)
        )

    def safe_step(self, power: float) -> float:
        return float(max(self._spectra[:, -2].max(), 1e-3) ** (power - 1))

    def step(self, train: TensorTrain, length: float, power: float) -> TensorTrain:
        point = self._widened(train)
        modelled = point.project(Stack.of(train.apply(self._power(1 - power)).cores))
        return self._moved(
            point, length * (point.project_vectors(self._preconditioned(power), self._targets) - modelled)
        )

    def epoch(self, size: int, rng: np.random.Generator) -> tuple[Array, Array, float]:
        seen, (n_sites, n_letters, _) = self._effects.labels, self._effects.alphabets.shape
        n_unseen = n_letters**n_sites - len(seen)
        wanted = min(max(size - len(seen), 0), n_unseen)
        n_draws = math.ceil(wanted * ((n_unseen + len(seen)) / n_unseen)) if wanted else 0
        rows = np.concatenate([seen, rng.integers(n_letters, size=(n_draws, n_sites), dtype=seen.dtype)])
        first, group = distinct_rows(rows)
        unseen = rows[len(seen) :][first[group[len(seen) :]] >= len(seen)]
        return np.concatenate([seen, unseen]), np.pad(self._targets, (0, len(unseen))), math.log(max(n_unseen, 1))

    def batch_step(self, train: TensorTrain, outcomes: Array, frequencies: Array, weights: Array) -> TensorTrain:
        point = self._widened(train)
        _, gradient = point.residual_gradient(ProductVectors(self._effects.alphabets, outcomes), frequencies, weights)
        return self._moved(point, -gradient)

    def risks(self, train: TensorTrain) -> Array:
        return train.inner(train) - 2 * self._shadows.evaluate(Stack.of(train.cores))

    def spectral_start(self, unbiased: bool) -> TensorTrain:
        train, vectors = self.product_start(), self._shadows if unbiased else self._effects
        for _ in range(3):  # each pass turns the tangent space towards the leading singular vectors
            point = self._widened(train)
            tangent = point.project_vectors(vectors, self.counts / self.counts.sum())
            train = TensorTrain(point.embed(tangent).cores()).round(self.rank)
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

    def _widened(self, train: TensorTrain) -> TangentSpace:
        return TangentSpace.at(train).widened(self._sketch_rank, self._rng)

    def _moved(self, point: TangentSpace, tangent: Array) -> TensorTrain:
        if not np.isfinite(tangent).all():
            raise FloatingPointError
        return point.retract(tangent, self.rank).train()


class GlobalLoss(POVMLoss):
    """Dense algebra, since a global POVM exists only for small systems."""

    def __init__(self, data: GlobalData, rank: int) -> None:
        self._data, self._povm, self.rank = data, data.povm, rank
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

    def safe_step(self, power: float) -> float:
        return 1 / max(self._curvature, 1e-6)

    def step(self, train: TensorTrain, length: float, power: float) -> TensorTrain:
        everything = np.arange(self._povm.n_outcomes)
        return self.batch_step(train, everything, self._frequencies, np.full(len(everything), length))

    def epoch(self, size: int, rng: np.random.Generator) -> tuple[Array, Array, float]:
        seen, others = np.flatnonzero(self._frequencies), np.flatnonzero(self._frequencies == 0)
        outcomes = np.concatenate([seen, rng.permutation(others)[: max(size - len(seen), 0)]])
        return outcomes, self._frequencies[outcomes], math.log(max(len(others), 1))

    def batch_step(self, train: TensorTrain, outcomes: Array, frequencies: Array, weights: Array) -> TensorTrain:
        matrix = TrainState(train).matrix()
        residuals = weights * (self._povm.measure(matrix)[outcomes] - frequencies) / self._largest
        matrix -= self._povm.combine(np.bincount(outcomes, residuals, self._povm.n_outcomes))
        if not np.isfinite(matrix).all():
            raise FloatingPointError
        return self._rounded(matrix, self.rank)

    def risks(self, train: TensorTrain) -> Array:
        # The spread over outcomes is that of a 2-design's shadows, shifted so that the mean is that of exact inversion.
        seen = self._frequencies > 0
        shadows = (self._povm.dim + 1) * self._povm.measure(TrainState(train).matrix())[seen]
        shadows /= self._povm.measure(np.eye(self._povm.dim))[seen]
        shadows += train.to_dense().ravel() @ self._inversion - self._frequencies[seen] @ shadows
        return train.inner(train) - 2 * shadows

    def spectral_start(self, unbiased: bool) -> TensorTrain:
        return self._rounded(self._inversion if unbiased else self._povm.combine(self._frequencies), self.rank)

    def product_start(self) -> TensorTrain:
        state = TrainState(self._rounded(self._inversion, None))
        means = [state.marginal([site]).train.to_dense() for site in range(state.n_sites)]
        return product_of(np.array(means) * math.sqrt(state.local_dim))

    @functools.cached_property
    def _inversion(self) -> Array:
        return to_expectations(self._data).values / math.sqrt(self._povm.dim)

    def _rounded(self, operator: Array, rank: int | None) -> TensorTrain:
        """The TT-SVD of a (D, D) matrix, or of its (D^2,) coefficients."""
        n, d = self._data.n_sites, self._data.local_dim
        tensor = operator if operator.ndim == 1 else matrix_to_tensor(operator, n, d)
        return TensorTrain.from_dense(tensor.reshape((d * d,) * n), rank)
