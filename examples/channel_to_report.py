"""Process tomography with Qiskit: a layer of gates on 8 qubits, a noisy Aer simulation, the fit and its report.

python examples/channel_to_report.py [--quick] [--out FOLDER]
"""

from figures import command_line
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import mpoqst as mq

options = command_line(__doc__)
n, n_settings, shots, misread = 8, 200 if options.quick else 1000, 100, 0.01

layer = QuantumCircuit(n)
for qubit in range(0, n, 2):
    layer.rx(0.3 * (qubit + 1), qubit)
    layer.cx(qubit, qubit + 1)

noise = NoiseModel()
for qubit in range(0, n, 2):  # the gate on the qubits 4 and 5 is the bad one
    noise.add_quantum_error(depolarizing_error(0.06 if qubit == 4 else 0.01, 2), "cx", [qubit, qubit + 1])
noise.add_all_qubit_readout_error(ReadoutError([[1 - misread, misread], [misread, 1 - misread]]))
simulator = AerSimulator(method="statevector", noise_model=noise, seed_simulator=0)

inputs, bases = mq.plan_process(n, n_settings, seed=0)
result = simulator.run(mq.io.to_qiskit_circuits(bases, layer, inputs=inputs), shots=shots).result()
data = mq.io.from_qiskit(result, bases, inputs=inputs).with_readout(mq.Readout.from_error_rates(misread))

estimate = mq.reconstruct(data, seed=0)
errors = mq.bootstrap(estimate, data, 3 if options.quick else 24, seed=0)
print(estimate)
print(f"process fidelity {errors.interval(lambda channel: channel.fidelity(layer))}")
worst = estimate.pauli_error_rates(layer).on_pairs.argmax()
print(f"the worst gate is on the qubits {worst} and {worst + 1}")

page = options.out / "layer8.html"
mq.report.html_report(
    estimate, page, data=data, target=layer, errors=errors, title="A layer of CNOTs on a noisy simulator"
)
print(f"wrote {page}")
