"""Linear algebra on the effects of photon counts: what they span, and linear inversion."""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.measurements.frames import least_squares
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.measurements.photons import PhotonData
from mpoqst.operators.basis import matrix_to_tensor, tensor_to_matrix

UNSEEN = 5e-3
"""A string is left open if `Design.unseen` exceeds this."""


class Design:
    """The linear map from a state's (4^n,) coefficients to the (K,) values of the effects, each at unit trace."""

    def __init__(self, data: PhotonData) -> None:
        self.n, self._groups, self._effects = data.n_sites, data.groups, PhotonOutcomes(data).effects
        self.traces = self._effects.traces

    def measure(self, tensor: Array) -> Array:
        return self._effects.measure(tensor_to_matrix(tensor, self.n, 2)) / self.traces

    def combine(self, weights: Array) -> Array:
        return matrix_to_tensor(self._effects.combine(weights / self.traces), self.n, 2)

    def coefficients(self, values: Array) -> Array:
        """Least squares: the tensor with these (K,) values."""
        return least_squares(self.measure, self.combine, values, 4**self.n)

    def weights(self, tensor: Array) -> Array:
        """Least squares: the (K,) weights of the effects that add up to this tensor."""
        return least_squares(self.combine, self.measure, tensor, len(self.traces))

    def unexplained(self, misses: Array, slopes: Array, signal: Array) -> Array:
        """The (K,) misses after the best change of the state, at these `slopes`, and of the rates of `signal`."""

        def forward(tensor: Array) -> Array:
            return self._beyond_rates(slopes * self.measure(tensor), signal)

        misses = self._beyond_rates(misses, signal)
        change = least_squares(
            forward, lambda seen: self.combine(slopes * self._beyond_rates(seen, signal)), misses, 4**self.n
        )
        return misses - forward(change)

    def unseen(self) -> Array:
        """For each string, (4^n,), how far it moves in random changes of a state that the counts could not show."""
        # At the maximally mixed state, whose lack of correlations lets several rates hide the most.
        rng, signal = np.random.default_rng(0), np.ones(len(self.traces))

        def forward(tensor: Array) -> Array:
            return np.append(self._beyond_rates(self.measure(tensor), signal), tensor[0])

        def backward(seen: Array) -> Array:
            return self.combine(self._beyond_rates(seen[:-1], signal)) + seen[-1] * np.eye(1, 4**self.n)[0]

        # Directions seen a hundred times more weakly than by H, V, D and R, as through rounded amplitudes, are unseen.
        probes, damping = rng.standard_normal((2, 4**self.n)), 0.01 / 2**self.n
        return np.max([abs(x - least_squares(forward, backward, forward(x), len(x), damping)) for x in probes], axis=0)

    def _beyond_rates(self, change: Array, signal: Array) -> Array:
        """A (K,) change less its projection on the signal of each group."""
        along, squares = (np.bincount(self._groups, signal * other) for other in (change, signal))
        return change - signal * (along / squares.clip(min=1e-300))[self._groups]


def one_site_means(data: PhotonData) -> Array:
    """<X>, <Y> and <Z> of each photon by linear inversion, (n, 3), and NaN where the counts leave one open.

    Several rates are taken from the sums of their groups, which is exact if those are whole bases or alike.
    """
    design = Design(data)
    values = (data.counts - data.accidentals) / design.traces
    levels = (np.bincount(data.groups, values) / np.bincount(data.groups))[data.groups]
    tensor = design.coefficients(np.divide(values, levels, out=np.ones(len(values)), where=levels > 0))
    places = np.outer(4 ** np.arange(design.n)[::-1], [1, 2, 3])
    return np.where(design.unseen()[places] < UNSEEN, tensor[places] / (tensor[0] or np.nan), np.nan)
