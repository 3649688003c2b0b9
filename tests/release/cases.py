"""The calls that were recorded from release 0.1.0, shared by record.py and the tests. A change here needs new records.

The states to fit are complex and have no symmetry, so that a conjugated or mirrored result is far from the right one.
"""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import mpoqst as mq
from mpoqst.solvers import ORGD, PGD, PSGD, RGD, RSGD, DenseMLE, Likelihood, MiFGD

FIXTURES = Path(__file__).parent.parent / "fixtures"
INTERFACE = FIXTURES / "v0.1.0-interface.json"
RESULTS = FIXTURES / "v0.1.0-results.npz"
CONTENTS = FIXTURES / "v1-contents.npz"
JOURNAL = FIXTURES / "v1-checkpoint-orgd.h5.values.csv"

SEED = 7
ORDER = (2, 0, 4, 1, 3, 6, 7, 5)


def _noisy(n, seed, weakest, strongest):
    return mq.states.depolarize(mq.states.random_mps(n, seed=seed), np.linspace(weakest, strongest, n))


def _whitened(n, seed, share):
    ket = np.asarray(mq.states.random_mps(n, seed=seed).to_dense()).ravel()
    return (1 - share) * np.outer(ket, ket.conj()) + share * np.eye(2**n) / 2**n


_STATES = {
    "small": lambda: mq.states.amplitude_damp(_noisy(3, 1, 0.05, 0.15), [0.2, 0.05, 0.1]),
    "white": lambda: _whitened(3, 2, 0.2),
    "qutrits": lambda: mq.states.random_mpdo(2, 2, 2, local_dim=3, seed=3),
    "medium": lambda: _noisy(6, 4, 0.02, 0.1),
    "damped": lambda: mq.states.amplitude_damp(mq.states.random_mps(5, seed=5), np.linspace(0.3, 0.1, 5)),
    "chain": lambda: _noisy(8, 6, 0.02, 0.16),
    "pure chain": lambda: mq.states.random_mps(8, seed=6),
    "flat": lambda: np.eye(8) / 8,
    "flat chain": lambda: mq.states.depolarize(mq.states.ghz(7), 1.0),
}

# The state that each set of data is drawn from, and how.
_DATA = {
    "small": ("small", lambda s: mq.simulate_shots(s, 5400, bases="all", seed=1)),
    "white": ("white", lambda s: mq.simulate_shots(s, 5400, bases="all", seed=2)),
    "qutrits": ("qutrits", lambda s: mq.simulate_shots(s, 8000, bases="all", seed=3)),
    "global": ("small", lambda s: mq.simulate_shots(s, 5000, mq.GlobalPOVM.unbiased_bases(3), seed=4)),
    "plenty": ("small", lambda s: mq.simulate_shots(s, 54_000, bases="all", seed=15)),
    "sic": ("damped", lambda s: mq.simulate_shots(s, 300_000, "sic", seed=5)),
    "values": ("medium", lambda s: mq.simulate_expectations(s, 2000, shots=4000, seed=6)),
    "many values": ("medium", lambda s: mq.simulate_expectations(s, 5000, shots=4000, seed=16)),
    "exact values": ("medium", lambda s: mq.simulate_expectations(s, 2000, seed=7)),
    "damped": ("damped", lambda s: mq.simulate_shots(s, 8000, seed=8)),
    "scarce": ("damped", lambda s: mq.simulate_shots(s, 1000, seed=9)),
    "chain": ("chain", lambda s: mq.simulate_shots(s, 4000, seed=10)),
    "pure chain": ("pure chain", lambda s: mq.simulate_shots(s, 3000, seed=11)),
    "flat": ("flat", lambda s: mq.simulate_shots(s, 500, seed=12)),
    "flat chain": ("flat chain", lambda s: mq.simulate_shots(s, 500, seed=13)),
}


@functools.cache
def state(name):
    return _STATES[name]()


@functools.cache
def data(name):
    source, simulate = _DATA[name]
    return simulate(state(source))


def truth_of(data_name):
    return _DATA[data_name][0]


@functools.cache
def known(name):
    return mq.Estimate.from_state(state(name), 3 if name == "qutrits" else 2)


@functools.cache
def _strings(name):
    """64 strings that carry weight in a chain of qubits. Uniform ones would all be close to zero."""
    weights = np.abs(known(name).coefficients.to_dense())
    heaviest = np.argsort(-weights.ravel(), kind="stable")[1:513:8]
    return np.transpose(np.unravel_index(heaviest, weights.shape))


def view(truth, estimate=None):
    """What is compared of an estimate, or of the true state: a small matrix, or else some expectation values."""
    estimate = known(truth) if estimate is None else estimate
    return estimate.to_dense() if estimate.n_sites <= 3 else estimate.expectations(_strings(truth))


