"""Parsing JSON within limits on its size and its nesting."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_NESTING, require_memory
from mpoqst.io.decoding import text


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
    source = text.read_text(path, encoding).strip("\x1a")
    # No line of JSON begins like this, so these are comments or the fence of Markdown.
    source = re.sub(r"^(#|//|```).*", "", source, flags=re.MULTILINE)
    brackets = np.frombuffer(re.sub(r'"(?:[^"\\]|\\.)*+"?|[^][{}"]+', "", source, flags=re.DOTALL).encode(), np.uint8)
    if np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1)).max(initial=0) > MAX_NESTING:
        raise InputError(f"the JSON is nested deeper than the limit of {MAX_NESTING} levels")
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
    return parts[0] if len(parts) == 1 else parts
