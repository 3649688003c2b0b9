"""PennyLane's classical shadows."""

from typing import Any

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst.measurements import POVM, ShotData


def from_pennylane(shadow: Any, recipes: Any = None) -> ShotData:
    """The (2, shots, n) result of `qml.classical_shadow`, a `ClassicalShadow`, or (shots, n) bits and recipes."""
    if hasattr(shadow, "recipes"):
        shadow, recipes = shadow.bits, shadow.recipes
    elif recipes is None:
        both = checks.numeric_array("a classical shadow", shadow)
        if both.ndim != 3 or len(both) != 2:
            raise InputError(f"a classical shadow has the shape (2, shots, n), bits and then recipes; got {both.shape}")
        shadow, recipes = both
    bits = checks.index_array("the bits, which come before the recipes,", shadow, 2, 2)
    return ShotData.from_settings(POVM.pauli(), checks.index_array("the recipes", recipes, 3, 2), bits)
