"""The ``Adaptive`` protocol, and the estimator that takes it through its rounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import Rounds, batched_rounds
from pl_wirecut._core.protocols.adaptive import forward, variance
from pl_wirecut._core.protocols.adaptive.backward import Backward
from pl_wirecut._core.protocols.adaptive.schedule import Schedule, schedule
from pl_wirecut._core.protocols.adaptive.shifted_gates import shifts_of
from pl_wirecut._core.protocols.base import (
    Cost,
    Job,
    Protocol,
    check_circuits,
    check_shots,
    check_tables,
    cost_of,
    job_in_rounds,
)
from pl_wirecut._core.protocols.monte_carlo.trials import Trials
from pl_wirecut._core.protocols.static import Static
from pl_wirecut._core.protocols.static.one_round import OneRound
from pl_wirecut._core.protocols.static.sampled_settings import must_draw
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.tables import table_shapes
from pl_wirecut._core.protocols.tomography.variance import with_nudged_results
from pl_wirecut._core.reconstruction.contraction import contract
from pl_wirecut._core.reconstruction.variance_propagation import ValuesWithNoise


@dataclass(frozen=True, eq=False)
class Adaptive(Protocol):
    """Run the fragments in rounds, choosing each one's states and shots from the results so far.

    The protocol is unbiased, cuts wires with no mid-circuit measurement, and takes the fewest
    shots. A gradient is backpropagated through the cuts. It is the default on a local simulator
    with shots. If cut gates need more circuits than the shots or ``max_circuits`` allow, the first
    two rules below run as :class:`Static` does. So do samples of more wires than a distribution can
    be listed for, under any rule. A ``classical_processing_fn`` of too many bits to tabulate always
    takes the third rule.

    Args:
        rule: ``"eigenbasis"`` estimates the operator on the k cut wires and prepares only its 2^k
            eigenvectors, with shots in proportion to the magnitudes of their eigenvalues. Where the
            fragments' graph does not allow that, it falls back to ``"weights"``. That prepares
            every state of the cut's bases (the ``design=`` option), and gives more shots to those
            that the other fragments' results weight more. ``"monte-carlo"`` is Algorithm 1 of
            Pednault (2023), arXiv:2303.08287.

    >>> wc.Adaptive(rule="weights")
    Adaptive(rule='weights')
    """

    rule: Literal["eigenbasis", "weights", "monte-carlo"] = "eigenbasis"

    way_out: ClassVar[str] = "Set them with qml.set_shots, or use protocol='auto' for exact values."

    def obstacle(self, task: Task) -> str | None:
        return None if task.shots else "it decides where to spend shots, and the QNode has none"

    def cost(self, task: Task) -> Cost:
        if self.rule == "monte-carlo" or task.function:
            return Trials(task, feed_forward=True).cost()
        cuts = task.decompositions()
        return Static().cost(task) if must_draw(task, cuts) else _cost_of_tables(task, self.tunes)

    def job(self, task: Task) -> Job:
        if self.rule == "monte-carlo" or task.function:
            return Trials(task, feed_forward=True).job()
        if must_draw(task, task.decompositions()):
            return Static().job(task)
        return job_in_rounds(task, _AdaptiveEstimator(self, task.on([]), task.size))

    @property
    def tunes(self) -> bool:
        """Whether a cut may run in the eigenbasis of the operator estimated on its other side."""
        return self.rule == "eigenbasis"


def _cost_of_tables(task: Task, use_eigenbases: bool) -> Cost:
    """Work out the cost of the ``"eigenbasis"`` and ``"weights"`` rules."""
    cuts, plan = task.decompositions(), schedule(task.terms, use_eigenbases)
    each, pilots = forward.circuits_by_fragment(task, plan), forward.piloted(task, plan)
    least = int(each.sum())
    check_circuits(task, least, [cut.gamma for cut in cuts])
    check_tables(task, table_shapes(task, cuts))
    circuits, notes = least + int(each[list(pilots)].sum()), _notes(plan, pilots, use_eigenbases)
    ample = max(20 * least, 8 * variance.LEAST_SHOTS * variance.error_bar_circuits(task, plan))
    return cost_of(cuts, circuits, least, ample, notes, runs_in_rounds=True)


def _notes(plan: Schedule, pilots: frozenset[int], use_eigenbases: bool) -> list[str]:
    """Write the plan's notes on rounds, fallbacks and pilot rounds."""
    running = [members for members in plan.rounds if any(plan.groups[f] for f in members)]
    rounds = sum(1 + (not pilots.isdisjoint(members)) for members in running)
    notes = [f"One evaluation takes {rounds} round{'s' * (rounds > 1)}."]
    groups = (group for own in plan.groups.values() for group in own)
    weighted = {x.fragment.index for x in groups for w in x.fragment.incoming if w.index in x.whole}
    if use_eigenbases and weighted:
        notes.append(
            f"Fragments {sorted(weighted)} fall back to weights: their input is tied to another "
            "branch or a cycle, or is too many different operators."
        )
    if pilots:
        notes.append(f"Fragments {sorted(pilots)} set each other's weights, and get a pilot round.")
    return notes


