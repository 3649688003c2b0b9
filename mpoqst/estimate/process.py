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
from mpoqst.estimate.summary import Result, along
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

    `mq.reconstruct` makes one from `ProcessData`.

    A `target` is a (D, D) unitary, (r, D, D) Kraus operators, transfer cores, a quimb MPO or circuit, a Qiskit circuit,
    gate, operator or channel, or another `ProcessEstimate`. Site 0 is most significant, and is Qiskit's qubit 0.

    Attributes:
        status: Why the fit ended, as a `Status`.
        warnings: The reasons found not to trust the channel, each a `FitWarning`.
        method: The solver's name, such as "processmle".
        settings: Its settings.
        history: Its iterations, each a `Record`.
        models: The models of the channel that "auto" compared, each a `ModelScore`.
        info: Further facts, as for an `Estimate`.
        order: Your sites along the fitted chain, or None if they were not reordered.
        version: The version of mpoqst that made it.

    Example:
        >>> hadamard = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> estimate = mq.reconstruct(mq.simulate_process(hadamard, None, 2000, seed=0), "processmle")
        >>> round(estimate.average_gate_fidelity(hadamard), 2)
        1.0
    """

    @classmethod
    def from_channel(cls, channel: Any, local_dim: int | None = None) -> "ProcessEstimate":
        """Wrap a known channel, so that it can be analysed, plotted and saved like a fitted one.

        Args:
            channel: A (D, D) unitary, (r, D, D) Kraus operators, or any other form that a target may have.
            local_dim: The levels d of each site of a dense channel, by default 2.

        Returns:
            An estimate whose `method` is "given".

        Raises:
            InputError: If the channel does not preserve the trace.

        Example:
            >>> cz = mq.ProcessEstimate.from_channel(np.diag([1, 1, 1, -1]))
            >>> cz.n_sites, round(cz.fidelity(np.eye(4)), 6)
            (2, 0.25)
        """
        return cls(as_channel(channel, local_dim), method="given", status=Status.CONVERGED)

    @property
    def transfer_cores(self) -> list[Array]:
        """The Pauli transfer matrix as a list of n real cores, each with the axes (left, out, in, right).

            R[s, t] = tr(P_s E(P_t)) / D

        The axes `out` and `in` have size d^2, and run over I, X, Y, Z or the matrices of `gell_mann`.

        Example:
            >>> cz = mq.ProcessEstimate.from_channel(np.diag([1, 1, 1, -1]))
            >>> [core.shape for core in cz.transfer_cores]
            [(1, 4, 4, 4), (4, 4, 4, 1)]
        """
        return transfer_cores(self._in_users_order)

    def transfer_matrix(self) -> Array:
        """The Pauli transfer matrix of a small system.

            R[s, t] = tr(P_s E(P_t)) / D

        Returns:
            A real (D^2, D^2) array. Strings run over I, X, Y, Z in that order, with site 0 most significant.

        Raises:
            InputError: If it would not fit in memory. Use `transfer_cores` or `marginal` then.

        Example:
            >>> x_gate = mq.ProcessEstimate.from_channel(np.array([[0, 1], [1, 0]]))
            >>> x_gate.transfer_matrix().diagonal().round(6).tolist()
            [1.0, 1.0, -1.0, -1.0]
        """
        n, d = self.n_sites, self.local_dim
        require_memory(32 * d ** (4 * n), f"The transfer matrix of {n} sites", "Use transfer_cores, or marginal().")
        return unpaired(self._in_users_order.tensor, n, d * d) * d**n

    @property
    def choi(self) -> Any:
        """The Choi state, of unit trace, as a quimb MPO on 2n sites.

            J = sum_ij |i><j| (x) E(|i><j|) / D

        Its site 2k is the input of site k, and its site 2k + 1 the output.

        Example:
            >>> choi = mq.ProcessEstimate.from_channel(np.eye(2)).choi
            >>> round(mq.Estimate.from_state(choi).fidelity(mq.states.ghz(2)), 6)
            1.0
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
        """Orthogonal Kraus operators of a small system.

            E(rho) = sum_k K_k rho K_k^dagger

        Args:
            tolerance: Operators whose weight tr(K^dagger K) / D is not above this are left out.

        Returns:
            A complex (r, D, D) array, heaviest first. Each operator has an arbitrary phase.

        Raises:
            InputError: If they would not fit in memory.

        Example:
            >>> phase_flip = mq.ProcessEstimate.from_channel([0.8 * np.eye(2), 0.6 * np.diag([1, -1])])
            >>> np.abs(phase_flip.kraus()[:, 0, 0]).round(6).tolist()
            [0.8, 0.6]
        """
        n, d = self.n_sites, self.local_dim
        require_memory(100 * d ** (4 * n), f"The Kraus operators of {n} sites", "Use transfer_cores, or marginal().")
        vectors, roots, _ = chain.svd(DenseChannel.of(self._in_users_order).choi.normalized().factor)
        kept = max(1, int((roots**2 > checks.number("tolerance", tolerance, 0, 1)).sum()))
        return unpaired((vectors[:, :kept] * roots[:kept]).T, n, d) * math.sqrt(d**n)

    def to_qiskit(self, form: str = "choi") -> Any:
        """A small channel on qubits as an object of `qiskit.quantum_info`, in Qiskit's order of qubits.

        Args:
            form: "choi", "ptm", "kraus", "superop" or "chi".

        Returns:
            A `Choi`, `PTM`, `Kraus`, `SuperOp` or `Chi` whose qubit k is site k.

        Raises:
            InputError: If Qiskit is not installed, the sites are not qubits, or the matrix would not fit in memory.

        Example:
            >>> x_gate = mq.ProcessEstimate.from_channel(np.array([[0, 1], [1, 0]]))
            >>> x_gate.to_qiskit("ptm").data.real.diagonal().round(6).tolist()
            [1.0, 1.0, -1.0, -1.0]
        """
        name = _QISKIT_FORMS[checks.choice("form", form, _QISKIT_FORMS)]
        if self.local_dim != 2:
            raise InputError(f"only channels on qubits go to Qiskit; these sites have {self.local_dim} levels")
        try:
            from qiskit import quantum_info
        except ImportError as error:
            raise InputError("this needs Qiskit: pip install qiskit") from error
        return getattr(quantum_info, name)(quantum_info.PTM(self.marginal(range(self.n_sites)[::-1]).transfer_matrix()))

    def marginal(self, sites: Any) -> "ProcessEstimate":
        """The channel on some sites, when the others start maximally mixed and are discarded.

        Args:
            sites: One site, or several that need not be neighbours.

        Returns:
            A `ProcessEstimate` of those sites, in the order given. It keeps the status and the warnings.

        Example:
            >>> cz = mq.ProcessEstimate.from_channel(np.diag([1, 1, 1, -1]))
            >>> np.abs(cz.marginal([0]).transfer_matrix().diagonal()).round(6).tolist()  # full dephasing
            [1.0, 0.0, 0.0, 1.0]
        """
        chosen = checks.site_list(sites, self.n_sites)
        choi = choi_state(self._in_users_order).marginal(sorted(chosen))
        reduced = from_choi_state(choi).permuted(np.argsort(np.argsort(chosen)).tolist())
        return ProcessEstimate(reduced, method="given", status=self.status, warnings=self.warnings)

    def apply(self, state: Any) -> Any:
        """The output E(rho) of the channel for an input state.

        Args:
            state: The state rho, in any form that `Estimate.from_state` takes. It is normalized first.

        Returns:
            A quimb MPO, whose rank is at most the product of the ranks of the channel and the state.

        Raises:
            InputError: If the state has another size.

        Example:
            >>> cz = mq.ProcessEstimate.from_channel(np.diag([1, 1, 1, -1]))
            >>> round(mq.Estimate.from_state(cz.apply(mq.states.hadamard(2))).concurrence(0, 1), 6)
            1.0
        """
        train = as_state(state, self.local_dim, self.n_sites).train
        return from_coefficients(TensorTrain(chain.multiply(self.transfer_cores, train.cores)).round())

    @functools.cached_property
    def trace_error(self) -> float:
        """How far the channel is from preserving the trace: the norm of R's first row minus (1, 0, ..., 0).

        That is the root mean square eigenvalue of E^dagger(I) - I, and it is 0 for a physical channel.

        Example:
            >>> round(mq.ProcessEstimate.from_channel(np.eye(4)).trace_error, 6)
            0.0
        """
        return trace_error(self._state)

    def fidelity(self, target: Any) -> float:
        """The process fidelity with a target, which is the squared fidelity of the two Choi states.

            F = sum_k |tr(U^dagger K_k)|^2 / D^2        for a unitary target U

        Args:
            target: A unitary of any size, or a noisy channel with D <= 32.

        Returns:
            The fidelity, clipped to [0, 1].

        Raises:
            InputError: If the target has another size, or if both channels are noisy and too large.

        Example:
            >>> phase_flip = mq.ProcessEstimate.from_channel([0.8 * np.eye(2), 0.6 * np.diag([1, -1])])
            >>> round(phase_flip.fidelity(np.eye(2)), 6)
            0.64
        """
        return overlaps.fidelity(*self._choi_states(target))

    def average_gate_fidelity(self, target: Any) -> float:
        """The fidelity of the output with that of a unitary target, averaged over all pure inputs.

            F_avg = (D F + 1) / (D + 1)

        Here F is the process `fidelity`. For a noisy target the formula is still used, but is no such average.

        Args:
            target: The intended gate.

        Returns:
            The average gate fidelity, from 1 / (D + 1) to 1.

        Example:
            >>> phase_flip = mq.ProcessEstimate.from_channel([0.8 * np.eye(2), 0.6 * np.diag([1, -1])])
            >>> round(phase_flip.average_gate_fidelity(np.eye(2)), 6)
            0.76
        """
        inverse = float(self.local_dim) ** -self.n_sites
        return (self.fidelity(target) + inverse) / (1 + inverse)

    def distance(self, target: Any, relative: bool = False) -> float:
        """The Frobenius distance between the Choi states of the channel and a target, at any size.

            ||J - J_target||_F = ||R - R_target||_F / D

        Args:
            target: A unitary or a noisy channel.
            relative: Whether to divide by the norm of the target's Choi state.

        Returns:
            The distance, which is sqrt(2) for orthogonal unitaries.

        Example:
            >>> round(mq.ProcessEstimate.from_channel(np.diag([1, -1])).distance(np.eye(2)), 6)
            1.414214
        """
        return overlaps.distance(*self._choi_states(target), relative)

    def purity(self) -> float:
        """The purity tr(J^2) of the Choi state J.

        Returns:
            The purity: 1 only for a unitary, and 1 / D^2 for the channel that erases everything.

        Example:
            >>> phase_flip = mq.ProcessEstimate.from_channel([0.8 * np.eye(2), 0.6 * np.diag([1, -1])])
            >>> round(phase_flip.purity(), 6)  # 0.64^2 + 0.36^2
            0.5392
        """
        return math.exp(self._state.log_purity())

    def unitarity(self) -> float:
        """The unitarity of Wallman et al., which says how well the channel keeps states pure. It needs no target.

            u = (sum of R[s, t]^2 over all s, t > 0) / (D^2 - 1)

        Returns:
            The unitarity: 1 for any unitary, and 0 for the channel that erases everything.

        Example:
            >>> phase_flip = mq.ProcessEstimate.from_channel([0.8 * np.eye(2), 0.6 * np.diag([1, -1])])
            >>> round(phase_flip.unitarity(), 6)  # (1 + 2 * 0.28^2) / 3
            0.3856
        """
        cores, mode = self._state.train.cores, self.local_dim**2
        row, column, corner = (
            math.exp(chain.log_inner(part, part)[1])
            for part in (
                [core[:, places] for core in cores] for places in (slice(mode), slice(0, None, mode), slice(1))
            )
        )
        return (self.purity() - row - column + corner) / (1 - float(mode) ** -self.n_sites)

    def error_channel(self, target: Any) -> "ProcessEstimate":
        """The error alone: the channel N that follows the intended unitary U.

            E(rho) = N(U rho U^dagger)

        Args:
            target: The unitary U.

        Returns:
            N as a `ProcessEstimate`. For a perfect gate it is the identity.

        Raises:
            InputError: If the target is not unitary, or if N would not fit in memory. `pauli_error_rates` needs less.

        Example:
            >>> t_gate, s_gate = np.diag([1, np.exp(1j * np.pi / 4)]), np.diag([1, 1j])
            >>> error = mq.ProcessEstimate.from_channel(s_gate).error_channel(t_gate)
            >>> round(error.fidelity(t_gate), 6)  # S = T T
            1.0
        """
        error = error_channel(self._in_users_order, self._unitary(target))
        return dataclasses.replace(self, _state=error, method="given", order=None, models=(), history=())

    def pauli_error_rates(self, target: Any = None) -> PauliErrorRates:
        """The chances of each Pauli error on each qubit and on each pair of neighbours, after the intended unitary.

        They are those of the Pauli-twirled error channel, which is what randomized compiling leaves.

        Args:
            target: The intended unitary. By default it is the unitary inside the fitted noise, so that coherent errors
                are left out.

        Returns:
            A `PauliErrorRates`, with `.sites`, (n, 4), and `.pairs`, (n - 1, 4, 4), over I, X, Y, Z.

        Raises:
            InputError: If the sites are not qubits or the target is not unitary; or if there is no target, and the
                channel was not fitted as a unitary under noise.

        Example:
            >>> phase_flip = mq.ProcessEstimate.from_channel([0.8 * np.eye(2), 0.6 * np.diag([1, -1])])
            >>> np.abs(phase_flip.pauli_error_rates(np.eye(2)).sites).round(6).tolist()
            [[0.64, 0.0, 0.0, 0.36]]
        """
        if self.local_dim != 2:
            raise InputError(f"Pauli errors act on qubits, and these sites have {self.local_dim} levels")
        if (target := self._fitted_unitary if target is None else target) is None:
            raise InputError("this channel was not fitted as a unitary under noise, so it needs the target")
        return pauli_error_rates(self._in_users_order, self._unitary(target))

    def coherent_share(self, target: Any) -> float:
        """The share of the error that a unitary correction, such as a recalibration, could remove.

            share = 1 - log tr(J^2) / (2 log F)

        The root of the Choi state's purity is the fidelity with the nearest unitary, if the errors are small or many
        (Carignan-Dugas, Alexander and Emerson). A fit's own statistical error looks coherent; `bootstrap` removes that.

        Args:
            target: The intended unitary.

        Returns:
            The share, from 0 for purely stochastic errors, or for none, to 1 for a wrong unitary.

        Raises:
            InputError: If the target is not unitary.

        Example:
            >>> over_rotated = mq.ProcessEstimate.from_channel(np.diag([1, np.exp(0.1j)]))
            >>> round(over_rotated.coherent_share(np.eye(2)), 6)
            1.0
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

    def _largest_eigenvalue(self) -> float:
        """Of the Choi state, roughly: see `coherent_share`."""
        return math.sqrt(self.purity())

    def _choi_states(self, target: Any) -> tuple[State, State]:
        other = as_channel(target, self.local_dim, self.n_sites, "target")
        return choi_state(self._state), choi_state(along(other, self.order))

    def _unitary(self, target: Any) -> State:
        if not overlaps.is_pure(channel := as_channel(target, self.local_dim, self.n_sites, "target")):
            raise InputError("errors are counted from the intended gate, so the target must be unitary")
        return channel

    def _figures(self) -> dict[str, str]:
        return {"unitarity": f"{self.unitarity():.4g}", "trace error": f"{self.trace_error:.2g}"}
