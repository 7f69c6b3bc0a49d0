"""Transpile small circuits for their regions of the chip, and compose them side by side.

A circuit's *shape* is the coupling graph that it is given. It is a line, unless the circuit's own
gates fit the chip in another form. All circuits of one shape share its regions.
"""

import warnings
from collections.abc import Collection, Hashable, Sequence
from functools import lru_cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import ParameterVector
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.transpiler import Target

from pl_wirecut._core.devices.qiskit import native
from pl_wirecut._core.devices.qiskit.backends import adjusts_angles, runs_measure_2
from pl_wirecut._core.devices.qiskit.compiler import (
    PLACING_OPTIONS,
    Compiler,
    TranspiledCircuit,
    readout_qubits_of,
)
from pl_wirecut._core.devices.qiskit.defects import relabelled, restricted
from pl_wirecut._core.devices.qiskit.footprint import Footprint, footprint_of
from pl_wirecut._core.devices.qiskit.packing.regions import Region, RegionFinder
from pl_wirecut._core.devices.qiskit.structure import (
    REGISTER,
    ReadoutQubit,
    Structure,
    is_calibration,
)
from pl_wirecut._core.errors import CutError

MOST_COMPOSED = 1024
"""How many circuits of the whole chip are kept for later batches."""


class Shape(NamedTuple):
    """A coupling graph, with its regions and the gates and errors of each."""

    graph: rx.PyGraph
    regions: list[Region]
    targets: list[Target]


class Placed(NamedTuple):
    """A structure, transpiled for each of its regions.

    Attributes:
        shape: A number that is equal for structures with the same regions.
        circuits: For each region, the circuit on its physical qubits, with parameters of its own.
        footprint: The most time and memory that it takes on any of them.
    """

    shape: int
    circuits: list[TranspiledCircuit]
    footprint: Footprint

    @property
    def readout_qubits(self) -> tuple[ReadoutQubit, ...]:
        """Where each bit is measured, on one region after another."""
        return tuple(qubit for circuit in self.circuits for qubit in circuit.readout_qubits)


def packer_for(compiler: Compiler, pack: object) -> "Packer | None":
    """Check the option ``pack``, and return a packer if it is on and the backend can use it.

    Raises:
        CutError: If it is not a ``bool``, or another option chooses the qubits.
    """
    if not isinstance(pack, bool | np.bool_):
        raise CutError(f"pack={pack!r} must be True or False.")
    if not pack:
        return None
    if given := sorted(name for name in PLACING_OPTIONS if compiler.options.get(name) is not None):
        raise CutError(
            f"pack=True places circuits itself, by the backend's own target, so it cannot follow "
            f"{' and '.join(given)}. Leave out one or the other."
        )
    if compiler.chip is None or adjusts_angles(compiler.backend):
        cause = "is transpiled for each set of angles" if compiler.chip else "has no coupling map"
        cause += " that keeps some qubits apart" * (compiler.chip is None)
        warnings.warn(f"pack has no effect: {compiler.backend.name} {cause}.", stacklevel=3)
        return None
    return Packer(compiler)


