"""Nested JSON as the rows of one table. What stands beside or above some counts becomes their columns."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from mpoqst._support.errors import InputError
from mpoqst._support.limits import require_memory
from mpoqst.io import labels, roles, tables, text
from mpoqst.io.bases import planned_bases
from mpoqst.io.columns import SAMPLE_ROWS, Header, listed
from mpoqst.io.json_text import Object
from mpoqst.io.options import Options, Reading
from mpoqst.io.rows import NumberCell, Table

SHAPE = 'counts by basis, as in {"XZY": {"010": 12}}, or records with the columns of a table'

Fields = dict[str, str]
_MOST_FIELDS = 1000


class _Block(NamedTuple):
    """One record, or with `seen` one row for each outcome and its count."""

    fields: Fields
    seen: list[tuple[Any, Any]] | None = None


def read_records(content: Any, options: Options) -> Reading:
    """Whatever counts or values the JSON holds."""
    walk = _Walk(options)
    blocks = walk.blocks(content, {}, "")
    if options.bases is not None or not any(map(walk.has_basis, blocks)):
        if not (blocks := [block for block in blocks if block.seen is not None or walk.has_basis(block)]):
            raise (
                tables.unrecognized([walk.unknown], options)
                if walk.unknown
                else InputError(f"the JSON must hold {SHAPE}")
            )
        if any(map(walk.has_basis, blocks)):
            raise InputError("the file has its own bases; leave out the option bases")
        bases = planned_bases(options, len(blocks), "the file")
        blocks = [block._replace(fields=block.fields | {"basis": basis}) for block, basis in zip(blocks, bases)]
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
                yield from ((number, [*cells, _cell(outcome), _cell(count)]) for outcome, count in block.seen)

    named = dict(options.columns or {})
    if has_tallies and options.count_column is not None:
        raise InputError("the option count_column does not apply to counts JSON")
    if has_tallies:  # the keys of counts are the outcomes, whatever else has such a name
        names_in_header = [f"{name} (field)" if name in ("outcome", "count") else name for name in names]
        names_in_header += ["outcome", "count"]
        named |= {"outcome": "outcome", "count": "count"}
    sample = [cells for _, cells in itertools.islice(rows(), SAMPLE_ROWS)]
    header = Header(names_in_header if has_tallies else names, sample, named, may_guess=True)
    titles = [f"basis {block.fields['basis'][:40]!r}" if "basis" in block.fields else "" for block in blocks]
    reading = tables.read_table(Table(header, rows(), options, "record", titles if has_tallies else ()), options)
    name = "counts JSON" if has_tallies else f"{reading.format} (JSON)"
    notes = [f"the entries {listed(list(walk.left_out))} are left out"] if walk.left_out else []
    return reading._replace(format=name, notes=(*reading.notes, *notes))


class _Walk:
    """A search of the JSON for counts and records."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._is_record: dict[tuple[str, ...], bool] = {}
        self.left_out: dict[str, None] = {}
        self.unknown: list[str] = []

    def has_basis(self, block: _Block) -> bool:
        """Whether a block can be read with no bases from elsewhere."""
        return block.seen is None or any(self._names_basis(name, cell) for name, cell in block.fields.items())

    def blocks(self, node: Any, fields: Fields, key: str) -> list[_Block]:
        """The blocks in a node, which stands under `key` and inherits `fields`."""
        if isinstance(node, list):
            return self._of_list(node, fields, key)
        if not isinstance(node, Object):
            return []
        if all(map(_is_scalar, node.values())) and any(labels.is_outcome(text.clean(name)) for name in node):
            return [_Block(fields, node.pairs)]
        strings = [(name, child) for name, child in node.pairs if labels.is_pauli(text.clean(name))]
        if 2 * len(strings) > len(node) or any(isinstance(child, Object) for _, child in strings):
            return self._by_string(node, fields)
        return self._of_object(node, fields)

    def _of_list(self, items: list[Any], fields: Fields, key: str) -> list[_Block]:
        if "outcome" in self._roles(key) or key == "shots" or labels.is_pauli(key):
            shots = [_cell(item) for item in items if not isinstance(item, int | float | dict)]
            if shots and len(shots) == len(items) and labels.is_outcome(shots[0]):
                return [_Block(fields, [(shot, 1) for shot in shots])]
        found = [self.blocks(item, fields, key) for item in items]
        if not any(found):
            return []
        for number, (item, blocks) in enumerate(zip(items, found), start=1):
            if not blocks and not (
                isinstance(item, dict) and any(child in ({}, []) for child in (item, *item.values()))
            ):
                raise InputError(f"record {number} of {len(items)} lacks keys that the others have: {item!r:.60}")
        if len(items) > 1 and any(len(blocks) > 1 and self.has_basis(blocks[0]) for blocks in found):
            found = [_labelled(blocks, "item", str(place)) for place, blocks in enumerate(found)]
        return list(itertools.chain.from_iterable(found))

    def _by_string(self, node: Object, fields: Fields) -> list[_Block]:
        """An object whose keys are bases or Pauli strings."""
        others = [(name, child) for name, child in node.pairs if not labels.is_pauli(text.clean(name))]
        lengths = {len(name) for name in node} - {len(name) for name, _ in others if not name.isupper()}
        # A key that looks like the others is a misspelled basis, and is refused as one.
        metadata = {name: child for name, child in others if len(name) not in lengths}
        fields, found = fields | self._fields(Object(list(metadata.items()))), []
        self.left_out |= dict.fromkeys(name for name, child in metadata.items() if not _is_scalar(child))
        for name, child in node.pairs:
            if name in metadata or child in ({}, []):
                continue
            if _is_scalar(child):
                found.append(_Block(fields | {"pauli": name, "value": _cell(child)}))
            elif blocks := self.blocks(child, fields | {"basis": name}, name):
                found += blocks
            elif isinstance(child, Object) and all(map(_is_scalar, child.values())):
                found.append(_Block(fields | {"basis": name}, child.pairs))
            else:
                raise InputError(f"the JSON must hold {SHAPE}, but {name[:40]!r} maps to {child!r:.40}")
        return found

    def _of_object(self, node: Object, fields: Fields) -> list[_Block]:
        if records := self._transposed(node):
            rest = Object([(name, child) for name, child in node.pairs if name not in records[0]])
            return self._of_list(records, fields | self._fields(rest), "")
        own = self._fields(node)
        fields = fields | own
        nested = ((name, child) for name, child in node.pairs if name not in own)
        found = [(name, self.blocks(child, fields, name)) for name, child in nested]
        self.left_out |= dict.fromkeys(name for name, blocks in found if not blocks and isinstance(node[name], list))
        if not (found := [(name, blocks) for name, blocks in found if blocks]):
            return [_Block(fields)] if own and self._makes_record(fields) else []
        # Counts are preferred to the same shots as a list or as frequencies, and to whatever has no basis.
        ranks = [(not self.has_basis(blocks[0]), self._rank(name)) for name, blocks in found]
        self.left_out |= dict.fromkeys(name for (name, _), rank in zip(found, ranks) if rank != min(ranks))
        found = [pair for pair, rank in zip(found, ranks) if rank == min(ranks)]
        if len(found) == 1:
            return found[0][1]
        return [block for name, blocks in found for block in _labelled(blocks, "key", name)]

    def _transposed(self, node: Object) -> list[Any]:
        """The records of an object that holds a list for each column, as in {"bases": [...], "counts": [...]}."""
        lists = {name: child for name, child in node.items() if isinstance(child, list) and child}
        for name, child in lists.items():
            if {"basis", "pauli", "projector"} & set(self._roles(name)) and not isinstance(child[0], dict):
                columns = {name: column for name, column in lists.items() if len(column) == len(child)}
                is_one_basis = all(len(_cell(item)) == 1 for item in child) and len(columns) < len(node)
                has_amounts = any({"count", "value", "frequency"} & set(self._roles(name)) for name in columns)
                if len(columns) > 1 and (has_amounts or not is_one_basis):
                    return [Object(list(zip(columns, cells))) for cells in zip(*columns.values())]
        return []

    def _fields(self, node: Object) -> Fields:
        """The plain values of an object, and those of the objects in it that only describe it."""
        fields: Fields = {}
        for name, child in node.pairs:
            if self._is_cell(name, child):
                if name in fields and self._roles(name):
                    raise InputError(f"the key {name[:40]!r} comes twice in one record")
                fields[name] = _cell(child)
        for name, child in node.pairs:
            if isinstance(child, Object) and len(child) < 100 and "count" not in self._roles(name):
                plain = {key: _cell(each) for key, each in child.items() if self._is_cell(key, each)}
                is_data = any(labels.is_outcome(key) or labels.is_pauli(key) for key in child)
                if len(plain) == len(child) and not is_data and not self._makes_record(plain):
                    fields = plain | fields
        if len(fields) > _MOST_FIELDS:
            raise InputError(f"an object has over {_MOST_FIELDS:,} keys that are neither bases nor outcomes")
        return fields

    def _is_cell(self, name: str, child: Any) -> bool:
        """A list is one cell if it holds the letters of a basis, the bits of an outcome, or a few parameters."""
        if not isinstance(child, list) or not child or not all(map(_is_scalar, child)):
            return _is_scalar(child)
        if "outcome" in self._roles(name) or name == "shots":
            return all(isinstance(item, int) for item in child) and roles.name_of(name)[-3:] not in ("ory", "les")
        return len(child) < 10 or all(isinstance(item, str) and len(item) == 1 for item in child)

    def _makes_record(self, fields: Fields) -> bool:
        if (names := tuple(fields)) not in self._is_record:
            try:
                header = Header(names, [list(fields.values())], self._options.columns, may_guess=True)
                self._is_record[names] = tables.reader_for(header) is not None
            except InputError:
                self._is_record[names] = False
            if not self._is_record[names] and any(map(labels.is_pauli, fields.values())):
                self.unknown = self.unknown or list(names)
        return self._is_record[names]

    def _roles(self, name: str) -> dict[str, int]:
        named = (self._options.columns or {}).items()
        return {role: roles.SURE for role, given in named if given == name} or roles.roles_of(name)

    def _names_basis(self, name: str, cell: str) -> bool:
        found = self._roles(name)
        is_sure = roles.SURE in (found.get("basis"), found.get("pauli")) and not cell.isdigit()
        return is_sure or ("input" not in found and labels.is_pauli(cell))

    def _rank(self, name: str) -> int:
        found = self._roles(name) if not roles.numbered(name) else {}
        return next((rank for rank, role in enumerate(("count", "outcome", "frequency")) if role in found), 3)


def _labelled(blocks: list[_Block], name: str, label: str) -> list[_Block]:
    """With one more field, numbered if an inner level has taken the name."""
    taken = {field for block in blocks for field in block.fields}
    name = next(each for level in itertools.count(1) if (each := name + str(level) * (level > 1)) not in taken)
    return [block._replace(fields=block.fields | {name: label}) for block in blocks]


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(str, value))})"
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return NumberCell(value) if is_number else "" if value is None else str(value)
