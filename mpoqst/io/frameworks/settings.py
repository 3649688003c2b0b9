"""Giving each circuit of a job, or each point of one, its Pauli basis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError
from mpoqst.io.frameworks.axes import checked_where, of_one_experiment
from mpoqst.io.frameworks.runs import Run, qubit_bits
from mpoqst.io.notation.inputs import parse_inputs
from mpoqst.measurements import POVM, ProcessData, ShotData
from mpoqst.measurements.povm import PAULI_SETTINGS
from mpoqst.measurements.process import INPUT_LETTERS, pauli_inputs
from mpoqst.operators.basis import parse_letters, spell
from mpoqst.operators.paulis import spelled


def pauli_shots(
    runs: Sequence[Run],
    bases: Any,
    where: Any,
    pool: bool,
    register: Any = None,
    clbits: Any = None,
    inputs: Any = None,
) -> tuple[ShotData | ProcessData, list[str]]:
    """The shots of one state or channel, and notes. Without `bases` or `inputs`, the runs may carry their own."""
    if not any(len(run.counts) for run in runs):
        raise InputError("the data is empty: it has no shots")
    carried = [run.basis for run in runs]
    if bases is None and None in carried:
        raise InputError("these results do not say in which bases they were measured; pass bases=")
    settings = parse_letters("bases", _unspaced(carried if bases is None else bases), PAULI_SETTINGS)
    setting_axes = _setting_axes(runs, len(settings), where)
    if len(settings) == len(runs) and register is None and clbits is None:
        _require_as_carried("bases", spell(settings, PAULI_SETTINGS), carried)
    prepared = _inputs(runs, inputs, settings.shape)

    depth = max(len(run.shape) for run in runs)
    setting_of, places, start = [], [], 0
    for run in runs:
        shape = (*run.shape, *(1,) * (depth + 1 - len(run.shape)))  # NumPy needs at least one axis
        place = np.unravel_index(np.broadcast_to(run.points, run.counts.shape), shape)
        sizes = [shape[axis] for axis in (*setting_axes, depth)]
        setting_of.append(start + np.ravel_multi_index([place[axis] for axis in (*setting_axes, depth)], sizes))
        places.append(place)
        start += math.prod(sizes)
    which = np.concatenate(setting_of)
    axes = {f"axis{k}": np.concatenate([place[k] for place in places]) for k in range(depth) if k not in setting_axes}
    bits, notes = qubit_bits(runs, settings.shape[1], register, clbits)
    counts = np.concatenate([run.counts for run in runs])
    data = ShotData.from_settings(POVM.pauli(), settings[which], np.concatenate(bits), counts)
    chosen, pooled = of_one_experiment(data, which, settings, prepared, pauli_inputs(), axes, where, pool)
    return chosen._measured_in(bases), notes + pooled


def setting_counts(runs: Sequence[Run]) -> dict[tuple[int, ...], int]:
    """For each choice of the parameter axes that turn the measurement (none, one or all), the bases that it needs."""
    depth = max((len(run.shape) for run in runs), default=0)
    choices = [(), tuple(range(depth)), *((axis,) for axis in range(depth))]
    return {
        axes: sum(math.prod(size for axis, size in enumerate(run.shape) if axis in axes) for run in runs)
        for axes in choices
    }


def _setting_axes(runs: Sequence[Run], n_bases: int, where: Any) -> tuple[int, ...]:
    """The parameter axes that run over the bases. The others sweep the state."""
    named, counts = checked_where(where), setting_counts(runs)
    fitting = [axes for axes, count in counts.items() if count == n_bases]
    if not fitting:
        shapes = sorted({run.shape for run in runs})[:4]
        points = f", with parameter axes of shape {', '.join(map(str, shapes))}," if any(shapes) else ""
        raise InputError(f"there are {len(runs)} sets of counts{points} for {n_bases} bases")
    fitting = [axes for axes in fitting if not any(f"axis{axis}" in named for axis in axes)] or fitting
    if len(fitting) > 1 and n_bases not in (len(runs), max(counts.values())):
        names = " or ".join(f"axis{axes[0]}" for axes in fitting)
        raise InputError(
            f"the {n_bases} bases could run along {names}; pick a point of the other with where= (--where), "
            "or give a basis for every point"
        )
    return fitting[0]


def _unspaced(bases: Any) -> Any:
    bases = [bases] if isinstance(bases, str) else spelled("bases", bases)
    return ["".join(basis.split()) if isinstance(basis, str) else basis for basis in bases]


def _inputs(runs: Sequence[Run], inputs: Any, shape: tuple[int, ...]) -> Array | None:
    carried = [run.prepared for run in runs]
    if inputs is None and carried.count(None) == len(runs):
        return None
    if inputs is None and None in carried:
        raise InputError(f"circuit {carried.index(None)} has no input, though others have")
    places = parse_inputs(carried if inputs is None else inputs, shape)
    if len(places) == len(runs):
        _require_as_carried("inputs", spell(places, INPUT_LETTERS), carried)
    return places


def _require_as_carried(name: str, given: list[str], carried: list[str | None]) -> None:
    for place, (theirs, own) in enumerate(zip(given, carried)):
        if own not in (None, theirs):
            raise InputError(f"circuit {place} says that it has {own!r:.40}, not {theirs!r:.40}; leave out {name}=")
