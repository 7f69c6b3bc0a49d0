"""``find_cuts``: place cut markers so that every fragment fits the device."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import count
from numbers import Integral
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator, StatePrepBase
from pennylane.ops import Exp
from pennylane.tape import QuantumScript, QuantumScriptBatch
from pennylane.typing import PostprocessingFn

from pl_wirecut._core.cut_finding.candidates import CandidatePricer, Pricing
from pl_wirecut._core.cut_finding.decompose import (
    CutGates,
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
from pl_wirecut._core.operators.wrappers import core_of
from pl_wirecut._core.planning.partition import Partition, Step, light_cone, partition, steps_of
from pl_wirecut._core.qpd.gate import can_cut
from pl_wirecut._core.qpd.gate_marker import GateCut

MOST_GROWTH = 5
"""No decomposition with over this many times the gates is searched, once gamma is at most 3 or
every cut is of a wide gate as a whole."""


class SearchOptions(NamedTuple):
    """The constraints of a search for cuts.

    Attributes:
        limits: What each fragment must satisfy.
        seed: Seeds the search's random choices.
        pricing: How to count the gamma of cut gates. With ``None``, only gates that the user has
            marked are cut.
        spare: The wires that fragments must leave free if gates are cut.
        is_quick: Whether to search less thoroughly.
        reuses: Whether a fragment may reuse qubits, and so hold more wires than the limit.
    """

    limits: FragmentLimits
    seed: int
    pricing: Pricing | None = None
    spare: int = 0
    is_quick: bool = False
    reuses: bool = False


class Placement(NamedTuple):
    """The cuts that a search has chosen.

    Attributes:
        excess: The wires by which the widest fragment exceeds the limit, or 0.
        cost: The gamma and the number of circuits.
        width: The qubits that the widest fragment needs, with any spare ones for cut gates.
        wire_cuts: Where to cut wires.
        gates: The gates to cut.
        obstacle: If one operation is too wide for any fragment, a sentence that names it and the
            way out.
    """

    excess: int
    cost: CutCost
    width: int
    wire_cuts: tuple[WireCandidate, ...]
    gates: tuple[CutGates, ...] = ()
    obstacle: str = ""

    @property
    def rank(self) -> tuple:
        """A sort key: lower is better. Wire cuts win a tie, as they ask less of the device."""
        return self.excess, self.cost.gamma, bool(self.gates), self.cost

    @property
    def cuts_only_wide_gates(self) -> bool:
        """Whether it fits by cutting gates on three or more wires whole, and nothing else."""
        fits = bool(self.gates) and not (self.excess or self.wire_cuts)
        return fits and all(run.sides for run in self.gates)

    def relabelled(self, labels: Mapping[Hashable, Hashable]) -> "Placement":
        """Return the same cuts for a circuit whose wires have other labels."""
        return self._replace(
            wire_cuts=tuple(WireCandidate(p, labels[wire]) for p, wire in self.wire_cuts),
            gates=tuple(
                run._replace(sides=tuple(tuple(labels[w] for w in side) for side in run.sides))
                for run in self.gates
            ),
        )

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
        if best[1].cuts_only_wide_gates and grows_much(first, operations):
            break
        if (found := _placement(operations, measured, options, pricer)).rank < best[1].rank:
            best = number, found
    if best[1].excess:
        obstacle = _obstacle(parts_of(forms[-1]), measured, options)
        return best[0], best[1]._replace(obstacle=obstacle)
    return best


def grows_much(coarse: Sequence[Operator], fine: Sequence[Operator]) -> bool:
    """Return whether a decomposition has over ``MOST_GROWTH`` times the entangling gates."""
    before, after = (sum(len(op.wires) > 1 for op in gates) for gates in (coarse, fine))
    return after > MOST_GROWTH * before


def _obstacle(
    operations: Sequence[Operator], measured: Sequence[Hashable], options: SearchOptions
) -> str:
    """Name the widest operation that neither fits nor can be cut, with the way out, if any does."""
    needed = (operations[position] for position in light_cone(steps_of(operations), measured))
    whole = [
        op
        for op in needed
        if len(op.wires) > options.limits.max_wires
        and not isinstance(op, qml.WireCut | GateCut)
        and not (options.pricing and can_cut(op))
    ]
    if not whole:
        return ""
    op = max(whole, key=lambda op: len(op.wires))
    if isinstance(op, StatePrepBase):
        way_out = "Prepare a state on each group of wires, or write it with gates"
    elif isinstance(core_of(op), Exp):
        way_out = "Write it with rotations, as qml.TrotterProduct does"
    elif can_cut(op):
        way_out = "Pass gate_cuts=True to have it cut"
    else:
        way_out = "Write it with gates on fewer wires"
    return f"{op.name} on wires {op.wires.tolist()} is too wide, and cannot be divided. {way_out}."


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

    max_wires = options.limits.max_wires
    pricing = options.pricing if len(labels) > max_wires else None
    candidates = pricer.candidates(ops, pricing, max(1, max_wires - options.spare))
    found = _cheapest(
        tuple(Step(numbered(step.wires), step.is_marker, step.reads) for step in steps),
        frozenset(numbered(measured)),
        tuple(
            candidate._replace(sides=tuple(map(numbered, candidate.sides)))
            for candidate in candidates
        ),
        options._replace(pricing=None),
    )
    return found.relabelled(labels)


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
        gates=tuple(sorted(_cut_gates(fragments, places))),
    )
    return min([*rivals, placement], key=lambda found: found.rank)


def _cut_gates(
    fragments: CircuitGraph, places: dict[int, WireCandidate | GateCandidate]
) -> Iterator[CutGates]:
    """Yield the gates between fragments that the user has not marked, with their sides."""
    for gate, holders in fragments.cut_gates:
        candidate = places[gate.edges[0]]
        if isinstance(candidate, GateCandidate) and not candidate.is_marked:
            sides: dict[int, tuple[Hashable, ...]] = defaultdict(tuple)
            for holder, wires in zip(holders, candidate.sides, strict=True):
                sides[holder] += wires
            yield CutGates(candidate.positions, tuple(sides.values()) if holders[2:] else ())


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
        cause = placement.obstacle or (
            "A fragment must hold each gate that does not decompose, and each qml.cond with its "
            f"qml.measure; a joint cut has at most {MAX_CUT_WIRES} wires. Write the wide gates "
            "with narrower ones."
        )
        raise CutError(
            f"No cutting into fragments of {max_wires} wires was found. {cause} The narrowest has "
            f"{placement}. Allow {placement.width} wires to use it."
        )


def _check_circuits(placement: Placement, max_wires: int, max_circuits: int) -> None:
    if placement.cost.circuits > max_circuits:
        raise CutError(
            f"The cheapest cutting found for {max_wires} wires has {placement}, past "
            f"max_circuits={max_circuits}. Allow more wires, or use wc.cut_circuit(..., "
            "auto_cutter=True), which can run each term's light cone on its own."
        )
