"""A live experiment under shot noise: ask for strings, fit a positive model, and let that choose the next strings.

Each round depends only on the seed and on the values before it. A resumed fit therefore goes straight to the round that
it was stopped in, and values from any earlier fit are all put to use.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from mpoqst._support.arrays import Array, distinct_rows
from mpoqst.estimate import Status
from mpoqst.measurements import ExpectationData, Source
from mpoqst.measurements.design.strings import short_strings, telling_strings
from mpoqst.models import MPS, Depolarizing, State
from mpoqst.solvers.completion.queries import Querying
from mpoqst.solvers.runtime.base import Run, Stage, Step, Steps, relabelled

Search = Callable[[ExpectationData, Run], Steps]

_FEWEST_ROUNDS = 3
# The most that a crash of the apparatus can lose.
_BATCH = 1000
# Beyond this many values, further strings would only slow the fits. The rest of the budget repeats those asked for.
_MOST_CHOSEN = 40_000


def explore(source: Source, scouts: Sequence[Search], search: Search, run: Run) -> Querying[Status]:
    """Spend the budget in rounds that at most double it. The `scouts` fit the values in turn, and `search` at last."""
    n, d = source.n_sites, source.local_dim
    state: State = run.init or Depolarizing(MPS.from_ket([np.eye(d, 1)[None]] * n), np.ones(n))
    latest = Step(math.log(2), lambda first=state: first, "short strings", source.spent)  # type: ignore[misc]

    def ask(strings: Array) -> Querying[None]:
        strings = strings[: source.budget - source.spent]
        for start in range(0, len(strings), _BATCH):
            yield latest._replace(values=source.spent)
            yield strings[start : start + _BATCH]
            source.ask(strings[start : start + _BATCH])

    def fit(search: Search, n_values: int, trial: Run) -> Stage[Status]:
        """Until it ends, the model of the round before stands for it."""
        nonlocal latest
        earlier = latest

        def relabel(step: Step) -> Step:
            nonlocal latest
            latest = step._replace(values=source.spent)
            return latest._replace(state=earlier.state) if earlier.stage == "done" != step.stage else latest

        assert source.collected is not None
        trial.rng, trial.local_rng = (np.random.default_rng([run.info["seed"], n_values, k]) for k in (1, 2))
        return (yield from relabelled(search(source.collected.rows(slice(n_values)), trial), relabel))

    yield from ask(_unasked(first := short_strings(n, d, source.budget), source))
    last = max(min(source.budget, _MOST_CHOSEN), len(first))
    n_rounds = max(_FEWEST_ROUNDS, math.ceil(math.log2(last / len(first))))
    ends = np.unique(np.geomspace(len(first), last, n_rounds + 1).round().astype(int)).tolist()
    for start, end, scout in zip(ends, ends[1:], [*scouts, *[scouts[-1]] * n_rounds]):
        if source.spent < end:
            yield from fit(scout, start, trial := dataclasses.replace(run.quiet(), info={}))
            yield from ask(_next_strings(latest.state(), run.target, end - start, trial.rng)[source.spent - start :])
    while source.spent < source.budget:
        assert source.collected is not None
        yield from ask(source.collected.indices[:last])
    run.info["values_used"] = source.spent
    return (yield from fit(search, source.spent, run))


def _unasked(strings: Array, source: Source) -> Array:
    if (known := source.collected) is None:
        return strings
    groups = distinct_rows(np.concatenate([strings, known.indices]))[1]
    return strings[~np.isin(groups[: len(strings)], groups[len(strings) :])]


def _next_strings(state: State, target: State | None, count: int, rng: np.random.Generator) -> Array:
    """A target's share shows correlations that the model has not found, such as the link that closes a ring."""
    if target is None:
        return telling_strings(state, count, rng)
    return np.concatenate([telling_strings(target, count // 4, rng), telling_strings(state, count - count // 4, rng)])
