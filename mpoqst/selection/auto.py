"""method="auto": which search suits which data, and the last fit of the selected model."""

import math
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any

from mpoqst._support import checks
from mpoqst._support.arrays import distinct_rows
from mpoqst.diagnostics.coherence import Coherence
from mpoqst.estimate import Status
from mpoqst.measurements import Data, ExpectationData, GlobalData, PhotonData, ProcessData, ShotData, Source, draws
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.models import Model
from mpoqst.models.registry import noise_kinds
from mpoqst.selection.branches import question_coherence
from mpoqst.selection.candidates import REGULARIZATION, SHORT_REFIT, early_stop
from mpoqst.selection.channels import choose_for_channel
from mpoqst.selection.counts import CHEAP_DENSE_DIM, Limits, search
from mpoqst.selection.order import choose_order
from mpoqst.selection.photons import average_ranks
from mpoqst.selection.values import choose_for_values
from mpoqst.solvers.completion.orgd import ORGD
from mpoqst.solvers.dense.mle import DenseMLE
from mpoqst.solvers.likelihood.maximize import Fit
from mpoqst.solvers.likelihood.robust import fit_core
from mpoqst.solvers.likelihood.solver import Likelihood
from mpoqst.solvers.likelihood.stages import fit_with_phases
from mpoqst.solvers.runtime.base import Run, Solver, Step, Steps, added

_SHOTS_TO_SPARE = 60  # for each parameter


@dataclass(frozen=True)
class Auto(Solver):
    """Choose the model on held-out data, then fit it to everything. This is `method="auto"`.

    Models of growing size are fitted to one part of the data. A larger one is taken only if it predicts the other part
    better. `estimate.models` lists what was tried, and `estimate.method` names the solver of the last fit. It takes
    every kind of data.

    Args:
        max_bond_dim: The largest bond of a pure state, or of a pure core under noise. At most 64.
        max_mixed_bond_dim: The largest bond with Kraus operators, or under exactly fitted local noise. Their cost grows
            as its fourth power. Bursts and relaxation are fitted exactly only up to bond 4.
        held_out: The share of the settings, or of the shots where settings are few, that the models are compared on.
        noise: Further kinds of noise to try on counts, given as for `Likelihood`.

    Example:
        >>> data = mq.simulate_shots(mq.states.ghz(2), 2000, seed=0)
        >>> estimate = mq.reconstruct(data, mq.solvers.Auto(held_out=0.3), seed=0)
        >>> estimate.method, len(estimate.models) > 1
        ('densemle', True)
    """

    _: KW_ONLY
    max_bond_dim: int = 32
    max_mixed_bond_dim: int = 8
    held_out: float = 0.2
    noise: Any = added(None)

    _accepts = (ShotData, ExpectationData, GlobalData, PhotonData, ProcessData, Source)
    _distributed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("max_bond_dim", self.max_bond_dim, 1, 64)
        checks.integer("max_mixed_bond_dim", self.max_mixed_bond_dim, 1, 64)
        checks.number("held_out", self.held_out, 0.01, 0.9)

    @property
    def _limits(self) -> Limits:
        return Limits(self.max_bond_dim, self.max_mixed_bond_dim, self.held_out, noise_kinds(self.noise))

    def _choose_order(self, data: Data, run: Run) -> Steps:
        if isinstance(data, ShotData):
            yield from choose_order(data, self._limits, run)
        return Status.CONVERGED

    def _steps(self, data: Data, run: Run) -> Steps:
        if isinstance(data, Source):
            run.solver, run.info["picked"] = ORGD(), "a live source suits the online solver"
            return (yield from run.solver._steps(data, run))
        if isinstance(data, ProcessData):
            return (yield from choose_for_channel(data, self._limits, run))
        if isinstance(data, PhotonData):
            return (yield from average_ranks(data, noise_kinds(self.noise), run))
        if isinstance(data, ExpectationData) and not (data.shots is not None and _is_small_and_full(data)):
            return (yield from choose_for_values(data, run))

        if isinstance(data, ExpectationData):  # so few values are split and fitted alike by every rank
            data, run.local_rng = draws.undivided(data), data.gathered(run.local_rng)[0]
        data = data.compressed() if isinstance(data, ShotData) else data
        if run.resumed.get("is_chosen") and isinstance(run.init, Model):
            # Checkpoints of format version 1 say only whether the fit was stopped early.
            stopped_at = run.resumed.get("stopped_at", 0 if run.resumed.get("stopped_early") else None)
            selected = Fit(run.init, 0.0, Status.CONVERGED, 0.0, stopped_at, run.resumed.get("is_robust", False))
            rivals, coherence = run.resumed.get("rivals", []), None
        else:
            candidates = yield from search(data, self._limits, run)
            coherence = question_coherence(candidates)
            selected = _without_needless_stop(candidates.selected.fitted, candidates.whole.n_shots)
            chains = candidates.rivals(lambda *models: not any(model.is_dense for model in models))
            rivals = [asdict(_solver_behind(_without_needless_stop(fit, candidates.whole.n_shots))) for fit in chains]
        model, stopped_at, is_robust = selected.model, selected.stopped_at, selected.is_robust
        if selected.caveat:
            run.warn("underfit", selected.caveat)
        is_doubted = _check_coherence(coherence, model, run)  # now too, since a fit that is resumed has no search
        run.bookmark.update(is_chosen=True, stopped_at=stopped_at, is_robust=is_robust, rivals=rivals)
        run.info.update(picked=f"best of {len(run.models)} models on held-out data", rivals=rivals)
        run.solver = solver = _solver_behind(selected)
        if not model.n_parameters:
            yield Step(run.models[0].score, lambda: model, "done")
            return Status.CONVERGED
        rules = solver._rules if stopped_at is None else solver._rules._replace(max_iterations=SHORT_REFIT)
        if is_robust:  # its noise was fitted with the help of held-out shots, and stays
            fit = yield from fit_core(Outcomes.of(data), model, "all data", rules)
        else:
            fit = yield from fit_with_phases(Outcomes.of(data), model, run, "all data", rules)
        if not is_doubted:
            _check_coherence(coherence, fit.model, run)
        yield Step(fit.loss or selected.loss, lambda: fit.model, "done")
        return Status.CONVERGED if stopped_at is not None and fit.status == Status.MAX_ITERATIONS else fit.status


