"""Merge a fragment's circuits into one broadcast batch, for backpropagation.

They differ only in the fixed gates before and after the fragment's own. Traced one by one, each
would be compiled anew, which takes minutes.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import is_fixed
from pl_wirecut._core.operators.tapes import Tapes, Transformed

MOST_AMPLITUDES = 2**24


def merge(tapes: Tapes, amplitudes_per_wire: int) -> Transformed:
    """Merge neighbouring tapes that differ only in constant gates at their start and end.

    They must share their first measurement object. Tapes that are broadcast already, or too large
    together, are left as they are.

    Args:
        tapes: Subexperiments, with those of one fragment side by side.
        amplitudes_per_wire: 2 for a state vector and 4 for a density matrix, to bound the memory.

    Returns:
        Fewer tapes, and a function from their results to those of the originals.
    """
    merged: list[QuantumScript] = []
    sources: list[tuple[int, int | None]] = []
    for _, group in groupby(tapes, key=lambda tape: id(tape.measurements[0])):
        alike = list(group)
        if (batch := _as_batch(alike, amplitudes_per_wire)) is None:
            sources += [(len(merged) + i, None) for i in range(len(alike))]
            merged += alike
        else:
            sources += [(len(merged), i) for i in range(len(alike))]
            merged.append(batch)
    return merged, lambda results: tuple(_item(results[tape], item) for tape, item in sources)


def _as_batch(tapes: Tapes, amplitudes_per_wire: int) -> QuantumScript | None:
    if len(tapes) == 1 or len(tapes) * amplitudes_per_wire ** tapes[0].num_wires > MOST_AMPLITUDES:
        return None
    if tapes[0].batch_size:
        return None
    in_all = set.intersection(*({id(op) for op in tape.operations} for tape in tapes))
    shared = [op for op in tapes[0].operations if id(op) in in_all]
    heads, tails = [], []
    for tape in tapes:
        ids = [id(op) for op in tape.operations]
        start = ids.index(id(shared[0])) if shared else 0
        if ids[start : start + len(shared)] != list(map(id, shared)):
            return None
        heads.append(tape.operations[:start])
        tails.append(tape.operations[start + len(shared) :])
    ends = [op for gates in heads + tails for op in gates]
    if not shared or not all(op.has_matrix and is_fixed(op) for op in ends):
        return None
    return tapes[0].copy(operations=[*_stacked(heads), *shared, *_stacked(tails)])


def _stacked(runs: Sequence[Sequence[Operator]]) -> list[Operator]:
    """Return one broadcast unitary whose i-th item is the product of the i-th list of gates."""
    wires = qml.wires.Wires.all_wires([op.wires for gates in runs for op in gates])
    if not wires:
        return []
    distinct = {tuple(map(id, gates)): gates for gates in runs}
    matrices = {
        key: qml.matrix(QuantumScript([qml.Identity(wires), *gates]), wire_order=wires)
        for key, gates in distinct.items()
    }
    return [qml.QubitUnitary(np.stack([matrices[tuple(map(id, gates))] for gates in runs]), wires)]


def _item(result: Any, item: int | None) -> Any:
    if item is None:
        return result
    return tuple(part[item] for part in result) if isinstance(result, tuple) else result[item]
