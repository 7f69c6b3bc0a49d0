"""Mark the gates to cut, after decomposing those that cannot be cut as they are."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_DENSE_WIRES
from pl_wirecut._core.normalisation import decomposed, normalise
from pl_wirecut._core.qpd.gate.pauli_products import can_cut, is_unitary
from pl_wirecut._core.qpd.gate_marker import GateCut, Sides, has_shift_rule

Groups = Mapping[Hashable, int]
"""Maps each wire to the index of its group in the option ``partition=``."""

DENSE = (qml.StatePrep, qml.QubitUnitary, qml.DiagonalQubitUnitary, qml.ControlledQubitUnitary)


def groups_from(partition: Iterable[Iterable[Hashable]] | None) -> Groups | None:
    """Validate the option ``partition=``, and map each wire to the index of its group."""
    if partition is None:
        return None
    way_out = "Pass groups of wires, such as [range(0, 6), range(6, 12)]."
    try:
        groups = [qml.wires.Wires(list(group)) for group in partition]
    except (TypeError, qml.exceptions.WireError) as error:
        raise CutError(f"partition={partition!r} is not a list of groups. {way_out}") from error
    numbers: dict[Hashable, int] = {}
    for number, group in enumerate(groups):
        for wire in group:
            if numbers.setdefault(wire, number) != number:
                raise CutError(f"partition= has wire {wire!r} in two groups. Put it in one.")
    return numbers


def marked(operations: Sequence[Operator], groups: Groups | None = None) -> list[Operator]:
    """Put a ``GateCut`` around each gate to cut, in a form in which it can be cut directly.

    Args:
        operations: A circuit's gates and the user's own cut markers, from ``normalise``.
        groups: The group of each wire. Every gate between two groups is cut.

    Returns:
        The marked circuit, with consecutive cut gates on one pair of wires joined into one.

    Raises:
        CutError: If a gate can be neither cut nor decomposed.
    """
    if groups is None and not any(type(op) is GateCut for op in operations):
        return list(operations)
    return _with_runs_joined(cut for op in operations for cut in _marked(op, groups))


def unmarked(operations: Sequence[Operator]) -> list[Operator]:
    """Return a marked circuit's gates, without its markers of cut wires and cut gates."""
    opened = (op.gates if isinstance(op, GateCut) else [op] for op in operations)
    return [gate for gates in opened for gate in gates if not isinstance(gate, qml.WireCut)]


def _marked(
    op: Operator, groups: Groups | None, is_asked: bool = False, part_of: tuple[Hashable, ...] = ()
) -> Iterator[Operator]:
    if isinstance(op, GateCut):
        if len(op.gates) > 1 or op.hyperparameters["sides"]:
            yield op
        elif can_cut(op.gates[0]):
            yield from _marked(op.gates[0], groups, True, part_of or op.part_of)
        else:
            for gate in _unwrapped(op.gates[0]):
                yield from _marked(gate, groups, True, part_of or op.wires.labels)
        return
    sides = () if groups is None or isinstance(op, qml.WireCut) else _sides(op, groups)
    if isinstance(op, qml.WireCut) or len(op.wires) < 2 or not (is_asked or len(sides) > 1):
        yield op
    elif can_cut(op):
        yield GateCut(op, sides=sides if len(sides) > 1 else (), part_of=part_of)
    else:
        for part in _decomposed(op):
            yield from _marked(part, groups, is_asked, part_of)


def _unwrapped(gate: Operator) -> Iterator[Operator]:
    """Rewrite or decompose the gate inside a ``GateCut``, which may wrap another marker."""
    for part in normalise([gate]):
        is_same = isinstance(part, GateCut) and part.gates[0] is gate
        yield from _decomposed(gate) if is_same else [part]


def _sides(op: Operator, groups: Groups) -> Sides:
    sides: dict[int, list[Hashable]] = {}
    for wire in op.wires:
        if wire not in groups:
            raise CutError(f"partition= has no group for wire {wire!r}. Put every wire in one.")
        sides.setdefault(groups[wire], []).append(wire)
    return tuple(map(tuple, sides.values()))


def _decomposed(op: Operator) -> Iterator[Operator]:
    if isinstance(op, qml.PauliRot):  # its own decomposition would put Hadamard gates in between
        letters = zip(op.hyperparameters["pauli_word"], op.wires, strict=True)
        if acting := [(letter, wire) for letter, wire in letters if letter != "I"]:
            observable, wires = zip(*acting, strict=True)
            yield qml.PauliRot(op.data[0], "".join(observable), wires)
        return
    if isinstance(op, Conditional):
        reason = "it depends on a mid-circuit measurement, which only one fragment knows"
    elif isinstance(op, DENSE) and len(op.wires) > MAX_DENSE_WIRES:
        reason = f"it is dense on more than {MAX_DENSE_WIRES} wires, so it has too many gates"
    elif (parts := decomposed(op)) is None:
        reason = "it is neither a two-qubit gate nor has a decomposition into gates"
    else:
        yield from parts
        return
    raise CutError(
        f"{op.name} on wires {op.wires.tolist()} cannot be cut: {reason}. Keep its wires in one "
        "fragment, or cut them with qml.WireCut."
    )


def _with_runs_joined(operations: Iterable[Operator]) -> list[Operator]:
    """Join successive cut gates on one pair of wires, with the gates between them, into one cut.

    All that lies between them on those wires must be one-wire gates that ``can_join`` accepts.
    Joining never raises the optimal gamma.
    """
    kept: dict[int, Operator] = {}
    since_cut: dict[Hashable, list[int]] = {}  # a wire's last cut gate, and all that followed
    for position, op in enumerate(operations):
        runs = [since_cut.pop(wire, []) for wire in op.wires]
        if isinstance(op, GateCut) and len(op.wires) == 2:
            if runs[0] and runs[0][:1] == runs[1][:1]:
                earlier, *between = (kept.pop(i) for i in sorted({*runs[0], *runs[1]}))
                op = GateCut(*earlier.gates, *between, *op.gates, part_of=op.part_of)
            since_cut |= {wire: [position] for wire in op.wires}
        elif len(op.wires) == 1 and runs[0] and can_join(op):
            since_cut[op.wires[0]] = [*runs[0], position]
        kept[position] = op
    return list(kept.values())


def can_join(op: Operator) -> bool:
    """Return whether a one-wire gate between two cut gates can be joined with them into one cut."""
    return not isinstance(op, qml.WireCut) and has_shift_rule(op) and is_unitary(op)
