"""The adjoint method for circuits with mid-circuit measurements, on the built-in simulator.

It finds the gradient of a weighted sum of exact results, in one pass forward and one pass back. The
sum is L = Σ <ψ|W|ψ> over the unnormalised states at the ends of all branches, with W diagonal.
Going back, each state ψ has a costate λ, which starts as Wψ and is summed where branches had split.
A gate exp(iθG) then has dL/dθ = 2 Re <λ|iG|ψ>, with both taken just after it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.sparse import csr_array

from pl_wirecut._core.execution.parameter_shift import Columns
from pl_wirecut._core.execution.simulator import states as stack
from pl_wirecut._core.execution.simulator.branching import (
    BranchTraversal,
    CircuitVariants,
    ShotBranches,
    groups_of,
    joined,
    paired,
    taken,
)
from pl_wirecut._core.execution.simulator.states import StateSimulator
from pl_wirecut._core.execution.simulator.step_table import StepTable
from pl_wirecut._core.execution.simulator.steps import (
    KNOWN_BY_ANGLES,
    CollapseStep,
    GateStep,
    SampleStep,
    bits_of,
    mask_of,
)
from pl_wirecut._core.subexperiments.broadcasting import take_items

Back = Callable[[np.ndarray], np.ndarray]
"""Maps the costates after a step to those before it."""
Edge = tuple[ShotBranches, np.ndarray, np.ndarray, Back]
"""One step forward: the branches, each new state's parent, the new states, and the step back."""


MOST_BITS = 20
"""The most wires plus mid-circuit outcomes in a circuit, as all its branches are kept in memory."""
MOST_GATE_WIRES = 8
AMPLITUDES_AT_ONCE = 2**18


def can_reverse(step_table: StepTable, varied: Columns) -> bool:
    """Return whether the adjoint method can differentiate the circuits of ``step_table``.

    Every gate must have a matrix on at most ``MOST_GATE_WIRES`` wires. Those to differentiate,
    whose ids are the keys of ``varied``, must be ``qml.Rot`` or have one parameter and a generator.
    Each circuit's result must be one vector of means over all its shots, not conditional on a
    measured bit. And all its branches must fit in memory.
    """
    for number, source in step_table.sources.items():
        op = step_table.steps[number].op
        has_generators = type(op) is qml.Rot or (len(op.data) == 1 and op.has_generator)
        if not op.has_matrix or len(op.wires) > MOST_GATE_WIRES:
            return False
        if id(source) in varied and not has_generators:
            return False
    statistics = [own[0][0] for own in step_table.parts if len(own) == 1]
    return (
        step_table.width + step_table.num_middle_bits <= MOST_BITS
        and len(statistics) == len(step_table.parts)
        and all(hasattr(s, "of_many") and s.size << step_table.width < 2**24 for s in statistics)
        and not any(getattr(x, "given", ()) for s in statistics for x in getattr(s, "sections", ()))
    )


