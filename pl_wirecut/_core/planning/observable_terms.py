"""Split the observables to estimate into subobservables, one for each fragment."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from math import inf
from operator import or_

import numpy as np

from pl_wirecut._core.arrays import kron
from pl_wirecut._core.measurements.product_observables import (
    ProductObservable,
    Subobservables,
    is_wide,
)
from pl_wirecut._core.planning.light_cones import bit_matrix, cones
from pl_wirecut._core.planning.partition import Fragment, Partition

ON_IDLE_WIRE = {"X": [0], "Y": [0], "Z": [1], "0": [1], "1": [0], "z": [1, 0]}
UNDECIDED = [0.5, 0.5]


@dataclass(frozen=True, eq=False)
class ObservableTerms:
    """Observables, split among the fragments of a cut circuit. Each property is computed lazily.

    Attributes:
        partition: The fragments and the cuts between them.
        observables: Products of one-wire operators, on the circuit's wires.
        by_cone: Whether equal subobservables are kept apart when their observables' light cones
            hold different cuts.
    """

    partition: Partition
    observables: tuple[ProductObservable, ...]
    by_cone: bool = False

    @cached_property
    def subobservables(self) -> tuple[Subobservables, ...]:
        """For each fragment, the observables' factors on it, with its qubits as wires."""
        return tuple(
            self.subobservables_of(f, range(len(self.observables)))
            for f in self.partition.fragments
        )

    def subobservables_of(self, fragment: Fragment, observables: Sequence[int]) -> Subobservables:
        """Return the factors, on one fragment, of the observables with these indices."""
        links = np.array([link.index for link in fragment.links] * self.by_cone, dtype=int)
        outside = ~self.cones[links[:, None], np.array(observables, int)].T if len(links) else None
        links_outside = (
            None if outside is None else [frozenset(links[row].tolist()) for row in outside]
        )
        return Subobservables.of(
            tuple(self.observables[i] for i in observables), fragment.finals, links_outside
        )

    @cached_property
    def finals(self) -> tuple[tuple[int, int], ...]:
        """The index of the fragment, and the qubit in it, at which each measured wire ends."""
        return tuple((f.index, q) for f in self.partition.fragments for q in f.finals.values())

    @cached_property
    def whole(self) -> Subobservables:
        """The observables on all the fragments together, on wires numbered as in ``finals``."""
        wires = [wire for fragment in self.partition.fragments for wire in fragment.finals]
        return Subobservables.of(self.observables, {wire: i for i, wire in enumerate(wires)})

    @cached_property
    def idle_factors(self) -> np.ndarray:
        """Each term's factor from measured wires that no gate touches, of shape ``(terms,)``."""
        idle = Subobservables.of(
            self.observables, {wire: i for i, wire in enumerate(self.partition.idle)}
        )
        values = [
            kron([ON_IDLE_WIRE.get(letter, UNDECIDED) for _, letter in subobservable])
            if not is_wide(subobservable)
            else [1.0]
            for subobservable in idle.distinct
        ]
        return np.concatenate([[], *values])[idle.rows]

    @cached_property
    def _affected(self) -> list[int]:
        return cones(self.partition.steps, self.observables)

    def affected_by(self, position: int) -> np.ndarray:
        """Mark the observables whose light cones hold a gate, in shape ``(observables,)``.

        ``position`` is the gate's index in the circuit.
        """
        return bit_matrix([self._affected[position]], len(self.observables))[0]

    @cached_property
    def cones(self) -> np.ndarray:
        """Whether each cut is in each observable's light cone, in shape ``(cuts, observables)``."""
        steps, affected = self.partition.steps, self._affected
        on_wire: dict[Hashable, list[tuple[float, int]]] = defaultdict(list)
        for position, step in enumerate(steps):
            for wire in () if step.is_marker else step.wires:
                on_wire[wire].append((position, affected[position]))
        for i, observable in enumerate(self.observables):
            for wire, _ in observable:
                on_wire[wire].append((inf, 1 << i))

        def reaching(wire: Hashable, start: int) -> int:
            return reduce(or_, (mask for position, mask in on_wire[wire] if position >= start), 0)

        masks = [link.cone(affected, reaching) for link in self.partition.links]
        return bit_matrix(masks, len(self.observables))

    @cached_property
    def depends_on(self) -> np.ndarray:
        """Whether each fragment can affect each observable: ``(fragments, observables)``."""
        rows = []
        for fragment, own in zip(self.partition.fragments, self.subobservables, strict=True):
            is_measured = np.array(list(map(bool, own.distinct)))[own.of_observable]
            is_in_cone = self.cones[[link.index for link in fragment.links]].any(axis=0)
            rows.append(is_measured | is_in_cone)
        return np.array(rows)


@lru_cache(maxsize=4096)
def terms_of(
    partition: Partition, observables: tuple[ProductObservable, ...], by_cone: bool = False
) -> ObservableTerms:
    """Return a cached ``ObservableTerms``, so that every training step shares its work."""
    return ObservableTerms(partition, observables, by_cone)
