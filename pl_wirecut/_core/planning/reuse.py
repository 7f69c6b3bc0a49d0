"""``reuse_qubits=True``: fit each fragment to the device by resetting qubits that have finished."""

from collections.abc import Hashable
from dataclasses import replace
from functools import lru_cache
from itertools import zip_longest

from pl_wirecut._core.planning.partition import Fragment, Partition
from pl_wirecut._core.planning.reuse_order import Support, narrow_ordering
from pl_wirecut._core.planning.reuse_schedule import ReuseSchedule, StepName

NO_REUSE_NEEDED = "No qubit is reused, as the fragments of this plan fit the device without that."
NO_REUSE_WITHOUT_SHOTS = "reuse_qubits=True changes nothing without shots."


@lru_cache(maxsize=1024)
def with_reuse(partition: Partition, max_wires: int | None) -> Partition:
    """Give a schedule to each fragment that is wider than ``max_wires``.

    One that cannot be made to fit gets the narrowest that is found. With ``None``, the limit is the
    least width that all the fragments can reach.
    """
    if max_wires is None:
        return with_reuse(partition, with_reuse(partition, 1).width)
    if partition.width <= max_wires:
        return partition
    fragments = (_narrowed(partition, fragment, max_wires) for fragment in partition.fragments)
    return replace(partition, fragments=tuple(fragments))


def fits_with_reuse(partition: Partition, fragment: Fragment, max_wires: int) -> bool:
    """Return whether ``with_reuse`` can make a fragment fit, without making its schedule."""
    if fragment.width <= max_wires:
        return True
    supports = tuple(supports_of(partition, fragment).values())
    return narrow_ordering(supports, fragment.width, max_wires, is_quick=True).width <= max_wires


def supports_of(partition: Partition, fragment: Fragment) -> dict[StepName, Support]:
    """List a fragment's gates and cuts in circuit order."""
    read = {source for position, _ in fragment.gates for source in partition.steps[position].reads}

    def support(position: int, qubits: dict[Hashable, int]) -> Support:
        step = partition.steps[position]
        axes = dict(zip_longest(step.wires, step.axes, fillvalue=""))
        bits = {~source: "Z" for source in step.reads} | {~p: "" for p in read & {position}}
        return Support((*qubits.values(), *bits), (*map(axes.__getitem__, qubits), *bits.values()))

    middle: list[tuple[int, StepName, dict]] = [(p, p, qubits) for p, qubits in fragment.gates]
    for link in fragment.gate_links:
        own = (dict(pairs) for holder, pairs in link.qubits if holder == fragment.index)
        middle += [(link.position, (link.index, i), qubits) for i, qubits in enumerate(own)]
    return {
        **{(link.index, 0): _on_all(link.target_qubits) for link in fragment.incoming},
        **{name: support(p, qubits) for p, name, qubits in sorted(middle, key=lambda x: x[0])},
        **{(link.index, 0): _on_all(link.source_qubits) for link in fragment.outgoing},
    }


def _on_all(qubits: tuple[int, ...]) -> Support:
    """Return the support of a wire cut's basis change, which commutes with nothing."""
    return Support(qubits, ("",) * len(qubits))


def _narrowed(partition: Partition, fragment: Fragment, max_wires: int) -> Fragment:
    if fragment.width <= max_wires:
        return fragment
    names, supports = zip(*supports_of(partition, fragment).items(), strict=True)
    ordering = narrow_ordering(supports, fragment.width, max_wires)
    if ordering.width == fragment.width:
        return fragment
    order = ordering.order(supports)
    qubits = [[wire for wire in supports[i].wires if wire >= 0] for i in order]
    width = max(ordering.width, max_wires)
    return replace(fragment, reuse=ReuseSchedule.of([names[i] for i in order], qubits, width))
