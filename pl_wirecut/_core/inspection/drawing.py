"""Draw a cut circuit. Matplotlib is imported only when one is drawn."""

from collections.abc import Callable, Hashable, Sequence
from importlib.util import find_spec
from numbers import Integral
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._compat.queuing import queue_lock
from pl_wirecut._core.cutter import PreparedCut
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.inspection.parts_chart import draw_parts
from pl_wirecut._core.inspection.planning import find_cutter, prepare
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.planning.plan import CutPlan, counted
from pl_wirecut._core.qpd.gate import GateLink
from pl_wirecut._core.qpd.gate_marker import GateCut
from pl_wirecut._core.qpd.wire import WireLink

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#F0E442", "#0072B2")
UNUSED, CUT, RESET = "#DDDDDD", "#C00000", "#0072B2"
MOST_PIXELS = 2000


def draw_mpl(cut_qnode: qml.QNode) -> Callable[..., tuple[Any, Any]]:
    """Return a function that takes the QNode's arguments, draws it, and returns ``(fig, ax)``.

    Each fragment has a colour, and each cut shows its gamma. Gates that cannot affect a measurement
    are grey, and are not run. A qubit that is reset for reuse ends in the name of the wire that
    takes it over. If ``auto_cutter`` runs groups of observables as separate circuits (parts), the
    most expensive one is shown, under a chart of them all. Drawing runs nothing.

    >>> fig, ax = wc.draw_mpl(circuit)(0.3)
    """
    find_cutter(cut_qnode)
    if find_spec("matplotlib") is None:
        raise CutError('Drawing needs Matplotlib. Run `pip install ".[plot]"` in a clone.')

    def draw(*args: Any, **kwargs: Any) -> tuple[Any, Any]:
        with queue_lock():
            picture = _Picture(prepare(cut_qnode, cut_qnode.construct(args, kwargs)))
            return picture.drawer.fig, picture.drawer.ax

    return draw


