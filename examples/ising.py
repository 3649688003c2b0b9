"""A critical Ising ground state from exact values, noisy values and bit strings, each until its error is below 0.15."""

import logging
import sys

import mpoqst as mq

logging.getLogger("mpoqst").setLevel(logging.ERROR)  # the first, short runs would warn

n = 8 if "--quick" in sys.argv else 16
target = mq.states.ising_ground_state(n, g=1.0, bond_dim=16)

# For each way: the data that a given amount makes, and the shots of one unit of that amount.
WAYS = {
    "exact values": (lambda count: mq.simulate_source(target, count), None),
    "noisy values": (lambda count: mq.simulate_source(target, count, shots=1000, seed=0), 1000),
    "bit strings": (lambda count: mq.simulate_shots(target, count, seed=0), 1),
}

print(f"{'':14}{'amount':>8}{'shots':>12}{'error':>8}{'fidelity':>10}  model")
for name, (measure, shots_each) in WAYS.items():
    for count in (1000 * 2**k for k in range(8)):
        data = measure(count)
        estimate = mq.reconstruct(data, seed=0, diagnostics=False)
        if (error := estimate.distance(target)) < 0.15:  # only a simulation can know this
            break
    shots = f"{count * shots_each:,}" if shots_each else "infinite"
    print(f"{name:14}{count:8,}{shots:>12}{error:8.3f}{estimate.fidelity(target):10.4f}  {estimate.model}")

hamiltonian = mq.states.ising_hamiltonian(n, g=1.0)
energy = mq.bootstrap(estimate, data, n_resamples=12, seed=0).interval(lambda state: state.energy(hamiltonian))
print(f"From the bit strings: energy {energy}, exact {mq.Estimate.from_state(target).energy(hamiltonian):.4f}")
print("Renyi-2 entropy across each cut:", estimate.entropy_profile().round(2))
