"""The spin-1 AKLT state, from shots of the local SIC-POVM and from Gell-Mann expectation values."""

import mpoqst as mq

n = 12
target = mq.states.aklt(n)

shots = mq.simulate_shots(target, 20_000, povm="sic", seed=0)
from_shots = mq.reconstruct(shots, mq.solvers.Likelihood(bond_dim=2, kraus_dim=1), seed=0)
print(f"{shots.n_shots:,} shots: fidelity {from_shots.fidelity(target):.4f}")

source = mq.simulate_source(target, budget=50_000)
from_values = mq.reconstruct(source, mq.solvers.ORGD(rank=4), seed=0)
print(f"{source.spent:,} exact values: error {from_values.distance(target):.1e}")
print(f"energy {from_values.energy(mq.states.aklt_hamiltonian(n)):.6f}, exact {-2 * (n - 1) / 3:.6f}")
