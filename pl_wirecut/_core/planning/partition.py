"""Split a marked circuit into fragments. Wires cut between the same two are cut jointly."""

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
from pennylane.ops import Conditional, MidMeasure

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.operators.commutation import COMMON_AXES, axes_of
from pl_wirecut._core.operators.wrappers import work_wires_of
from pl_wirecut._core.planning.reuse_schedule import ReuseSchedule
from pl_wirecut._core.qpd.base import Link
from pl_wirecut._core.qpd.gate import GateLink, InnerGateLink
from pl_wirecut._core.qpd.gate_marker import GateCut, Sides
from pl_wirecut._core.qpd.wire import WireLink

Segment = tuple[Hashable, int]
"""A stretch of a wire between cuts: the wire, and the position of the stretch's first gate."""


class Step(NamedTuple):
    """The structure of one operation, without its parameters: all that planning needs.

    ``is_marker`` is true of a ``qml.WireCut`` alone, and ``wires`` includes any work wires.
    """

    wires: tuple[Hashable, ...]
    is_marker: bool = False
    reads: tuple[int, ...] = ()
    """The positions of the mid-circuit measurements that it is conditioned on."""
    axes: tuple[str, ...] = ()
    """For each wire, the Pauli operator that it commutes with there, or ""."""
    sides: Sides = ()
    """For a gate that is marked to be cut, the groups of its wires that stay together."""
    part_of: tuple[Hashable, ...] = ()
    """For a part of a marked gate that was decomposed, that gate's wires."""


@dataclass(frozen=True, eq=False)
class Fragment:
    """A subcircuit that is left after cutting, and runs on the device by itself.

    Attributes:
        index: Its number among the fragments.
        wires: The circuit's wire for each of its qubits. A wire that leaves and returns is there
            twice.
        gates: For each gate, its position in the circuit and the qubit of each of its wires.
        finals: The qubit of each measured wire that ends here.
        incoming: The wire cuts that enter it.
        gate_links: The cut gates that act on it.
        outgoing: The wire cuts that leave it.
        reuse: If its qubits take turns on fewer wires of the device, how they do.
    """

    index: int
    wires: tuple[Hashable, ...]
    gates: tuple[tuple[int, dict[Hashable, int]], ...]
    finals: dict[Hashable, int]
    incoming: tuple[WireLink, ...]
    gate_links: tuple[GateLink, ...]
    outgoing: tuple[WireLink, ...]
    reuse: ReuseSchedule | None = None

    @property
    def width(self) -> int:
        """The number of the device's wires that the fragment needs."""
        return len(self.wires) - self.resets

    @property
    def resets(self) -> int:
        """The number of its qubits that are reset, so that another can take their wire."""
        return len(self.reuse.successors) if self.reuse else 0

    @property
    def inputs(self) -> tuple[int, ...]:
        """The qubits that are prepared at incoming wire cuts, cut by cut."""
        return tuple(qubit for link in self.incoming for qubit in link.target_qubits)

    @property
    def outputs(self) -> tuple[int, ...]:
        """The qubits that are measured at outgoing wire cuts, cut by cut."""
        return tuple(qubit for link in self.outgoing for qubit in link.source_qubits)

    @property
    def links(self) -> tuple[Link, ...]:
        """All the fragment's cuts, in the order of the axes of its table of expectation values."""
        return self.incoming + self.gate_links + self.outgoing

    @property
    def axes(self) -> tuple[Hashable, ...]:
        """The name of the axis that each cut has in the fragment's table of expectation values."""
        return tuple(link.axis(self.index) for link in self.links)

    def __repr__(self) -> str:
        return f"Fragment({self.index}, wires={list(self.wires)}, gates={len(self.gates)})"


