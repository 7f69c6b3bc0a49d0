"""Wide samples of a circuit with no cut, which are the device's own shots.

A fragment's table cannot list the outcomes of more than ``MAX_OUTCOME_WIRES`` wires. Without a cut
it need not, as nothing has to be reconstructed.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import Rounds
from pl_wirecut._core.protocols.shot_allocation import apportion
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.circuits import FragmentTemplate
from pl_wirecut._core.protocols.tomography.joining import overfull_fragment, packed


def samples_directly(task: Task) -> bool:
    """Return whether a task is one of wide samples alone, which no table can hold and none need."""
    is_alone = len(task.observables) == 1 and task.options.on_qnode
    return is_alone and not task.partition.links and overfull_fragment(task) is not None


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

    Fragments that no gate connects share the shots. If one has fewer than there are samples, its
    shots are used again, in another order.
    """

    task: Task

    @property
    def size(self) -> int:
        return self.task.size

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        task, bits = self.task.on(tape.operations), dict[Hashable, np.ndarray]()
        fragments, rng = task.partition.fragments, task.options.rng
        shares = apportion(task.shots or 0, np.array([len(f.finals) for f in fragments])).tolist()
        tapes = []
        for fragment, shots in zip(fragments, shares, strict=True):
            (group,) = task.terms.subobservables[fragment.index].commuting_groups
            template = FragmentTemplate(task, fragment, task.gates(fragment), (), group.basis)
            reduction = template.reduction(UncorrectedBits(shots * len(group.basis)), ())
            tapes.append(QuantumScript(template.operations(()), [reduction], shots))
        for fragment, shots, result in zip(fragments, shares, (yield tapes), strict=True):
            rows = rng.permutation(np.resize(rng.permutation(shots), task.samples))
            columns = np.reshape(result, (shots, -1)).astype(np.int8)[rows].T
            wires = sorted(fragment.finals, key=fragment.finals.__getitem__)
            bits.update(zip(wires, columns, strict=True))
        return [np.r_[0.0, packed(task, task.observables[0], bits)], *self._unmoved(shifted)]

    def shifts(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript]
    ) -> Rounds[list[np.ndarray]]:
        yield from ()
        return self._unmoved(shifted)

    def _unmoved(self, shifted: Sequence[QuantumScript]) -> list[np.ndarray]:
        """Return the same vector for each shifted circuit, as samples have no gradient."""
        return [np.zeros(self.size)] * len(shifted)
