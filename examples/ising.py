"""A DMRG ground state, reconstructed from shots in random Pauli bases, with error bars."""

import mpoqst as mq

n = 16
target = mq.states.ising_ground_state(n, g=1.0, bond_dim=16)
data = mq.simulate_shots(target, shots=20_000, povm="pauli", seed=0)

estimate = mq.reconstruct(data, seed=0)
print(estimate)
print(f"fidelity {estimate.fidelity(target):.4f}")

hamiltonian = mq.states.ising_hamiltonian(n, g=1.0)
energy = mq.bootstrap(estimate, data, n_resamples=12, seed=0).interval(lambda state: state.energy(hamiltonian))
print(f"energy {energy}, exact {mq.Estimate.from_state(target).energy(hamiltonian):.4f}")
print("Renyi-2 entropy across each cut:", estimate.entropy_profile().round(2))
