"""Whether the shots break a symmetry that the model imposes.

It is a score test. If the symmetry holds, the gradient of the likelihood has zero mean along every change that breaks
it, however poor the model is otherwise. The shots are dealt into folds, whose gradients give the test its own errors.
"""

from collections.abc import Iterator

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.effort import affordable
from mpoqst.diagnostics.evidence import FALSE_ALARMS, FEWEST_DRAWS
from mpoqst.diagnostics.findings import Finding, Misfit, Skipped
from mpoqst.measurements import draws
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.models.symmetric import SymmetricLPDO, symmetric_core
from mpoqst.models.tangents import Tangents

_FOLDS = 24


def imposes_symmetry(state: Model) -> bool:
    """Whether its core is real, has a charge, or has a unit cell."""
    core = state.noiseless
    return isinstance(core, SymmetricLPDO) and bool(core.symmetry.words or core.layout.unit_cell)


def check_symmetry(outcomes: Outcomes, state: Model) -> Finding:
    """Warn if the shots pull the state out of its symmetry or its unit cell."""
    if outcomes.n_shots < _FOLDS * FEWEST_DRAWS:
        return Skipped(f"too few shots; it takes {_FOLDS * FEWEST_DRAWS}")
    if (chance := symmetry_p_value(outcomes, state)) > FALSE_ALARMS:
        return None
    return Misfit(
        f"the shots break the symmetry of the model ({state.noiseless.description}): chance would do so with a "
        f"probability of {max(chance, 1e-9):.0e} at most. The state may lack it, or its noise or the readout may.",
        "Use family=mq.families.MPS(noise=None), which imposes none.",
    )


def symmetry_p_value(outcomes: Outcomes, state: Model) -> float:
    """The lesser of two tests, doubled: of all changes together, and of each one that is the same on every site."""
    core = symmetric_core(state)
    tangents = Tangents(core)
    free = state.with_noiseless(tangents.core.freed())

    def p_value(whole: Outcomes) -> float:
        gradients = (
            free.log_gradient(fold, fold.counts).gradient if fold else 0 * free.parameters for fold in _folds(whole)
        )
        scores = np.array([_breaking_part(whole.summed(gradient), tangents) for gradient in gradients])
        return min(2 * _of_all(scores), 2 * _of_uniform(scores, tangents), 1.0)

    if not outcomes.has_shots:
        return p_value(outcomes)
    data = outcomes.shots
    if data.total(not free.is_cheap(outcomes)):
        data = draws.sample(data, affordable(data.n_sites * core.bond**4 / 4), np.random.default_rng(0))
    return draws.of_whole(data, lambda whole: p_value(Outcomes.of(whole)))


def _folds(data: Outcomes) -> Iterator[Outcomes | None]:
    """Each shot goes to a random fold. One that gets none of this share's is None."""
    rng, shots = np.random.default_rng(data.share_index), np.maximum(np.rint(data.counts), 1).astype(np.int64)
    each = data.counts / shots
    for remaining in range(_FOLDS, 0, -1):
        shots -= (taken := rng.binomial(shots, 1 / remaining))
        yield data.with_counts(taken * each) if taken.any() else None


def _breaking_part(gradient: Array, tangents: Tangents) -> Array:
    """Of a gradient by the freed model, in the symmetry's frame and in orthonormal changes, (n, B, mode, B)."""
    layout = tangents.core.layout
    by_cores = layout.turned(gradient[: 2 * layout.mask.size].view(complex).reshape(layout.mask.shape), is_back=True)
    # What a unit cell allows has too few parameters to matter.
    return tangents.orthonormal(by_cores if tangents.has_unit_cell else by_cores - layout.allowed(by_cores))


def _of_all(scores: Array) -> float:
    """Chen and Qin's test of a mean in many dimensions, with Satterthwaite's degrees of freedom."""
    from scipy.special import chdtrc

    flat = scores.reshape(len(scores), -1).view(float)
    products = flat @ flat.T
    own, mutual = np.trace(products), products[~np.eye(len(flat), dtype=bool)]
    if not (variance := 2 * mutual @ mutual) > 0:
        return 1.0
    freedom = 2 * own**2 / variance
    return float(chdtrc(freedom, max(freedom * (1 + mutual.sum() / own), 0)))


def _of_uniform(scores: Array, tangents: Tangents) -> float:
    """Student's test of each operator on two neighbours, summed along the chain with equal or alternating signs.

    A stray field or coupling changes a state in that way, and one number then holds all the evidence.
    """
    from scipy.special import stdtr

    transitions = tangents.transitions(scores)
    signs = np.array([1.0, -1.0])[:, None] ** np.arange(transitions.shape[1])
    sums = np.ascontiguousarray(signs @ transitions.reshape(*transitions.shape[:2], tangents.core.local_dim**4)).view(
        float
    )
    errors = sums.std(axis=0, ddof=1) / np.sqrt(len(sums))
    is_seen = errors > 1e-4 * errors.max(initial=0)
    largest = np.abs(sums.mean(axis=0)[is_seen] / errors[is_seen]).max(initial=0)
    return float(2 * max(is_seen.sum(), 1) * stdtr(len(sums) - 1, -largest))
