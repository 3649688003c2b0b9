"""Validation whose errors name the argument, the rule and the value received."""

import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from mpoqst._support.arrays import Array, Seed
from mpoqst._support.errors import InputError, blaming_input
from mpoqst._support.foreign import is_device_array, require_plain


def integer(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """A whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be an integer, got {value!r}")
    if int(value) < low:
        raise InputError(f"{name} must be at least {low}, got {value}")
    if high is not None and int(value) > high:
        raise InputError(f"{name} must be at most {high:,}, got {value}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite real number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not _is_finite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must lie between {low:g} and {high:g}, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, got {value}")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def switch(name: str, value: Any) -> bool:
    """True or False, for which 1, 0 and None may stand. The word "False" would be true."""
    if value is not None and not (isinstance(value, numbers.Real | np.bool_) and value in (0, 1)):
        raise InputError(f"{name} must be True or False, got {value!r:.80}")
    return bool(value)


def instance(name: str, value: Any, *kinds: type) -> None:
    """An object of one of these classes."""
    if not isinstance(value, kinds):
        raise InputError(f"{name} must be {' or '.join(kind.__name__ for kind in kinds)}, got {type(value).__name__}")


def is_collection(value: Any) -> bool:
    """Whether it can be iterated over, as an array with no axes only claims to."""
    return isinstance(value, Iterable) and getattr(value, "ndim", 1) != 0


def rows_of(array: Array, which: Any) -> Array:
    """The rows that a slice, a mask or a list of numbers picks."""
    with blaming_input("the rows must be a slice, a mask or row numbers", IndexError, ValueError, TypeError):
        if (rows := array[which]).ndim != array.ndim:
            raise ValueError(f"got {which!r:.80}")
    return rows


def random_source(rng: Any) -> np.random.Generator:
    """A NumPy generator of either kind as it is, or one made from a seed."""
    return rng if hasattr(rng, "permutation") else generator(rng)


def generator(seed: Seed) -> np.random.Generator:
    """A private random generator, so that no global state is touched."""
    if seed is not None and not isinstance(seed, np.random.Generator):
        integer("seed", seed, 0)
    return np.random.default_rng(seed)


def numeric_array(name: str, value: Any, ndim: int | tuple[int, ...] | None = None) -> Array:
    """A non-empty, finite array of numbers from NumPy, torch, JAX or nested lists."""
    require_plain(name, value)
    if is_device_array(value):
        import autoray

        if hasattr(value, "resolve_conj"):
            value = value.detach().resolve_conj()
        value = autoray.to_numpy(value)
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; drop or fill them")
    try:
        array = np.asarray(value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be a rectangular array; its rows differ in length") from error
    if array.size == 0:
        raise InputError(f"{name} is empty")
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must hold numbers, got {type(value).__name__} of {array.dtype}")
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if allowed is not None and array.ndim not in allowed:
        raise InputError(f"{name} must have {' or '.join(map(str, allowed))} axes, got shape {array.shape}")
    if array.dtype.kind in "fc" and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity at index {_first(~np.isfinite(array))}")
    return array


def real_array(name: str, value: Any, ndim: int | tuple[int, ...] | None = None) -> Array:
    """A float64 copy. An imaginary part is accepted only as rounding error."""
    array = numeric_array(name, value, ndim)
    if array.dtype.kind == "c" and np.abs(array.imag).max() > 1e-9 * max(1.0, np.abs(array).max()):
        raise InputError(f"{name} must be real; its imaginary part reaches {np.abs(array.imag).max():.3g}")
    return np.array(array.real, dtype=np.float64)


def index_array(name: str, value: Any, size: int, ndim: int | tuple[int, ...]) -> Array:
    """Whole numbers from 0 to size - 1, in the type they came in."""
    array = numeric_array(name, value, ndim)
    if array.dtype.kind == "c":
        raise InputError(f"{name} must hold whole numbers, got complex ones")
    if array.dtype.kind == "f" and (array != np.rint(array)).any():
        where = _first(array != np.rint(array))
        raise InputError(f"{name} must hold whole numbers, got {array[where]} at index {where}")
    if array.min() < 0 or array.max() >= size:
        where = _first((array < 0) | (array >= size))
        raise InputError(f"{name} must lie between 0 and {size - 1}, got {array[where]} at index {where}")
    return array


def site_list(sites: Any, n_sites: int, name: str = "sites") -> list[int]:
    """Distinct site numbers, in the order given."""
    listed = list(sites) if is_collection(sites) else [sites]
    chosen = [integer(f"each of {name}", site, 0, n_sites - 1) for site in listed]
    if not chosen:
        raise InputError(f"{name} is empty")
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{name} names a site twice: {chosen}")
    return chosen


def _is_finite(value: Any) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:  # an integer beyond every float
        return False


def _first(mask: Array) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))
