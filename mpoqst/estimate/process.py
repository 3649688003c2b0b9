"""The result of process tomography."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.estimate.gate_errors import PauliErrorRates, error_channel, pauli_error_rates
from mpoqst.estimate.records import Status
from mpoqst.estimate.summary import Result
from mpoqst.models import Model, State, as_state, from_coefficients, overlaps
from mpoqst.models.channels import DenseChannel, as_channel, choi_state
from mpoqst.models.channels.transfer import from_choi_state, trace_error, transfer_cores
from mpoqst.operators import bridge
from mpoqst.operators.basis import orthonormal_basis, unpaired
from mpoqst.tt import cores as chain
from mpoqst.tt.train import TensorTrain

_QISKIT_FORMS = {"choi": "Choi", "ptm": "PTM", "kraus": "Kraus", "superop": "SuperOp", "chi": "Chi"}


@dataclass(frozen=True, eq=False, repr=False)
class ProcessEstimate(Result):
    """A reconstructed channel E on D = d^n levels, with the account of how it was found and how far to trust it.

    A `target` is a unitary matrix, Kraus operators, transfer cores, a quimb MPO or circuit, a Qiskit circuit, gate,
    operator or channel, or another `ProcessEstimate`. Site 0 is most significant, and is Qiskit's qubit 0.
    """

    @classmethod
    def from_channel(cls, channel: Any, local_dim: int | None = None) -> "ProcessEstimate":
        """A known channel, so that it can be analysed, plotted and saved like a fitted one."""
        return cls(as_channel(channel, local_dim), method="given", status=Status.CONVERGED)

    @property
    def transfer_cores(self) -> list[Array]:
        """Real (left, out, in, right) cores of the Pauli transfer matrix R[s, t] = tr(P_s E(P_t)) / D."""
        return transfer_cores(self._in_users_order)

    def transfer_matrix(self) -> Array:
        """The Pauli transfer matrix, (D^2, D^2), with strings over I, X, Y, Z in order and site 0 most significant."""
        n, d = self.n_sites, self.local_dim
        require_memory(32 * d ** (4 * n), f"The transfer matrix of {n} sites", "Use transfer_cores, or marginal().")
        return unpaired(self._in_users_order.tensor, n, d * d) * d**n

    @property
    def choi(self) -> Any:
        """The Choi state sum_ij |i><j| (x) E(|i><j|) / D, of unit trace, as a quimb MPO on 2n sites.

        Its site 2k is the input of site k, and its site 2k + 1 the output.
        """
        basis, cores = orthonormal_basis(self.local_dim), []
        for core in self.transfer_cores:
            left, mode = core.shape[:2]
            cores.append(np.einsum("ab,tji->aijbt", np.eye(left), basis).reshape(left, *basis.shape[1:], left * mode))
            cores.append(
                np.einsum("astb,sij->atijb", core / self.local_dim, basis).reshape(left * mode, *basis.shape[1:], -1)
            )
        return bridge.make_mpo(cores)

    def kraus(self, tolerance: float = 1e-10) -> Array:
        """Orthogonal Kraus operators of a small system, (r, D, D), heaviest first, down to a weight of `tolerance`."""
        n, d = self.n_sites, self.local_dim
        require_memory(100 * d ** (4 * n), f"The Kraus operators of {n} sites", "Use transfer_cores, or marginal().")
        vectors, roots, _ = chain.svd(DenseChannel.of(self._in_users_order).choi.normalized().factor)
        kept = max(1, int((roots**2 > checks.number("tolerance", tolerance, 0, 1)).sum()))
        return unpaired((vectors[:, :kept] * roots[:kept]).T, n, d) * math.sqrt(d**n)

    def to_qiskit(self, form: str = "choi") -> Any:
        """A small channel on qubits as Qiskit's "choi", "ptm", "kraus", "superop" or "chi", in Qiskit's order."""
        name = _QISKIT_FORMS[checks.choice("form", form, _QISKIT_FORMS)]
        if self.local_dim != 2:
            raise InputError(f"only channels on qubits go to Qiskit; these sites have {self.local_dim} levels")
        try:
            from qiskit import quantum_info
        except ImportError as error:
            raise InputError("this needs Qiskit: pip install qiskit") from error
        return getattr(quantum_info, name)(quantum_info.PTM(self.marginal(range(self.n_sites)[::-1]).transfer_matrix()))

    def marginal(self, sites: Any) -> "ProcessEstimate":
        """The channel of some sites, in the order given, when the others start maximally mixed and are discarded."""
        chosen = checks.site_list(sites, self.n_sites)
        choi = choi_state(self._in_users_order).marginal(sorted(chosen))
        reduced = from_choi_state(choi).permuted(np.argsort(np.argsort(chosen)).tolist())
        return ProcessEstimate(reduced, method="given", status=self.status, warnings=self.warnings)

    def apply(self, state: Any) -> Any:
        """E(rho) for any state, as a quimb MPO. Its rank is at most the product of the two ranks."""
        train = as_state(state, self.local_dim, self.n_sites).train
        return from_coefficients(TensorTrain(chain.multiply(self.transfer_cores, train.cores)).round())

    @functools.cached_property
    def trace_error(self) -> float:
        """The norm of R's first row minus (1, 0, ..., 0). It is the root mean square eigenvalue of E^dagger(I) - I."""
        return trace_error(self._state)

    def fidelity(self, target: Any) -> float:
        """The process fidelity, which is that of the Choi states. Against a noisy channel it needs D <= 32."""
        return overlaps.fidelity(*self._choi_states(target))

    def average_gate_fidelity(self, target: Any) -> float:
        """(D F + 1) / (D + 1) with the process fidelity F: the mean fidelity of the outputs over all pure inputs."""
        inverse = float(self.local_dim) ** -self.n_sites
        return (self.fidelity(target) + inverse) / (1 + inverse)

    def distance(self, target: Any, relative: bool = False) -> float:
        """The Frobenius distance of the Choi states; if `relative`, over the norm of the target's."""
        return overlaps.distance(*self._choi_states(target), relative)

    def purity(self) -> float:
        """tr(J^2) of the Choi state J. It is 1 only for a unitary."""
        return math.exp(self._state.log_purity())

    def unitarity(self) -> float:
        """The sum of R[s, t]^2 over all s, t > 0, divided by D^2 - 1 (Wallman et al.). Unitaries give 1."""
        cores, mode = self._state.train.cores, self.local_dim**2
        row, column, corner = (
            math.exp(chain.log_inner(part, part)[1])
            for part in (
                [core[:, places] for core in cores] for places in (slice(mode), slice(0, None, mode), slice(1))
            )
        )
        return (self.purity() - row - column + corner) / (1 - float(mode) ** -self.n_sites)

    def error_channel(self, target: Any) -> "ProcessEstimate":
        """What follows the intended unitary U: the channel N with E(rho) = N(U rho U^dagger)."""
        error = error_channel(self._in_users_order, self._unitary(target))
        return dataclasses.replace(self, _state=error, method="given", order=None, models=(), history=())

    def pauli_error_rates(self, target: Any = None) -> PauliErrorRates:
        """The chances of each Pauli error on each qubit and each pair of neighbours, after the intended unitary.

        They are those of the Pauli-twirled error channel, which is what randomized compiling leaves. With no target
        they are counted from the unitary inside the fitted noise, and so leave out coherent errors.
        """
        if self.local_dim != 2:
            raise InputError(f"Pauli errors act on qubits, and these sites have {self.local_dim} levels")
        if (target := self._fitted_unitary if target is None else target) is None:
            raise InputError("this channel was not fitted as a unitary under noise, so it needs the target")
        return pauli_error_rates(self._in_users_order, self._unitary(target))

    def coherent_share(self, target: Any) -> float:
        """The share of the error that a unitary correction could remove: 1 - log tr(J^2) / (2 log F), from 0 to 1.

        The root of the Choi state's purity is the fidelity with the nearest unitary, if the errors are small or many
        (Carignan-Dugas, Alexander and Emerson). A fit's own statistical error looks coherent; `bootstrap` removes that.
        """
        fidelity = self.fidelity(self._unitary(target))
        if fidelity > 1 - 1e-12:
            return 0.0
        return float(np.clip(1 - self._state.log_purity() / (2 * math.log(max(fidelity, 1e-300))), 0, 1))

    @property
    def _fitted_unitary(self) -> "ProcessEstimate | None":
        if not isinstance(model := self._state, Model) or not model.n_parameters or model.noiseless.ket is None:
            return None
        return dataclasses.replace(self, _state=model.noiseless)

    def _choi_states(self, target: Any) -> tuple[State, State]:
        other = as_channel(target, self.local_dim, self.n_sites, "target")
        return choi_state(self._state), choi_state(other if self.order is None else other.permuted(self.order))

    def _unitary(self, target: Any) -> State:
        if not overlaps.is_pure(channel := as_channel(target, self.local_dim, self.n_sites, "target")):
            raise InputError("errors are counted from the intended gate, so the target must be unitary")
        return channel

    def _figures(self) -> dict[str, str]:
        return {"unitarity": f"{self.unitarity():.4g}", "trace error": f"{self.trace_error:.2g}"}
