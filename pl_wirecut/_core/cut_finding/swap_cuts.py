"""Mark for cutting the gates that would need SWAPs, because the chip cannot couple their wires."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import networkx as nx
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.cut_finding.decompose import Decomposed, forms_of, parts_of
from pl_wirecut._core.cut_finding.wire_groups import in_order
from pl_wirecut._core.qpd.gate import can_cut
from pl_wirecut._core.qpd.gate_marker import GateCut

Pair = tuple[int, int]

MOST_CUT_GATES = 4
"""The most gates to cut in one circuit. Each triples the circuits that must be transpiled."""


class SwapCutter:
    """Finds the gates to cut on one chip.

    Args:
        couples: Says whether some layout puts all of some pairs of wires on couplers.
    """

    def __init__(self, couples: Callable[[Sequence[Pair]], bool]) -> None:
        self._couples, self._known = couples, dict[tuple[Pair, ...], list[Pair]]()

    def marked(self, operations: Sequence[Operator], most_pairs: int) -> Sequence[Operator]:
        """Put a ``GateCut`` around the gates on some pairs of wires, the farthest apart first.

        Returns:
            The circuit in gates on two wires at most; or the very same, if no gate is cut.
        """
        gates = parts_of(forms_of([Decomposed(op, [op]) for op in operations], 2, False)[-1])
        by_pair = _by_pair(gates)
        # The pairs with the most gates cost the most to cut. Of equals, neighbours stay together.
        pairs = tuple(sorted(by_pair, key=lambda p: (-len(by_pair[p]), p[1] - p[0], p)))
        if pairs not in self._known:
            self._known[pairs] = self._uncoupled(pairs)
        cut: set[int] = set()
        for pair in self._known[pairs][:most_pairs]:
            own = by_pair[pair]
            if len(cut) + len(own) <= MOST_CUT_GATES and all(can_cut(gates[i]) for i in own):
                cut.update(own)
        return (
            [GateCut(op) if i in cut else op for i, op in enumerate(gates)] if cut else operations
        )

    def _uncoupled(self, pairs: Sequence[Pair]) -> list[Pair]:
        """Keep each pair in turn if the chip can still couple them all, and return the others.

        Those whose wires are then farthest apart go first.
        """
        kept, left = nx.Graph(), list[Pair]()
        for a, b in pairs:
            kept.add_nodes_from((a, b))
            makes_a_line = max(kept.degree[a], kept.degree[b]) < 2 and not nx.has_path(kept, a, b)
            kept.add_edge(a, b)
            # A search for a layout is slow, and is of no use once there are too many gates to cut.
            if not makes_a_line and (len(left) > MOST_CUT_GATES or not self._couples(kept.edges)):
                kept.remove_edge(a, b)
                left.append((a, b))
        distances = dict(nx.all_pairs_shortest_path_length(kept)) if left else {}
        return sorted(left, key=lambda pair: -distances[pair[0]].get(pair[1], 0))


def _by_pair(gates: Sequence[Operator]) -> dict[Pair, list[int]]:
    """List the positions of the unmarked two-wire gates, by the numbers of their wires."""
    wires = in_order(wire for op in gates for wire in op.wires)
    number, found = {wire: i for i, wire in enumerate(wires)}, defaultdict(list)
    for position, op in enumerate(gates):
        if len(op.wires) == 2 and not isinstance(op, GateCut | qml.WireCut):
            a, b = sorted(map(number.__getitem__, op.wires))
            found[a, b].append(position)
    return found
