"""The counted outcomes of a channel, and the ways from each form of a channel to their probabilities."""

import functools
import math

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows, distinct_vectors
from mpoqst.measurements.maps.dense import SMALLEST
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.povm import POVM
from mpoqst.measurements.process import ProcessData
from mpoqst.measurements.shots import ShotData
from mpoqst.models.base import Evaluated
from mpoqst.operators.basis import local_coefficients, local_operators
from mpoqst.tt.cores import Stack
from mpoqst.tt.dense import DenseContraction
from mpoqst.tt.vectors import ProductVectors


class ProcessOutcomes(Outcomes):
    """The rows of `data`, as outcomes on the Choi state. Their probabilities are conditional on the input."""

    n_legs, has_few_settings = 2, False

    def __init__(self, data: ProcessData) -> None:
        super().__init__(data.joint, data.counts)
        self.data = data
        data.as_share(self)

    def of_shots(self, shots: ShotData) -> "ProcessOutcomes":
        return ProcessOutcomes(ProcessData(shots))

    @functools.cached_property
    def amplitude_vectors(self) -> ProductVectors | None:
        """Their values on the cores of a unitary are the amplitudes, if effects and inputs have rank one."""
        data = self.data
        bras, inputs = data.povm.bras, POVM.from_vectors(data.input_vectors[:, :, None]).bras
        if bras is None or inputs is None:
            return None
        letters = math.sqrt(data.local_dim) * bras[..., None] * inputs[:, :, :, None].conj()
        letters = letters.reshape(len(letters), -1, data.local_dim**2)
        return ProductVectors(np.broadcast_to(letters, (self.n_sites, *letters.shape[1:])), self.shots.labels)

    @functools.cached_property
    def contraction(self) -> DenseContraction:
        """The map from all the coefficients of a small channel to the probabilities."""
        return DenseContraction(self.shots.effect_vectors)

    def on_tensor(self, tensor: Array, weights: Array | None) -> Evaluated:
        chances = np.maximum(self.contraction.evaluate(tensor), SMALLEST)
        return Evaluated(np.log(chances), None if weights is None else self.contraction.combine(weights / chances))

    def on_inputs(self, train: Stack, weights: Array | None) -> Evaluated:
        """The trace of each row's output, for the train of the Choi state's input legs."""
        vectors, group = self._inputs
        if weights is None:
            return Evaluated(vectors.log_evaluate(train)[group])
        logs, gradient = vectors.log_gradient(train, np.bincount(group, weights, len(vectors)))
        return Evaluated(logs[group], gradient)

    @functools.cached_property
    def _inputs(self) -> tuple[ProductVectors, Array]:
        """The distinct inputs, transposed, and which one each row has, (M,)."""
        settings, group = self.shots.setting_groups
        transposed = self.data.local_dim * local_coefficients(local_operators(self.data.input_vectors).swapaxes(2, 3))
        # Local settings that differ only in their measurement share a letter.
        letters, places = distinct_vectors(transposed.swapaxes(0, 1))
        first, merged = distinct_rows(labels := places[settings])
        alphabets = np.broadcast_to(transposed[:, letters], (self.n_sites, len(letters), transposed.shape[2]))
        return ProductVectors(alphabets, labels[first]), merged[group]