class Packer:
    """Places structures on the regions of one chip, and keeps the results for later batches.

    Attributes:
        placed: Each structure that has been looked at. It is ``None`` for one that needs the chip
            to itself: it has conditions, calibrates readout, or fits only once.
    """

    def __init__(self, compiler: Compiler) -> None:
        self._compiler, self._finder = compiler, RegionFinder(compiler.target)
        self._shapes: list[Shape] = []
        self.placed: dict[Structure, Placed | None] = {}
        self._composed = lru_cache(MOST_COMPOSED)(self._compose)

    def pub(
        self, structures: Sequence[tuple[int, Structure]], angles: Sequence[np.ndarray], shots: int
    ) -> SamplerPub:
        """Return the Sampler PUB that runs some structures side by side.

        Args:
            structures: Each with the index of its region. Their bits follow in this order.
            angles: For each of them, an array of shape ``(bindings, its angles)``.
            shots: The shots of each binding.
        """
        circuit, parts = self._composed(tuple(structures))
        values = {
            tuple(part.circuit.parameters): part.values(own)
            for part, own in zip(parts, angles, strict=True)
        }
        return SamplerPub.coerce((circuit, values, shots))

    def _compose(
        self, structures: tuple[tuple[int, Structure], ...]
    ) -> tuple[QuantumCircuit, list[TranspiledCircuit]]:
        parts = [found.circuits[r] for r, s in structures if (found := self.placed[s])]
        bits = ClassicalRegister(sum(part.circuit.num_clbits for part in parts), REGISTER)
        whole, start = QuantumCircuit(QuantumRegister(parts[0].circuit.num_qubits, "q"), bits), 0
        for part in parts:
            own = range(start, start := start + part.circuit.num_clbits)
            whole.compose(part.circuit, clbits=own, inplace=True, copy=False)
        return whole, parts

    def place(self, structure: Structure, mitigated_bits: Collection[int]) -> Placed | None:
        """Transpile a structure for its regions, once for all those that have the same gates."""
        if is_calibration(structure) or any(step.condition for step in structure):
            return None
        number = self._shape_for(structure)
        _, regions, targets = self._shapes[number]
        if len(regions) < 2:
            return None
        known: dict[Hashable, TranspiledCircuit] = {}
        circuits, footprints = [], []
        for index, (region, target) in enumerate(zip(regions, targets, strict=True)):
            gates = frozenset((name, on) for name, places in target.items() for on in places)
            if gates not in known:
                known[gates] = self._compiler.for_region(structure, mitigated_bits, target)
            circuits.append(self._moved(known[gates], index, region))
            footprints.append(footprint_of(known[gates].circuit, target))
        return Placed(number, circuits, Footprint(*map(max, *footprints)))

    def _moved(self, small: TranspiledCircuit, index: int, region: Region) -> TranspiledCircuit:
        """Move a circuit from a region's own numbering to the chip's, with new parameters."""
        parameters = ParameterVector(f"region{index}", small.circuit.num_parameters)
        renamed = small.circuit.assign_parameters(parameters)
        circuit = relabelled(renamed, dict(enumerate(region)), self._compiler.target.num_qubits)
        if runs_measure_2(backend := self._compiler.run_backend):
            native.use_measure_2(circuit, backend.target)
        return small._replace(circuit=circuit, readout_qubits=readout_qubits_of(circuit))

    def _shape_for(self, structure: Structure) -> int:
        """Return the number of the circuit's own shape if that fits twice, or else of a line."""
        own = _interactions(structure)
        number = self._number_of(own)
        if len(self._shapes[number].regions) > 1:
            return number
        return self._number_of(rx.generators.path_graph(len(own)))

    def _number_of(self, graph: rx.PyGraph) -> int:
        for number, shape in enumerate(self._shapes):
            if rx.is_isomorphic(shape.graph, graph):
                return number
        whole, unfit = self._compiler.target, self._finder.unfit
        regions = self._finder.regions(graph) if 2 * len(graph) < whole.num_qubits else []
        targets = [restricted(whole, list(region), unfit) for region in regions]
        self._shapes.append(Shape(graph, regions, targets))
        return len(self._shapes) - 1


def _interactions(structure: Structure) -> rx.PyGraph:
    """Return the graph of the wires that share a gate, with its components joined end to end."""
    wires = sorted({qubit for step in structure for qubit in step.qubits})
    node = {wire: number for number, wire in enumerate(wires)}
    gates = (step.qubits for step in structure if step.name != "Barrier")
    graph: rx.PyGraph = rx.PyGraph(multigraph=False)
    graph.add_nodes_from(wires)
    graph.add_edges_from_no_data(
        [(node[a], node[b]) for on in gates for a, b in combinations(on, 2)]
    )
    components = sorted(map(sorted, rx.connected_components(graph)))
    for before, after in pairwise(components):
        graph.add_edge(min(before, key=graph.degree), min(after, key=graph.degree), None)
    return graph