@dataclass(frozen=True, eq=False)
class Partition:
    """A circuit split into fragments.

    Attributes:
        fragments: The fragments, in the order of their indices.
        wire_links: The wire cuts between them.
        gate_links: The cut gates between them, and inside them.
        idle: The measured wires that no gate touches.
        steps: The structure of the whole circuit.
    """

    fragments: tuple[Fragment, ...]
    wire_links: tuple[WireLink, ...]
    gate_links: tuple[GateLink, ...]
    idle: tuple[Hashable, ...]
    steps: tuple[Step, ...]

    @property
    def links(self) -> tuple[WireLink | GateLink, ...]:
        """All the wire cuts and gate cuts, in the order of their indices."""
        return self.wire_links + self.gate_links

    @property
    def inner_links(self) -> tuple[GateLink, ...]:
        """The cut gates that separate nothing."""
        return tuple(link for link in self.gate_links if isinstance(link, InnerGateLink))

    @property
    def is_divided(self) -> bool:
        """Whether some cut joins two fragments."""
        return len(self.links) > len(self.inner_links)

    @property
    def width(self) -> int:
        return max((fragment.width for fragment in self.fragments), default=0)

    @property
    def resets(self) -> int:
        return sum(fragment.resets for fragment in self.fragments)

    @cached_property
    def graph(self) -> nx.DiGraph:
        """The graph of the fragments, with an edge from each wire cut's source to its target."""
        graph = nx.DiGraph()
        graph.add_nodes_from(range(len(self.fragments)))
        graph.add_edges_from((link.source, link.target) for link in self.wire_links)
        return graph

    @cached_property
    def generations(self) -> tuple[tuple[int, ...], ...]:
        """The fragments' indices in topological layers. Those on one cycle share a layer."""
        rings = nx.condensation(self.graph)
        layers = nx.topological_generations(rings)
        return tuple(
            tuple(sorted(f for ring in layer for f in rings.nodes[ring]["members"]))
            for layer in layers
        )

    @cached_property
    def cycle(self) -> tuple[int, ...]:
        """The indices of some fragments whose wire cuts form a cycle, if there is one."""
        return tuple(next(nx.simple_cycles(self.graph), ()))


def steps_of(operations: Sequence[Operator]) -> tuple[Step, ...]:
    """Return the structure of each operation of a circuit whose cut markers are all visible."""
    steps, measured_at = [], {}
    for position, op in enumerate(operations):
        if (axes := COMMON_AXES.get(type(op))) is not None:
            steps.append(Step(op.wires.labels, False, (), axes))
            continue
        reads: tuple[int, ...] = ()
        if isinstance(op, MidMeasure):
            measured_at[op.meas_uid] = position
        elif isinstance(op, Conditional):
            reads = tuple(measured_at[m.meas_uid] for m in op.meas_val.measurements)
        wires = op.wires.labels + work_wires_of(op)
        cut = (op.sides, op.part_of) if type(op) is GateCut else ((), ())
        steps.append(Step(wires, isinstance(op, qml.WireCut), reads, axes_of(op), *cut))
    return tuple(steps)


@lru_cache(maxsize=4096)
def partition(
    steps: tuple[Step, ...], measured: tuple[Hashable, ...], inner_cuts: bool = False
) -> Partition:
    """Split a circuit at its markers, keeping only the gates that can affect the measured wires.

    Args:
        steps: The structure of the marked circuit, from ``steps_of``.
        measured: The wires that the observables act on.
        inner_cuts: Whether a marked gate that separates nothing is cut too, or stays a gate.

    Raises:
        CutError: If a conditional gate reads a measurement across a cut.
    """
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
    placed, gate_links = defaultdict(list), list[GateLink]()
    inner = _inner_gates(steps, gates, owner) if inner_cuts else set()
    for position, segments in gates.items():
        qubits: dict[int, dict[Hashable, int]] = defaultdict(dict)
        for segment in segments:
            qubits[owner[segment]][segment[0]] = qubit[segment]
        number, home = len(links) + len(gate_links), owner[segments[0]]
        if len(qubits) > 1:
            sides = tuple((index, tuple(found.items())) for index, found in qubits.items())
            gate_links.append(GateLink(number, position, sides))
        elif position in inner:
            groups = steps[position].sides
            sides = tuple((home, tuple((w, qubits[home][w]) for w in side)) for side in groups)
            gate_links.append(InnerGateLink(number, position, sides))
        else:
            placed[home].append((position, qubits[home]))
    fragments = tuple(
        Fragment(
            index,
            wires=tuple(wire for wire, _ in segments),
            gates=tuple(placed[index]),
            finals={w: qubit[last[w]] for w in measured if w in last and owner[last[w]] == index},
            incoming=tuple(link for link in links if link.target == index),
            gate_links=tuple(link for link in gate_links if index in link.fragments),
            outgoing=tuple(link for link in links if link.source == index),
        )
        for index, segments in enumerate(members)
    )
    idle = tuple(wire for wire in measured if wire not in last)
    return Partition(fragments, links, tuple(gate_links), idle, steps)


