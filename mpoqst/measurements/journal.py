"""The file in which a live experiment's answers outlast the process: an expectation table that only grows."""

import contextlib
import os
import re
from pathlib import Path

from mpoqst._support import interrupts
from mpoqst._support.arrays import Array
from mpoqst._support.errors import InputError, blaming_input, log
from mpoqst.measurements.expectations import checked_values
from mpoqst.operators.basis import PAULI_LETTERS, as_indices, spell


class Journal:
    """`earlier` has the (M, n) indices and (M,) values that the file held when it was opened, if any."""

    def __init__(self, path: Path, n_sites: int, local_dim: int, shots: int | None) -> None:
        self.path, self._local_dim, self._shots = path, local_dim, shots
        header = "pauli,value,shots" if shots else "pauli,value"
        with blaming_input(f"cannot keep the source's values in {path}", OSError, UnicodeError):
            content = path.read_bytes() if path.exists() else b""
            # A line cut short by a crash would be a wrong number.
            self._length = max(content.rfind(b"\n"), content.rfind(b"\r")) + 1
            text = content[: self._length].decode("utf-8-sig")
        # An editor may have changed the ends of the lines, and new ones follow suit.
        self._newline = match[0] if (match := re.search("\r\n|\r|\n", text)) else "\n"
        lines = [line for line in text.splitlines() if line.strip()]
        try:
            if lines and lines[0] != header:
                raise ValueError(f"its first line is {lines[0]!r:.60}, and not {header!r}")
            self.earlier = self._parse(lines[1:], n_sites) if lines[1:] else None
        except ValueError as error:
            raise InputError(f"{path} does not hold values of this source: {error}. Move it away") from error
        self._unwritten = [] if lines else [header]
        self._has_failed = False
        self._flush()

    def append(self, indices: Array, values: Array) -> None:
        """Put (B, n) indices and (B,) values on disk. What a full disk refuses is tried again with the next ones."""
        qudit_strings = (" ".join(map(str, row)) for row in indices)
        strings = spell(indices, PAULI_LETTERS) if self._local_dim == 2 else qudit_strings
        ending = f",{self._shots}" if self._shots else ""
        self._unwritten += [f"{string},{value!r}{ending}" for string, value in zip(strings, values.tolist())]
        self._flush()

    def _flush(self) -> None:
        content = "".join(line + self._newline for line in self._unwritten).encode()
        with interrupts.held():
            try:
                with self.path.open("ab") as file:
                    file.truncate(self._length)
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
            except OSError as error:
                with contextlib.suppress(OSError):
                    os.truncate(self.path, self._length)
                if not self._has_failed:
                    log.warning(
                        f"mpoqst warning: cannot write {self.path}: {error.strerror}. The fit goes on. Free some "
                        "space, or save the values afterwards with mq.write(source.collected, path)."
                    )
                self._has_failed = True
            else:
                self._length, self._unwritten, self._has_failed = self._length + len(content), [], False

    def _parse(self, lines: list[str], n_sites: int) -> tuple[Array, Array]:
        strings, values, *shots = zip(*(line.split(",") for line in lines), strict=True)
        if [set(map(float, column)) for column in shots] != ([{self._shots}] if self._shots else []):
            raise ValueError(f"its values do not have shots={self._shots}")
        rows = strings if self._local_dim == 2 else [list(map(int, string.split())) for string in strings]
        indices = as_indices("the table", rows, self._local_dim, n_sites)
        return indices, checked_values("the table", list(map(float, values)), indices, self._local_dim)
