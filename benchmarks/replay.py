"""A stand-in for ``default.qubit`` that makes thousands of repeats affordable.

Each distinct circuit is simulated once, by PennyLane, for its exact distribution of outcomes.
Every execution then draws fresh shots from that distribution, and counts them.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_wirecut.execution.simulators.branches import BranchTally
from pl_wirecut.execution.tally import WireTally

Distribution = list[tuple[np.ndarray, np.ndarray, Sequence[int]]]
"""For each group of measurements: its outcomes, their probabilities, and its members."""

MOST_REMEMBERED = 50_000


class Replay(qml.devices.DefaultQubit):
    """``spent`` is the number of shots executed so far."""

    def __init__(self, wires: int, seed: int) -> None:
        super().__init__(wires=wires)
        self.spent = 0
        self.generator = np.random.default_rng(seed)
        self.by_content: dict[tuple, Distribution] = {}
        self.by_object: WeakKeyDictionary[QuantumScript, Distribution] = WeakKeyDictionary()

    def preprocess_transforms(self, execution_config: Any = None) -> qml.CompilePipeline:
        return qml.CompilePipeline()

    def execute(self, circuits: Sequence[QuantumScript], execution_config: Any = None) -> tuple:
        return tuple(map(self._sample, circuits))

    def _sample(self, tape: QuantumScript) -> Any:
        shots, results = tape.shots.total_shots, [None] * len(tape.measurements)
        for outcomes, chances, members in self._distribution(tape):
            self.spent += shots
            counts = self.generator.multinomial(shots, chances)
            if isinstance(tally := tape.measurements[0], WireTally | BranchTally):
                return tally.statistic(np.repeat(outcomes, counts, axis=0))
            for i, mean in zip(members, counts @ outcomes / shots, strict=True):
                results[i] = mean
        return results[0] if len(results) == 1 else tuple(results)

    def _distribution(self, tape: QuantumScript) -> Distribution:
        if tape not in self.by_object:
            key = _content(tape)
            if key not in self.by_content:
                if len(self.by_content) > MOST_REMEMBERED:
                    self.by_content.clear()
                self.by_content[key] = _simulate(tape)
            self.by_object[tape] = self.by_content[key]
        return self.by_object[tape]


def _content(tape: QuantumScript) -> tuple:
    gates = tuple(
        (op.name, op.wires.labels, *(np.asarray(p).tobytes() for p in op.data))
        for op in tape.operations
    )
    return gates, tuple((repr(m), getattr(m, "num_bits", None)) for m in tape.measurements)


def _simulate(tape: QuantumScript) -> Distribution:
    def run(operations: Sequence[Any], measurement: Any) -> Any:
        exact = QuantumScript(operations, [measurement])
        return qml.execute([exact], qml.device("default.qubit"), mcm_method="tree-traversal")[0]

    first = tape.measurements[0]
    if isinstance(first, BranchTally):
        everything = copy(first)
        everything.statistic = lambda bits, chances: (bits, chances)
        bits, chances = run(tape.operations, everything)
        return [(bits, _normalised(chances), [0])]
    if isinstance(first, WireTally):
        chances = run(tape.operations, qml.probs(wires=first.wires))
        return [(_all_bits(len(first.wires)), _normalised(chances), [0])]
    observables = [measurement.obs for measurement in tape.measurements]
    groups = qml.pauli.compute_partition_indices(observables)
    return [_pauli_group(run, tape, [observables[i] for i in g], g) for g in groups]


def _pauli_group(
    run: Callable, tape: QuantumScript, observables: list, members: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, Sequence[int]]:
    words = [next(iter(observable.pauli_rep)) for observable in observables]
    basis = {wire: letter for word in words for wire, letter in word.items()}
    turns = [g for w, s in basis.items() for g in getattr(qml, s)(w).diagonalizing_gates()]
    wires = list(basis) or [tape.wires[0]]
    chances = run([*tape.operations, *turns], qml.probs(wires=wires))
    supports = np.array([[wire in word for word in words] for wire in wires])
    return 1 - 2 * (_all_bits(len(wires)) @ supports % 2), _normalised(chances), members


def _all_bits(count: int) -> np.ndarray:
    return np.arange(2**count)[:, None] >> np.arange(count)[::-1] & 1


def _normalised(chances: np.ndarray) -> np.ndarray:
    return chances / chances.sum()
