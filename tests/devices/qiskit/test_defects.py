"""Circuits keep off the couplers and qubits that a calibration marks as broken."""

import numpy as np
import pennylane as qml
import pytest
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties
from qiskit_aer import AerSimulator

import pl_wirecut as wc
from tests.devices.qiskit.support import assert_within_error, circuits_of, exact, sampled

pytestmark = pytest.mark.filterwarnings("error:Circuits will run on parts")


def device_on(coupling, wires, couplers=(), qubits=(), **options):
    """Aer without noise, running what was transpiled for a chip with these defects."""
    chip = GenericBackendV2(coupling.size(), coupling_map=coupling, control_flow=True, seed=0)
    places = [("cx", pair[::step]) for pair in couplers for step in (1, -1)]
    for name, on in [*places, *(("measure", (qubit,)) for qubit in qubits)]:
        chip.target.update_instruction_properties(name, on, InstructionProperties(1e-7, 1.0))
    return qml.device(
        "wirecut.qiskit", wires, backend=AerSimulator(), compile_backend=chip, seed=1, **options
    )


def places_used(jobs):
    return {
        tuple(sorted(circuit.find_bit(qubit).index for qubit in step.qubits))
        for circuit in circuits_of(jobs)
        for step in circuit.data
        if step.name in ("cx", "measure")
    }


def ring(n):
    qml.X(0)
    for wire in range(n):
        qml.CNOT([wire, (wire + 1) % n])
    return qml.sample(wires=range(n))


@pytest.mark.parametrize(
    "options", [{}, {"initial_layout": range(6)}, {"optimization_level": 0}], ids=str
)
def test_a_ring_goes_round_a_broken_coupler(jobs, options):
    device = device_on(CouplingMap.from_ring(6), 6, couplers=[(2, 3)], **options)
    assert sampled(ring, device, 1)(6).tolist() == [[0, 1, 1, 1, 1, 1]]
    assert (2, 3) not in places_used(jobs)


def test_a_chip_in_subobservables_serves_a_circuit_that_is_narrower_than_the_device(jobs):
    grid = CouplingMap.from_grid(2, 4)  # Each of its squares has a defect.
    device = device_on(grid, 8, couplers=[(1, 2), (2, 3), (3, 7)], qubits=[0])
    assert sampled(ring, device, 1)(4).tolist() == [[0, 1, 1, 1]]
    assert places_used(jobs).isdisjoint({(1, 2), (2, 3), (3, 7), (0,), (0, 1), (0, 4)})


def test_a_dynamic_cut_of_two_wires(jobs):
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        qml.CNOT([0, 2])
        qml.WireCut([1, 2])
        qml.CNOT([1, 3])
        qml.CRY(x, [2, 3])
        return qml.expval(qml.Z(3))

    device = device_on(CouplingMap.from_ring(4), 3, couplers=[(1, 2)], initial_layout=[0, 1, 2])
    found = wc.estimate(wc.cut_circuit(sampled(circuit, device, 4000), protocol="dynamic"))(0.7)
    assert_within_error(found.value, exact(circuit, 0.7), found.stderr)
    assert (1, 2) not in places_used(jobs)


@pytest.mark.parametrize(
    ("wires", "options", "names"),
    [(4, {}, "the coupler 1-2, qubit 3"), (2, {"initial_layout": [2, 3]}, "qubit 3")],
)
def test_what_cannot_be_avoided_is_named_before_any_job(jobs, wires, options, names):
    device = device_on(CouplingMap.from_line(4), wires, [(1, 2)], [3], **options)
    with pytest.raises(UserWarning, match=f"marks as broken.*: {names}\\. Cut"):
        sampled(ring, device, 1)(wires)
    assert not jobs
    with pytest.warns(UserWarning, match="marks as broken"):
        assert np.sum(sampled(ring, device, 1)(wires)) == wires - 1
