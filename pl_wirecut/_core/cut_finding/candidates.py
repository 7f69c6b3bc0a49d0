"""List the gates that the search may cut, with the gamma of cutting each."""

from collections.abc import Hashable, Iterator, Sequence
from decimal import Decimal
from enum import Enum, auto
from math import prod
from numbers import Integral

from pennylane.operation import Operator

from pl_wirecut._core.cut_finding.graph import Gamma
from pl_wirecut._core.cut_finding.graph_builder import GateCandidate
from pl_wirecut._core.planning.gate_cuts import can_join
from pl_wirecut._core.planning.gate_gammas import expected_gamma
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
        self, operations: Sequence[Operator], pricing: Pricing | None
    ) -> Iterator[GateCandidate]:
        """Yield the user's own ``GateCut`` gates and, with a ``pricing``, all that can be cut."""
        for position, op in enumerate(operations):
            if isinstance(op, GateCut):
                yield GateCandidate(
                    (position,), op.sides, self._price([op], pricing), is_marked=True
                )
        for run in _runs(operations) if pricing else ():
            gates = [operations[position] for position in run]
            apart = prod(self._price([gate], pricing) for gate in gates if len(gate.wires) > 1)
            wires = sorted(gates[0].wires, key=lambda w: w if isinstance(w, Integral) else 0)
            yield GateCandidate(run, tuple(zip(wires)), min(apart, self._price(gates, pricing)))

    def _price(self, gates: Sequence[Operator], pricing: Pricing | None) -> Gamma:
        worst = pricing is not Pricing.BY_VALUE
        if (key := (*map(id, gates), worst)) not in self._prices:
            gamma = round(expected_gamma(gates, worst), 6)
            self._prices[key] = int(gamma) if gamma % 1 == 0 else Decimal(str(gamma))
        return self._prices[key]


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
