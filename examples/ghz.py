"""A noisy GHZ state of unknown phase from exact values, noisy values and bit strings.

Each amount doubles until the error is below 0.15. Only strings along the whole chain show the phase: a source is asked
for those, and bit strings need planned bases.
"""

import logging
import sys

import mpoqst as mq

logging.getLogger("mpoqst").setLevel(logging.ERROR)  # the first, short runs would warn

n = 6 if "--quick" in sys.argv else 32
target = mq.states.ghz(n)
device = mq.Estimate.from_state(mq.states.depolarize(mq.states.ghz(n, phase=0.3), 0.005))
bases = mq.plan_settings(target, 250, seed=0)

# For each way: the data that a given amount makes, and the shots of one unit of that amount.
WAYS = {
    "exact values": (lambda count: mq.simulate_source(device, count), None),
    "noisy values": (lambda count: mq.simulate_source(device, count, shots=100, seed=0), 100),
    "bit strings": (lambda count: mq.simulate_shots(device, count, bases=bases, seed=0), 1),
}

print(f"The true fidelity is {device.fidelity(target):.4f}.")
print(f"{'':14}{'amount':>8}{'shots':>12}{'error':>8}{'fidelity':>10}  model")
for name, (measure, shots_each) in WAYS.items():
    for count in (1000 * 2**k for k in range(8)):
        estimate = mq.reconstruct(measure(count), seed=0, diagnostics=False)
        if (error := estimate.distance(device)) < 0.15:  # only a simulation can know this
            break
    shots = f"{count * shots_each:,}" if shots_each else "infinite"
    print(f"{name:14}{count:8,}{shots:>12}{error:8.3f}{estimate.fidelity(target):10.4f}  {estimate.model}")

estimate = mq.reconstruct(mq.simulate_shots(device, count, seed=0), seed=0)
print(f"As many shots in random bases: fidelity {estimate.fidelity(target):.4f}, with the warnings")
print([warning.code for warning in estimate.warnings])