def light_cone(steps: Sequence[Step], measured: Iterable[Hashable]) -> list[int]:
    """Return the positions of all the wire cuts, and of the gates that lead to a measured wire."""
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
    """Divide the wires into segments at the wire cuts.

    Returns:
        Each gate's segments, the pairs of segments that a cut divides, and each wire's last one.
    """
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
    """Assign each wire segment to a fragment. Fragments are numbered as they first appear."""
    joined = UnionFind()
    for position, segments in gates.items():
        if not (sides := steps[position].sides):
            joined.union(*segments)
            continue
        cuts = [*cuts, *((segments[0], other) for other in segments[1:])]
        for side in sides:
            joined.union(*(segment for segment in segments if segment[0] in side))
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


def _inner_gates(
    steps: Sequence[Step], gates: dict[int, list[Segment]], owner: dict[Segment, int]
) -> set[int]:
    """Return the positions of the marked gates that separate nothing.

    The parts of a decomposed gate count as one, so if some of them separate, the rest stay gates.
    """
    marked = {position for position in gates if len(steps[position].sides) > 1}
    separating = {p for p in marked if len({owner[segment] for segment in gates[p]}) > 1}
    divided = {steps[position].part_of for position in separating} - {()}
    return {position for position in marked - separating if steps[position].part_of not in divided}


def _in_wire_order(segments: Iterable[Segment]) -> list[Segment]:
    """Sort segments by their integer wires, which keeps neighbours together on a chip."""
    return sorted(segments, key=lambda s: s[0] if isinstance(s[0], Integral) else float("inf"))


def _joint_cuts(
    cuts: list[tuple[Segment, Segment]], owner: dict[Segment, int], qubit: dict[Segment, int]
) -> tuple[WireLink, ...]:
    between = defaultdict(list)
    for before, after in sorted(cuts, key=lambda cut: (owner[cut[0]], qubit[cut[0]])):
        if owner[before] != owner[after]:
            wire, position = after
            between[owner[before], owner[after]].append(
                (wire, qubit[before], qubit[after], position)
            )
    return tuple(
        WireLink(index, source, target, *zip(*wires, strict=True))
        for index, ((source, target), wires) in enumerate(between.items())
    )


def check_width(partition: Partition, available: int, remark: str = "") -> None:
    """Raise a ``CutError``, ending in ``remark``, if a fragment needs more than ``available``."""
    if partition.width <= available:
        return
    widest = max(partition.fragments, key=lambda fragment: fragment.width)
    if partition.is_divided:
        what, remedy = f"Fragment {widest.index}", "Mark more cuts"
    else:
        marker = "wc.GateCut" if any(step.sides for step in partition.steps) else "qml.WireCut"
        what, remedy = f"No {marker} divides this circuit, so it", "Mark cuts that do"
    raise CutError(
        f"{what} needs {widest.width} wires{' with qubit reuse' * bool(widest.resets)} (the "
        f"circuit's {list(widest.wires)}), but the device has {available}. {remedy}, or pass "
        f"partition= or auto_cutter=True to have them placed. {remark}".strip()
    )
