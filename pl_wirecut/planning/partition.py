"""Split a flat circuit into fragments, and join the cuts that run side by side."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Integral
from typing import NamedTuple

import networkx as nx
import pennylane as qml
from networkx.utils import UnionFind
from pennylane.operation import Operator
from pennylane.ops import Conditional, MidMeasure, SymbolicOp

from pl_wirecut.errors import CutError
from pl_wirecut.support.commutation import axes_of

Segment = tuple[Hashable, int]
"""A stretch of a wire between cuts: the wire, and the position of the stretch's first gate."""


class Step(NamedTuple):
    """All that planning sees of an operation."""

    wires: tuple[Hashable, ...]
    is_marker: bool = False
    reads: tuple[int, ...] = ()
    """The positions of the mid-circuit measurements that it is conditioned on."""
    axes: tuple[str, ...] = ()
    """For each wire, the Pauli operator that it commutes with there, or ""."""


@dataclass(frozen=True)
class Link:
    """The wires cut between two fragments in one direction, and their qubits on each side."""

    index: int
    source: int
    target: int
    wires: tuple[Hashable, ...]
    source_qubits: tuple[int, ...]
    target_qubits: tuple[int, ...]

    @property
    def dimension(self) -> int:
        return 2 ** len(self.wires)


@dataclass(frozen=True, eq=False)
class Fragment:
    """A part of the circuit that runs on its own.

    Attributes:
        wires: The circuit's wire for each of its qubits. A wire that leaves and returns is
            there twice.
        gates: For each gate, its position in the circuit and the qubit of each of its wires.
        finals: The qubit of each measured wire that ends here.
    """

    index: int
    wires: tuple[Hashable, ...]
    gates: tuple[tuple[int, dict[Hashable, int]], ...]
    finals: dict[Hashable, int]
    incoming: tuple[Link, ...]
    outgoing: tuple[Link, ...]

    @property
    def width(self) -> int:
        """The qubits that it needs."""
        return len(self.wires)

    @property
    def inputs(self) -> tuple[int, ...]:
        """The qubits that arrive through cuts, cut by cut."""
        return tuple(qubit for link in self.incoming for qubit in link.target_qubits)

    @property
    def outputs(self) -> tuple[int, ...]:
        """The qubits that leave through cuts, cut by cut."""
        return tuple(qubit for link in self.outgoing for qubit in link.source_qubits)

    @property
    def axes(self) -> tuple[int, ...]:
        """The number of the link on each axis of its table: those that come in, then the rest."""
        return tuple(link.index for link in self.incoming + self.outgoing)

    def __repr__(self) -> str:
        return f"Fragment({self.index}, wires={list(self.wires)}, gates={len(self.gates)})"


@dataclass(frozen=True, eq=False)
class Partition:
    """Fragments and the links between them. ``idle`` wires are measured but never touched."""

    fragments: tuple[Fragment, ...]
    links: tuple[Link, ...]
    idle: tuple[Hashable, ...]

    @property
    def width(self) -> int:
        return max((fragment.width for fragment in self.fragments), default=0)

    @cached_property
    def graph(self) -> nx.DiGraph:
        graph = nx.DiGraph()
        graph.add_nodes_from(range(len(self.fragments)))
        graph.add_edges_from((link.source, link.target) for link in self.links)
        return graph

    @cached_property
    def generations(self) -> tuple[tuple[int, ...], ...]:
        """The fragments in layers, each fed only by earlier layers and by its own cycles."""
        rings = nx.condensation(self.graph)
        layers = nx.topological_generations(rings)
        return tuple(
            tuple(sorted(f for ring in layer for f in rings.nodes[ring]["members"]))
            for layer in layers
        )

    @cached_property
    def cycle(self) -> tuple[int, ...]:
        """Fragments that feed each other in a ring, or nothing if there are none."""
        return tuple(next(nx.simple_cycles(self.graph), ()))


def steps_of(operations: Sequence[Operator]) -> tuple[Step, ...]:
    """The structure of a flat circuit."""
    steps, measured_at = [], {}
    for position, op in enumerate(operations):
        reads: tuple[int, ...] = ()
        if isinstance(op, MidMeasure):
            measured_at[op.meas_uid] = position
        elif isinstance(op, Conditional):
            reads = tuple(measured_at[m.meas_uid] for m in op.meas_val.measurements)
        wires = op.wires.labels + _work_wires(op)
        steps.append(Step(wires, isinstance(op, qml.WireCut), reads, axes_of(op)))
    return tuple(steps)


def _work_wires(op: Operator) -> tuple[Hashable, ...]:
    own = tuple(op.hyperparameters.get("work_wires") or ())
    return own + _work_wires(op.base) if isinstance(op, SymbolicOp) else own


