"""Doubling every bond of a pure core at once.

Some entanglement pays only once the bond has doubled along the whole chain, as the edge that closes a ring does, or has
doubled several times, as in a grid. Until then the sites that it joins look depolarized.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from mpoqst._support.arrays import Array
from mpoqst.families.base import Family, Move, Problem
from mpoqst.families.noise import against_background, is_exact, strongest_noise, under_noise
from mpoqst.models import Bursts, Depolarizing, Model
from mpoqst.models.lpdo import BONDS
from mpoqst.models.noisy import start_near
from mpoqst.models.overlaps import trace_product
from mpoqst.policy import POLICY
from mpoqst.solvers.likelihood.maximize import Fit
from mpoqst.solvers.likelihood.robust import mixture
from mpoqst.solvers.likelihood.stages import warm_up
from mpoqst.solvers.likelihood.starts import doubled_start, truncated
from mpoqst.solvers.runtime.base import Stage
from mpoqst.tt import cores as chain

# Several times the weight that a needless Schmidt vector takes, in units of the bond over the shots.
_CHANCE_WEIGHT = 25.0
# For each row, site and entry of a core.
_SECONDS = 2e-10


def wider_cores(model: Model, problem: Problem) -> Iterator[Move]:
    """For a pure core under noise."""
    if model.n_legs == 2:
        yield from _doubled_unitary(model, problem)
    elif not problem.outcomes.has_shots:
        yield from _doubled_exactly(model, problem)
    elif _may_double(model.noiseless, problem):
        yield Move("wider core", lambda _: _wider_core(model, problem), lambda wider: exactly(wider, problem))


def exactly(model: Model, problem: Problem) -> Iterator[Move]:
    """After a robust fit, the exact one, which also learns from the shots with errors."""
    is_robust = any(fit.is_robust for fit in problem.fits if fit.model is model)
    if is_robust and is_exact(model, problem, problem.limits.max_mixed_bond_dim):
        yield Move(f"bond {model.bond}, exactly", lambda _: problem.fit(exact_start(model, problem)))


def exact_start(robust: Model, problem: Problem) -> Model:
    """Without bursts, which would double the rank."""
    return start_near(robust, problem.rng, [Depolarizing if kind is Bursts else kind for kind in robust.noises])


def pruned(model: Model, n_shots: float) -> Model:
    """Without the Schmidt values that this many shots would give by chance; the same object if it has none."""
    ket, least = model.noiseless.ket or [], _CHANCE_WEIGHT * model.bond / n_shots
    ranks = (1, *(max(int((values**2 > least).sum()), 1) for values in chain.truncate(ket).spectra), 1)
    return model if ranks == chain.ranks_of(ket) else model.with_noiseless(truncated(model, ranks))


def _doubled_unitary(model: Model, problem: Problem, may_go_on: bool = True) -> Iterator[Move]:
    """A missing gate leaves half the noise on its sites that a missing pair does in a state."""

    def fit(problem: Problem) -> Stage[Fit]:
        warm = yield from warm_up(problem.outcomes, model, bond, problem.run)
        if bond > POLICY.exact_bond:  # a wide fit often ends in a narrow unitary, which is far cheaper to go on with
            warm = pruned(warm, POLICY.warm_up_shots)
        return (yield from problem.fit(start_near(warm, problem.rng, [Depolarizing])))

    bond = max(model.larger("bond_dim", min(2 * model.bond, problem.limits.max_mixed_bond_dim)), default=0)
    if bond and strongest_noise(model).max() > POLICY.strong_noise / 2:
        yield Move(f"doubled to {bond}", fit, lambda lost: _doubled_unitary(lost, problem, False) if may_go_on else ())


def _doubled_exactly(model: Model, problem: Problem, attempt: int = 0) -> Iterator[Move]:
    """Values have no robust fit, so only a site that looks like half of a pair is worth the cost."""

    def fit(problem: Problem) -> Stage[Fit]:
        start = model.with_noiseless(doubled_start(model, rates**2, problem.rng))
        return problem.fit(start_near(start, problem.rng, [Depolarizing]), is_patient=True)

    rates, most = strongest_noise(model), min(POLICY.exact_bond, problem.limits.max_bond_dim)
    if 2 * model.bond <= most and rates.max() > POLICY.strong_noise and attempt <= POLICY.retries:
        yield Move(
            f"bond {model.bond} doubled, {attempt}", fit, lambda _: _doubled_exactly(model, problem, attempt + 1)
        )


def _may_double(core: Model, problem: Problem) -> bool:
    """Doubling the bond at least triples the parameters."""
    has_shots = 3 * POLICY.shots_per_parameter * core.n_parameters <= problem.outcomes.n_shots
    return has_shots and bool(core.larger("bond_dim", problem.limits.max_bond_dim))


def _wider_core(model: Model, problem: Problem) -> Stage[Fit | None]:
    """Search the wider cores by robust fits, which can afford to, and fit the noise around the best."""
    outcomes, changes = problem.outcomes, against_background(model, problem)
    fits = yield from problem.search([_Cores(model.noiseless, strongest_noise(model))], **changes)
    # What a bond leaves out is lost twice, in the core and again as noise, so Akaike's test alone may widen it.
    # Cores too wide for an exact fit all stop early, and are judged by where their descents ended.
    best = fits[0]
    judged = [fit._replace(loss=fit.final_loss) if best.model.bond > POLICY.exact_bond else fit for fit in fits]
    wider = [k for k, fit in enumerate(fits) if best.model.bond < fit.model.bond <= problem.limits.max_mixed_bond_dim]
    found = fits[min([0, *wider], key=lambda k: judged[k].akaike(outcomes.n_shots))]
    if found.model.bond == model.bond:
        return None
    if best.model.bond == model.bond:  # the wider core has overfitted, which growth with an early stop avoids
        return (yield from problem.fit(start_near(model, problem.rng, None, bond_dim=found.model.bond)))
    return (yield from under_noise(model.with_noiseless(found.model.noiseless), problem, found))


@dataclass(frozen=True)
class _Cores(Family):
    """Pure cores in a mixture with a fixed background. `rates` are the (n,) chances of an error around the first."""

    first: Model
    rates: Array

    def starts(self, problem: Problem) -> Iterator[Move]:
        yield Move.to(mixture(self.first))

    def moves(self, model: Model, problem: Problem) -> Iterator[Move]:
        yield from self._doubled(model, problem)
        yield from self._narrowed(model)

    @property
    def _n_pairs(self) -> int:
        return int((self.rates > POLICY.strong_noise).sum() + 1) // 2

    def _doubled(self, model: Model, problem: Problem, attempt: int = 0, is_blind: bool = False) -> Iterator[Move]:
        def fit(problem: Problem) -> Stage[Fit]:
            start = truncated(doubled_start(model, self.rates**2, problem.rng), problem.limits.max_bond_dim)
            # A missing link takes long to emerge, and meanwhile the fit only seems to overfit.
            return problem.fit(mixture(start), is_patient=self._n_pairs > 0)

        def otherwise(lost: Model) -> Iterator[Move]:
            if self._n_pairs and lost.white_part[0] > POLICY.first_noise:  # the core has missed something
                if not attempt and 2 * lost.bond <= self.first.bond * model.local_dim**self._n_pairs:
                    yield from self._doubled(lost, problem, is_blind=True)
                if attempt < POLICY.retries and lost.bond <= 2 * POLICY.exact_bond:
                    yield from self._doubled(model, problem, attempt + 1)
            yield from self._narrowed(lost, 2)

        if _may_double(model.noiseless, problem):
            work = problem.outcomes.total(len(problem.outcomes.counts)) * model.n_sites * (2 * model.bond) ** 2
            yield Move(f"bond {model.bond} doubled, attempt {attempt}", fit, otherwise, is_blind * _SECONDS * work)

    def _narrowed(self, model: Model, count: int = 1) -> Iterator[Move]:
        """The best bond may lie between two doublings, and a wide fit has left the local minima of a tight one."""
        bonds = [bond for bond in BONDS if max(self.first.bond + 1, POLICY.exact_bond) <= bond < model.bond]
        for bond in bonds[::-1][:count]:
            if trace_product(core := truncated(model, bond), model.noiseless) > POLICY.least_overlap:
                yield Move.to(mixture(core))._replace(name=f"bond {bond} from {model.bond}")
