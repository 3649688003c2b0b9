"""What the name of a column suggests that it holds."""

import functools
import re
from typing import NamedTuple

SPELLINGS = {
    "basis": (
        "basis bases setting settings measurementbasis paulibasis",
        "axis axes base",
        "measurement measurements meas config configuration direction directions rotation",
    ),
    "outcome": (
        "outcome outcomes bits bitstring bitstrings",
        "bit bitstr",
        "result results state states readout output outputs sample samples memory measurement measurements measured "
        "key string eigenvalue eigenvalues",
    ),
    "count": (
        "count counts",
        "cnt cnts cts occurrences occurrence occurences hits events clicks tally multiplicity coincidences histogram "
        "detections anzahl",
        "n num number nb times observed seen amount",
    ),
    "frequency": (
        "frequency frequencies probability probabilities",
        "freq freqs prob probs proba fraction proportion percent percentage population populations quasiprobability",
        "p",
    ),
    "pauli": ("pauli paulis paulistring observable", "observables operator operators obs op ops", "term label word"),
    "value": (
        "value values expectation expectationvalue",
        "expectations expectationvalues expval expvals expvalue expect ev evs exp val vals correlator correlation "
        "wert erwartungswert valeur valor",
        "mean average avg estimate result measured",
    ),
    "shots": (
        "shots nshots numshots",
        "totalcounts totalcount shotcount shotcounts nsamples numsamples samplesize samplecount repetitions reps "
        "trials nmeas nmeasurements nummeasurements numberofmeasurements ntotal",
        "total samples shotnumber measurements repeats",
    ),
    "error": (
        "",
        "stderr stderror stderrs standarderror standarderrors error errors err errs se sem sigma uncertainty "
        "uncertainties unc errorbar errorbars std stds stdev stddev sd standarddeviation pm dvalue deltavalue dp "
        "fehler erreur yerr",
        "",
    ),
    "variance": ("", "variance variances var", ""),
    "input": (
        "input inputs",
        "inputstate inputstates instate prep preps prepared preparation preparations prepstate preparedstate initial "
        "initialstate init initstate prepbasis preparationbasis inputbasis stateprep statein in pidx",
        "",
    ),
    "projector": (
        "projector projectors",
        "",
        "projection proj polarization polarisation pol analyzer analyser photon signal coincidence coinc cc "
        "projektor projecteur proyector",
    ),
}
"""For each role, the names that are sure, those that are usual, and those that count only if the cells agree."""

SURE, USUAL, PHRASE, POSSIBLE = range(4)

_FILLERS = re.compile(
    "measurement|measured|meas|qubits?|q|strings?|str|labels?|name|number|num|no|nr|n|of|the|per|observed|estimated|"
    "mean|average|avg|averaged|pauli|tomography|tomo|relative|rel|corrected|net|setting|seen"
)
_ERROR_WORDS = re.compile(r"err(or)?s?|std(err|error|ev|dev)?|sigma|uncertainty|unc|sem|se|sd")
_OTHER_QUANTITY = frozenset(["raw", "calibration", "cal", "readout", "gate", "rate", "time", "angle", "phase"])
_COUNTERS = re.compile(r"|(shot|row|line|sample|event|record)(id|idx|index|no|nr|num|number)?|index|idx|unnamed[0-9]*")
_PARTIES = {"alice": "a", "bob": "b", "charlie": "c"}


class Numbered(NamedTuple):
    """A name such as basis_1 or "Bob bit", as its stem and the qubit's number or letter."""

    stem: str
    qubit: int


def words_of(cell: str) -> list[str]:
    """The words and numbers of a name in lower case, without a unit in brackets."""
    cell = re.sub(r"(?<=\S)\s*(\([^()0-9]*\)|\[[^][0-9]*\]|\(1/\w+\))\s*$", "", cell[:200].strip())
    cell = cell.replace("\N{GREEK SMALL LETTER SIGMA}", " sigma ").replace("\xb1", " pm ").replace("+/-", " pm ")
    cell = "number" if cell == "#" else "expectation" if re.fullmatch(r"[<\u27e8][^0-9]+[>\u27e9]", cell) else cell
    return re.findall(r"[^\W\d_]+|[0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower())


def name_of(cell: str) -> str:
    """A name as it is compared: letters and digits in lower case."""
    return "".join(words_of(cell))


@functools.lru_cache(maxsize=4096)
def roles_of(cell: str) -> dict[str, int]:
    """The roles that a name may stand for, each with its rank from SURE to POSSIBLE."""
    words = words_of(cell)
    found = _spelled("".join(words))
    if len(words) > 1 and min(found.values(), default=POSSIBLE) == POSSIBLE:
        core = "".join(word for word in words if not _FILLERS.fullmatch(word))
        for name in (core, "".join(words[1:]) if _FILLERS.fullmatch(words[0]) else ""):
            found = {role: max(rank, PHRASE) for role, rank in _spelled(name).items()} | found
        is_of_outcome = any(re.fullmatch("[01]{2,}", word) for word in words)
        if not found and not is_of_outcome and not _OTHER_QUANTITY & set(words):
            if any(map(_ERROR_WORDS.fullmatch, words)):
                return {"error": PHRASE}
            if "shots" in words:
                return {"shots": PHRASE}
            return {role: POSSIBLE for word in words for role, rank in _spelled(word).items() if rank == SURE}
    return found


def is_counter(cell: str) -> bool:
    """Whether this names a column that only numbers the rows or the shots."""
    return bool(_COUNTERS.fullmatch(name_of(cell)))


@functools.lru_cache(maxsize=4096)
def numbered(cell: str) -> Numbered | None:
    """The stem and the qubit of a name that holds one number, or else one letter or party such as Alice."""
    words = [_PARTIES.get(word, word) for word in words_of(cell)]
    numbers = [word for word in words if word.isascii() and word.isdigit()]
    if len(words) == 1 and words[0][-1] in "abcdefgh" and not _spelled(words[0]) and _spelled(words[0][:-1]):
        words = [words[0][:-1], words[0][-1]]
    marks = numbers or [word for word in words if word in set("abcdefgh")][-1:]
    if len(marks) != 1:
        return None
    words.remove(marks[0])
    return Numbered(" ".join(words), int(marks[0]) if numbers else ord(marks[0]))


@functools.lru_cache(maxsize=4096)
def _spelled(name: str) -> dict[str, int]:
    tiers = ((role, *pair) for role in SPELLINGS for pair in zip((SURE, USUAL, POSSIBLE), SPELLINGS[role]))
    return {role: rank for role, rank, names in tiers if name in names.split()}
