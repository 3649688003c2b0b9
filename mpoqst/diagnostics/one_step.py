"""A model-free value of tr(O rho) for an operator of very many strings, with a model as its control variate.

Most of the variance of shadows lies in which settings happened to be drawn. The model predicts that part, so only each
shot's residual is averaged. The result is unbiased whether the model is right or not; see Vermersch et al.,
"Enhanced estimation of quantum properties with common randomized measurements".
"""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.effort import WORK
from mpoqst.diagnostics.evidence import GROSS
from mpoqst.diagnostics.fidelity.planned import FEWEST_SETTINGS, MOST_QUBITS, Weighted
from mpoqst.diagnostics.shadows import Measured, Shadows
from mpoqst.measurements import ShotData
from mpoqst.measurements.frames import dual_alphabets
from mpoqst.measurements.plans import Plan
from mpoqst.tt import ProductVectors, TensorTrain
from mpoqst.tt import cores as chain
from mpoqst.tt.cores import Stack

# A control variate need not be exact.
_RANK = 24


def one_step(
    data: ShotData, sites: list[int], operator: TensorTrain, model: TensorTrain, most_error: float
) -> Measured | None:
    """Both trains are on these sites. None unless the settings are random or planned. A larger error is declined."""
    part, n_shots = data.select(sites), float(data.counts.sum())
    (settings, group), rough, model = part.setting_groups, operator.round(_RANK, 1e-3), model.round(_RANK, 1e-3)
    has_means = settings.size * operator.mode * rough.rank * model.rank * (rough.rank + model.rank) <= 2 * WORK
    # The outcomes that carry most of the variance may be too rare to have been seen, so the error has a floor.
    if part.plan and has_means and part.povm.pauli_readout is not None and _suits_a_plan(part):
        # Rough weights will do, since their error only multiplies that of the model.
        plans = Plan(part.plan.train.round(_RANK, 1e-3), part.plan.columns), Plan(rough)
        weighted = Weighted(part, *plans)
        duals, weights = weighted.duals.reshape(part.alphabets.shape), weighted.weights[group]
        floor = weighted.error_if_mixed(1) * rough.norm()
    elif not Shadows._caveat(part):
        scaled = operator.apply(np.sqrt(Shadows._second_moments(part))[:, :, None] * np.eye(operator.mode))
        duals, weights, floor = dual_alphabets(part), np.ones(1), math.exp(min(scaled.log_norm(), 300)) / n_shots**0.5
    else:
        return None
    if not floor <= most_error or part.labels.size * operator.rank**2 > 10 * WORK:
        return Measured(math.nan, floor, "its error or its cost is too large")
    values, expected, unseen = weights * ProductVectors(duals, part.labels).evaluate(Stack.of(operator.cores)), 0.0, 0.0
    if has_means:
        means = weights * _setting_means(part, duals, rough, model)[group]
        values, expected = values - means, rough.inner(model)
        # What these settings show too rarely is taken from the model, which may be far off there.
        unseen = GROSS / 2 * max(expected - data.counts @ means / n_shots, 0)
    mean = data.counts @ values / n_shots
    spread = Shadows(data)._spread(values - mean) / n_shots
    return Measured(float(expected + mean), math.hypot(max(spread, floor), unseen))


def _suits_a_plan(data: ShotData) -> bool:
    return data.n_settings >= FEWEST_SETTINGS and data.n_sites <= MOST_QUBITS


def _setting_means(data: ShotData, duals: Array, operator: TensorTrain, model: TensorTrain) -> Array:
    """The mean of the operator's shadow over the model's outcomes, for each distinct setting, (G,)."""
    settings, shape = data.setting_groups[0], (data.n_sites, data.povm.n_settings, -1, operator.mode)
    channels = duals.reshape(shape).swapaxes(2, 3) @ data.alphabets.reshape(shape)
    rows, logs = np.ones((len(settings), 1, 1)), 0.0
    for own, column, first, second in zip(channels, settings.T, operator.cores, model.cores):
        opened = own[column][:, None] @ np.tensordot(rows, second, 1)
        rows, log_scale = chain.unit_scale(
            first.reshape(-1, first.shape[2]).T @ opened.reshape(len(rows), -1, second.shape[2])
        )
        logs += log_scale
    return rows[:, 0, 0] * math.exp(logs)