@dataclass(frozen=True)
class _AdaptiveEstimator:
    """The ``MultiRoundEstimator`` of the adaptive protocol.

    The unshifted circuit takes one shot budget. Its parameter-shifted copies pool further shots, up
    to one budget for each. The exception is a circuit that has no wire cut, and in which only cut
    gates are shifted: one budget then gives the value and every shift.

    With ``with_copies``, the unshifted circuit's values have a last axis for their nudged copies
    (see ``reconstruction.resampling``).
    """

    protocol: Adaptive
    task: Task
    size: int
    with_copies: bool = False

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        task, copies = self.task.with_shifts(tape.operations, [t.operations for t in shifted])
        if task.shifted and not task.partition.wire_links and not any(map(task.holder, copies)):
            # Only cut gates are trained, so one set of tables gives the value and every shift.
            return (yield from OneRound(task, self.with_copies).estimate(tape, shifted))
        own = with_nudged_results(self._value(task)) if self.with_copies else self._value(task)
        both: list[Rounds] = [own, self._shifts(task, copies)]
        value, others = yield from batched_rounds(both)
        return [value, *others]

    def shifts(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript]
    ) -> Rounds[list[np.ndarray]]:
        return self._shifts(
            *self.task.with_shifts(tape.operations, [t.operations for t in shifted])
        )

    def estimate_with_noise(self, tape: QuantumScript) -> Rounds[ValuesWithNoise] | None:
        task = self.task.on(tape.operations)
        return variance.value_with_noise(task, schedule(task.terms, self.protocol.tunes))

    def _value(self, task: Task) -> Rounds[np.ndarray]:
        plan, shots = schedule(task.terms, self.protocol.tunes), task.shots or 0
        if shots < forward.circuits_by_fragment(task, plan).sum():
            # Decomposing gates for the shift rule may have widened the light cones.
            check_shots(task, self.protocol, _cost_of_tables(task, self.protocol.tunes))
        tables = yield from forward.tables_of(task, plan, shots)
        return contract(list(tables.values()))

    def _shifts(self, task: Task, copies: Sequence[Task]) -> Rounds[list[np.ndarray]]:
        """Estimate the expectation values of each parameter-shifted copy of the circuit.

        A shift rule maps any constant to 0. So a value that a shift cannot affect is not estimated,
        but given a constant: 0, or the unshifted estimate if some copy equals the original circuit.

        Returns:
            A generator of rounds. It returns an array of shape ``(size,)`` for each of ``copies``.
        """
        shifts, has_unshifted = shifts_of(task, copies)
        constant = (yield from self._value(task)) if has_unshifted else np.zeros(self.size)
        values = [constant.copy() for _ in copies]
        if not shifts:
            return values
        backward = Backward(task, shifts, self.protocol.tunes)
        shots = (task.shots or 0) * max(1, sum(not shift.is_cut for shift in shifts))
        if backward.circuits > shots:
            return (yield from batched_rounds(list(map(self._value, copies))))
        for shift, terms, found in (yield from backward.values(shots)):
            values[shift.number][terms] = found
        return values
