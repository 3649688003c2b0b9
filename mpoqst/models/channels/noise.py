"""The noise of a layer of gates, which acts before the intended unitary as well as after it.

An early error acts on the product input, which it often leaves as it is. Noise on the output alone would explain the
shots with fewer errors than there were, and so overstate the process fidelity.
"""

from typing import ClassVar

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.models.noisy import Noisy
from mpoqst.operators.basis import PAULI_SIGNS

# For each left and right bond of a site, whether one of its pairs has an error on that side.
_IS_AFTER, _IS_BEFORE = ((np.indices((3, 3)) == side).any(axis=0) for side in (1, 2))
# Roughly the Fisher information of one shot on each angle.
_INFORMATION = 0.1


class GateErrors(Noisy):
    """Depolarizing noise on each site and on each pair of neighbours (k, k + 1), before a unitary and after it.

    It wraps the model of a channel, and triples the rank of its train. The `strengths` are n each for the sites'
    outputs, the sites' inputs, the pairs' outputs and the pairs' inputs; the last site begins no pair. No pair has
    errors on both sides in one shot. See `Noisy` for the arguments.

    Example:
        >>> mq.solvers.ProcessLikelihood(bond_dim=2, noise=mq.models.GateErrors).noise.name
        'gate errors'
    """

    name, is_positive = "gate errors", True
    shared: ClassVar[tuple[bool, ...]] = (False,) * 4
    first: ClassVar[tuple[float, ...]] = (3e-3,) * 3

    def transfer(self, strengths: Array) -> Array:
        if self.n_legs != 2:
            raise InputError(f"the noise {self.name!r} acts on channels, not on states")
        (after, before, pair_after, pair_before), is_lost = strengths.T, np.arange(self.local_dim**2) > 0
        # The bond says which legs of the pair across it are depolarized: none, the outputs or the inputs.
        chances = np.array([(1 - pair_after) * (1 - pair_before), pair_after, (1 - pair_after) * pair_before])
        chances[:, -1] = 1, 0, 0
        out, into = (
            1 - np.maximum(own[:, None, None], is_hit)[..., None] * is_lost
            for own, is_hit in ((after, _IS_AFTER), (before, _IS_BEFORE))
        )
        kept = (out[..., None] * into[..., None, :]).reshape(self.n_sites, 3, 3, -1) * chances.T[:, None, :, None]
        return kept.swapaxes(2, 3)[:, :, :, None] * np.eye(self.local_dim**4)[:, :, None]

    @property
    def error_rates(self) -> Array:
        return self.site_strengths.sum(axis=1).clip(max=1)

    @property
    def _stretch(self) -> Array:
        return np.full(len(self.strengths), np.sqrt(_INFORMATION))


class PauliErrors(Noisy):
    """Independent X, Y and Z errors on each qubit.

    The `strengths` are the n chances of X, then those of Y and of Z; see `Noisy` for the arguments.

    Example:
        >>> plus = mq.models.MPS.from_ket([np.ones((1, 2, 1))])
        >>> round(mq.Estimate.from_state(mq.models.PauliErrors(plus, [0.3, 0, 0.1])).expectation("X"), 6)
        0.8
    """

    name, is_positive = "Pauli errors", True
    shared: ClassVar[tuple[bool, ...]] = False, False, False
    first: ClassVar[tuple[float, ...]] = 1e-3, 1e-3

    def transfer(self, strengths: Array) -> Array:
        if self.local_dim != 2:
            raise InputError(f"Pauli errors act on qubits, and these sites have {self.local_dim} levels")
        return np.eye(4) * (1 - strengths[:, :, None] * (1 - PAULI_SIGNS[1:])).prod(axis=1)[:, None]