def solver_of(model: Model, regularization: float = 0.0, **settings: Any) -> Likelihood | DenseMLE:
    """The maximum-likelihood solver whose family is that of this model."""
    return DenseMLE._of(model, **settings) if model.is_dense else Likelihood._of(model, regularization, **settings)


def _check_coherence(coherence: Coherence | None, model: Model, run: Run) -> bool:
    """Whether a warning was given."""
    if warning := coherence and coherence.check(model):
        run.warn(*warning)
    return bool(warning)


def _without_needless_stop(fit: Fit, n_shots: float) -> Fit:
    """A pure core with shots to spare is fitted to the end, which costs little fidelity: parameters / (2 shots).

    An early stop keeps the noise that stood in for a smaller bond, and that can cost several times as much.
    """
    is_core = not (fit.is_robust or fit.model.is_dense) and fit.model.noiseless.ket is not None
    return fit._replace(stopped_at=None) if is_core and n_shots >= _SHOTS_TO_SPARE * fit.model.n_parameters else fit


def _solver_behind(fit: Fit) -> Likelihood | DenseMLE:
    """The solver that fits all the data as this candidate was fitted to its part."""
    model, settings = fit.model, early_stop(fit) | ({"robust": True} if fit.is_robust else {})
    # Only very mixed states need regularization in the last fit. On others it would just bias the purity.
    is_very_mixed = not fit.is_robust and model.log_purity() < -0.4 * model.n_sites * math.log(model.local_dim)
    return solver_of(model, REGULARIZATION * is_very_mixed, **settings)


def _is_small_and_full(data: ExpectationData) -> bool:
    """Whether noisy values cover so much of a small qubit system that their counts are best fitted as counts."""
    dim = data.local_dim**data.n_sites
    is_small = data.local_dim == 2 and dim <= CHEAP_DENSE_DIM
    return is_small and 2 * data.total(len(distinct_rows(data.indices)[0])) >= dim**2
