"""List the gates that the search may cut, with the gamma of cutting each."""

from collections.abc import Hashable, Iterator, Sequence
from decimal import Decimal
from enum import Enum, auto
from math import prod

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_wirecut._core.cut_finding.graph import Gamma
from pl_wirecut._core.cut_finding.graph_builder import GateCandidate
from pl_wirecut._core.cut_finding.wire_groups import GroupSearch, in_order
from pl_wirecut._core.limits import MAX_GATE_SIDES
from pl_wirecut._core.operators.commutation import COMMON_AXES
from pl_wirecut._core.planning.gate_cuts import can_join
from pl_wirecut._core.planning.gate_gammas import constants_of, expected_gamma
from pl_wirecut._core.qpd.gate import can_cut
from pl_wirecut._core.qpd.gate_marker import GateCut


class Pricing(Enum):
    """Whether a cut gate with a constant angle counts with its own gamma, or its highest.

    A gate with a trained angle always counts with the highest gamma over all angles.
    """

    BY_VALUE = auto()
    WORST = auto()


class CandidatePricer:
    """Lists candidate gate cuts. It computes a gate's gamma once, however many parts hold it."""

    def __init__(self) -> None:
        self._prices: dict[Hashable, Gamma] = {}

    def candidates(
        self, operations: Sequence[Operator], pricing: Pricing | None, max_wires: int
    ) -> Iterator[GateCandidate]:
        """Yield the user's own ``GateCut`` gates and, with a ``pricing``, all that can be cut."""
        for position, op in enumerate(operations):
            if isinstance(op, GateCut):
                # One with too many sides is the user's to mend, so the search must not refuse it.
                gammas = tuple(self._price([op], pricing) ** n for n in range(1, len(op.wires) + 1))
                yield GateCandidate((position,), op.sides, gammas, is_marked=True)
        runs = _runs(operations) if pricing else []
        has_wide_gates = any(len(operations[run[0]].wires) > 2 for run in runs)
        place = self._places(operations, pricing, max_wires) if has_wide_gates else {}
        for run in runs:
            gates = [operations[position] for position in run]
            wires = in_order(gates[0].wires)
            if len(wires) > 2:
                wires.sort(key=place.__getitem__)
                counts = range(2, min(len(wires), MAX_GATE_SIDES) + 1)
                gammas = tuple(self._price(gates, pricing, count) for count in counts)
            else:
                apart = prod(self._price([gate], pricing) for gate in gates if len(gate.wires) > 1)
                gammas = (min(apart, self._price(gates, pricing)),)
            yield GateCandidate(run, tuple(zip(wires)), gammas)

    def rough_gammas(self, gates: Sequence[Operator], pricing: Pricing | None) -> np.ndarray:
        """Return the gamma of cutting each gate in two, or a guess if it must be decomposed."""
        return np.array(
            [
                float(self._price([op], pricing)) if can_cut(op) else 3.0 ** len(op.wires)
                for op in gates
            ]
        )

    def _places(
        self, operations: Sequence[Operator], pricing: Pricing | None, max_wires: int
    ) -> dict[Hashable, int]:
        """Number the groups of wires that belong together, to split a wide gate between them."""
        gates = [op for op in operations if len(op.wires) > 1 and not isinstance(op, qml.WireCut)]
        search = GroupSearch(
            in_order(wire for op in operations for wire in op.wires),
            [op.wires.labels for op in gates],
            self.rough_gammas(gates, pricing),
            np.ones((len(gates), 1)),
            np.ones(1),
        )
        groups = search.best(max_wires, seed=0)[0]
        return {wire: number for number, group in enumerate(groups) for wire in group}

    def _price(
        self, gates: Sequence[Operator], pricing: Pricing | None, num_sides: int = 2
    ) -> Gamma:
        worst = pricing is not Pricing.BY_VALUE
        if (key := (_key(gates), worst, num_sides)) not in self._prices:
            gamma = round(expected_gamma(gates, worst, num_sides), 6)
            self._prices[key] = int(gamma) if gamma % 1 == 0 else Decimal(str(gamma))
        return self._prices[key]


def _key(gates: Sequence[Operator]) -> tuple:
    """Return a key that is equal only for gates with the same gamma."""
    if len(gates) == 1 and type(gates[0]) in COMMON_AXES:
        return type(gates[0]), constants_of(gates[0])
    return tuple(map(id, gates))


def _runs(operations: Sequence[Operator]) -> list[tuple[int, ...]]:
    """Return the positions of each gate that can be cut, with those that would join its cut."""
    runs: list[list[int]] = []
    last_run: dict[Hashable, list[int]] = {}
    since: dict[Hashable, list[int]] = {}
    for position, op in enumerate(operations):
        wires = op.wires.labels
        if len(wires) == 1 and wires[0] in last_run and can_join(op):
            since[wires[0]].append(position)
            continue
        run, *others = (last_run.pop(wire, None) for wire in wires)
        if len(wires) < 2 or isinstance(op, GateCut) or not can_cut(op):
            continue
        if run is not None and len(others) == 1 and others[0] is run:
            run += sorted(since[wires[0]] + since[wires[1]])
        else:
            runs.append(run := [])
        run.append(position)
        for wire in wires if len(wires) == 2 else ():
            last_run[wire], since[wire] = run, []
    return list(map(tuple, runs))