def allowance(truth, recorded, share=0.25):
    """How far a result may lie from its record. The floor is for exact data, where the error is only a tolerance."""
    return max(share * np.linalg.norm(recorded - view(truth)), 1e-6)


def outline(estimate):
    return {
        "method": estimate.method,
        "model": estimate.model,
        "status": str(estimate.status),
        "warnings": sorted(warning.code for warning in estimate.warnings),
        "settings": sorted(estimate.settings),
    }


class Case(NamedTuple):
    """A fit as a function of its seed. It may stray from its record by `share` of the record's own error."""

    truth: str
    fit: Callable[[int], mq.Estimate]
    share: float = 0.25


def _on(name, method, share=0.25, **keywords):
    return Case(truth_of(name), lambda seed: mq.reconstruct(data(name), method, seed=seed, **keywords), share)


def _exact_source(seed):
    return mq.reconstruct(mq.simulate_source(state("chain"), 20_000), seed=seed)


def _live(seed):
    # TT-cross alone solves exact values. From a rough start, the descent has to do it.
    fit = ORGD(4).live(8, init=state("pure chain"), budget=30_000, seed=seed)
    while not fit.done:
        strings = fit.ask()
        fit.tell(strings, known("chain").expectations(strings))
    return fit.estimate


def _noisy_source(seed):
    # Each string has one fixed answer, so that a fit that asks in another order still meets the same noise.
    strings = np.indices((4,) * 6).reshape(6, -1).T
    table = mq.simulate_expectations(state("medium"), strings, shots=4000, seed=14).values.reshape((4,) * 6)
    return mq.reconstruct(mq.Source(lambda asked: table[tuple(asked.T)], 6, 20_000, shots=4000), ORGD(4), seed=seed)


# A share above the default is somewhat more than the furthest that ten other seeds moved the result.
CASES = {
    "auto-chain": _on("chain", "auto"),
    "auto-pure-chain": _on("pure chain", "auto"),
    "auto-dense": _on("plenty", "auto"),
    "auto-global": _on("global", "auto"),
    "auto-values": _on("values", "auto"),
    "auto-source": Case("chain", _exact_source),
    "likelihood-pure": _on("pure chain", Likelihood(2, 1)),
    "likelihood-underfit": _on("chain", Likelihood(2, 1)),
    "likelihood-depolarized": _on("chain", Likelihood(2, 1, depolarized=True)),
    "likelihood-uniform": _on("chain", Likelihood(2, 1, depolarized="uniform")),
    "likelihood-kraus": _on("damped", Likelihood(2, 2)),
    "likelihood-hedge": _on("scarce", Likelihood(2, 1, depolarized=True, hedge=40)),
    "orgd-noisy-source": Case("medium", _noisy_source, 1.5),
    "orgd-live": Case("chain", _live),
    "orgd-values": _on("many values", ORGD(4), 0.35),
    "rsgd": _on("many values", RSGD(4)),
    "rgd": _on("values", RGD(4)),
    "rgd-exact": _on("exact values", RGD(4)),
    # Its misfit is on the edge of a warning, which would come and go with the held-out shots.
    "pgd": _on("sic", PGD(4), 0.9, diagnostics=False),
    "pgd-last-iterate": _on("sic", PGD(4, held_out=0)),
    "psgd": _on("sic", PSGD(4, held_out=0)),
    "densemle": _on("small", "densemle"),
    "densemle-qutrits": _on("qutrits", "densemle"),
    "densemle-white-noise": _on("white", DenseMLE(1, white_noise=True)),
    "linearinversion": _on("small", "linearinversion"),
    "mifgd": _on("small", MiFGD(4)),
    "mirrordescent": _on("small", "mirrordescent"),
    "qsoftbayes": _on("small", "qsoftbayes"),
    "frankwolfe": _on("small", "frankwolfe"),
    "rrhor": _on("small", "rrhor"),
}

BOOTSTRAPS = {
    "bootstrap-dense": ("white", DenseMLE(1, white_noise=True)),
    "bootstrap-chain": ("pure chain", Likelihood(2, 1)),
}


def intervals(name, seed=SEED):
    """Error bars of every entry of the view, so that their scatter averages out, and of a quantity that is all bias."""
    data_name, solver = BOOTSTRAPS[name]
    resampled = mq.bootstrap(mq.reconstruct(data(data_name), solver, seed=seed), data(data_name), seed=seed)
    entries = resampled.interval(lambda estimate: view(truth_of(data_name), estimate).flatten().view(float))
    return entries, resampled.interval(lambda estimate: estimate.distance(resampled.estimate) ** 2)


def _rows(shots):
    return np.column_stack([shots.settings, shots.outcomes, shots.counts]).astype(np.int16)


def _values(values):
    return np.column_stack([values.indices, values.values])


