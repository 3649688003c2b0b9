"""POVMs on the whole of a small system, and their counts."""

import itertools
import math
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array, Seed, complex_normal, dagger, frozen
from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.measurements import t_designs
from mpoqst.measurements.base import Counted
from mpoqst.measurements.counts import checked_counts, require_shots_not_frequencies, split_counts
from mpoqst.measurements.povm import TOLERANCE, require_povm
from mpoqst.models import as_state
from mpoqst.operators.basis import local_dimension, matrix_to_tensor, site_count, tensor_to_matrix

_INSTEAD = "Measure each site on its own, with povm='sic' or 'pauli'."


class GlobalPOVM:
    """One measurement of all n sites at once, with K effects A_k of dimension D = d^n. Small systems only.

        p_k = tr(A_k rho),    sum_k A_k = I

    Args:
        effects: (K, D, D) positive matrices, or (K, D) vectors w for the effects |w><w|.
        local_dim: The number d of levels of each site.

    Attributes:
        n_sites: The number n of sites.
        n_outcomes: The number K of effects.
        dim: The dimension D.
        bras: (J, D) rows b of the rank-one parts b^dagger b of the effects.
        owners: (J,) outcomes that those parts belong to.

    Raises:
        InputError: If the effects are not positive, or do not sum to the identity.

    Example:
        >>> bell_basis = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]]) / np.sqrt(2)
        >>> mq.GlobalPOVM(bell_basis).probabilities(np.diag([0.8, 0.2, 0, 0])).round(6)
        array([0.4, 0.4, 0.1, 0.1])
    """

    n_settings = 1

    def __init__(self, effects: Any, local_dim: int = 2) -> None:
        array = checks.numeric_array("effects", effects, (2, 3)).astype(complex)
        self.local_dim = local_dimension(local_dim)
        self.n_outcomes, self.dim = len(array), array.shape[-1]
        self.n_sites = round(math.log(self.dim, local_dim))
        if self.n_sites < 1 or local_dim**self.n_sites != self.dim:
            raise InputError(f"the effects have size {self.dim}, which is no power of local_dim {local_dim}")
        if array.ndim == 2:
            if (error := np.abs(array.T @ array.conj() - np.eye(self.dim)).max()) > TOLERANCE:
                raise InputError(f"the effects are no POVM: their sum is {error:.3g} from the identity")
            kets, owners = array, np.arange(len(array))
        else:
            require_povm(array)
            values, vectors = np.linalg.eigh(array)
            owners, parts = np.nonzero(values > 1e-14 * values.max())
            kets = vectors[owners, :, parts] * np.sqrt(values[owners, parts, None])
        self.bras, self.owners = frozen(kets.conj()), frozen(owners)

    @classmethod
    def sic(cls, n_sites: int, local_dim: int = 2) -> "GlobalPOVM":
        """A symmetric informationally complete POVM, which is a 2-design, in dimensions D up to 16.

            A_k = |v_k><v_k| / D,    |<v_j|v_k>|^2 = 1 / (D + 1) for j != k

        Args:
            n_sites: The number of sites.
            local_dim: The number of levels of each.

        Returns:
            The POVM, with D^2 outcomes.

        Example:
            >>> mq.GlobalPOVM.sic(2)
            GlobalPOVM(n_sites=2, local_dim=2, n_outcomes=16)
        """
        dim = _dimension("A global SIC-POVM", n_sites, local_dim, t_designs.MAX_SIC_DIM)
        return cls._evenly(t_designs.sic_vectors(dim), local_dim)

    @classmethod
    def unbiased_bases(cls, n_sites: int, local_dim: int = 2) -> "GlobalPOVM":
        """A full set of D + 1 mutually unbiased bases, which is a 2-design, in dimensions D up to 256.

        Args:
            n_sites: The number of sites.
            local_dim: The number of levels of each, which must be a power of a prime.

        Returns:
            The POVM, with D (D + 1) outcomes.

        Example:
            >>> mq.GlobalPOVM.unbiased_bases(2).n_outcomes
            20
        """
        dim = _dimension("A set of mutually unbiased bases", n_sites, local_dim, 256)
        return cls._evenly(t_designs.unbiased_bases(dim).reshape(-1, dim), local_dim)

    @classmethod
    def stabilizer(cls, n_sites: int) -> "GlobalPOVM":
        """All stabilizer states of a few qubits, which are a 3-design.

        Args:
            n_sites: The number of qubits, at most 4.

        Returns:
            The POVM, with one outcome for each state.

        Example:
            >>> mq.GlobalPOVM.stabilizer(2).n_outcomes
            60
        """
        count = 2 ** site_count(n_sites) * math.prod(2**k + 1 for k in range(1, min(n_sites, 100) + 1))
        _dimension("The set of all stabilizer states", n_sites, 2, 16, count)
        return cls._evenly(t_designs.stabilizer_vectors(n_sites), 2)

    @classmethod
    def haar(cls, n_sites: int, n_outcomes: int, local_dim: int = 2, seed: Seed = None) -> "GlobalPOVM":
        """Haar-random vectors, an approximate design, adjusted so that their effects sum to the identity.

        Args:
            n_sites: The number of sites. The dimension D may be up to 4,096.
            n_outcomes: The number of vectors: at least D, and at least D^2 to determine every state.
            local_dim: The number of levels of each site.
            seed: Fixes the vectors.

        Returns:
            The POVM.

        Example:
            >>> mq.GlobalPOVM.haar(1, 1000, seed=0).design_error(2) < 0.2
            True
        """
        dim = _dimension("A Haar-random POVM", n_sites, local_dim, 4096, checks.integer("n_outcomes", n_outcomes))
        kets = complex_normal(checks.generator(seed), (checks.integer("n_outcomes", n_outcomes, dim), dim))
        u, _, vh = np.linalg.svd(kets / np.linalg.norm(kets, axis=1, keepdims=True), full_matrices=False)
        return cls(u @ vh, local_dim)

    @classmethod
    def _evenly(cls, unit_vectors: Array, local_dim: int) -> "GlobalPOVM":
        return cls(unit_vectors * math.sqrt(unit_vectors.shape[1] / len(unit_vectors)), local_dim)

    def measure(self, matrix: Array) -> Array:
        """Apply the measurement map to a matrix, with no checks and no normalization.

        Args:
            matrix: A Hermitian (D, D) matrix.

        Returns:
            tr(A_k matrix) for each effect, (K,).

        Example:
            >>> mq.GlobalPOVM.sic(1).measure(np.eye(2)).round(6)
            array([0.5, 0.5, 0.5, 0.5])
        """
        parts = np.einsum("ji,ji->j", self.bras @ matrix, self.bras.conj()).real
        return np.bincount(self.owners, parts, self.n_outcomes)

    def combine(self, weights: Array) -> Array:
        """Apply the adjoint of `measure`.

        Args:
            weights: (K,) real numbers w.

        Returns:
            The (D, D) matrix sum_k w_k A_k.

        Example:
            >>> np.allclose(mq.GlobalPOVM.sic(1).combine(np.ones(4)), np.eye(2))
            True
        """
        return dagger(self.bras) @ (weights[self.owners, None] * self.bras)

    @property
    def _on_coefficients(self) -> tuple[Any, Any]:
        """`measure` and `combine`, with the (D^2,) coefficients of a matrix in its place."""
        size = self.n_sites, self.local_dim
        return lambda x: self.measure(tensor_to_matrix(x, *size)), lambda w: matrix_to_tensor(self.combine(w), *size)

    def probabilities(self, state: Any) -> Array:
        """The chance tr(A_k rho) of each outcome.

        Args:
            state: A quimb MPS or MPO, an estimate, a (D,) vector or a (D, D) matrix. It is normalized first.

        Returns:
            (K,) probabilities.

        Example:
            >>> mq.GlobalPOVM(np.eye(4)).probabilities(mq.states.add_white_noise(mq.states.ghz(2), 0.2)).round(6)
            array([0.45, 0.05, 0.05, 0.45])
        """
        return self.measure(as_state(state, self.local_dim, self.n_sites).matrix())

    def uniformity(self, state: Any) -> float:
        """How far the likeliest outcome stands above a flat distribution (Qin et al., eq. 16).

            gamma = K max_k p_k

        Args:
            state: Any state of this size.

        Returns:
            gamma, from 1 for a flat distribution to K for a certain outcome.

        Example:
            >>> round(mq.GlobalPOVM(np.eye(4)).uniformity(mq.states.ghz(2)), 6)
            2.0
        """
        return float(self.n_outcomes * self.probabilities(state).max())

    def design_error(self, t: int) -> float:
        """The least delta for which these vectors are a delta-approximate t-design (Qin et al., Definition 3).

        With unit vectors v_k, and H the Haar average of the t-th tensor power of |v><v|, that means

            (1 - delta) H  <=  sum_k (tr A_k / D) (|v_k><v_k|)^(x t)  <=  (1 + delta) H.

        Args:
            t: The order of the design.

        Returns:
            delta, or infinity if the vectors are too few to span the symmetric subspace.

        Raises:
            InputError: If an effect has a rank above one.

        Example:
            >>> povm = mq.GlobalPOVM.stabilizer(1)
            >>> [round(povm.design_error(t), 6) for t in (3, 4)]
            [0.0, 0.25]
        """
        if len(self.bras) > self.n_outcomes:
            raise InputError("only a POVM whose effects have rank one can be a design")
        size = math.comb(self.dim + checks.integer("t", t) - 1, t)
        if size > len(self.bras):  # too few vectors to span the symmetric subspace
            return math.inf
        require_memory(32 * size * (size + len(self.bras)), f"The moment of order {t}", "Check a lower order.")
        weights = np.linalg.norm(self.bras, axis=1) ** 2
        units = self.bras / np.sqrt(weights)[:, None]
        # The t-th tensor power of each vector, in an orthonormal basis of the symmetric subspace.
        monomials = np.array(list(itertools.combinations_with_replacement(range(self.dim), t)))
        orderings = [math.factorial(t) / math.prod(map(math.factorial, np.bincount(row))) for row in monomials]
        powers = np.sqrt(np.outer(weights / self.dim, orderings)).astype(complex)
        for column in monomials.T:
            powers *= units[:, column]
        return float(np.abs(size * np.linalg.eigvalsh(dagger(powers) @ powers) - 1).max())

    def design_order(self, tolerance: float = 1e-8) -> int:
        """The largest t for which these vectors are a t-design.

        Args:
            tolerance: The `design_error` that still counts as zero.

        Returns:
            t, which is at least 1 for every POVM.

        Raises:
            InputError: If an effect has a rank above one.

        Example:
            >>> mq.GlobalPOVM.sic(2).design_order(), mq.GlobalPOVM.stabilizer(2).design_order()
            (2, 3)
        """
        tolerance = checks.number("tolerance", tolerance, 0)
        return next(t - 1 for t in itertools.count(2) if self.design_error(t) > tolerance)

    def __repr__(self) -> str:
        return f"GlobalPOVM(n_sites={self.n_sites}, local_dim={self.local_dim}, n_outcomes={self.n_outcomes})"


