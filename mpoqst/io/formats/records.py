"""Nested JSON as the rows of one table."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.io import left_out
from mpoqst.io.formats.json_walk import SHAPE, Block, Walk, cell_of
from mpoqst.io.notation.bases import planned_settings
from mpoqst.io.notation.points import choosing
from mpoqst.io.options import Options, Reading
from mpoqst.io.tables import layouts
from mpoqst.io.tables.header import SAMPLE_ROWS, Header, listed
from mpoqst.io.tables.rows import Table

_DERIVED = re.compile("mitigat|correct|ideal|simul|theor|expected|exact|fitted", re.IGNORECASE)


def read_records(content: Any, options: Options) -> Reading:
    """Whatever counts or values the JSON holds."""
    if (plain := _plain_rows(content)) is not None:
        reading = layouts.read_rows(
            enumerate(([cell_of(cell) for cell in row] for row in plain), start=1), options, "record"
        )
        return reading._replace(format=f"{reading.format} (JSON)")
    walk = Walk(options)
    if not (blocks := walk.blocks(content, {}, "")):
        raise (
            layouts.unrecognized(walk.unknown, options) if walk.unknown else InputError(f"the JSON must hold {SHAPE}")
        )
    if any(map(walk.has_basis, blocks)):
        _require_one_kind(blocks, options)
    else:
        bases, inputs = planned_settings(options, len(blocks), "the file")
        blocks = [block._replace(fields=block.fields | {"basis": basis}) for block, basis in zip(blocks, bases)]
        if inputs:
            blocks = [block._replace(fields=block.fields | {"input": each}) for block, each in zip(blocks, inputs)]
        options = options.without("bases")
    names = list(dict.fromkeys(name for block in blocks for name in block.fields))
    has_tallies = any(block.seen is not None for block in blocks)
    require_memory(16 * len(names) * sum(len(block.seen or "1") for block in blocks), "These records", "Split them.")

    def rows() -> Iterator[tuple[int, list[str]]]:
        for number, block in enumerate(blocks, start=1):
            cells = [block.fields.get(name, "") for name in names]
            if block.seen is None:
                yield number, cells + [""] * 2 * has_tallies
            else:
                yield from ((number, [*cells, cell_of(outcome), cell_of(count)]) for outcome, count in block.seen)

    named = dict(options.columns or {})
    if has_tallies and options.count_column is not None:
        raise InputError("the option count_column does not apply to counts JSON")
    if has_tallies:  # the keys of counts are the outcomes, whatever else has such a name
        names_in_header = [f"{name} (field)" if name in ("outcome", "count") else name for name in names]
        names_in_header += ["outcome", "count"]
        named |= {"outcome": "outcome", "count": "count"}
    sample = [cells for _, cells in itertools.islice(rows(), SAMPLE_ROWS)]
    header = Header(names_in_header if has_tallies else names, sample, named, True, set(names) - walk.inner)
    titles = [f"basis {block.fields['basis'][:40]!r}" if "basis" in block.fields else "" for block in blocks]
    reading = layouts.read_table(Table(header, rows(), options, "record", titles if has_tallies else ()), options)
    name = "counts JSON" if has_tallies else f"{reading.format} (JSON)"
    notes = [f"the entries {listed(list(walk.left_out))} are left out"] if walk.left_out else []
    warnings = reading.warnings + (_of_entries(walk.left_out, blocks, reading.data, options) if walk.left_out else ())
    return reading._replace(format=name, notes=(*reading.notes, *walk.notes, *notes), warnings=warnings)


def _of_entries(entries: dict[str, list[Any]], blocks: list[Block], data: Any, options: Options) -> left_out.Warnings:
    """Among the entries that gave no rows: lists with an item for each shot, and what each shot's record has anew."""
    n_shots = getattr(data, "n_shots", None)
    tallies = ([count for _, count in block.seen] for block in blocks if block.seen)
    lengths = {n_shots, *(sum(counts) for counts in tallies if all(isinstance(count, int) for count in counts))}
    found, columns = [], {name for block in blocks for name in block.fields}
    for name, nodes in entries.items():
        if name in options.ignore:
            continue
        lists = [(key, items) for node in nodes for key, items in _lists_in(name, node) if _varies(items)]
        keys = [key for key, _ in lists] + [name] * (bool(lists) or _varies(nodes))
        if any(left_out.names_flips(key) and key not in options.ignore for key in keys):
            raise left_out.flips_error(name)
        # Plain values in an object are columns of the table, and are judged there.
        is_anew = len(nodes) == n_shots and _varies([_less(node, columns) for node in nodes])
        found += [name] * (is_anew or any(len(items) in lengths for _, items in lists))
    return left_out.warning(found)


def _lists_in(key: str, node: Any) -> Iterator[tuple[str, list[Any]]]:
    """Every list at or below a node, with the nearest key above it."""
    if isinstance(node, list):
        yield key, node
    for name, child in node.items() if isinstance(node, dict) else ((key, each) for each in node):
        if isinstance(child, list | dict):
            yield from _lists_in(name, child)


def _less(node: Any, keys: set[str]) -> Any:
    return {key: child for key, child in node.items() if key not in keys} if isinstance(node, dict) else node


def _varies(items: list[Any]) -> bool:
    return any(item != items[0] for item in items)


def _plain_rows(content: Any) -> list[Any] | None:
    """A list of rows, which may stand beside its list of columns as pandas writes them."""
    if isinstance(content, dict) and all(isinstance(content.get(key), list) for key in ("columns", "data")):
        content = [content["columns"], *content["data"]]
    if not isinstance(content, list) or not content or not all(isinstance(row, list) for row in content):
        return None
    return None if any(isinstance(cell, list | dict) for row in content for cell in row) else content


def _require_one_kind(blocks: list[Block], options: Options) -> None:
    """Corrected or simulated counts beside the measured ones are no repeats, even where they agree."""
    keys = list(dict.fromkeys(block.fields["key"] for block in blocks if "key" in block.fields))
    if len(keys) > 1 and any(map(_DERIVED.search, keys)) and "key" not in (options.where or {}):
        measured = min(keys, key=lambda key: bool(_DERIVED.search(key)))
        raise InputError(
            f"the file holds several kinds of counts ({listed(keys)}); pick one with {choosing('key', measured)}"
        )
