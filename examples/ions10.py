"""Reconstruct ten trapped ions from the randomized measurements of Brydges et al., Science 364, 260 (2019).

    python examples/ions10.py FOLDER [--ms 0] [--auto]

FOLDER holds the authors' .mat files (see docs/validation.md); it defaults to $MPOQST_PUBLIC_DATA/ions10.
"""

import argparse
import itertools
import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg

import mpoqst as mq

N_IONS = 10


def read_shots(folder, ms):
    """500 settings of local unitaries with 150 shots each."""
    file = scipy.io.loadmat(folder / f"unitaries_10_T_{ms}_flr_1.mat")
    unitaries = np.array(file["unitaries"].tolist())
    # Ion 0 is the most significant bit.
    bits = file[f"qstates{ms}"][..., None] >> np.arange(N_IONS)[::-1] & 1
    return mq.ShotData.from_unitaries(unitaries, bits)


def intended_state(folder, ms):
    """The Neel state after an XY quench, as a dense vector."""
    couplings = scipy.io.loadmat(folder / "Jij_10.mat")["Jij"]
    states = np.arange(2**N_IONS)
    hamiltonian = np.zeros((len(states), len(states)))
    for i, j in itertools.combinations(range(N_IONS), 2):
        pair = 1 << (N_IONS - 1 - i) | 1 << (N_IONS - 1 - j)
        opposite = states[np.bitwise_count(states & pair) == 1]
        hamiltonian[opposite ^ pair, opposite] += couplings[i, j] + couplings[j, i]
    return scipy.linalg.expm(-1e-3j * ms * hamiltonian)[:, 0b1010101010]


def published_purity(folder, ms, n_ions):
    """The authors' purity of the first ions, and its standard error."""
    file = scipy.io.loadmat(folder / "MeasurementResults_Fig2.mat")
    return file["TrRho2"][ms, n_ions - 1], file["TrRho2_std"][ms, n_ions - 1]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "folder", type=Path, nargs="?", default=Path(os.environ.get("MPOQST_PUBLIC_DATA", "")) / "ions10"
    )
    parser.add_argument("--ms", type=int, choices=(0, 2, 5), default=0, help="the time after the quench")
    parser.add_argument("--auto", action="store_true", help="choose the model instead of bond 4, Kraus 2")
    options = parser.parse_args()
    if not (options.folder / "Jij_10.mat").exists():
        parser.error(f"{options.folder} does not hold the data")

    data, target = read_shots(options.folder, options.ms), intended_state(options.folder, options.ms)
    method = "auto" if options.auto else mq.solvers.Likelihood(bond_dim=4, kraus_dim=2)
    estimate = mq.reconstruct(data, method, seed=0)

    print(estimate)
    print(f"fidelity          {estimate.fidelity(target):.3f}   shadows {mq.Shadows(data).fidelity(target)}")
    for n_ions in (5, 10):
        value, error = published_purity(options.folder, options.ms, n_ions)
        print(f"purity of {n_ions:2} ions {estimate.purity(range(n_ions)):.3f}   published {value:.3f} +- {error:.3f}")


if __name__ == "__main__":
    main()