@lru_cache(maxsize=128)
def partition(steps: tuple[Step, ...], measured: tuple[Hashable, ...]) -> Partition:
    """The fragments that can affect the measured wires."""
    gates, cuts, last = _segments(steps, light_cone(steps, measured))
    owner = _owners(steps, gates, cuts)
    same_qubit = UnionFind()
    for before, after in cuts:
        if owner[before] == owner[after]:
            same_qubit.union(before, after)
    members: list[dict[Segment, None]] = [{} for _ in set(owner.values())]
    for segment in _in_wire_order(owner):
        members[owner[segment]][same_qubit[segment]] = None
    numbers = {segment: i for segments in members for i, segment in enumerate(segments)}
    qubit = {segment: numbers[same_qubit[segment]] for segment in owner}

    links = _joint_cuts(cuts, owner, qubit)
    placed = defaultdict(list)
    for position, segments in gates.items():
        placed[owner[segments[0]]].append((position, {s[0]: qubit[s] for s in segments}))
    fragments = tuple(
        Fragment(
            index,
            wires=tuple(wire for wire, _ in segments),
            gates=tuple(placed[index]),
            finals={w: qubit[last[w]] for w in measured if w in last and owner[last[w]] == index},
            incoming=tuple(link for link in links if link.target == index),
            outgoing=tuple(link for link in links if link.source == index),
        )
        for index, segments in enumerate(members)
    )
    return Partition(fragments, links, tuple(wire for wire in measured if wire not in last))


def light_cone(steps: Sequence[Step], measured: Iterable[Hashable]) -> list[int]:
    """The positions of the markers, and of the gates that can affect the measured wires."""
    live, read, kept = set(measured), set[int](), []
    for position in reversed(range(len(steps))):
        step = steps[position]
        if step.is_marker:
            kept.append(position)
        elif position in read or not live.isdisjoint(step.wires):
            kept.append(position)
            live.update(step.wires)
            read.update(step.reads)
    return kept[::-1]


def _segments(
    steps: Sequence[Step], positions: list[int]
) -> tuple[dict[int, list[Segment]], list[tuple[Segment, Segment]], dict[Hashable, Segment]]:
    """Each gate's segments, the pairs that a marker divides, and each wire's last segment."""
    gates, cuts = {}, []
    current: dict[Hashable, Segment] = {}
    marked: set[Hashable] = set()
    for position in positions:
        wires = steps[position].wires
        if steps[position].is_marker:
            marked.update(wire for wire in wires if wire in current)
            continue
        for wire in wires:
            if wire in marked:
                marked.remove(wire)
                cuts.append((current.pop(wire), (wire, position)))
            current.setdefault(wire, (wire, position))
        gates[position] = [current[wire] for wire in wires]
    return gates, cuts, current


def _owners(
    steps: Sequence[Step], gates: dict[int, list[Segment]], cuts: list[tuple[Segment, Segment]]
) -> dict[Segment, int]:
    """The fragment of each segment, numbered as they first appear."""
    joined = UnionFind()
    for segments in gates.values():
        joined.union(*segments)
    separating = [(before, after) for before, after in cuts if joined[before] != joined[after]]
    for position, segments in gates.items():
        joined.union(segments[0], *(gates[source][0] for source in steps[position].reads))
    for before, after in separating:
        if joined[before] == joined[after]:
            raise CutError(
                f"Feed-forward between fragments: a qml.cond on one side of the cut on wire "
                f"{before[0]!r} reads a qml.measure on the other. Move the cut so that both are "
                "in one fragment."
            )
    numbers: dict[Segment, int] = {}
    return {s: numbers.setdefault(joined[s], len(numbers)) for ss in gates.values() for s in ss}


def _in_wire_order(segments: Iterable[Segment]) -> list[Segment]:
    """Numbered wires in order, which keeps neighbours together on a chip; others as they come."""
    return sorted(segments, key=lambda s: s[0] if isinstance(s[0], Integral) else float("inf"))


def _joint_cuts(
    cuts: list[tuple[Segment, Segment]], owner: dict[Segment, int], qubit: dict[Segment, int]
) -> tuple[Link, ...]:
    between = defaultdict(list)
    for before, after in sorted(cuts, key=lambda cut: (owner[cut[0]], qubit[cut[0]])):
        if owner[before] != owner[after]:
            between[owner[before], owner[after]].append((before[0], qubit[before], qubit[after]))
    return tuple(
        Link(index, source, target, *zip(*wires, strict=True))
        for index, ((source, target), wires) in enumerate(between.items())
    )
