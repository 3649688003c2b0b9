"""Where a model is mixed. Entanglement that a fit has missed shows there, as noise."""

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.estimate.profiles import local_tensors
from mpoqst.models import State
from mpoqst.tt import cores as chain


def mixedness(state: State) -> Array:
    """S(site) + S(all) - S(the other sites) for each site, (n,), with S the Renyi-2 entropy in nats.

    This is the site's mutual information with an environment that purifies the state. It is 0 throughout a pure state,
    however entangled, and 2 log d on a site that is fully depolarized.
    """
    n, d = state.n_sites, state.local_dim
    if abs(log_purity := state.log_purity()) < 1e-9:
        return np.zeros(n)
    own = -np.log([tensor @ tensor for tensor in local_tensors(state, [(k,) for k in range(n)])])
    if state.is_dense:
        others = [state.marginal([j for j in range(n) if j != k]).log_purity() for k in range(n)]
        return own + np.array(others) - log_purity
    cores, rights = state.train.cores, [np.ones((1, 1))]
    for core in cores[:0:-1]:
        rights.append(chain.unit_scale(np.tensordot(np.tensordot(core, rights[-1], 1), core, ((1, 2), (1, 2))))[0])
    left, ratios = np.ones((1, 1)), []
    for core, right in zip(cores, rights[::-1]):
        by_letter = core.transpose(1, 2, 0) @ (left @ core.swapaxes(0, 1))
        squares = (by_letter * right).sum(axis=(1, 2))  # tracing the site out keeps those with the identity on it
        ratios.append(d * squares[0] / squares.sum())
        left = chain.unit_scale(by_letter.sum(axis=0))[0]
    return own + np.log(ratios)


def around_most_mixed(scores: Array, count: int, reach: int) -> list[int]:
    """`count` sites, ascending: those of the highest scores, (n,), each with `reach` neighbours on either side."""
    chosen: dict[int, None] = {}
    # Rounding lets every MPI rank break ties alike.
    for site in np.argsort(-scores.round(6), kind="stable").tolist():
        nearby = range(max(site - reach, 0), min(site + reach + 1, len(scores)))
        chosen |= dict.fromkeys(sorted(nearby, key=lambda other: abs(other - site)))
        if len(chosen) >= count:
            break
    return sorted(list(chosen)[:count])
