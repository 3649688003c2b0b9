"""The angles that a device really applied, in one step of a kicked Ising chain."""

import sys

import quimb.tensor as qtn

import mpoqst as mq

n = 6 if "--quick" in sys.argv else 16


def build(x):
    tilt, coupling, kick = x
    circuit = qtn.CircuitMPS(n)
    for site in range(n):
        circuit.ry(tilt, site)
    for site in range(n - 1):
        circuit.rzz(coupling, site, site + 1)
    for site in range(n):
        circuit.rx(kick, site)
    return circuit.psi


intended, applied = [1.5, 0.7, 0.4], [1.45, 0.8, 0.42]
data = mq.simulate_shots(build(applied), 20_000, seed=0)
estimate = mq.reconstruct(data, family=mq.families.Ansatz(build, intended), seed=0)
for name, value, error in zip(("tilt", "coupling", "kick"), estimate.parameters, estimate.parameter_errors):
    print(f"{name} = {value:.4f} +- {error:.4f}")
print(f"fidelity with the intended state: {estimate.fidelity(build(intended)):.4f}")