class GlobalData(Counted):
    """How often each outcome of a `GlobalPOVM` was seen.

    Args:
        povm: The measurement, with K outcomes.
        counts: (K,) counts, zeros included.

    Raises:
        InputError: If the counts look like frequencies.

    Example:
        >>> mq.GlobalData(mq.GlobalPOVM.sic(1), [50, 17, 16, 17])
        GlobalData(GlobalPOVM(n_sites=1, local_dim=2, n_outcomes=4), n_shots=100)
    """

    def __init__(self, povm: GlobalPOVM, counts: Any) -> None:
        checks.instance("povm", povm, GlobalPOVM)
        self.povm, self.n_sites, self.local_dim = povm, povm.n_sites, povm.local_dim
        self.counts = frozen(checked_counts(counts, povm.n_outcomes))
        require_shots_not_frequencies(self.counts, 1)

    def split(self, fraction: float, rng: np.random.Generator) -> tuple["GlobalData", "GlobalData"]:
        """Hold out some of the shots at random.

        Args:
            fraction: The share to hold out, between 0 and 1.
            rng: A NumPy generator.

        Returns:
            The rest, and the part that is held out.

        Example:
            >>> rest, held = mq.GlobalData(mq.GlobalPOVM.sic(1), [50, 17, 16, 17]).split(0.2, np.random.default_rng(0))
            >>> rest.counts + held.counts
            array([50., 17., 16., 17.])
        """
        kept, held = split_counts(self.counts, fraction, rng)
        return GlobalData(self.povm, kept), GlobalData(self.povm, held)

    def resample(self, rng: np.random.Generator) -> "GlobalData":
        """Draw a bootstrap copy.

        Args:
            rng: A NumPy generator.

        Returns:
            As many shots, drawn from the frequencies of these.

        Example:
            >>> mq.GlobalData(mq.GlobalPOVM.sic(1), [50, 17, 16, 17]).resample(np.random.default_rng(0)).n_shots
            100
        """
        return GlobalData(self.povm, rng.multinomial(self.n_shots, self.counts / self.counts.sum()))

    @property
    def _contents(self) -> list[Array]:
        return [self.counts]

    @property
    def _further_contents(self) -> list[Array]:
        return [self.povm.bras.round(9) + 0.0, self.povm.owners]

    def __repr__(self) -> str:
        return f"GlobalData({self.povm!r}, n_shots={self.n_shots})"


def _dimension(what: str, n_sites: int, local_dim: int, largest: int, n_outcomes: int | None = None) -> int:
    dim: int = local_dimension(local_dim) ** site_count(n_sites)
    require_memory(48 * dim * (n_outcomes or dim * dim), f"{what} on {n_sites} sites", _INSTEAD)
    if dim > largest:
        raise InputError(f"{what} on {n_sites} sites has dimension {dim}, and {largest} is the most. {_INSTEAD}")
    return dim
