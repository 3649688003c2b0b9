"""One photon experiment, written in every layout."""

import json

import numpy as np
import oracle
from photon_oracle import KETS, chances, ket, outcomes, products

RHO, OTHER = oracle.random_state(4, 3, seed=1), oracle.random_state(4, 2, seed=2)
MINIMAL, ALL = products("HVDR", 2), products("HVDARL", 2)
RNG = np.random.default_rng(0)
TIMES, LEVELS = RNG.choice([1, 2, 5], 36), RNG.uniform(0.5, 2, 36).round(3)
SINGLES = RNG.integers(10**7, 4 * 10**7, (36, 2))
SIGNAL, BY_CHANCE = 1e7 * chances(RHO, ALL), SINGLES.prod(axis=1) * 3e-9 / TIMES
LEAKS = np.array([[[0.95, 0.05], [0.02, 0.98]], [[0.9, 0.1], [0.07, 0.93]]])


def table(header, *columns, delimiter=","):
    columns = [
        np.rint(each).astype(int) if np.asarray(each).dtype == float and max(each) > 1e3 else each for each in columns
    ]
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in zip(*columns))]) + "\n"


FIRST, SECOND = zip(*ALL)
ANGLES = [10 + 22.5 * "HDVARL".index(letter) for letter in SECOND]
SETTINGS = products("HDR", 2)
BY_SETTING = [each for setting in SETTINGS for each in outcomes(setting)]
DRIFTING = 1e7 * chances(RHO, BY_SETTING) * LEVELS[:9].repeat(4)
TABLES = {
    "plain": table("projector,coincidences", ALL, SIGNAL),
    "timed": table("projector,seconds,counts", ALL, TIMES, SIGNAL * TIMES),
    "time": table("Basis;Time (ms);N", [each.lower() for each in ALL], TIMES * 100, SIGNAL * TIMES, delimiter=";"),
    "units in cells": table(
        "projector,time,counts", ALL, [f"{t} s" if t < 5 else "5 000 ms" for t in TIMES], SIGNAL * TIMES
    ),
    "time of day": table("time,projector,counts", [f"12:{k:02}:30" for k in range(36)], ALL, SIGNAL),
    "title": "Photon counts,run 3\n" + table("projector,seconds,counts", ALL, TIMES, SIGNAL * TIMES),
    "row of units": table(
        "projector,duration,singles 1,singles 2,window,coincidences\n-,ms,counts,counts,us,1/s",
        *(ALL, TIMES * 1000, *SINGLES.T, [0.003] * 36, SIGNAL + BY_CHANCE / TIMES),
    ),
    "remarks": table(
        "pump,lab,left,right,HWP,time per setting,N", "H" * 36, "L" * 36, FIRST, SECOND, ANGLES, TIMES, SIGNAL * TIMES
    ),
    "wave plates": table("projector,HWP,counts", ALL, ANGLES, SIGNAL),
    "kets": table("state\tCC", [f"|{a},{b}>" for a, b in ALL], SIGNAL, delimiter="\t"),
    "plus and minus": table("setting,hits", [each.replace("D", "+").replace("A", "-") for each in ALL], SIGNAL),
    "parties": table("Bob,Alice,integration_time,Coinc.", SECOND, FIRST, TIMES, SIGNAL * TIMES),
    "numbered": table("pol_1 pol_2 counts", FIRST, SECOND, SIGNAL, delimiter=" "),
    "index and total": table("index,signal,idler,counts", range(36), FIRST, SECOND, SIGNAL) + "total,,,9000\n",
    "rates": table("polarization,duration,rate (1/s)", ALL, TIMES, SIGNAL),
    "clock": table("time,projection,counts", np.arange(36) * 7 + 3, ALL, SIGNAL),
    "unused singles": table("projector,singles A,singles B,coincidence counts", ALL, *SINGLES.T, SIGNAL),
    "singles": table(
        "projector,t (ms),S1,S2,window (ps),coincidences",
        *(ALL, TIMES * 1000, *SINGLES.T, [3000] * 36, SIGNAL * TIMES + BY_CHANCE),
    ),
    "accidentals": table("projector,counts,accidental counts,net counts", ALL, SIGNAL + BY_CHANCE, BY_CHANCE, SIGNAL),
    "subtracted": table("projector,corrected counts,background", ALL, SIGNAL, BY_CHANCE),
    "factors": table("projector,efficiency,intensity,counts", ALL, TIMES / 5, LEVELS, SIGNAL * TIMES * LEVELS),
    "ports": table("setting,outcome,count", np.repeat(SETTINGS, 4), products("01", 2) * 9, DRIFTING),
    "pauli bases": table("basis,outcome,count", np.repeat(products("ZXY", 2), 4), BY_SETTING, DRIFTING),
    "repeats": table("run,projector,counts", [1] * 36 + [2] * 36, ALL * 2, np.r_[SIGNAL, 2 * SIGNAL]),
    "no header": table("# coincidences", ALL, SIGNAL, delimiter=" "),
    "mapping": json.dumps(dict(zip(ALL, SIGNAL))),
    "records": json.dumps([{"projector": each, "counts": count} for each, count in zip(ALL, SIGNAL)]),
}


def kwiat_rows(settings, times, singles, counts, spell=str):
    amplitudes = [[spell(value) for letter in each for value in ket(letter).round(7).tolist()] for each in settings]
    numbers = np.column_stack([times, singles, np.rint(counts)]).astype(int).tolist()
    return ",".join(f"[{','.join(map(str, [*first, *rest]))}]" for first, rest in zip(numbers, amplitudes))


LEAKED = np.array([np.kron(*LEAKS) @ chances(RHO, outcomes(each)) for each in ALL]) * 1e7
ONE_DETECTOR = LEAKED[:, 0] * TIMES * LEVELS + BY_CHANCE
KWIAT_DATA = f"tomo_input = np.array([{kwiat_rows(ALL, TIMES, SINGLES, ONE_DETECTOR)}])\nintensity={LEVELS.tolist()}\n"
KWIAT_CONF = f"""conf['NQubits'] = 2
conf['NDetectors'] = 1
conf['Crosstalk'] = {np.kron(*LEAKS).round(6).tolist()}
conf[ 'Window'] = 3
conf['DoDriftCorrection']='no'
conf['Efficiency'] = [0.9,1.1,0.8,1];
"""


def two_detectors():
    """Singles of the detectors 1 to 4, and the coincidences 1-2, 1-4, 3-2 and 3-4, in nine settings."""
    singles, windows, efficiencies = SINGLES[:18].reshape(9, 4), [1, 2, 3, 4], [1, 0.8, 0.6, 1.1]
    means = LEAKED[[ALL.index(each) for each in SETTINGS]] * efficiencies * LEVELS[:9, None]
    return (
        singles,
        means + singles[:, [0, 0, 2, 2]] * singles[:, [1, 3, 1, 3]] * windows * 1e-9 / 2,
        windows,
        efficiencies,
    )


def kwiat_json(records, **fields):
    states = {name: [1 * first, str(second) if second.imag else second] for name, (first, second) in KETS.items()}
    return {"n_qubits": 2, "measurement_states": states, "crosstalk": LEAKS.tolist(), "data": records} | fields


KWIAT_JSON = kwiat_json(
    [
        {"basis": list(each), "integration_time": time, "relative_intensity": level, "counts": [*singles, round(mean)]}
        for each, time, level, singles, mean in zip(ALL, TIMES.tolist(), LEVELS, SINGLES.tolist(), ONE_DETECTOR)
    ],
    coincidence_window=[3],
)
