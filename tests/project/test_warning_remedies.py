"""Each warning's remedies are followed: the warning goes, and the estimate is right."""

import pytest

import mpoqst as mq
from mpoqst.solvers import ORGD, PGD, RGD, DenseMLE, Likelihood, MiFGD

PURE, OTHER = mq.states.random_mps(3, seed=1), mq.states.random_mps(3, seed=2)
NOISY, CHAIN, GHZ = mq.states.depolarize(PURE, 0.15), mq.states.random_mps(5, seed=0), mq.states.ghz(5)
WIDE = mq.states.random_mps(13, 1, seed=0)
STRINGS = [a + b + c for a in "IXYZ" for b in "IXYZ" for c in "IXYZ"]
BASES = [string for string in STRINGS if "I" not in string]


def fit(method="auto", state=PURE, shots=27_000, bases="all", **keywords):
    """The estimate from shots or, with shots=None, from the exact values of `bases`; and the truth."""
    if shots is None:
        data = mq.simulate_expectations(state, bases, seed=0)
    else:
        data = mq.simulate_shots(state, shots, bases=bases, seed=0)
    return mq.reconstruct(data, method, **{"seed": 0, **keywords}), state


def live(solver, budget=4000, **keywords):
    return mq.reconstruct(mq.simulate_source(CHAIN, budget), solver, seed=0, **keywords), CHAIN


# The words of the remedy, the fit that is warned of, and a fit for each remedy.
CASES = {
    "Measure in all bases": (lambda: fit(bases=["ZZZ", "XXX"]), fit),
    "Measure strings with every operator": (
        lambda: fit(shots=None, bases=[string for string in STRINGS if string[0] != "Y"]),
        lambda: fit(shots=None, bases=STRINGS),
    ),
    "Measure more settings, or fit a smaller model": (
        lambda: fit(DenseMLE(), bases=BASES[::2][:-1] + BASES[1:2]),
        lambda: fit(DenseMLE()),
        lambda: fit(DenseMLE(1), bases=BASES[::2][:-1] + BASES[1:2]),
    ),
    "Take more shots, or fit a smaller model": (
        lambda: fit(DenseMLE(), shots=120),
        lambda: fit(DenseMLE()),
        lambda: fit(DenseMLE(1), shots=120),
    ),
    "or give 'auto' a target=, or take more shots": (
        lambda: fit(Likelihood(2, 1), CHAIN, 300, None),
        lambda: fit("auto", CHAIN, 300, None, target=CHAIN),
        lambda: fit(Likelihood(2, 1), CHAIN, 3000, None),
    ),
    "plan_settings(target, ...) finds them": (
        lambda: fit(Likelihood(2, 1), GHZ, 5000, [b for b in mq.plan_settings(GHZ, 200, 0, targeted=0) if "Z" in b]),
        lambda: fit(Likelihood(2, 1), GHZ, 5000, mq.plan_settings(GHZ, 200, 0)),
    ),
    "Fit a larger model, or use method='auto'": (
        lambda: fit(DenseMLE(1), NOISY),
        lambda: fit(DenseMLE(8), NOISY),
        lambda: fit("auto", NOISY),
    ),
    "Raise kraus_dim or bond_dim, or use method='auto'": (
        lambda: fit(Likelihood(2, 1), NOISY),
        lambda: fit(Likelihood(2, 4), NOISY),
    ),
    "Likelihood with depolarized='uniform'": (
        lambda: fit(Likelihood(2, 1), mq.states.depolarize(CHAIN, 0.03), 10_000, None, init=CHAIN),
        lambda: fit(
            Likelihood(2, 1, depolarized="uniform"), mq.states.depolarize(CHAIN, 0.03), 10_000, None, init=CHAIN
        ),
    ),
    "from direct_fidelity(data, target)": (
        lambda: fit(DenseMLE(1), NOISY, target=PURE),
        lambda: fit("auto", NOISY, target=PURE),
        lambda: fit(DenseMLE(8), NOISY, target=PURE),
    ),
    "measure more, or use Likelihood or a dense solver": (
        lambda: fit(RGD(4), shots=540),
        lambda: fit(RGD(4), shots=10**7),
        lambda: fit(Likelihood(2, 1), shots=540),
        lambda: fit("densemle", shots=540),
    ),
    "fit a model of low rank with DenseMLE or MiFGD": (
        lambda: fit("linearinversion", bases=BASES[:-4]),
        lambda: fit("linearinversion", shots=10**7),
        lambda: fit(DenseMLE(1), bases=BASES[:-4]),
        lambda: fit(MiFGD(1), bases=BASES[:-4]),
    ),
    "measure more, lower the rank, or use a Source": (
        lambda: fit(RGD(4, max_iterations=40), CHAIN, None, 150),
        lambda: fit(RGD(4), CHAIN, None, 900),
        lambda: live(ORGD(4)),
    ),
    "Raise the rank or the budget, or give a start": (lambda: live(ORGD(2)), lambda: live(ORGD(4))),
    "use sampling='adaptive'": (
        lambda: live(ORGD(4, sampling="uniform", start="random"), 2000),
        lambda: live(ORGD(4, sampling="adaptive"), 2000),
    ),
    "Fit the same shots with Likelihood": (
        lambda: fit(PGD(2, held_out=0, max_iterations=2), WIDE, 1500, None),
        lambda: fit(Likelihood(1, 1), WIDE, 1500, None),
    ),
    "Raise the limit, or go on with init=estimate": (
        lambda: fit(DenseMLE(1, max_iterations=4), init=OTHER),
        lambda: fit(DenseMLE(1), init=OTHER),
        lambda: fit(DenseMLE(1), init=fit(DenseMLE(1, max_iterations=4), init=OTHER)[0]),
    ),
    "Allow more time, or go on with init=estimate": (
        lambda: fit(time_limit=0),
        lambda: fit(time_limit=600),
        lambda: fit(init=fit(time_limit=0)[0]),
    ),
    "Use the automatic step, or a smaller one": (
        lambda: fit(MiFGD(1, step=1e3)),
        lambda: fit(MiFGD(1)),
        lambda: fit(MiFGD(1, step=0.01)),
    ),
}


@pytest.mark.parametrize("remedy", CASES)
def test_the_remedies_of_a_warning_work(remedy):
    (warned, truth), *followed = (make() for make in CASES[remedy])
    (code,) = {warning.code for warning in warned.warnings if remedy in warning.message}
    for k, (estimate, state) in enumerate(followed):
        assert code not in {warning.code for warning in estimate.warnings}, (k, estimate)
        assert estimate.distance(state) < max(0.1, min(warned.distance(truth), 0.45)), (k, estimate)
