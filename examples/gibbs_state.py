"""The temperature and the field of a thermal Ising chain, from its shots."""

import sys

import mpoqst as mq

n = 4 if "--quick" in sys.argv else 12


def build(x):
    beta, field = x
    return mq.states.thermal_state(mq.states.ising_hamiltonian(n, field), beta, rank=8)


data = mq.simulate_shots(build([0.6, 1.2]), 20_000, seed=0)
estimate = mq.reconstruct(data, family=mq.families.Ansatz(build, [0.4, 1.0]), seed=0)
for name, value, error in zip(("beta", "field"), estimate.parameters, estimate.parameter_errors):
    print(f"{name} = {value:.4f} +- {error:.4f}")
print("warnings:", [warning.code for warning in estimate.warnings])
