"""A word's value is the same without the gates outside its cone."""

import numpy as np
import pennylane as qml
import pytest

from benchmarks.workloads import layered
from pl_wirecut._core.planning.light_cones import cones
from pl_wirecut._core.planning.partition import light_cone, steps_of

GATES = [
    *(qml.RX, qml.RY, qml.RZ, qml.S, qml.SX, qml.H, qml.CZ, qml.CNOT, qml.CY, qml.CRX, qml.CRot),
    *(qml.IsingXX, qml.IsingYY, qml.IsingZZ, qml.IsingXY, qml.Toffoli, qml.CCZ, qml.CPhaseShift01),
]


def in_cone(operations, observable):
    masks = cones(steps_of(operations), [(), observable])
    return [op for op, mask in zip(operations, masks, strict=True) if mask & 2]


@pytest.mark.parametrize("layers", [1, 2, 4])
def test_a_bond_of_a_layered_circuit_needs_two_more_wires_a_layer(layers):
    circuit, angles = layered(30, layers)
    kept = in_cone(qml.tape.make_qscript(circuit)(angles).operations, ((14, "Z"), (15, "Z")))
    assert len({wire for op in kept for wire in op.wires}) == 2 * layers + 2


def test_gates_outside_the_cone_change_nothing():
    rng, commuting = np.random.default_rng(0), 0
    for _ in range(60):
        operations = [qml.Rot(*rng.normal(size=3), wire) for wire in range(5)]
        for gate in rng.choice(GATES, 7):
            wires = rng.permutation(5)[: gate.num_wires].tolist()
            operations.append(gate(*rng.normal(size=gate.num_params), wires=wires))
        observable = tuple((int(w), str(rng.choice(list("XYZ")))) for w in rng.permutation(5)[:2])
        measured, kept = (
            qml.pauli.PauliWord(dict(observable)).operation(),
            in_cone(operations, observable),
        )
        tapes = [qml.tape.QuantumScript(ops, [qml.expval(measured)]) for ops in (operations, kept)]
        whole, part = qml.device("default.qubit").execute(tapes)
        assert whole == pytest.approx(part, abs=1e-12)
        commuting += len(light_cone(steps_of(operations), measured.wires)) - len(kept)
    assert commuting > 0
