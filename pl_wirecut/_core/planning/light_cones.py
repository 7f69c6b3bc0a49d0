"""Light cones that leave out the gates which commute with the observable.

Going back in time, an observable grows into an operator on more wires, called its *live* wires. On
some of them it still commutes with one Pauli operator, its *axis* there. A gate that has that axis
on each live wire that it touches commutes with the operator, and is outside the light cone.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from itertools import zip_longest

import numpy as np

from pl_wirecut._core.measurements.product_observables import PAULI, ProductObservable, basis_of
from pl_wirecut._core.planning.partition import Step


def cones(steps: Sequence[Step], observables: Sequence[ProductObservable]) -> list[int]:
    """Find the observables whose light cones hold each step of a circuit.

    Returns:
        An integer for each step, whose bit i is set if the gate can affect observable i. For a wire
        cut's marker, it is set if the light cone crosses the cut.
    """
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


def bit_matrix(masks: Sequence[int], length: int) -> np.ndarray:
    """Expand integers into booleans, lowest bit first, in shape ``(len(masks), length)``."""
    size = -(-length // 8)
    octets = np.frombuffer(b"".join(mask.to_bytes(size, "little") for mask in masks), np.uint8)
    rows = octets.reshape(len(masks), size)
    return np.unpackbits(rows, axis=1, count=length, bitorder="little").view(bool)
