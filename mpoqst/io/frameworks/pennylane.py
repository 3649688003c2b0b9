"""PennyLane's classical shadows."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from mpoqst._support import checks
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, blaming_input
from mpoqst.io.frameworks.axes import rows_of_one_state
from mpoqst.measurements import POVM, ShotData


def from_pennylane(
    shadow: Any,
    recipes: Any = None,
    *,
    wires: Sequence[Any] | None = None,
    where: Mapping[str, int] | None = None,
    pool: bool = False,
) -> ShotData:
    """Read a classical shadow of PennyLane.

    Args:
        shadow: The (2, shots, n) result of `qml.classical_shadow`, a `ClassicalShadow`, or (shots, n) bits. Broadcast
            parameters put an axis in front, and a shot vector makes a tuple of results.
        recipes: With bits alone, their bases in the same shape: 0, 1, 2 for X, Y, Z.
        wires: The wire of each site. By default numbered wires are put in rising order, and named ones stay in the
            order of the `wire_map`. Arrays have no such map, so their column k counts as wire k.
        where: One point of a batch, such as {"axis0": 2}. The axes are counted from the outermost.
        pool: Whether to average over points even if they differ beyond chance.

    Returns:
        The shots.

    Raises:
        InputError: If points differ beyond chance, and neither `where` nor `pool` settles it.

    Example:
        >>> mq.io.from_pennylane([[0, 1], [1, 1]], recipes=[[0, 2], [1, 1]]).bases
        ['XZ', 'YY']
    """
    wire_map = None
    if hasattr(shadow, "recipes"):
        shadow, recipes, wire_map = shadow.bits, shadow.recipes, getattr(shadow, "wire_map", None)
    with blaming_input("the bits and the recipes of a shadow need one shape, (shots, n)", ValueError, IndexError):
        if recipes is not None:
            pair = checks.numeric_array("the bits", shadow), checks.numeric_array("the recipes", recipes)
            shadow = np.stack(pair, axis=-3)
        points = _points(shadow)
        bits, recipes = np.concatenate(list(points.values()), axis=1)
        places = np.repeat(list(points), [point.shape[1] for point in points.values()], axis=0)
    bits = checks.index_array("the bits, which come before the recipes,", bits, 2, 2)
    data = ShotData.from_settings(POVM.pauli(), checks.index_array("the recipes", recipes, 3, 2), bits)
    if wire_map is not None or wires is not None:
        data = data.select(_columns(list(range(data.n_sites) if wire_map is None else wire_map), wires))
    if not places.size and not where:
        return data
    return data.rows(rows_of_one_state(data, {f"axis{k}": axis for k, axis in enumerate(places.T)}, where, pool)[0])


def _points(shadow: Any) -> dict[tuple[int, ...], Array]:
    """The (2, shots, n) array at each place along the axes of a batch, whose points may differ in their shots."""
    if isinstance(shadow, list | tuple) and all(getattr(each, "ndim", 0) > 2 for each in shadow):
        return {(k, *place): point for k, each in enumerate(shadow) for place, point in _points(each).items()}
    both = checks.numeric_array("a classical shadow", shadow)
    if both.ndim < 3 or both.shape[-3] != 2:
        raise InputError(f"a classical shadow has the shape (2, shots, n), bits and then recipes; got {both.shape}")
    return {place: both[place] for place in np.ndindex(both.shape[:-3])}


def _columns(labels: list[Any], wires: Any) -> list[int]:
    if wires is None:
        wires = sorted(labels) if all(isinstance(label, numbers.Integral) for label in labels) else labels
    if not isinstance(wires, Iterable) or any(wire not in labels for wire in wires):
        raise InputError(f"wires must list some of the shadow's wires, {labels!r:.80}; got {wires!r:.80}")
    return [labels.index(wire) for wire in wires]
