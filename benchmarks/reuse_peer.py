"""Print the width to which qiskit-qubit-reuse brings the OpenQASM circuit on standard input.

That package needs Qiskit 1, so ``benchmarks.reuse`` runs this file in an environment of its own.
"""

import sys

from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit_qubit_reuse.qubit_reuse import QubitReuse

if __name__ == "__main__":
    circuit = QuantumCircuit.from_qasm_str(sys.stdin.read())
    print(QubitReuse(target=None).run(circuit_to_dag(circuit)).num_qubits())
