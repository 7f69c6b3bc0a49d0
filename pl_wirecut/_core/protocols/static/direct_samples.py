"""Wide samples of a circuit with no cut, which are the device's own shots.

A fragment's table cannot list the outcomes of more than ``MAX_OUTCOME_WIRES`` wires. Without a cut
it need not, as nothing has to be reconstructed.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import Rounds
from pl_wirecut._core.protocols.base import Cost
from pl_wirecut._core.protocols.dynamic.circuit import DynamicCircuit
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import FragmentTemplate
from pl_wirecut._core.protocols.tomography.joining import overfull_fragment, packed
from pl_wirecut._core.subexperiments.reduction import Bit, SampleReduction

MOST_REPEATS = 3
"""If each shot must stand for more samples than this, there is a warning."""


def samples_directly(task: Task) -> bool:
    """Return whether a task is one of wide samples alone, which no table can hold and none need."""
    is_alone = len(task.observables) == 1 and task.options.on_qnode
    return is_alone and not task.partition.links and overfull_fragment(task) is not None


def cost_of_sampling(task: Task) -> Cost:
    """Work out the cost of a task for which ``samples_directly`` holds."""
    fragments, notes, warning = len(task.partition.fragments), list[str](), ""
    circuits = 1 if task.reuses_qubits else fragments
    if circuits < fragments:
        notes.append("The fragments run in one circuit, with further resets between them.")
    if (shots := (task.shots or 0) // circuits) < task.samples:
        notes.append(
            f"The {task.samples:,} samples repeat {shots:,} shots, as other measurements or "
            "sections that no gate joins share the budget."
        )
        warning = notes[-1] * (shots < task.samples // MOST_REPEATS)
    return Cost((), circuits, circuits, circuits, tuple(notes), True, warning=warning)


@dataclass(frozen=True)
class UncorrectedBits:
    """A statistic that returns every shot's bits as they were read, flattened to ``(size,)``."""

    size: int
    needs_every_shot = True
    lists_shots = True

    def __call__(self, bits: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray:
        return bits.ravel()


@dataclass(frozen=True)
class DirectSamples:
    """The ``MultiRoundEstimator`` of a task for which ``samples_directly`` holds.

    With qubit reuse, fragments that no gate connects run one after another in one circuit.
    Otherwise they share the shots. If there are fewer shots than samples, each is used again.
    """

    task: Task

    @property
    def size(self) -> int:
        return self.task.size

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        task, bits = self.task.on(tape.operations), dict[Hashable, np.ndarray]()
        circuits, rng = list(_circuits(task)), task.options.rng
        shots, tapes = (task.shots or 0) // len(circuits), []
        for operations, read in circuits:
            statistic, reuses = UncorrectedBits(shots * len(read)), task.reuses_qubits
            reduction = SampleReduction(statistic, list(read.values()), reuses_qubits=reuses)
            tapes.append(QuantumScript(operations, [reduction], shots))
        for (_, read), result in zip(circuits, (yield tapes), strict=True):
            rows = rng.permutation(np.resize(rng.permutation(shots), task.samples))
            columns = np.reshape(result, (shots, -1)).astype(np.int8)[rows].T
            bits.update(zip(read, columns, strict=True))
        return [np.r_[0.0, packed(task, task.observables[0], bits)], *self._unmoved(shifted)]

    def shifts(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript]
    ) -> Rounds[list[np.ndarray]]:
        yield from ()
        return self._unmoved(shifted)

    def _unmoved(self, shifted: Sequence[QuantumScript]) -> list[np.ndarray]:
        """Return the same vector for each shifted circuit, as samples have no gradient."""
        return [np.zeros(self.size)] * len(shifted)


def _circuits(task: Task) -> Iterator[tuple[Sequence[Operator], dict[Hashable, Bit]]]:
    """Yield each circuit's operations, and the source of the bit of each wire that it samples."""
    fragments = task.partition.fragments
    gates = list(map(task.gates, fragments))
    bases = [own.commuting_groups[0].basis for own in task.terms.subobservables]
    if task.reuses_qubits:
        whole = DynamicCircuit(task, gates, (), (), bases, ())
        bits = whole.record | whole.final_wires
        yield (
            whole.operations,
            {w: bits[f.index, q] for f in fragments for w, q in f.finals.items()},
        )
        return
    for fragment, own, basis in zip(fragments, gates, bases, strict=True):
        operations = FragmentTemplate(task, fragment, own, (), basis).operations(())
        yield operations, {wire: task.wires[qubit] for wire, qubit in fragment.finals.items()}
