"""Errors of the inputs and of the readout, from shots in which the inputs were measured with no gate between."""

from typing import NamedTuple

import numpy as np

from mpoqst._support.arrays import Array, dagger
from mpoqst._support.errors import InputError
from mpoqst.measurements.readout import Readout
from mpoqst.operators.basis import local_coefficients, local_operators

_SAME = 1e-6


class Calibration(NamedTuple):
    """For each of n sites and S local settings: the intended input, (n, S, d^2), the intended effects, (n, S, K, d^2),
    and the counts of the outcomes, (n, S, K)."""

    inputs: Array
    effects: Array
    counts: Array

    def readout(self) -> Readout:
        """From the settings whose outcome should be certain. The errors of those inputs then count as the readout's."""
        histogram = self.counts.swapaxes(1, 2) @ self._is_certain
        if not (totals := histogram.sum(axis=1, keepdims=True)).all():
            site, _, level = np.argwhere(totals == 0)[0]
            raise InputError(
                f"no input of the calibration should give the outcome {level} on site {site} with certainty, so it "
                "cannot tell the readout errors. Add the inputs 0 and 1 measured in Z, or give a readout"
            )
        return Readout(histogram / totals)

    def prepared(self, intended: Array, readout: Readout) -> Array:
        """The states that are really made, (n, L, d^2), for the (n, L, d^2) that are intended.

        All of a site's inputs are rotations of one ground state, so they share its loss of contrast. Each is then
        moved as little as explains its own counts, so that the components that were never measured stay as intended.
        """
        effects, shots = readout.confusion[:, None] @ self.effects, self.counts.sum(axis=2, keepdims=True)
        is_traceless = np.arange(intended.shape[2]) > 0
        slopes = np.einsum("nskt,nst->nsk", effects, self.inputs * is_traceless) * self._is_certain.max(
            axis=2, keepdims=True
        )
        misses = self.counts - shots * np.einsum("nskt,nst->nsk", effects, self.inputs)
        loss = -(slopes * misses).sum(axis=(1, 2)) / (slopes**2 * shots).sum(axis=(1, 2)).clip(min=1e-300)
        made = intended * (1 - loss.clip(0, 1)[:, None, None] * is_traceless)

        is_same = np.abs(intended[:, :, None] - self.inputs[:, None]).max(axis=3) < _SAME
        shown = effects * is_traceless
        normal = np.einsum("nls,nsab->nlab", is_same, (shown * shots[..., None]).swapaxes(2, 3) @ shown)
        misses = self.counts[:, None] - shots[:, None] * np.einsum("nskt,nlt->nlsk", effects, made)
        pulls = np.einsum("nlsk,nskt->nlt", misses * is_same[..., None], shown)
        made += np.einsum("nlab,nlb->nla", np.linalg.pinv(normal, _SAME, hermitian=True), pulls)

        values, vectors = np.linalg.eigh(local_operators(made))
        weights = values.clip(min=0) / values.clip(min=0).sum(axis=2, keepdims=True)
        return local_coefficients((vectors * weights[:, :, None]) @ dagger(vectors))

    @property
    def _is_certain(self) -> Array:
        """Which outcomes would always be seen if nothing went wrong, (n, S, K)."""
        return np.einsum("nskt,nst->nsk", self.effects, self.inputs) > 1 - _SAME
