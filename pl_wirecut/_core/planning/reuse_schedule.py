"""``ReuseSchedule``: how a fragment's qubits take turns on fewer wires of the device."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

StepName = int | tuple[int, int]
"""A gate's position in the circuit; or a link's index, and which of its sides in the fragment."""


class ScheduledStep(NamedTuple):
    """One gate of a fragment, or its part of one cut.

    Attributes:
        name: Which it is.
        finishes: The qubits that no later step acts on.
    """

    name: StepName
    finishes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class ReuseSchedule:
    """A fragment's steps in the order that they run, and the wire of the device for each qubit.

    Attributes:
        steps: The gates and the cuts.
        places: For each of the fragment's qubits, the index of its wire on the device.
        successors: Maps each qubit that is reset when it finishes to the one that takes its wire.
    """

    steps: tuple[ScheduledStep, ...]
    places: tuple[int, ...]
    successors: dict[int, int]

    @classmethod
    def of(
        cls, names: Sequence[StepName], qubits: Sequence[Sequence[int]], width: int
    ) -> "ReuseSchedule":
        """Give each qubit a wire of the device, and reset one only when no unused wire is left.

        Args:
            names: Those of the steps, in the order that they run.
            qubits: The qubits of each step.
            width: The device's wires. No more qubits than that may be live at once.
        """
        last = {qubit: i for i, own in enumerate(qubits) for qubit in own}
        partners = _first_partners(qubits)
        places: dict[int, int] = {}
        finished: dict[int, int] = {}  # the last qubit of each free wire, the longest free first
        coupled: dict[int, set[int]] = defaultdict(set)
        steps, successors = [], {}
        for i, (name, own) in enumerate(zip(names, qubits, strict=True)):
            for qubit in (qubit for qubit in own if qubit not in places):
                place = len(places)
                if place >= width:
                    # On a chip, a wire that has met the partner's before is likely to be beside it.
                    near = coupled[places.get(partners.get(qubit, qubit), -1)]
                    place = min(finished, key=lambda free: free not in near)
                    successors[finished.pop(place)] = qubit
                places[qubit] = place
            for qubit in own:
                coupled[places[qubit]].update(places[other] for other in own)
            steps.append(ScheduledStep(name, tuple(qubit for qubit in own if last[qubit] == i)))
            finished.update((places[qubit], qubit) for qubit in steps[-1].finishes)
        return cls(tuple(steps), tuple(places[qubit] for qubit in range(len(places))), successors)

    @cached_property
    def last_qubits(self) -> tuple[int, ...]:
        """The qubit that each of the device's wires holds at the end."""
        kept = (qubit for qubit in range(len(self.places)) if qubit not in self.successors)
        return tuple(sorted(kept, key=self.places.__getitem__))


def _first_partners(qubits: Sequence[Sequence[int]]) -> dict[int, int]:
    """Map each qubit to another in the first step that it shares."""
    return {a: b for own in reversed(qubits) for a, b in zip(own, own[::-1], strict=True) if a != b}
