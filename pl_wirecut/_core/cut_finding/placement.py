"""``find_cuts``: place cut markers so that every fragment fits the device."""

from collections.abc import Hashable, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import count
from numbers import Integral
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import PostprocessingFn

from pl_wirecut._core.cut_finding.candidates import CandidatePricer, Pricing
from pl_wirecut._core.cut_finding.decompose import (
    Decomposed,
    decompose,
    forms_of,
    parts_of,
    with_markers,
)
from pl_wirecut._core.cut_finding.graph import CircuitGraph, CutCost, bits, joint_gamma
from pl_wirecut._core.cut_finding.graph_builder import GateCandidate, WireCandidate, build_graph
from pl_wirecut._core.cut_finding.search import CutSearch
from pl_wirecut._core.cut_finding.sweep import FragmentLimits
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_CIRCUITS, MAX_CUT_WIRES
from pl_wirecut._core.planning.partition import Partition, Step, partition, steps_of

MOST_GROWTH = 5
"""Once gamma is at most 3, no decomposition with over this many times the gates is searched."""


class SearchOptions(NamedTuple):
    """The constraints of a search for cuts.

    Attributes:
        limits: What each fragment must satisfy.
        seed: Seeds the search's random choices.
        pricing: How to count the gamma of cut gates. With ``None``, only gates that the user has
            marked are cut.
        spare: The wires that fragments must leave free if gates are cut.
        is_quick: Whether to search less thoroughly.
    """

    limits: FragmentLimits
    seed: int
    pricing: Pricing | None = None
    spare: int = 0
    is_quick: bool = False


class Placement(NamedTuple):
    """The cuts that a search has chosen.

    Attributes:
        excess: The wires by which the widest fragment exceeds the limit, or 0.
        cost: The gamma and the number of circuits.
        width: The qubits that the widest fragment needs, with any spare ones for cut gates.
        wire_cuts: Where to cut wires.
        gates: The positions of each gate to cut, or of each group of gates to cut as one.
    """

    excess: int
    cost: CutCost
    width: int
    wire_cuts: tuple[WireCandidate, ...]
    gates: tuple[tuple[int, ...], ...] = ()

    @property
    def rank(self) -> tuple:
        """A sort key: lower is better. Wire cuts win a tie, as they ask less of the device."""
        return self.excess, self.cost.gamma, bool(self.gates), self.cost

    def __str__(self) -> str:
        # Gamma can be past the range of a float.
        gamma, circuits = Decimal(self.cost.gamma), Decimal(self.cost.circuits)
        noun = "circuit" if circuits == 1 else "circuits"
        return f"width {self.width}, gamma {gamma:.7g} and {circuits:.7g} {noun}"


@qml.transform
def find_cuts(
    tape: QuantumScript, *, max_wires: int, seed: int | None = None, gate_cuts: bool = False
) -> tuple[QuantumScriptBatch, PostprocessingFn]:
    """Place markers so that no fragment is wider than ``max_wires``.

    The search minimises gamma, with parallel wires priced as one joint cut. It is exact for small
    circuits, and heuristic for the others. Of equals it takes the one with fewer circuits, then one
    without cycles. Markers that are there already stay, and a circuit that fits comes back as it
    is. The search runs once for each circuit structure.

    Args:
        tape: A QNode, a quantum function or a tape.
        max_wires: The most qubits that a fragment may use.
        seed: For the search's random choices. ``None`` is the same as 0.
        gate_cuts: Also place :class:`GateCut`, where that lowers gamma. Without it there are only
            ``qml.WireCut`` markers, which ``qml.cut_circuit`` reads too.

    Raises:
        CutError: If no cutting fits, or the best needs more than 100,000 circuits.

    >>> ladder = [qml.CNOT([0, 1]), qml.CNOT([1, 2])]
    >>> tape = qml.tape.QuantumScript(ladder, [qml.expval(qml.Z(2))])
    >>> [marked], _ = wc.find_cuts(tape, max_wires=2)
    >>> marked.operations
    [CNOT(wires=[0, 1]), WireCut(wires=[1]), CNOT(wires=[1, 2])]
    """
    return [place_cuts(tape, max_wires, seed=seed, gate_cuts=gate_cuts)], _only_result


