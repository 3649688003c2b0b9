"""method="auto": the search over families of models, and the last fit of the one that it selects."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from mpoqst._support import checks
from mpoqst._support.arrays import distinct_rows
from mpoqst._support.errors import InputError
from mpoqst.diagnostics.coherence import Coherence
from mpoqst.estimate import Status
from mpoqst.families import Family
from mpoqst.families.base import Limits
from mpoqst.families.defaults import Given, as_families, default_families
from mpoqst.families.dense import AllRanks
from mpoqst.inference.averaging import average
from mpoqst.inference.branches import hold_to_coherence
from mpoqst.inference.information import record_errors
from mpoqst.inference.last_fit import last_fit, solver_of
from mpoqst.inference.order import choose_order
from mpoqst.inference.rivals import rivals
from mpoqst.inference.search import Search
from mpoqst.inference.values import choose_for_values
from mpoqst.measurements import Data, ExpectationData, GlobalData, PhotonData, ProcessData, ShotData, Source, draws
from mpoqst.measurements.maps.likelihood import likelihood_of
from mpoqst.measurements.maps.outcomes import Outcomes
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.models import Model, Parametrized
from mpoqst.models.registry import is_standard, noise_kinds
from mpoqst.policy import POLICY
from mpoqst.solvers.completion.orgd import ORGD
from mpoqst.solvers.likelihood.maximize import Fit
from mpoqst.solvers.likelihood.starts import maximally_mixed
from mpoqst.solvers.runtime.base import Run, Solver, Step, Steps, added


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
        family: What to search in place of the default families, as for `reconstruct`.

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
    family: Any = added(None)

    _accepts = (ShotData, ExpectationData, GlobalData, PhotonData, ProcessData, Source)
    _distributed = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("max_bond_dim", self.max_bond_dim, 1, 64)
        checks.integer("max_mixed_bond_dim", self.max_mixed_bond_dim, 1, 64)
        checks.number("held_out", self.held_out, 0.01, 0.9)
        object.__setattr__(self, "family", as_families(self.family) or None)

    @property
    def _limits(self) -> Limits:
        return Limits(self.max_bond_dim, min(self.max_mixed_bond_dim, self.max_bond_dim), noise_kinds(self.noise))

    @property
    def _settings(self) -> dict[str, Any]:
        return super()._settings | {"family": self.family and list(map(repr, self.family))}

    def _families(self, run: Run) -> tuple[Family, ...]:
        """The user's, if any. A start of the user's own class stays in its own family."""
        is_own = isinstance(run.init, Model) and run.init.noiseless.has_code and not is_standard(run.init)
        return self.family or ((Given(run.init),) if is_own else ())  # type: ignore[arg-type]

    def _choose_order(self, data: Data, run: Run) -> Steps:
        if isinstance(data, ShotData) and all(family._may_reorder for family in self._families(run)):
            yield from choose_order(data, self._limits, self.held_out, run)
        return Status.CONVERGED

    def _steps(self, data: Data, run: Run) -> Steps:
        families = self._families(run)
        if isinstance(data, Source | ExpectationData):
            if not _has_likelihood(data, is_asked=bool(families)):
                return (yield from self._on_values(data, run))
            # So few values are split and fitted alike by every rank.
            data, run.local_rng = draws.undivided(data), data.gathered(run.local_rng)[0]  # type: ignore[arg-type]
        for family in families:
            family._check(data, run)
        outcomes, coherence = likelihood_of(data), None
        if run.resumed.get("is_chosen") and isinstance(run.init, Model):
            # Checkpoints of format version 1 say only whether the fit was stopped early.
            stopped_at = run.resumed.get("stopped_at", 0 if run.resumed.get("stopped_early") else None)
            selected = Fit(run.init, 0.0, Status.CONVERGED, 0.0, stopped_at, run.resumed.get("is_robust", False))
            others = run.resumed.get("rivals", [])
        else:
            search = self._new_search(outcomes, run)
            if not families and isinstance(outcomes, PhotonOutcomes):
                yield from search.over([AllRanks()])
                return (yield from average(search, outcomes))
            yield from search.over(families) if families else _by_default(search)
            if not search.candidates:
                raise InputError(f"the family {families[0]!r} has no start for this data")
            if search.refusals:
                run.info["skipped"] = list(map(str, search.refusals))
            coherence, allowed = hold_to_coherence(search)
            selected = _to_its_end(search.selected.fitted, search.whole)
            kind = type(solver_of(selected, data))
            alike = rivals(
                search.selected, allowed, lambda fit: type(solver_of(fit, data)) is kind and kind._has_rivals
            )
            others = [solver_of(_to_its_end(fit, search.whole), data)._settings for fit in alike]
        if selected.caveat:
            run.warn("underfit", selected.caveat)
        is_doubted = _check_coherence(coherence, selected.model, run)  # now too, since a resumed fit has no search
        picked = f"best of {len(run.models)} models on held-out data" if run.models[1:] else "its family's one model"
        run.info.update(picked=picked, rivals=others)
        if is_standard(selected.model):  # a file does not hold the code of any other, so its search is retraced
            run.bookmark.update(
                is_chosen=True, stopped_at=selected.stopped_at, is_robust=selected.is_robust, rivals=others
            )
            run.solver = solver_of(selected, data)
        fit = yield from last_fit(selected, solver := solver_of(selected, data), outcomes, run)
        if not is_doubted:
            _check_coherence(coherence, fit.model, run)
        if isinstance(fit.model, Parametrized):
            record_errors(fit.model, outcomes, run)
        run.solver = solver
        yield Step(fit.loss, lambda: fit.model, "done")
        return fit.status

    def _new_search(self, outcomes: Outcomes, run: Run) -> Search:
        if outcomes.has_shots and outcomes.local_dim**outcomes.n_sites > POLICY.dense_dim:
            n_rows = min(max(POLICY.most_labels // outcomes.n_sites, draws.MOST_ROWS // 2), draws.MOST_ROWS)
            if outcomes.total(len(outcomes.counts) > n_rows):
                outcomes = outcomes.of_shots(outcomes.shots.sample(n_rows, run.local_rng))
        search = Search(outcomes, *outcomes.split(self.held_out, run.local_rng), self._limits, run)
        if isinstance(run.interim, Model) and not self.family:
            search.offer(run.interim)
        return search

    def _on_values(self, data: Source | ExpectationData, run: Run) -> Steps:
        if isinstance(data, ExpectationData):
            return (yield from choose_for_values(data, self.held_out, run))
        run.solver, run.info["picked"] = ORGD(), "a live source suits the online solver"
        return (yield from run.solver._steps(data, run))


def _by_default(search: Search) -> Any:
    """Every model must improve on the maximally mixed one, which is all that a handful of shots gets."""
    outcomes = search.outcomes
    mixed, loss = maximally_mixed(outcomes), -outcomes.total(outcomes.frequencies @ outcomes.log_mixed)
    search.add(Fit(mixed, loss, Status.CONVERGED, loss, held_logs=search.held and search.held.log_mixed))
    yield Step(loss, lambda first=search.run.interim or mixed: first, "maximally mixed")  # type: ignore[misc]
    if search.held is not None:
        yield from search.over(default_families(search))


def _has_likelihood(data: Source | ExpectationData, is_asked: bool) -> bool:
    """Whether values are fitted as counts: if a family asks for that, or if they cover much of a small system."""
    dim = data.local_dim**data.n_sites
    has_counts = isinstance(data, ExpectationData) and data.shots is not None and data.local_dim == 2
    if is_asked and not (has_counts and dim**2 <= POLICY.dense_dim**2 // 16):
        raise InputError(
            "a family is fitted to counts, which expectation values give only with their shots and on up to ten "
            "qubits. Leave out family"
        )
    if is_asked or not has_counts or dim > 4 * POLICY.small_dim:
        return is_asked
    return 2 * data.total(len(distinct_rows(data.indices)[0])) >= dim**2  # type: ignore[union-attr]


def _check_coherence(coherence: Coherence | None, model: Model, run: Run) -> bool:
    """Whether a warning was given."""
    if warning := coherence and coherence.check(model):
        run.warn(*warning)
    return bool(warning)


def _to_its_end(fit: Fit, outcomes: Outcomes) -> Fit:
    """Without its early stop, if it is a pure core with shots to spare."""
    is_core = fit.model.has_pure_core and not fit.is_robust
    return (
        fit._replace(stopped_at=None)
        if is_core and outcomes.n_shots >= POLICY.ample_shots * fit.model.n_parameters
        else fit
    )