# One for each way of sampling.
SIMULATIONS = {
    "random-mps": lambda: np.asarray(mq.states.random_mps(5, 3, seed=0).to_dense()),
    "random-mps-uniform": lambda: np.asarray(mq.states.random_mps(4, distribution="uniform", seed=0).to_dense()),
    "random-mpdo": lambda: np.asarray(state("qutrits").to_dense()),
    "shots-pure": lambda: _rows(mq.simulate_shots(state("pure chain"), 60, seed=0)),
    "shots-mixed": lambda: _rows(mq.simulate_shots(state("chain"), 60, n_settings=12, seed=0)),
    "shots-sic": lambda: _rows(mq.simulate_shots(state("chain"), 60, "sic", seed=0)),
    "shots-haar": lambda: _rows(mq.simulate_shots(state("chain"), 60, "haar", seed=0)),
    "shots-counted": lambda: _rows(data("small")),
    "shots-global": lambda: data("global").counts,
    "values-exact": lambda: _values(mq.simulate_expectations(state("medium"), 40, seed=0)),
    "values-noisy": lambda: _values(mq.simulate_expectations(state("medium"), 40, shots=100, seed=0)),
}


class Stopped(NamedTuple):
    """A fit that a callback stopped at the first iteration for which `when` was true."""

    data: str
    method: Any
    when: Callable[[Any], bool]
    order: tuple[int, ...] | None = None


def _in(stage):
    return lambda progress: progress.stage == stage


CHECKPOINTS = {
    "likelihood-cold": Stopped("pure chain", Likelihood(2, 1), lambda p: p.iteration == 3),
    "likelihood-hedged": Stopped("chain", Likelihood(2, 1, depolarized=True, hedge=40), _in("bond 2, Kraus 1")),
    "auto-searching": Stopped("chain", "auto", _in("bond 2, pure")),
    "auto-chosen": Stopped("chain", "auto", _in("all data")),
    "auto-ordered": Stopped("chain", "auto", _in("all data"), ORDER),
    "auto-dense": Stopped("plenty", "auto", _in("matrix rank 2 and noise")),
    "densemle": Stopped("small", DenseMLE(), lambda p: p.iteration == 1),
    "rgd": Stopped("values", RGD(4), lambda p: p.iteration == 2),
    "pgd": Stopped("sic", PGD(4, held_out=0), lambda p: p.iteration == 5),
}


def data_file(name):
    """A checkpoint belongs to the very bytes of its data, so these are stored, not simulated again."""
    return FIXTURES / f"v1-data-{name.replace(' ', '-')}.h5"


def checkpoint_file(name):
    return FIXTURES / f"v1-checkpoint-{name}.h5"


def fit_stored(name, **keywords):
    """The call that a checkpoint belongs to. With an order, the data is shuffled so that the order undoes it."""
    case = CHECKPOINTS[name]
    stored = mq.read(data_file(case.data))
    if case.order is not None:
        stored = stored.select(np.argsort(case.order).tolist())
    return mq.reconstruct(stored, case.method, order=case.order, **{"seed": SEED, **keywords})


def view_stored(name, estimate):
    """The view of a result of `fit_stored`, with any shuffle undone."""
    case = CHECKPOINTS[name]
    if case.order is None:
        return view(truth_of(case.data), estimate)
    return estimate.expectations(_strings(truth_of(case.data))[:, np.argsort(case.order)])


def fit_source(asked, **keywords):
    """The call that the checkpoint with a journal belongs to. Each batch of strings is appended to `asked`."""

    def measure(strings):
        asked.append(strings)
        return known("medium").expectations(strings)

    return mq.reconstruct(mq.Source(measure, 6, 20_000), ORGD(4), seed=SEED, **keywords)


ESTIMATES = {
    "uniform-noise": lambda: mq.reconstruct(
        data("small"), Likelihood(2, 1, depolarized="uniform"), order=[2, 0, 1], seed=SEED
    ),
    "white-noise": lambda: mq.reconstruct(data("white"), DenseMLE(2, white_noise=True), seed=SEED),
    "maximally-mixed-chain": lambda: mq.reconstruct(data("flat chain"), seed=SEED),
    "maximally-mixed-dense": lambda: mq.reconstruct(data("flat"), seed=SEED),
}


def estimate_file(name):
    return FIXTURES / f"v1-{name}.h5"


def account(estimate):
    """All that an estimate says of itself, in the form that JSON gives back."""
    return {
        **outline(estimate),
        "settings": dict(estimate.settings),
        "info": dict(estimate.info),
        "order": estimate.order and list(estimate.order),
        "version": estimate.version,
        "history": [[r.iteration, r.seconds, r.loss, r.stage, r.values] for r in estimate.history],
        "warnings": [[w.code, w.message] for w in estimate.warnings],
        "models": [[m.model, m.n_parameters, m.score, m.chosen] for m in estimate.models],
    }