class _Picture:
    def __init__(self, prepared: PreparedCut) -> None:
        task, plan = prepared.parts.costliest.task, prepared.parts.costliest.plan
        self.operations, self.fragments = task.operations, plan.fragments
        wires = list(
            dict.fromkeys([*(w for op in self.operations for w in op.wires), *task.measured])
        )
        if all(isinstance(wire, Integral) for wire in wires):
            wires.sort()
        self.row = {wire: i for i, wire in enumerate(wires)}
        self.column = _columns(self.operations, self.row)
        self.end = max(self.column, default=-1) + 1
        columns = self.end + 1 + bool(plan.resets)
        self.drawer = qml.drawer.MPLDrawer(columns, self.row, wire_options={"color": "black"})
        # Large circuits are scaled down, so the labels that matter most are scaled up.
        self.emphasis = max(1.0, max(self.drawer.fig.get_size_inches()) / 22)
        self.drawer.label(wires, text_options={"size": 14 * self.emphasis**0.7})
        self._draw_gates({link.position for link in task.partition.gate_links})
        for link in task.partition.wire_links:
            self._draw_cut_wires(link, plan.cuts[link.index].gamma)
        for gate in task.partition.gate_links:
            self._draw_cut_gate(gate, plan.cuts[gate.index].gamma)
        for wire in task.measured:
            self.drawer.measure(self.end, self.row[wire], box_options={"facecolor": "white"})
        for fragment in self.fragments:
            self._draw_resets(fragment)
        if len(prepared.parts.parts) == 1:
            self._add_title(_summary(plan, len(self.fragments), "fragment", "\n"))
        else:
            self._add_overview(prepared.plan, prepared.parts.parts.index(prepared.parts.costliest))

    def _draw_gates(self, cut: set[int]) -> None:
        owner = {position: f.index for f in self.fragments for position, _ in f.gates}
        for position, op in enumerate(self.operations):
            if not (isinstance(op, qml.WireCut) or position in cut):
                colour = COLOURS[owner[position] % len(COLOURS)] if position in owner else UNUSED
                self._draw_gate(op, self.column[position], colour)
        for fragment in self.fragments:
            for qubit, wire in enumerate(fragment.wires):
                self.drawer.ax.fill_between(
                    self._extent(fragment, qubit),
                    self.row[wire] - 0.5,
                    self.row[wire] + 0.5,
                    facecolor=COLOURS[fragment.index % len(COLOURS)],
                    alpha=0.25,
                    zorder=0,
                )

    def _draw_gate(self, op: Operator, column: int, colour: str) -> None:
        op = op.gates[0] if isinstance(op, GateCut) and len(op.gates) == 1 else op
        rows = [self.row[wire] for wire in op.wires]
        ink = {"color": {UNUSED: "#999999", "white": CUT}.get(colour, "black")}
        if isinstance(op, qml.CNOT | qml.Toffoli):
            self.drawer.CNOT(column, rows, options=ink)
        elif isinstance(op, qml.CZ):
            self.drawer.ctrl(column, rows, options=ink)
        else:
            if isinstance(op, qml.ops.Controlled):
                controls, rows = rows[: len(op.control_wires)], rows[len(op.control_wires) :]
                self.drawer.ctrl(column, controls, rows, op.control_values, options=ink)
            box = {"facecolor": colour, "edgecolor": ink["color"]}
            self.drawer.box_gate(column, rows, op.label(), box_options=box)

    def _positions(self, fragment: Fragment, qubit: int) -> list[int]:
        cut = [(link.position, link.qubits_in(fragment.index)) for link in fragment.gate_links]
        return sorted(i for i, qubits in (*fragment.gates, *cut) if qubit in qubits.values())

    def _marker_column(self, wire: Hashable, positions: Sequence[int]) -> int:
        on_wire = (i for i in positions if wire in self.operations[i].wires)
        return next(self.column[i] for i in on_wire if isinstance(self.operations[i], qml.WireCut))

    def _cut_column(self, link: WireLink, i: int) -> int:
        last = self._positions(self.fragments[link.source], link.source_qubits[i])[-1]
        return self._marker_column(link.wires[i], range(last, len(self.operations)))

    def _extent(self, fragment: Fragment, qubit: int) -> tuple[float, float]:
        """Return the columns of the cuts or gates at which a fragment's qubit starts and ends."""
        positions = self._positions(fragment, qubit)
        start, stop = self.column[positions[0]] - 0.5, self.column[positions[-1]] + 0.5
        for link in fragment.incoming:
            if qubit in link.target_qubits:
                start = self._cut_column(link, link.target_qubits.index(qubit))
        for link in fragment.outgoing:
            if qubit in link.source_qubits:
                stop = self._cut_column(link, link.source_qubits.index(qubit))
        return start, self.end + 0.5 if qubit in fragment.finals.values() else stop

    def _draw_cut_wires(self, link: WireLink, gamma: float) -> None:
        places = [(self._cut_column(link, i), self.row[w]) for i, w in enumerate(link.wires)]
        for x, y in places:
            line = {"color": CUT, "linewidth": 4 * self.emphasis**0.7, "solid_capstyle": "butt"}
            self.drawer.ax.plot([x, x], [y - 0.5, y + 0.5], **line)
        self._write_gamma(*max(places, key=lambda place: place[1]), gamma)

    def _draw_cut_gate(self, link: GateLink, gamma: float) -> None:
        x, rows = self.column[link.position], [self.row[wire] for wire in link.wires]
        self._draw_gate(self.operations[link.position], x, "white")
        y = max(self.row[wire] for wire in min(link.sides, key=lambda s: self.row[s[0]])) + 0.5
        line = {"color": CUT, "linewidth": 4 * self.emphasis**0.7, "zorder": 9}
        self.drawer.ax.plot([x - 0.5, x + 0.5], [y, y], **line)
        self._write_gamma(x, max(rows) - 0.15, gamma)

    def _draw_resets(self, fragment: Fragment) -> None:
        """Say, at the end of each qubit that is reset, which wire takes its place."""
        for qubit, successor in fragment.reuse.successors.items() if fragment.reuse else ():
            self.drawer.ax.text(
                self._extent(fragment, qubit)[1],
                self.row[fragment.wires[qubit]],
                f"|0⟩ → {fragment.wires[successor]}",
                color=RESET,
                size=13 * self.emphasis**0.7,
                weight="bold",
                va="center",
                zorder=10,
                bbox={"facecolor": "white", "edgecolor": RESET, "boxstyle": "round,pad=0.15"},
            )

    def _write_gamma(self, x: float, y: float, gamma: float) -> None:
        self.drawer.ax.text(
            x,
            y + 0.55,
            f"γ={gamma:.3g}",
            color=CUT,
            size=15 * self.emphasis,
            weight="bold",
            ha="right" if self.emphasis > 1.2 else "center",
            va="top",
            zorder=10,
            bbox={"facecolor": "white", "edgecolor": CUT, "boxstyle": "round,pad=0.15"},
        )

    def _add_title(self, title: str) -> None:
        fig, band = self.drawer.fig, 0.8 * self.emphasis
        width, height = fig.get_size_inches()
        fig.set_size_inches(width, height + band)
        self.drawer.ax.set_position((0, 0, 1, height / (height + band)))
        fig.suptitle(title, size=16 * self.emphasis, y=1 - 0.15 * band / (height + band))
        fig.set_dpi(min(fig.dpi, MOST_PIXELS / max(width, height)))

    def _add_overview(self, plan: CutPlan, shown: int) -> None:
        """Add the chart of all the parts, and two titles, above the circuit. Lengths are inches."""
        fig, unit = self.drawer.fig, self.emphasis
        own_width, own_height = fig.get_size_inches()
        width, height = max(own_width, 13 * unit), own_height + 6.2 * unit
        fig.set_size_inches(width, height)
        share = own_width / width
        self.drawer.ax.set_position(((1 - share) / 2, 0, share, own_height / height))
        left, bottom = unit / width, (own_height + 1.4 * unit) / height
        chart = fig.add_axes((left, bottom, 1 - 5.4 * left, 4 * unit / height))
        draw_parts(chart, plan, shown, 14 * unit)
        part = plan.parts[shown]
        caption = f"Part {shown}, the most expensive: " + _summary(
            part, len(part.fragments), "fragment"
        )
        fig.text(0.5, (own_height + 0.1 * unit) / height, caption, size=16 * unit, ha="center")
        fig.suptitle(
            _summary(plan, len(plan.parts), "part"), size=18 * unit, y=1 - 0.2 * unit / height
        )
        fig.set_dpi(min(fig.dpi, MOST_PIXELS / max(width, height)))


def _summary(plan: CutPlan, count: int, noun: str, comma: str = "; ") -> str:
    resets = f" with {counted(plan.resets, 'reset')}" * bool(plan.resets)
    gamma = f"γ {'≤' if plan.parts[1:] and plan.cuts else '='} {round(plan.gamma, 2):,.12g}"
    return (
        f"{counted(count, noun)} on at most {plan.width} wires{resets}, {gamma}{comma}"
        f"{plan.protocol.name} protocol, {counted(plan.num_circuits, 'circuit')}"
    )


def _columns(operations: Sequence[Operator], row: dict[Hashable, int]) -> list[int]:
    """Return each operation's column: the first in which all the rows that it spans are free."""
    free, columns = [0] * len(row), []
    for op in operations:
        rows = [row[wire] for wire in op.wires]
        span = slice(min(rows), max(rows) + 1)
        columns.append(max(free[span]))
        free[span] = [columns[-1] + 1] * len(free[span])
    return columns
