"""What the saved results of Qiskit, Braket and pytket share: their bases come from the user, their bit order not."""

from collections.abc import Sequence
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst.io.frameworks.runs import Run
from mpoqst.io.frameworks.settings import pauli_shots, setting_counts
from mpoqst.io.notation.bases import all_bases, planned_settings
from mpoqst.io.options import Options, Reading


def as_list(content: Any) -> list[Any]:
    """The results of a file that holds one or a list of them."""
    return content if isinstance(content, list) else [content]


def first_object(content: Any) -> dict[str, Any]:
    """The first of these results, or nothing if it is no JSON object."""
    return next((first for first in as_list(content)[:1] if isinstance(first, dict)), {})


def require_own_layout(options: Options, name: str, order: str, *allowed: str) -> None:
    """Refuse the options that such a file settles itself. `order` is the one `bit_order` that is true of it."""
    options.only(f"a {name}", *allowed)
    if options.columns:
        raise InputError(f"the option columns does not apply to a {name}")
    if options.bit_order not in (None, order):
        raise InputError(f"a {name} fixes its own bit order; leave out bit_order")


def read_runs(runs: Sequence[Run], options: Options, name: str, *notes: str) -> Reading:
    """The reading of a file with these runs, in the bases that they carry or in the user's."""
    bases = inputs = None
    if options.bases is not None or any(run.basis is None for run in runs):
        bases, inputs = planned_settings(options, _n_settings(runs, options), f"this {name}")
    data, more = pauli_shots(runs, bases, options.where, options.pool, options.register, options.clbits, inputs or None)
    return Reading(data, f"{name} (JSON)", notes=(*notes, *more), has_columns=True)


def _n_settings(runs: Sequence[Run], options: Options) -> int:
    """A parameter axis runs over the bases if that uses them all, in this file alone or in files like it."""
    n_bases = 0 if options.bases is None else len(all_bases(options))
    counts = setting_counts(runs).values()
    fitting = [count for count in counts if n_bases in (count, count * options.plan.n_files)]
    return fitting[0] if fitting else len(runs)
