"""The couplers and qubits that a chip's calibration marks as broken.

IBM leaves a broken coupler in the target, with the error 1, and Qiskit still routes over it.
"""

from collections.abc import Collection, Mapping
from typing import Any

import networkx as nx
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import Layout, Target

from pl_wirecut._core.devices.qiskit.footprint import placed_instructions

Defect = tuple[int, ...]
"""One qubit, or the two ends of a coupler in ascending order."""

BROKEN_GATE_ERROR = 1.0
BROKEN_READOUT_ERROR = 0.5  # No better than a coin.


def defects_of(target: Target) -> frozenset[Defect]:
    """Return the qubits with a broken gate or readout, and the couplers with a broken gate."""
    return frozenset(
        tuple(sorted(qubits))
        for name, places in target.items()
        for qubits, properties in places.items()
        if qubits
        and (getattr(properties, "error", None) or 0)
        >= (BROKEN_READOUT_ERROR if name == "measure" else BROKEN_GATE_ERROR)
    )


def defects_used(circuit: QuantumCircuit, defects: frozenset[Defect]) -> frozenset[Defect]:
    """Return those ``defects`` on which a transpiled circuit has a gate or a measurement."""
    if not defects:
        return defects
    return defects & {
        part
        for step, qubits in placed_instructions(circuit)
        if step.name not in ("barrier", "delay") and not step.is_control_flow()
        for part in _parts(qubits)
    }


class WorkingQubits:
    """A chip's largest connected set of working qubits, as a chip of its own.

    Its qubits are numbered afresh, because Qiskit's router can crash on a disconnected chip.

    Attributes:
        qubits: The physical qubit that each of its own stands for.
        target: Its instructions, which leave out the broken couplers.
    """

    def __init__(self, whole: Target, defects: frozenset[Defect]) -> None:
        self._num_physical = whole.num_qubits
        graph = nx.Graph()
        graph.add_nodes_from(q for q in range(whole.num_qubits) if (q,) not in defects)
        pairs = (on for on in whole.qargs or () if on and len(on) == 2)
        graph.add_edges_from(on for on in pairs if defects.isdisjoint(_parts(on)))
        if whole.build_coupling_map() is None:  # Every pair is coupled.
            self.qubits = sorted(graph)
        else:
            self.qubits = sorted(max(nx.connected_components(graph), key=len, default=()))
        self.target = restricted(whole, self.qubits, defects)

    def narrowed(
        self, circuit: QuantumCircuit, layout: Any
    ) -> tuple[QuantumCircuit, list[int] | None]:
        """Drop a circuit's idle wires, and translate the user's layout to the working qubits.

        Raises:
            ValueError: The layout puts a wire on a qubit that is not among them.
        """
        narrow, wires = without_idle_wires(circuit)
        if layout is None:
            return narrow, None
        physical = _as_list(layout, circuit)
        return narrow, [self.qubits.index(physical[wire]) for wire in wires]

    def on_the_chip(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Relabel a circuit that was transpiled for the working qubits onto the physical ones."""
        return relabelled(circuit, dict(enumerate(self.qubits)), self._num_physical)


def without_idle_wires(circuit: QuantumCircuit) -> tuple[QuantumCircuit, list[int]]:
    """Return a circuit on only the qubits that it uses, and the numbers that those had."""
    wires = sorted({q for _, qubits in placed_instructions(circuit) for q in qubits})
    return relabelled(circuit, {wire: i for i, wire in enumerate(wires)}, len(wires)), wires


def _as_list(layout: Any, circuit: QuantumCircuit) -> list[int]:
    """Return the physical qubit of each wire, from a list, a dictionary or a ``Layout``."""
    layout = Layout(layout) if isinstance(layout, dict) else layout
    return [layout[wire] for wire in circuit.qubits] if isinstance(layout, Layout) else list(layout)


def restricted(whole: Target, qubits: list[int], defects: frozenset[Defect]) -> Target:
    """Return the working instructions of some qubits, which are numbered in the given order."""
    number = {qubit: i for i, qubit in enumerate(qubits)}
    part = Target(
        num_qubits=len(qubits),
        dt=whole.dt,
        qubit_properties=whole.qubit_properties and [whole.qubit_properties[q] for q in qubits],
        **vars(whole.timing_constraints()),
    )
    for name, places in whole.items():
        operation = whole.operation_from_name(name)
        kept = {
            on and tuple(number[qubit] for qubit in on): properties
            for on, properties in places.items()
            if on is None or (number.keys() >= set(on) and defects.isdisjoint(_parts(on)))
        }
        if isinstance(operation, type):  # Control flow, which any qubits may have.
            part.add_instruction(operation, name=name)
        elif kept:
            part.add_instruction(operation, kept, name=name)
    return part


def relabelled(circuit: QuantumCircuit, places: Mapping[int, int], width: int) -> QuantumCircuit:
    """Return a circuit of ``width`` qubits, in which ``places[n]`` does what qubit n did."""
    moved = QuantumCircuit(QuantumRegister(width, "q"), *circuit.cregs)
    for step in circuit.data:
        qubits = [moved.qubits[places[circuit.find_bit(qubit).index]] for qubit in step.qubits]
        moved.append(step.replace(qubits=qubits), copy=False)
    return moved


def describe(defects: Collection[Defect]) -> str:
    """Name some broken qubits and couplers, for a message.

    >>> describe({(3, 4), (7,)})
    'the coupler 3-4, qubit 7'
    """
    return ", ".join(
        f"qubit {defect[0]}" if len(defect) == 1 else f"the coupler {'-'.join(map(str, defect))}"
        for defect in sorted(defects)
    )


def _parts(qubits: tuple[int, ...]) -> list[Defect]:
    return [tuple(sorted(qubits)), *((qubit,) for qubit in qubits)]
