"""Whether a set of expectation values fixes the state: by their number, and by their Fisher information.

A few strings can leave a whole coherence open, and long strings with small values can leave much shot noise. With the
information F on the parameters of a chain, and G the squared change of the state that they make, each eigenvalue of
G / F is the squared relative error along one direction.
"""

import math

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst._support.threads import threaded_blas
from mpoqst.diagnostics.effort import ENTRIES, SMALL_SAMPLE, WORK
from mpoqst.diagnostics.findings import Finding, Partial, is_users_own
from mpoqst.diagnostics.identifiability import TOLERABLE_LOSS, too_few
from mpoqst.estimate import FitWarning
from mpoqst.measurements import ExpectationData, draws
from mpoqst.measurements.maps.scores import Scores, own_metric
from mpoqst.measurements.maps.values import ValueOutcomes
from mpoqst.models import Model, State
from mpoqst.tt import TangentSpace
from mpoqst.tt.leverage import draw_by_leverage, log_leverage

# These keep the matrices to a few hundred megabytes, and their making to less than the fit took.
_MOST_PARAMETERS, _MOST_WORK = 4200, 5e11
# Of a standard error.
_STEP = 1e-4
_REMEDY = "A Source chooses the strings that tell most, and plan_strings(target, ...) those that tell of a fidelity."


def count_strings(data: ExpectationData) -> int:
    """The distinct strings of all shares, but for the identity."""
    indices = draws.undivided(data).indices
    return int(indices[distinct_rows(indices)[0]].any(axis=1).sum())


def are_few(data: ExpectationData) -> bool:
    """Whether there are fewer strings than on the pairs of neighbours alone, which is too few to choose a model."""
    letters = data.local_dim**2 - 1
    needed = data.n_sites * letters + (data.n_sites - 1) * letters**2
    return data.total(len(data)) < 1000 * needed and count_strings(data) < needed


def check_coverage(data: ExpectationData, state: State, is_assumed: bool) -> Finding:
    """Look for operators that no string holds, for too few strings, and for directions that they hardly show."""
    mode, n_strings = data.local_dim**2, data.local_dim ** (2 * data.n_sites) - 1
    letters = data.summed(np.array([np.bincount(column, minlength=mode) for column in data.indices.T]))
    if not is_assumed and not letters[:, 1:].all():
        site, letter = np.argwhere(letters[:, 1:] == 0)[0]
        name = "XYZ"[letter] if mode == 4 else f"the basis operator {letter + 1}"
        return FitWarning("unidentified", f"no string has {name} on site {site}. Measure strings with every operator.")
    if not is_assumed and are_few(data):
        return FitWarning(
            "unidentified",
            f"{count_strings(data):,} strings are too few to fix a state of these sites, so many states fit as well as "
            "this one. Trust only what follows from the values themselves, or measure more strings.",
        )
    is_counted = data.total(len(data)) < 20 * state.n_parameters or not state.n_parameters
    if is_counted and (known := count_strings(data)) < n_strings:
        if not state.n_parameters:
            return FitWarning("unidentified", f"no value stands out from its noise, but other strings may. {_REMEDY}")
        if 1.5 * state.n_parameters > known:
            return too_few(known, state)
    if not isinstance(state, Model) or not state.purification or not state.n_parameters or is_users_own(state):
        return None
    # A target or a found symmetry is only a candidate, and the values must be able to contradict it.
    model, outcomes = state if is_assumed else state.freed(), ValueOutcomes.of(draws.undivided(data))
    if (errors := squared_errors(outcomes, model.gauged())) is None:
        return Partial("the number of strings alone, since the model has too many parameters for its information")
    if (found := _warning(errors)) and found.code == "noise_floor" and model.n_parameters > state.n_parameters:
        # Once the values have passed a symmetry, only its own parameters take up shot noise.
        own = squared_errors(outcomes, state.gauged()) if state.is_structured else None
        return found if own is None else _warning(own)
    return found


def _warning(errors: Array) -> FitWarning | None:
    if errors.max() > max(TOLERABLE_LOSS, 20 * np.median(errors)):
        return FitWarning(
            "unidentified",
            f"the strings hardly show some change of the state, such as the phase of GHZ, and leave a relative error "
            f"of {min(errors.max(), 1) ** 0.5:.2g} in it. Fidelity and purity cannot be trusted. {_REMEDY}",
        )
    if errors.sum() / 2 > TOLERABLE_LOSS:
        return FitWarning(
            "noise_floor",
            f"the noise of these values leaves a relative error of about {min(errors.sum(), 1) ** 0.5:.2g} in the "
            "state. Take more shots, or record whole bit strings, which tell far more.",
        )
    return None


def squared_errors(outcomes: ValueOutcomes, model: Model) -> Array | None:
    """Relative to the state's norm, one for each parameter of a chain of unit trace. None if that is too dear."""
    import scipy.linalg

    size, indices = len(model.parameters), outcomes.values.indices
    if size > _MOST_PARAMETERS or size**2 * len(indices) > _MOST_WORK:
        return None
    scores, space = Scores(model), TangentSpace.at(model.train)
    # The model's own metric is a prior, which keeps an unseen direction to the size of the state.
    information = _gram(scores, indices, outcomes.precisions(model)) + own_metric(model)[np.ix_(*[scores.places] * 2)]
    drawn = draw_by_leverage(space, n_draws := max(SMALL_SAMPLE, 2 * size), np.random.default_rng(0))
    log_norm = model.n_sites * math.log(model.local_dim) + model.log_purity()
    changes = _gram(scores, drawn, np.exp(math.log(space.n_entries / n_draws) - log_leverage(space, drawn) - log_norm))
    with threaded_blas(10 * size**3):
        errors = scipy.linalg.eigh(changes, information, eigvals_only=True)[-model.n_parameters :]
        if not _warning(errors):
            return errors
        directions = scipy.linalg.eigh(changes, information)[1][:, -len(errors) :]
    return _with_curvature(errors, np.eye(size)[:, scores.places] @ directions, outcomes, model)


def _gram(scores: Scores, indices: Array, weights: Array) -> Array:
    """The sum over (M, n) strings of the outer square of each value's gradient, with (M,) weights, (Q, Q)."""
    total = np.zeros((len(scores.places),) * 2)
    for rows in np.array_split(np.arange(len(indices)), len(total) * len(indices) // (4 * ENTRIES) + 1):
        weighted = scores.of_strings(indices[rows]) * np.sqrt(weights[rows])
        with threaded_blas(len(total) * weighted.size):
            total += weighted @ weighted.T
    return total


def _with_curvature(errors: Array, directions: Array, outcomes: ValueOutcomes, model: Model) -> Array:
    """The largest errors anew, by the observed information along their (P, k) directions, each one error long.

    A value of +-1, as of a stabilizer, changes at first order with no parameter, and yet holds many of them in place.
    """
    count = max(int(10 * WORK / (len(outcomes.counts) * model.n_sites * model.train_rank**2)), 20)
    directions, first = directions[:, -count:], outcomes.log_likelihood(model)[1]
    slopes = [
        first - outcomes.log_likelihood(model.with_parameters(model.parameters + _STEP * own))[1]
        for own in directions.T
    ]
    hessian = np.array(slopes) @ directions * (outcomes.n_shots / _STEP)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    root = np.sqrt(errors[-count:].clip(min=0))[:, None] * vectors / np.sqrt(values.clip(min=1))
    return np.r_[errors[:-count], np.linalg.eigvalsh(root.T @ root)]