def pull_back(
    step_table: StepTable,
    circuits: CircuitVariants,
    simulator: StateSimulator,
    varied: Columns,
    cotangents: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add the gradient of Σ_c ``cotangents[c] @ result[c]`` over circuits c to ``gradient``.

    Args:
        step_table: The steps of one fragment's tapes.
        circuits: The circuits to differentiate: a tape and an item of its batch for each.
        simulator: Applies gates.
        varied: The column of ``gradient`` for each gate parameter that is differentiated.
        cotangents: Shape ``(circuits, longest result)``. A shorter result ignores the rest.
        gradient: Shape ``(columns, items)``. It is changed in place.
    """
    if varied.keys().isdisjoint(map(id, step_table.sources.values())):
        return
    order = np.argsort(circuits.items, kind="stable")
    step = max(1, AMPLITUDES_AT_ONCE >> step_table.width + step_table.num_middle_bits // 2)
    for chunk in np.split(order, range(step, len(order), step)):
        walk = _ReverseWalk(step_table, taken(circuits, chunk), simulator, varied, gradient)
        walk.pull_back(cotangents[chunk])


class _ReverseWalk(BranchTraversal):
    """One forward and one backward pass over all branches of some circuits."""

    def __init__(
        self,
        step_table: StepTable,
        circuits: CircuitVariants,
        simulator: StateSimulator,
        varied: Columns,
        gradient: np.ndarray,
    ) -> None:
        super().__init__(step_table, circuits, simulator)
        self._gradient = gradient
        self._columns = {
            step_table.steps[number]: varied[id(op)]
            for number, op in step_table.sources.items()
            if id(op) in varied
        }
        # Gates that act alike may still be different parameters.
        is_varied = np.array([step in self._columns for step in step_table.steps])
        self._first = is_varied[step_table.table].any(axis=0).argmax()  # the walk back ends here
        is_own = is_varied | is_varied[self._alike]
        self._alike = np.where(is_own, np.arange(len(is_own)), self._alike)

    def pull_back(self, cotangents: np.ndarray) -> None:
        branches, states = self._start()
        column, layers = 0, []
        while True:
            gates, column = self._shared_gates(branches, column)
            states, back = self._run(gates, states)
            costates, edges = np.zeros_like(states), list[Edge]()
            for step, some in self._by_step(branches, column):
                if isinstance(step, SampleStep) and step.is_last:
                    costates += self._weighted(step, some, states, cotangents)
                else:
                    edges += self._edges(step, some, states)
            if column >= self._first:
                layers.append((back, costates, [(parents, undo) for _, parents, _, undo in edges]))
            if not edges:
                break
            starts = np.cumsum([0, *(len(edge[1]) for edge in edges)])
            pairs = zip((edge[0] for edge in edges), starts, strict=False)
            branches = joined([some._replace(states=some.states + start) for some, start in pairs])
            states, column = np.concatenate([edge[2] for edge in edges]), column + 1
        after = costates
        for back, costates, undoings in reversed(layers):
            for parents, undo in undoings:
                block, after = undo(after[: len(parents)]), after[len(parents) :]
                costates += _summed(block, parents, len(costates))
            after = back(costates)

    def _edges(self, step: object, branches: ShotBranches, states: np.ndarray) -> Iterator[Edge]:
        if isinstance(step, CollapseStep):
            branches, parents, seen = paired(branches, step.outcomes(branches.records))
            after = stack.moved(states[parents], step.axes, seen, seen & step.stays)
            undo = partial(stack.moved, axes=step.axes, sources=seen & step.stays, targets=seen)
            yield branches, parents, after, undo
            return
        if isinstance(step, SampleStep):
            branches = self._drawn(step, branches, states)
        if isinstance(step, GateStep) and step.condition:
            acts = step.acts(branches.records)
            yield from self._edges(None, taken(branches, ~acts), states)
            branches = taken(branches, acts)
        if not len(branches.shots):
            return
        is_broadcast = isinstance(step, GateStep) and step.op.batch_size is not None
        items = self._circuits.items[branches.circuits] * is_broadcast
        branches, parents, items = paired(branches, items)
        if isinstance(step, GateStep):
            yield branches, parents, *self._through(step, states[parents], items)
        else:
            yield branches, parents, states[parents], lambda costates: costates

    def _run(self, gates: Sequence[GateStep], states: np.ndarray) -> tuple[np.ndarray, Back]:
        """Apply gates to every state. Return the states, and the step back for their costates."""
        if all(type(g.op) in KNOWN_BY_ANGLES for g in gates) and stack.fuses(len(gates), states):
            # With the states as rows, they become ψM. So M has the costate ψ†λ, and ψ has λM†.
            rows, shape = states.reshape(len(states), -1), states.shape
            images, back_from_images = self._run(gates, stack.every_state(states.ndim - 1))
            matrix = images.reshape(len(images), -1)

            def fused_back(costates: np.ndarray) -> np.ndarray:
                costates = costates.reshape(rows.shape)
                back_from_images((rows.conj().T @ costates).reshape(images.shape))
                return (costates @ matrix.conj().T).reshape(shape)

            return (rows @ matrix).reshape(shape), fused_back
        after = self._simulator.evolved([gate.op for gate in gates], states)

        def back(costates: np.ndarray) -> np.ndarray:
            if not any(gate in self._columns for gate in gates):
                return self._simulator.evolved([_inverse(g.op) for g in gates[::-1]], costates)
            both = np.concatenate([after, costates])
            for gate in reversed(gates):
                both = self._undone(gate, both, np.zeros(len(after), dtype=int))
            return both[len(after) :]

        return after, back

    def _through(
        self, gate: GateStep, states: np.ndarray, items: np.ndarray
    ) -> tuple[np.ndarray, Back]:
        op = take_items(gate.op, items) if gate.op.batch_size else gate.op
        after = stack.applied(op, states)
        if gate not in self._columns:
            return after, partial(stack.applied, _inverse(op))
        return after, lambda co: self._undone(gate, np.concatenate([after, co]), items)[len(co) :]

    def _undone(self, gate: GateStep, both: np.ndarray, items: np.ndarray) -> np.ndarray:
        """Undo a gate on a stack of states followed by their costates, and add to the gradient."""
        op = take_items(gate.op, np.tile(items, 2)) if gate.op.batch_size else gate.op
        columns = self._columns.get(gate, {})
        parts = op.decomposition() if columns and type(op) is qml.Rot else [op]
        for i, part in reversed(list(enumerate(parts))):
            if i in columns:
                generator = qml.QubitUnitary(generator_of(part), part.wires)
                states, costates = np.split(both, 2)
                terms = (costates.conj() * stack.applied(generator, states)).imag
                slopes = -2 * terms.reshape(len(items), -1).sum(axis=1)
                np.add.at(self._gradient[columns[i]], items, slopes)
            both = stack.applied(_inverse(part), both)
        return both

    def _weighted(
        self, draw: SampleStep, branches: ShotBranches, states: np.ndarray, cotangents: np.ndarray
    ) -> np.ndarray:
        """Return the first costate Wψ of each state ψ, summed over the branches that end in it."""
        outcomes = np.arange(2 ** len(draw.axes))
        weights = np.zeros((len(branches.shots), len(outcomes)))
        tapes = self._circuits.tapes[branches.circuits]
        for kind in groups_of(self._step_table.kinds[tapes]):
            ((statistic, places),) = self._step_table.parts[tapes[kind[0]]]
            for group in (kind[g] for g in groups_of(branches.records[kind] & mask_of(places))):
                bits = bits_of(branches.records[group[0]] | outcomes << draw.shift, places)
                values = statistic.of_many(bits, outcomes, outcomes, np.ones(len(outcomes)))
                weights[group] = cotangents[branches.circuits[group], : statistic.size] @ values.T
        return stack.scaled(states, draw.axes, _summed(weights, branches.states, len(states)))


def _summed(rows: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """Sum ``rows``, of shape ``(n, ...)``, by their owner's index, into shape ``(count, ...)``."""
    if np.bincount(owners).max() == 1:
        placed = np.zeros((count, *rows.shape[1:]), rows.dtype)
        placed[owners] = rows
        return placed
    sums = csr_array((np.ones(len(owners)), owners, np.arange(len(owners) + 1)), (len(rows), count))
    return (sums.T @ rows.reshape(len(rows), -1)).reshape(count, *rows.shape[1:])


def _inverse(op: Operator) -> Operator:
    if type(op) in (qml.CZ, qml.CNOT):  # which are slow to build
        return op
    if type(op) in KNOWN_BY_ANGLES:
        return qml.adjoint(op, lazy=False)
    return qml.QubitUnitary(np.swapaxes(op.matrix(), -1, -2).conj(), op.wires)


_GENERATORS: dict[type, np.ndarray] = {}


def generator_of(op: Operator) -> np.ndarray:
    """Return the matrix G of a gate exp(iθG), on its own wires."""
    if type(op) in _GENERATORS:
        return _GENERATORS[type(op)]
    matrix = qml.matrix(qml.generator(op, format="observable"), wire_order=op.wires)
    return _GENERATORS.setdefault(type(op), matrix) if type(op) in KNOWN_BY_ANGLES else matrix
