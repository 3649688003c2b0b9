"""The statements of an OpenQASM 2 or 3 program, each with its own text and the qubits that it acts on.

Expressions are not parsed, so any vendor's dialect passes through as it was written. The reference parser, `openqasm3`,
cannot do this job: it refuses OpenQASM 2 with an `opaque` gate, a `delay`, or a name such as `output` or `angle`.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from mpoqst._support import checks
from mpoqst._support.errors import InputError
from mpoqst._support.limits import MAX_SITES
from mpoqst.io.frameworks.steps import Step, kind_of

MAX_QUBITS = 100 * MAX_SITES

# Comments and annotations match outside the group. A pragma is one token, up to the end of its line.
_TOKEN = re.compile(
    r"""//.* | /\*(?s:.*?)(?:\*/|\Z) | ^[ \t]*@\w.*
    | ( (?:\#|^[ \t]*)pragma\b.*\n? | "[^"\n]*" | '[^'\n]*' | \$?\w+ | \S )""",
    re.MULTILINE | re.VERBOSE,
)
_PRAGMA = re.compile(r"[#\s]*pragma\b")
_NESTING = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_DECLARATIONS = ("OPENQASM", "include", "const", "qreg", "qubit")


class Statement(NamedTuple):
    """One statement of the global scope, with any block that it has, and the comments above it."""

    text: str
    tokens: list[str]


class Program:
    """A parsed program. Its qubits are numbered through its registers in turn, or else qubit k is $k."""

    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"program must be OpenQASM text, got a {type(text).__name__}")
        self.text = text.removeprefix("\N{BYTE ORDER MARK}")
        self.statements = list(_statements(self.text))
        self.words = {token for statement in self.statements for token in statement.tokens}
        self.registers: dict[str, range] = {}
        self._singles: set[str] = set()
        self._constants: dict[str, str] = {}
        # The qubits that each alias may stand for, and the kinds of step in each subroutine.
        self._aliases: dict[str, Collection[int]] = {}
        self._subroutines: dict[str, list[str]] = {}
        self.steps = [self._read(statement.tokens) for statement in self.statements]
        self.physical = {int(word[1:]) for word in self.words if re.fullmatch(r"\$\d+", word)}
        if bool(self.registers) == bool(self.physical):
            raise InputError("the program must either declare its qubits or use physical ones, such as $0")
        header = self.statements[0].tokens
        self.version = 2 if (header[1] == "2" if header[0] == "OPENQASM" else "qreg" in self.words) else 3

    @property
    def n_qubits(self) -> int:
        """Those declared, or one more than the highest physical qubit."""
        return sum(map(len, self.registers.values())) or max(self.physical) + 1

    def operand(self, qubit: int) -> str:
        """How the program writes this qubit."""
        for name, qubits in self.registers.items():
            if qubit in qubits:
                return name if name in self._singles else f"{name}[{qubits.index(qubit)}]"
        return f"${qubit}"

    def split(self, leading: Collection[int]) -> tuple[str, str]:
        """The text that must come before any gate, with the statements at the places `leading`, and all the rest."""
        head: list[str] = []
        body: list[str] = []
        start = next((place for place, steps in enumerate(self.steps) if steps and place not in leading), None)
        for place, (text, tokens) in enumerate(self.statements):
            is_head = start is None or place < start or place in leading or tokens[0] in _DECLARATIONS
            (head if is_head else body).append(text)
        return "".join(head).strip(), "".join(body).strip()

    def _read(self, tokens: list[str]) -> list[Step]:
        """The steps of a statement, after taking note of what it declares."""
        match tokens:
            case ["qreg", name, "[", *size, "]", ";"] | ["qubit", "[", *size, "]", name, ";"]:
                self._declare(name, size)
            case ["qreg" | "qubit", name, ";"]:
                self._declare(name, ["1"])
                self._singles.add(name)
            case ["const", *_, name, "=", value, ";"]:
                self._constants[name] = self._constants.get(value, value)
            case ["def", name, *rest]:
                self._subroutines[name] = [kind for part in _parts(rest)[1:] for kind in self._kinds(part)]
            case ["gate" | "opaque" | "defcal", *_]:
                pass
            case [first, *_] if first == "cal" or _PRAGMA.match(first):
                if re.search(r"pragma\s+braket\s+result", first):
                    raise InputError("the program asks for a result, which measures its qubits; remove that pragma")
                return [Step("gate", ())]
            case _:
                steps = [step for part in _parts(tokens) for step in self._steps(part)]
                is_conditional = not {"if", "while", "switch"}.isdisjoint(tokens)
                return [Step("gate", self._qubits(tokens)), *steps] if is_conditional else steps
        return []

    def _declare(self, name: str, size: list[str]) -> None:
        if (count := self._integer(size)) is None:
            raise InputError(f"write the size of the register {name!r:.40} as a number, not {' '.join(size)!r:.40}")
        start = sum(map(len, self.registers.values()))
        self.registers[name] = range(start, checks.integer("the number of qubits", start + count, 1, MAX_QUBITS))

    def _steps(self, tokens: list[str]) -> list[Step]:
        qubits = self._qubits(tokens)
        if tokens[0] == "let":
            self._aliases[tokens[1]] = qubits
            return []
        return [Step(kind, qubits) for kind in self._kinds(tokens) if qubits or kind == "delay"]

    def _kinds(self, tokens: list[str]) -> list[str]:
        for token in tokens:
            if token in self._subroutines:
                return self._subroutines[token]
            if token not in self.registers and (kind := kind_of(token)) != "gate":
                return [] if kind == "barrier" else [kind]
        return [] if tokens[0] == "return" else ["gate"]

    def _qubits(self, tokens: list[str]) -> set[int]:
        """Those that the tokens name. An index that is no plain number may be any qubit of its register."""
        found: set[int] = set()
        for place, token in enumerate(tokens):
            if token in self.registers:
                qubits, after = self.registers[token], tokens[place + 1 : place + 4]
                index = self._integer(after[1:2]) if after[::2] == ["[", "]"] else None
                found.update(qubits if index is None else qubits[index : index + 1])
            elif token[0] == "$" and token[1:].isdecimal():
                found.add(int(token[1:]))
            else:
                found.update(self._aliases.get(token, ()))
        return found

    def _integer(self, tokens: list[str]) -> int | None:
        text = self._constants.get(tokens[0], tokens[0]) if len(tokens) == 1 else ""
        return int(text) if re.fullmatch(r"\d{1,18}", text) else None


def _statements(text: str) -> Iterator[Statement]:
    found = [match for match in _TOKEN.finditer(text) if match[1]]
    tokens = [match[1] for match in found]
    first = start = depth = 0
    for place, (token, following) in enumerate(zip(tokens, [*tokens[1:], ""])):
        depth += _NESTING.get(token, 0)
        # Braces also hold sets and arrays, as in "for int k in {0, 2} {".
        is_end = token == ";" or (token == "}" and following not in ("{", ";")) or _PRAGMA.match(token)
        if not depth and is_end and following != "else":
            yield Statement(text[start : found[place].end()], tokens[first : place + 1])
            first, start = place + 1, found[place].end()
    if first < len(tokens):
        line = text.count("\n", 0, found[first].start()) + 1
        raise InputError(f"the statement on line {line} of the program never ends: it lacks a semicolon or a bracket")


def _parts(tokens: list[str]) -> list[list[str]]:
    """The simple statements, and the heads of the blocks, that a statement is made of."""
    parts: list[list[str]] = [[]]
    depth = 0
    for token in tokens:
        if not depth and token in ("{", "}", ";"):
            parts.append([])
        else:
            depth += _NESTING.get(token, 0)
            parts[-1].append(token)
    return [part for part in parts if part]
