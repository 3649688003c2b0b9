"""Whether the projectors of photon counts span, whether a state explains the counts, and how widely they scatter."""

import math

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst.diagnostics.evidence import FALSE_ALARMS, GROSS, SIGN
from mpoqst.diagnostics.findings import Finding, Misfit, Partial, Skipped
from mpoqst.diagnostics.identifiability import too_noisy
from mpoqst.estimate import FitWarning
from mpoqst.measurements.maps.photon_design import UNSEEN, Design
from mpoqst.measurements.maps.photons import PhotonOutcomes
from mpoqst.measurements.photons import PhotonData
from mpoqst.models import State
from mpoqst.operators.basis import PAULI_LETTERS, spell

# Wave plates and lasers move counts by a few hundredths of a mean count.
_TOLERABLE_MISS = 0.06
_LARGEST_SCATTER = 1.0


def check_span(data: PhotonData, state: State) -> FitWarning | None:
    """Whether the counts fix every operator, besides their unknown rates, and are enough."""
    if (unseen := Design(data).unseen()).max() < UNSEEN:
        return too_noisy(data.counts.sum() - data.accidentals.sum(), state)
    string = spell(np.array([np.unravel_index(unseen.argmax(), (4,) * data.n_sites)]), PAULI_LETTERS)[0]
    rates = f", with {data.n_groups:,} unknown rates," if data.n_groups > 1 else ""
    return FitWarning(
        "unidentified",
        f"the projectors{rates} do not span all operators: for one, they leave <{string}> open. Count at one rate "
        f"behind all {4**data.n_sites:,} products of H, V, D and R.",
    )


def check_counts(data: PhotonData, state: State) -> Finding:
    """Compare every count with its mean. A miss counts if it is beyond chance, and beyond what real optics cause."""
    from scipy.special import chdtri

    if not (freedom := len(data.counts) - data.n_groups):
        return Skipped("each count has a rate of its own")
    outcomes = PhotonOutcomes(data)
    means = outcomes.means(state)
    deviances, misses = outcomes.deviances(means), data.counts - means
    # Each count's unit is its mean in the maximally mixed state, so that a nearly dark one does not dominate.
    units = np.maximum(outcomes.signal(outcomes.effects.traces) + data.accidentals, 1.0)
    is_beyond_chance = _chi_square(outcomes, means) > chdtri(freedom, FALSE_ALARMS)
    size = math.sqrt(max(np.mean((misses**2 - means) / units**2), 0)) if is_beyond_chance else 0.0
    outliers = (deviances > chdtri(1, FALSE_ALARMS / len(means))) * abs(misses) / np.maximum(units, means)
    if size > _TOLERABLE_MISS or outliers.max() > GROSS:
        worst = int(deviances.argmax())
        return Misfit(
            f"the counts disagree with the model; the worst is number {worst + 1}, with {data.counts[worst]:.6g} where "
            f"{means[worst]:.6g} is expected. Check the projectors' labels, and give any unequal times, intensities or "
            "efficiencies."
        )
    if scatter := excess_scatter(data, state):
        return Partial(f"the counts scatter by {scatter:.1%} beyond Poisson's law, which bootstrap() allows for")
    return None


def excess_scatter(data: PhotonData, state: State) -> float:
    """The relative scatter s for which variances of mu + (s mu)^2 explain the misses, or 0 if Poisson's law does.

    Spare counts measure it, by the part of the misses that no change of the state or the rates would remove. The whole
    misses bound it from below, which is all that a minimal set of projectors can show.
    """
    from scipy.special import chdtri, ndtr

    outcomes, design = PhotonOutcomes(data), Design(data)
    means, freedom = outcomes.means(state), len(data.counts) - data.n_groups
    scatter = 0.0
    if freedom and _chi_square(outcomes, means) > chdtri(freedom, FALSE_ALARMS):
        scatter = _scatter_behind(outcomes.deviances(means), means, freedom)
    if (spare := freedom - 4**data.n_sites + 1) > 0:
        errors, signal = np.sqrt(means + 1), means - data.accidentals
        slopes = outcomes.rates(state) * design.traces / errors
        misses = design.unexplained((data.counts - means) / errors, slopes, signal / errors)
        if misses @ misses > chdtri(spare, ndtr(-SIGN)):
            scatter = max(scatter, _scatter_behind(misses**2, means, spare))
    return scatter


def _scatter_behind(squares: Array, means: Array, freedom: int) -> float:
    """The scatter that brings (K,) squared z-scores down to their degrees of freedom, which their sum exceeds."""
    from scipy.optimize import brentq

    def excess(scatter: float) -> float:
        return float(squares @ (1 / (1 + scatter**2 * means))) - freedom

    return _LARGEST_SCATTER if excess(_LARGEST_SCATTER) > 0 else brentq(excess, 0, _LARGEST_SCATTER)


def _chi_square(outcomes: PhotonOutcomes, means: Array) -> float:
    """The deviance runs high at means near 1, and Pearson's sum at far smaller ones. The smaller is safe for both."""
    return float(min(outcomes.deviances(means).sum(), np.sum((outcomes.counts - means) ** 2 / means.clip(min=1e-100))))
