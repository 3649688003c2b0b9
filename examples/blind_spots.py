"""Where the checks stop seeing a fault. This prints the figures that the manual gives for their limits.

python examples/blind_spots.py [--quick]
"""

import itertools
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
from figures import command_line

import mpoqst as mq

QUICK = command_line(__doc__).quick
N = 6 if QUICK else 14


def weak_link():
    """A noisy cluster state has a controlled phase between its two ends. Does the fit show it, or warn?"""
    target = mq.states.cluster(N)
    for angle in (0.3,) if QUICK else (0, 0.15, 0.3, 0.6):
        linked = np.array(target.to_dense(), complex).reshape(2, -1, 2)
        linked[1, :, 1] *= np.exp(1j * angle)
        state = mq.states.depolarize(linked.ravel(), 0.005)
        data = mq.simulate_shots(state, 5000 if QUICK else 100_000, n_settings=1000, seed=0)
        estimate, true = mq.reconstruct(data, seed=0), mq.Estimate.from_state(state).fidelity(target)
        codes = [warning.code for warning in estimate.warnings]
        print(f"link of {angle} rad: fidelity {estimate.fidelity(target):.3f}, true {true:.3f}, warnings {codes}")


def plan_for_another_target():
    """The plan and the device both lack one edge of a ring, so the true fidelity with the ring is 1/4."""
    ring, chain = mq.states.graph_state(nx.cycle_graph(N)), mq.states.cluster(N)
    for n_settings, seed in itertools.product((200,) if QUICK else (200, 2000), range(1 if QUICK else 5)):
        bases = mq.plan_settings(chain, n_settings, seed)
        data = mq.simulate_shots(chain, 10 * n_settings, bases=list(bases), seed=seed)  # a plain list has no plan
        print(f"{n_settings} settings planned for a chain: {mq.direct_fidelity(data, ring)}")
        print(f"  and with their plan: {mq.direct_fidelity(data.with_plan(bases), ring)}")


def close_points_of_a_sweep(folder):
    """Two files hold 1,000 shots in each basis, of two-qubit states that lie this far apart in the Frobenius norm."""
    runs, paths = 2 if QUICK else 20, [folder / "first.csv", folder / "second.csv"]
    for distance in (0.4,) if QUICK else (0.04, 0.08, 0.12, 0.16):
        refused, angle = 0, np.arcsin(distance / np.sqrt(2))
        for seed in range(runs):
            rng = np.random.default_rng(seed)
            first, other = np.linalg.qr(rng.standard_normal((4, 4)).view(complex))[0].T
            for state, path in zip((first, np.cos(angle) * first + np.sin(angle) * other), paths):
                mq.write(mq.simulate_shots(state, 9000, bases="all", seed=rng).compressed(), path)
            try:
                mq.read(paths)
            except mq.InputError:
                refused += 1
        print(f"states {distance} apart: refused in {refused} of {runs}")


weak_link()
plan_for_another_target()
with tempfile.TemporaryDirectory() as name:
    close_points_of_a_sweep(Path(name))
