"""The whole way with Qiskit: circuit, plan, noisy Aer simulation of 20 qubits, fit and report.

python examples/circuit_to_report.py [--quick] [--out FOLDER]
"""

import numpy as np
from figures import command_line
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import mpoqst as mq

options = command_line(__doc__)
n, n_settings, shots, misread = 20, 200 if options.quick else 1000, 20, 0.01

circuit = QuantumCircuit(n)
circuit.h(0)
circuit.s(0)
for qubit in range(n - 1):
    circuit.cx(qubit, qubit + 1)
target = mq.states.ghz(n, phase=np.pi / 2)

noise = NoiseModel()
noise.add_all_qubit_quantum_error(depolarizing_error(0.005, 2), "cx")
noise.add_all_qubit_readout_error(ReadoutError([[1 - misread, misread], [misread, 1 - misread]]))
simulator = AerSimulator(method="stabilizer", noise_model=noise, seed_simulator=0)

circuits = mq.io.to_qiskit_circuits(mq.plan_settings(target, n_settings, seed=0), circuit)
data = mq.io.from_qiskit(simulator.run(circuits, shots=shots).result())
data = data.with_readout(mq.Readout.from_error_rates(misread))

estimate = mq.reconstruct(data, seed=0)
errors = mq.bootstrap(estimate, data, 4 if options.quick else 24, seed=0)
print(estimate)
print(f"fidelity {errors.interval(lambda state: state.fidelity(target))}")

page = options.out / "ghz20.html"
mq.report.html_report(estimate, page, data=data, target=target, errors=errors, title="GHZ state on a noisy simulator")
print(f"wrote {page}")