def place_cuts(
    tape: QuantumScript,
    max_wires: int,
    *,
    seed: int | None = None,
    gate_cuts: bool = False,
    max_circuits: int = MAX_CIRCUITS,
) -> QuantumScript:
    """Return the tape with the markers that :func:`find_cuts` places, for the same arguments.

    It raises a ``CutError`` if the best cuts need more than ``max_circuits`` circuits.
    """
    _check_options(max_wires, seed, gate_cuts)
    max_wires, measured = int(max_wires), _measured_wires(tape)
    options = SearchOptions(
        FragmentLimits(max_wires), int(seed or 0), Pricing.BY_VALUE if gate_cuts else None
    )
    with qml.QueuingManager.stop_recording():
        circuit = decompose(tape.operations)
        as_marked = partition(steps_of(parts_of(circuit)), measured)
        if as_marked.width <= max_wires:
            return tape
        check_markers(as_marked)
        forms = forms_of(circuit, max_wires, gate_cuts)
        form, placement = best_placement(forms, measured, options, CandidatePricer())
        check_fit(placement, max_wires)
        _check_circuits(placement, max_wires, max_circuits)
        operations = with_markers(forms[form], placement.wire_cuts, placement.gates)
        marked = tape.copy(operations=list(operations))
    if _same_parameters(marked, tape):
        marked.trainable_params = tape.trainable_params
    return marked


def best_placement(
    forms: Sequence[Sequence[Decomposed]],
    measured: Sequence[Hashable],
    options: SearchOptions,
    pricer: CandidatePricer,
) -> tuple[int, Placement]:
    """Search each form of a circuit for cuts, and return the cheapest.

    Args:
        forms: The circuit at several depths of decomposition, the coarsest first.
        measured: The measured wires.
        options: The constraints.
        pricer: Lists the gates that may be cut.

    Returns:
        The index of the best form, and its cuts.
    """
    first, *finer = map(parts_of, forms)
    best = 0, _placement(first, measured, options, pricer)
    for number, operations in enumerate(finer, start=1):
        is_one_cut = not best[1].excess and best[1].cost.gamma <= joint_gamma(1)
        if is_one_cut and len(operations) > MOST_GROWTH * len(first):
            break
        if (found := _placement(operations, measured, options, pricer)).rank < best[1].rank:
            best = number, found
    return best


def _placement(
    ops: Sequence[Operator],
    measured: Sequence[Hashable],
    options: SearchOptions,
    pricer: CandidatePricer,
) -> Placement:
    """Find one circuit's cuts, renumbering its wires so that equal shapes share a search."""
    steps = steps_of(ops)
    wires = dict.fromkeys(wire for step in steps for wire in step.wires)
    labels: dict[Hashable, Hashable] = dict(enumerate(wires))
    number = {wire: i for i, wire in enumerate(wires)}

    def numbered(wires: Sequence[Hashable]) -> tuple[int, ...]:
        return tuple(number[wire] for wire in wires if wire in number)

    candidates = pricer.candidates(
        ops, options.pricing if len(labels) > options.limits.max_wires else None
    )
    found = _cheapest(
        tuple(Step(numbered(step.wires), step.is_marker, step.reads) for step in steps),
        frozenset(numbered(measured)),
        tuple(
            candidate._replace(sides=tuple(map(numbered, candidate.sides)))
            for candidate in candidates
        ),
        options._replace(pricing=None),
    )
    return found._replace(
        wire_cuts=tuple(WireCandidate(p, labels[wire]) for p, wire in found.wire_cuts)
    )


