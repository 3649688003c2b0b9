"""Parsing JSON within limits on its size and its nesting."""

import json
import re
from pathlib import Path
from typing import Any

from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_NESTING, require_memory
from mpoqst.io.decoding import text

_TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_NESTING} levels"


class Object(dict[str, Any]):
    """A JSON object that also keeps its repeated keys, which a plain one would drop."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def load_json(path: Path, encoding: str | None) -> Any:
    """The parsed file. Objects that follow one another, as in JSON Lines, make a list."""
    require_memory(
        20 * path.stat().st_size, "Parsing this JSON file", "Use a counts table, which is read line by line."
    )
    # No line of JSON begins like this, so these are comments or the fence of Markdown.
    source = re.sub(r"^(#|//|```).*", "", text.read_text(path, encoding), flags=re.MULTILINE)
    decoder, blank = json.JSONDecoder(object_pairs_hook=Object), re.compile(r"\s*")
    parts: list[Any] = []
    end = 0
    try:
        while (start := blank.match(source, end).end()) < len(source) or not parts:  # type: ignore[union-attr]
            if parts and not (isinstance(parts[-1], dict) and source[start] == "{"):
                raise json.JSONDecodeError("Extra data", source, start)
            part, end = decoder.raw_decode(source, start)
            parts.append(part)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}, column {error.colno}: invalid JSON ({error.msg})") from error
    except ValueError as error:
        raise InputError(f"invalid JSON: {error}") from error
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    level = [part for part in parts if isinstance(part, list | dict)]
    for _ in range(MAX_NESTING):
        children = ((child for _, child in node.pairs) if isinstance(node, Object) else node for node in level)
        level = [child for each in children for child in each if isinstance(child, list | dict)]
    if level:
        raise InputError(_TOO_DEEP)
    return parts[0] if len(parts) == 1 else parts
