"""Light cones that allow for gates which commute with the observable.

Going back in time, a word grows into an operator on its *live* wires. On some of them it still
commutes with one Pauli operator, its axis there. A gate that has that axis on each live wire it
touches commutes with the operator, and is outside the cone. Sets of words are bits of an integer.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import zip_longest

from pl_wirecut._core.measurements.product_observables import PAULI, ProductObservable, basis_of
from pl_wirecut._core.planning.partition import Step


def cones(steps: Sequence[Step], observables: Sequence[ProductObservable]) -> list[int]:
    """For each position, the words that its gate can affect; for a marker, those that cross it."""
    live: dict[Hashable, int] = defaultdict(int)
    along: dict[tuple[Hashable, str], int] = defaultdict(int)
    for i, observable in enumerate(observables):
        for wire, axis in basis_of(observable).items():
            live[wire] |= 1 << i
            along[wire, axis] |= 1 << i
    affected = [0] * len(steps)
    for position in reversed(range(len(steps))):
        step = steps[position]
        axes = list(zip_longest(step.wires, step.axes, fillvalue=""))
        for wire, axis in axes:
            affected[position] |= live[wire] & ~along[wire, axis]
        if step.is_marker or not (inside := affected[position]):
            continue
        for source in step.reads:
            affected[source] |= inside
        for wire, axis in axes:
            for letter in PAULI:
                if letter == axis:
                    along[wire, letter] |= inside & ~live[wire]
                else:
                    along[wire, letter] &= ~inside
            live[wire] |= inside
    return affected
