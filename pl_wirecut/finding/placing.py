"""Placing ``WireCut`` markers so that every fragment fits."""

from collections.abc import Hashable
from decimal import Decimal
from functools import lru_cache
from itertools import count
from numbers import Integral
from operator import is_
from typing import NamedTuple

import pennylane as qml
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import PostprocessingFn

from pl_wirecut.errors import CutError
from pl_wirecut.finding.graph import Cost, bits
from pl_wirecut.finding.opening import narrowed, open_up, parts_of, with_markers
from pl_wirecut.finding.reading import Spot, read
from pl_wirecut.finding.search import Search
from pl_wirecut.planning.partition import Partition, Step, partition, steps_of
from pl_wirecut.support.limits import MAX_CIRCUITS, MAX_CUT_WIRES


class Placement(NamedTuple):
    """Where to cut. ``excess`` is how far the widest fragment is past the limit, if it is."""

    excess: int
    cost: Cost
    width: int
    spots: tuple[Spot, ...]

    def __str__(self) -> str:
        # Gamma can be past the range of a float.
        gamma, circuits = Decimal(self.cost.gamma), Decimal(self.cost.circuits)
        noun = "circuit" if circuits == 1 else "circuits"
        return f"width {self.width}, gamma {gamma:.7g} and {circuits:.7g} {noun}"


@qml.transform
def find_cuts(
    tape: QuantumScript, *, max_wires: int, seed: int | None = None
) -> tuple[QuantumScriptBatch, PostprocessingFn]:
    """Place ``qml.WireCut`` markers so that no fragment is wider than ``max_wires``.

    The search minimises gamma, with parallel wires priced as one joint cut. Of equals it takes the
    one with fewer circuits, then one without cycles. Markers that are there already stay, and a
    circuit that fits comes back as it is. The search runs once for each circuit structure.

    Args:
        tape: A QNode, a quantum function or a tape.
        max_wires: The most qubits that a fragment may use.
        seed: For the search's random choices. ``None`` is the same as 0.

    Raises:
        CutError: If no cutting fits, or the best needs more than 100,000 circuits.

    >>> ladder = [qml.CNOT([0, 1]), qml.CNOT([1, 2])]
    >>> tape = qml.tape.QuantumScript(ladder, [qml.expval(qml.Z(2))])
    >>> [marked], _ = wc.find_cuts(tape, max_wires=2)
    >>> marked.operations
    [CNOT(wires=[0, 1]), WireCut(wires=[1]), CNOT(wires=[1, 2])]
    """
    return [place_cuts(tape, max_wires, seed=seed)], _only_result


def place_cuts(
    tape: QuantumScript,
    max_wires: int,
    *,
    seed: int | None = None,
    max_circuits: int = MAX_CIRCUITS,
) -> QuantumScript:
    """The tape with the markers that :func:`find_cuts` places. Parameters pass through unread."""
    _check_options(max_wires, seed)
    max_wires, seed = int(max_wires), int(seed or 0)
    measured = _measured_wires(tape)
    with qml.QueuingManager.stop_recording():
        circuit = open_up(tape.operations)
        as_marked = partition(steps_of(parts_of(circuit)), measured)
        if as_marked.width <= max_wires:
            return tape
        _check_markers(as_marked)
        # Gates that are too wide must be opened; others are, if that makes the cuts cheaper.
        coarse = narrowed(circuit, max(max_wires, 2), dense=True)
        fine = narrowed(coarse, 2, dense=False)
        options = [
            (_cheapest(steps_of(parts_of(option)), measured, max_wires, seed), option)
            for option in ([coarse] if all(map(is_, coarse, fine)) else [coarse, fine])
        ]
        placement, circuit = min(options, key=lambda option: (option[0].excess, option[0].cost))
        _check_placement(placement, max_wires, max_circuits)
        marked = tape.copy(operations=list(with_markers(circuit, placement.spots)))
    if _same_parameters(marked, tape):
        marked.trainable_params = tape.trainable_params
    return marked


@lru_cache(maxsize=128)
def _cheapest(
    steps: tuple[Step, ...], measured: tuple[Hashable, ...], max_wires: int, seed: int
) -> Placement:
    """The best placement within ``max_wires``, or else within the least width that has one."""
    gates, spots = read(steps, measured)
    widest_gate = max((piece.wires.bit_count() for piece in gates.pieces), default=0)
    widths = count(max(max_wires, widest_gate))
    fragments = next(filter(None, (Search(gates, width, seed).run() for width in widths)))
    return Placement(
        excess=max(0, fragments.width - max_wires),
        cost=fragments.cost,
        width=fragments.width,
        spots=tuple(spots[edge] for edge in bits(fragments.inner & ~gates.marked)),
    )


def _measured_wires(tape: QuantumScript) -> tuple[Hashable, ...]:
    wires: list[Hashable] = []
    for measurement in tape.measurements:
        # Unlike the observable's own wires, those of its Pauli words leave out identities.
        words = getattr(measurement.obs, "pauli_rep", None)
        wires += (measurement.wires or tape.wires) if words is None else words.wires
    return tuple(dict.fromkeys(wires))


def _same_parameters(marked: QuantumScript, tape: QuantumScript) -> bool:
    ours, theirs = (t.get_parameters(trainable_only=False) for t in (marked, tape))
    return list(map(id, ours)) == list(map(id, theirs))


def _only_result(results: qml.typing.ResultBatch) -> qml.typing.Result:
    return results[0]


def _check_options(max_wires: int, seed: int | None) -> None:
    if isinstance(max_wires, bool) or not isinstance(max_wires, Integral) or max_wires < 1:
        raise CutError(
            f"max_wires must be a positive integer, not {max_wires!r}. "
            "Pass the number of qubits that a fragment may use."
        )
    if not (seed is None or isinstance(seed, Integral)):
        raise CutError(f"The cut finder's seed must be an integer or None, not {seed!r}.")


def _check_markers(as_marked: Partition) -> None:
    for link in as_marked.links:
        if len(link.wires) > MAX_CUT_WIRES:
            raise CutError(
                f"The markers on wires {list(link.wires)} make one joint cut of more than "
                f"{MAX_CUT_WIRES} wires. Remove them, and let the finder choose."
            )


def _check_placement(placement: Placement, max_wires: int, max_circuits: int) -> None:
    if placement.excess:
        raise CutError(
            f"No cutting into fragments of {max_wires} wires was found. The narrowest has "
            f"{placement}. A fragment must hold each gate that does not decompose, and each "
            f"qml.cond with its qml.measure; a joint cut has at most {MAX_CUT_WIRES} wires. "
            f"Allow {placement.width} wires, or write the wide gates with narrower ones."
        )
    if placement.cost.circuits > max_circuits:
        raise CutError(
            f"The cheapest cutting found for {max_wires} wires has {placement}, past "
            f"max_circuits={max_circuits}. Allow more wires, or raise the limit with "
            "wc.cut_circuit(..., auto_cutter=True, max_circuits=...)."
        )
