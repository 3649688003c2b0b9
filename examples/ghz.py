"""Random bases cannot see the phase of a large GHZ state, and the fit says so. Planned ones can."""

import mpoqst as mq

n, shots = 30, 10_000
target = mq.states.ghz(n)
device = mq.states.depolarize(mq.states.ghz(n, phase=0.3), 0.005)
print(f"true fidelity {mq.Estimate.from_state(device).fidelity(target):.3f}")

for name, bases in (("random", None), ("planned", mq.plan_settings(target, 1000, seed=0))):
    estimate = mq.reconstruct(mq.simulate_shots(device, shots, bases=bases, seed=0), seed=0)
    codes = [warning.code for warning in estimate.warnings]
    print(f"{name:8} bases: fidelity {estimate.fidelity(target):.3f}, warnings {codes}")
