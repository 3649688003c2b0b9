"""Searching nested JSON for counts and records. What stands beside or above them becomes their fields."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

from mpoqst._support.errors import InputError
from mpoqst.io import left_out
from mpoqst.io.decoding import text
from mpoqst.io.decoding.json_text import Object
from mpoqst.io.formats.json_keys import has_projector_keys, keyed_records, records_by_projector
from mpoqst.io.notation import labels, roles
from mpoqst.io.notation.inputs import are_inputs
from mpoqst.io.options import Options
from mpoqst.io.tables import layouts
from mpoqst.io.tables.header import Header
from mpoqst.io.tables.photon_columns import projector_letters
from mpoqst.io.tables.rows import NumberCell

SHAPE = 'counts by basis, as in {"XZY": {"010": 12}}, or records with the columns of a table'

Fields = dict[str, str]
_MOST_FIELDS = 1000


class Block(NamedTuple):
    """One record, or with `seen` one row for each outcome and its count."""

    fields: Fields
    seen: list[tuple[Any, Any]] | None = None


class Walk:
    """A search of the JSON for counts and records."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._is_record: dict[tuple[str, ...], bool] = {}
        self.left_out: dict[str, list[Any]] = {}
        """The lists and objects that give no rows, by their keys."""
        self.notes: dict[str, None] = {}
        self.unknown: list[list[str]] = []
        """The names and cells of a record that has a Pauli string, and yet is not understood."""
        self.inner: set[str] = set()
        """The fields that records hold themselves."""

    def has_basis(self, block: Block) -> bool:
        """Whether a block can be read with no bases from elsewhere."""
        return block.seen is None or any(self._names_basis(name, cell) for name, cell in block.fields.items())

    def blocks(self, node: Any, fields: Fields, key: str) -> list[Block]:
        """The blocks in a node, which stands under `key` and inherits `fields`."""
        if isinstance(node, list):
            return self._of_list(node, fields, key)
        if not isinstance(node, Object):
            return []
        if records := "basis" not in fields and keyed_records(node, not key and not fields):
            return self._of_list(records, fields, "")
        is_flat = all(map(_is_scalar, node.values()))
        has_string = any(isinstance(cell, str) and labels.is_pauli(cell) for cell in node.values())
        if is_flat and not has_string and any(labels.is_outcome(text.clean(name)) for name in node):
            return [Block(fields, node.pairs)]
        if (
            is_flat
            and "basis" in fields
            and (has_projector_keys(node, 2) or (node and all(map(labels.has_loss, node))))
        ):
            return [Block(fields, node.pairs)]
        if inputs := self._by_input(node, key):
            others = Object([(name, child) for name, child in node.pairs if name not in inputs])
            self._leave_out(others.pairs)
            fields = fields | self._fields(others)
            return [each for name, child in inputs.pairs for each in self.blocks(child, fields | {"input": name}, "")]
        strings = [(name, child) for name, child in node.pairs if labels.is_pauli(text.clean(name))]
        if 2 * len(strings) > len(node) or any(isinstance(child, Object) for _, child in strings):
            return self._by_string(node, fields)
        return self._of_object(node, fields)

    def _leave_out(self, pairs: Iterable[tuple[str, Any]]) -> None:
        for name, child in pairs:
            if not _is_scalar(child):
                self.left_out.setdefault(name, []).append(child)

    def _is_aside(self, name: str) -> bool:
        """Flips look like shots, and must not be pooled with them."""
        return name in self._options.ignore or left_out.names_flips(name)

    def _by_input(self, node: Object, key: str) -> Object | None:
        """The entries that hold counts by basis, if their keys are the inputs of a channel."""
        objects = ((name, child) for name, child in node.pairs if isinstance(child, Object))
        found = Object([(name, child) for name, child in objects if any(map(labels.is_pauli, child))])
        return found if are_inputs(found) or "input" in self._roles(key) else None

    def _of_list(self, items: list[Any], fields: Fields, key: str) -> list[Block]:
        if items and all(map(_is_basis_with_counts, items)):
            return self.blocks(Object(list(map(tuple, items))), fields, key)
        if (seen := self._tallies(items, fields, key)) is not None:
            return [Block(fields, seen)]
        if "outcome" in self._roles(key) or key == "shots" or labels.is_pauli(key):
            shots = [cell_of(item) for item in items if not isinstance(item, int | float | dict)]
            if shots and len(shots) == len(items) and (labels.is_outcome(shots[0]) or labels.has_loss(shots[0])):
                return [Block(fields, [(shot, 1) for shot in shots])]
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

    def _tallies(self, items: list[Any], fields: Fields, key: str) -> list[tuple[Any, Any]] | None:
        """Pairs of outcome and count, from a list of such pairs or of all 2^n counts."""
        if not ({"count", "frequency"} & set(self._roles(key)) or labels.is_pauli(key)) or not items:
            return None
        if all(isinstance(item, list) and len(item) == 2 and isinstance(item[0], str) for item in items):
            return list(map(tuple, items))
        widths = {len(labels.letters_of(cell)) for name, cell in fields.items() if self._names_basis(name, cell)}
        width = len(items).bit_length() - 1
        if len(items) == 2**width and width in widths and all(isinstance(item, int | float) for item in items):
            if self._options.bit_order is None and width > 1:
                self.notes["lists of counts are in the order 00, 01, 10, 11, with qubit 0 the highest bit"] = None
            return [(format(place, f"0{width}b"), count) for place, count in enumerate(items)]
        return None

    def _by_string(self, node: Object, fields: Fields) -> list[Block]:
        """An object whose keys are bases or Pauli strings."""
        others = [(name, child) for name, child in node.pairs if not labels.is_pauli(text.clean(name))]
        lengths = {len(name) for name in node} - {len(name) for name, _ in others if not name.isupper()}
        # A key that looks like the others is a misspelled basis, and is refused as one.
        metadata = {name: child for name, child in others if len(name) not in lengths}
        fields, found = fields | self._fields(Object(list(metadata.items()))), []
        self._leave_out(metadata.items())
        for name, child in node.pairs:
            if name in metadata or child in ({}, []):
                continue
            if _is_scalar(child):
                self.inner.add("value")
                found.append(Block(fields | {"pauli": name, "value": cell_of(child)}))
            elif blocks := self.blocks(child, fields | {"basis": name}, name):
                found += blocks
            elif isinstance(child, Object) and all(map(_is_scalar, child.values())):
                found.append(Block(fields | {"basis": name}, child.pairs))
            else:
                raise InputError(f"the JSON must hold {SHAPE}, but {name[:40]!r} maps to {child!r:.40}")
        return found

    def _of_object(self, node: Object, fields: Fields) -> list[Block]:
        if records := records_by_projector(node) or self._transposed(node):
            rest = Object([(name, child) for name, child in node.pairs if name not in records[0]])
            self._leave_out(rest.pairs)
            return self._of_list(records, fields | self._fields(rest), "")
        own = self._fields(node)
        fields = fields | own
        nested = ((name, child) for name, child in node.pairs if name not in own)
        found = [(name, [] if self._is_aside(name) else self.blocks(child, fields, name)) for name, child in nested]
        read = {name for name, blocks in found if blocks} | set(filter(self._roles, own))
        unread = [(name, child) for name, child in node.pairs if name not in read]
        if not (found := [(name, blocks) for name, blocks in found if blocks]):
            if not own or not self._makes_record(fields, own):
                return []
            self._leave_out(pair for pair in unread if pair[0] not in own)
            self.inner.update(own)
            return [Block(fields)]
        # Counts are preferred to the same shots as a list or as frequencies, and to whatever has no basis.
        ranks = [(not self.has_basis(blocks[0]), self._rank(name)) for name, blocks in found]
        passed = {name for (name, _), rank in zip(found, ranks) if rank != min(ranks)}
        self._leave_out([*unread, *((name, [] if self._rank(name) < 3 else node[name]) for name in sorted(passed))])
        found = [pair for pair, rank in zip(found, ranks) if rank == min(ranks)]
        if len(found) == 1:
            return found[0][1]
        return [block for name, blocks in found for block in _labelled(blocks, "key", name)]

    def _transposed(self, node: Object) -> list[Any]:
        """The records of an object that holds a list for each column, as in {"bases": [...], "counts": [...]}."""
        lists = {name: child for name, child in node.items() if isinstance(child, list) and child}
        numbered = {name: child for name, child in node.items() if isinstance(child, dict) and "0" in child}
        if len(numbered) == len(node) and len({tuple(child) for child in numbered.values()}) == 1:  # as pandas writes
            lists = {name: list(child.values()) for name, child in numbered.items()}
        for name, child in lists.items():
            if not {"basis", "pauli", "projector", "outcome"} & set(self._roles(name)) or isinstance(child[0], dict):
                continue
            columns = {name: column for name, column in lists.items() if len(column) == len(child)}
            has_amounts = any(
                {"count", "value", "frequency"} & set(self._roles(other)) for other in columns.keys() - {name}
            )
            is_one_basis = all(len(cell_of(item)) == 1 for item in child) and len(columns) < len(node)
            if len(columns) > 1 and (has_amounts or not (is_one_basis or "outcome" in self._roles(name))):
                return [Object(list(zip(columns, cells))) for cells in zip(*columns.values())]
        return []

    def _fields(self, node: Object) -> Fields:
        """The plain values of an object, and those of the objects in it that only describe it."""
        fields: Fields = {}
        for name, child in node.pairs:
            if self._is_cell(name, child):
                if name in fields and self._roles(name):
                    raise InputError(f"the key {name[:40]!r} comes twice in one record")
                fields[name] = cell_of(child)
        for name, child in node.pairs:
            if isinstance(child, Object) and len(child) < 100 and "count" not in self._roles(name):
                plain = {key: cell_of(each) for key, each in child.items() if self._is_cell(key, each)}
                is_data = has_projector_keys(child) or any(
                    labels.is_outcome(key) or labels.is_pauli(key) for key in child
                )
                if len(plain) == len(child) and not is_data and not self._makes_record(plain, plain):
                    fields = plain | fields
        if len(fields) > _MOST_FIELDS:
            raise InputError(f"an object has over {_MOST_FIELDS:,} keys that are neither bases nor outcomes")
        return fields

    def _is_cell(self, name: str, child: Any) -> bool:
        """A list is one cell if it holds the letters of a basis, the bits of an outcome, or a few parameters."""
        if not isinstance(child, list) or not child or not all(map(_is_scalar, child)):
            return _is_scalar(child)
        if {"count", "frequency"} & set(self._roles(name)) and len(child) in (2, 4, 8):
            return False
        if "outcome" in self._roles(name) or name == "shots":
            return all(isinstance(item, int) for item in child) and roles.name_of(name)[-3:] not in ("ory", "les")
        if "input" in self._roles(name):
            return True
        return len(child) < 10 or all(isinstance(item, str) and len(item) == 1 for item in child)

    def _makes_record(self, fields: Fields, own: Fields) -> bool:
        if (names := (*fields, *own)) not in self._is_record:
            # A column of projectors is known by its H and V, which one record may lack.
            cells = ["H" if self._names_projector(name, cell) else cell for name, cell in fields.items()]
            try:
                header = Header(list(fields), [cells], self._options.columns, True, fields.keys() - own)
                self._is_record[names] = layouts.reader_for(header) is not None
            except InputError:
                self._is_record[names] = False
            if not self._is_record[names] and any(map(labels.is_pauli, fields.values())):
                self.unknown = self.unknown or [list(fields), list(fields.values())]
        return self._is_record[names]

    def _roles(self, name: str) -> dict[str, int]:
        named = (self._options.columns or {}).items()
        return {role: roles.SURE for role, given in named if given == name} or roles.roles_of(name)

    def _names_basis(self, name: str, cell: str) -> bool:
        found = self._roles(name)
        is_sure = roles.SURE in (found.get("basis"), found.get("pauli")) and not cell.isdigit()
        return is_sure or ("input" not in found and labels.is_pauli(cell))

    def _names_projector(self, name: str, cell: str) -> bool:
        is_named = not {"projector", "basis"}.isdisjoint(self._roles(name))
        return is_named and bool(projector_letters(cell) and cell.strip("+-"))

    def _rank(self, name: str) -> int:
        found = self._roles(name) if not roles.numbered(name) else {}
        return next((rank for rank, role in enumerate(("count", "outcome", "frequency")) if role in found), 3)


def _labelled(blocks: list[Block], name: str, label: str) -> list[Block]:
    """With one more field, numbered if an inner level has taken the name."""
    taken = {field for block in blocks for field in block.fields}
    name = next(each for level in itertools.count(1) if (each := name + str(level) * (level > 1)) not in taken)
    return [block._replace(fields=block.fields | {name: label}) for block in blocks]


def _is_basis_with_counts(item: Any) -> bool:
    return isinstance(item, list) and list(map(type, item)) == [str, Object] and labels.is_pauli(item[0])


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list | dict)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def cell_of(value: Any) -> str:
    """A plain value, or a list of them, as the text of a cell."""
    if isinstance(value, list):
        return f"({', '.join(map(str, value))})"
    return NumberCell(value) if _is_number(value) else "" if value is None else str(value)