@lru_cache(maxsize=4096)
def _cheapest(
    steps: tuple[Step, ...],
    measured: frozenset[int],
    candidates: tuple[GateCandidate, ...],
    options: SearchOptions,
) -> Placement:
    """Return the best cuts within the width limit, or else within the least width that has any."""
    marked = tuple(candidate for candidate in candidates if candidate.is_marked)
    gates, places = build_graph(steps, tuple(measured), candidates)
    max_wires = options.limits.max_wires
    rivals, known = [], 0
    if marked != candidates:
        rivals.append(_cheapest(steps, measured, marked, options._replace(spare=0)))
        if not rivals[0].excess and not rivals[0].wire_cuts:
            return rivals[0]
        known = sum(1 << edge for edge, place in places.items() if place in rivals[0].wire_cuts)

    # A cycle that the user's own markers make is the protocol's to refuse.
    acyclic = options.limits.acyclic and not gates.split(0).cost.cyclic

    def within(width: int) -> CircuitGraph | None:
        return CutSearch(
            gates, FragmentLimits(width, acyclic), options.seed, options.is_quick, known
        ).run()

    spare = options.spare if candidates else 0
    widest_gate = max((node.wires.bit_count() for node in gates.nodes), default=0)
    fragments = next(filter(None, map(within, count(max(max_wires - spare, widest_gate)))))
    cuts = [places[edge] for edge in bits(fragments.inner & ~gates.marked)]
    placement = Placement(
        excess=max(0, fragments.width + spare - max_wires),
        cost=fragments.cost,
        width=fragments.width + spare,
        wire_cuts=tuple(cut for cut in cuts if isinstance(cut, WireCandidate)),
        gates=tuple(sorted({cut.positions for cut in cuts if isinstance(cut, GateCandidate)})),
    )
    return min([*rivals, placement], key=lambda found: found.rank)


def _measured_wires(tape: QuantumScript) -> tuple[Hashable, ...]:
    wires: list[Hashable] = []
    for measurement in tape.measurements:
        # Unlike the observable's own wires, those of its Pauli words leave out identities.
        observables = getattr(measurement.obs, "pauli_rep", None)
        wires += (measurement.wires or tape.wires) if observables is None else observables.wires
    return tuple(dict.fromkeys(wires))


def _same_parameters(marked: QuantumScript, tape: QuantumScript) -> bool:
    ours, theirs = (t.get_parameters(trainable_only=False) for t in (marked, tape))
    return list(map(id, ours)) == list(map(id, theirs))


def _only_result(results: qml.typing.ResultBatch) -> qml.typing.Result:
    return results[0]


def _check_options(max_wires: int, seed: int | None, gate_cuts: bool) -> None:
    if isinstance(max_wires, bool) or not isinstance(max_wires, Integral) or max_wires < 1:
        raise CutError(
            f"max_wires must be a positive integer, not {max_wires!r}. "
            "Pass the number of qubits that a fragment may use."
        )
    if not (seed is None or isinstance(seed, Integral)):
        raise CutError(f"The cut finder's seed must be an integer or None, not {seed!r}.")
    if not isinstance(gate_cuts, bool):
        raise CutError(f"gate_cuts is True or False, not {gate_cuts!r}.")


def check_markers(as_marked: Partition) -> None:
    """Raise a ``CutError`` if the user's markers make a joint cut of too many wires."""
    for link in as_marked.wire_links:
        if len(link.wires) > MAX_CUT_WIRES:
            raise CutError(
                f"The markers on wires {list(link.wires)} make one joint cut of more than "
                f"{MAX_CUT_WIRES} wires. Remove them, and let the finder choose."
            )


def check_fit(placement: Placement, max_wires: int) -> None:
    """Raise a ``CutError`` if the cuts leave a fragment wider than ``max_wires``."""
    if placement.excess:
        raise CutError(
            f"No cutting into fragments of {max_wires} wires was found. The narrowest has "
            f"{placement}. A fragment must hold each gate that does not decompose, and each "
            f"qml.cond with its qml.measure; a joint cut has at most {MAX_CUT_WIRES} wires. "
            f"Allow {placement.width} wires, or write the wide gates with narrower ones."
        )


def _check_circuits(placement: Placement, max_wires: int, max_circuits: int) -> None:
    if placement.cost.circuits > max_circuits:
        raise CutError(
            f"The cheapest cutting found for {max_wires} wires has {placement}, past "
            f"max_circuits={max_circuits}. Allow more wires, or use wc.cut_circuit(..., "
            "auto_cutter=True), which can run each term's light cone on its own."
        )
