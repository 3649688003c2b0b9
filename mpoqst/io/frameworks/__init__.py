"""The results and circuits of Qiskit, Braket, pytket, Cirq and PennyLane, as objects and as saved JSON."""
