"""Apply gates to all the states of a stack at once in NumPy, a few wires' worth at a time.

A pass over a large stack costs about the same for a matrix on one wire as on four. So neighbouring
gates are first multiplied into *blocks*.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pennylane as qml

from pl_wirecut._core.execution.branches.propagator import MOST_MATRIX_WIRES, Gate, Propagator
from pl_wirecut._core.execution.simulator.adjoint import generator_of
from pl_wirecut._core.execution.simulator.states import applied
from pl_wirecut._core.subexperiments.broadcasting import take_items

BLOCK_WIRES = 4
"""Consecutive gates are multiplied together while they act on at most this many wires."""

AMPLITUDES_AT_ONCE = 2**16


@dataclass(frozen=True)
class Block:
    """Consecutive gates on some axes. A gate that is too wide for a matrix is a block alone."""

    axes: tuple[int, ...]
    gates: tuple[Gate, ...]

    @cached_property
    def matrices(self) -> list[np.ndarray]:
        """Each gate's own matrix, with a first axis for the items, or of length 1."""
        return [_by_item(np.asarray(gate.op.matrix())) for gate in self.gates]

    @cached_property
    def places(self) -> list[list[int]]:
        """The axes of each gate, counted within the block."""
        return [[self.axes.index(axis) for axis in gate.axes] for gate in self.gates]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The product of the gates, shape ``(items or 1, 2**axes, 2**axes)``."""
        size = 2 ** len(self.axes)
        images = np.eye(size).reshape(1, size, *[2] * len(self.axes))
        for matrix, places in zip(self.matrices, self.places, strict=True):
            images = multiplied(matrix, places, images)
        return images.reshape(-1, size, size).swapaxes(1, 2)

    def apply(self, states: np.ndarray, inverse: bool = False) -> np.ndarray:
        """Apply the block, or its inverse, to states of shape ``(items, states, 2, ..., 2)``."""
        if len(self.axes) <= MOST_MATRIX_WIRES:
            return multiplied(_dagger(self.matrix) if inverse else self.matrix, self.axes, states)
        ops = (take_items(self.gates[0].on_axes(), item) for item in range(len(states)))
        pairs = zip(ops, states, strict=True)
        return np.array(
            [applied(qml.adjoint(op, lazy=False) if inverse else op, own) for op, own in pairs]
        )

    def differentiate(self, states: np.ndarray, costates: np.ndarray, gradient: np.ndarray) -> None:
        """Add the block's derivatives to ``gradient``, given the states and costates after it.

        With R = Σ ψ λ† on the block's axes, a gate exp(iθG) at its end has dL/dθ = Re Tr(iGR).
        """
        kets, bras = _unfolded(states, self.axes), _unfolded(costates, self.axes)
        k = len(self.axes)
        outer = (kets @ _dagger(bras)).reshape(len(kets), 1, *[2] * 2 * k)
        for gate, matrix, places in zip(
            *(x[::-1] for x in (self.gates, self.matrices, self.places)), strict=True
        ):
            if gate.column is not None:
                turned = multiplied(generator_of(gate.op)[None], places, outer)
                gradient[gate.column] -= turned.reshape(-1, 2**k, 2**k).trace(0, 1, 2).imag
            outer = multiplied(_dagger(matrix), places, outer)
            outer = multiplied(matrix.swapaxes(1, 2), [k + place for place in places], outer)


class InNumPy(Propagator[list[Block]]):
    """The propagator for ``default.qubit``, and for narrow states on any simulator."""

    def compile(self, gates: Sequence[Gate]) -> list[Block]:
        return list(_blocks(gates))

    def evolve(self, programs: Sequence[list[Block]], states: np.ndarray, out: np.ndarray) -> None:
        for some in few_at_a_time(states):
            evolved = _by_qubit(states[some])
            for block in (block for program in programs for block in program):
                evolved = block.apply(evolved)
            _by_qubit(out[some])[:] = evolved

    def pull_back(
        self,
        programs: Sequence[list[Block]],
        before: np.ndarray,
        after: np.ndarray,
        costates: np.ndarray,
        gradient: np.ndarray,
        earlier: np.ndarray | None,
    ) -> None:
        blocks = [block for program in programs for block in program]
        trained = [i for i, b in enumerate(blocks) if any(g.column is not None for g in b.gates)]
        first = min(trained, default=len(blocks))
        for some in few_at_a_time(after):
            kets, bras = _by_qubit(after[some]), _by_qubit(costates[some])
            for i in reversed(range(first if earlier is None else 0, len(blocks))):
                if i in trained:
                    blocks[i].differentiate(kets, bras, gradient)
                if i > first:
                    kets = blocks[i].apply(kets, inverse=True)
                bras = blocks[i].apply(bras, inverse=True)
            if earlier is not None:
                _by_qubit(earlier[some])[:] += bras


def few_at_a_time(stack: np.ndarray) -> Iterator[tuple[slice, slice]]:
    """Yield the indices of runs of a stack's states, so that temporary arrays stay small."""
    step = max(1, AMPLITUDES_AT_ONCE // stack.shape[2])
    return (np.s_[:, start : start + step] for start in range(0, stack.shape[1], step))


def multiplied(matrix: np.ndarray, axes: Sequence[int], states: np.ndarray) -> np.ndarray:
    """Apply a matrix to some qubits of every state.

    Args:
        matrix: Shape ``(items or 1, 2**len(axes), 2**len(axes))``.
        axes: The qubits.
        states: Shape ``(items or 1, states, 2, ..., 2)``.

    Returns:
        The new states, in that shape. Their axes stay in another order in memory, to save a copy.
    """
    order = _with_first(axes, states.ndim)
    product = matrix @ _unfolded(states, axes)
    return product.reshape(-1, *(states.shape[i] for i in order[1:])).transpose(np.argsort(order))


def _with_first(axes: Sequence[int], rank: int) -> list[int]:
    own = [2 + axis for axis in axes]
    return [0, *own, *(i for i in range(1, rank) if i not in own)]


def _unfolded(states: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Reshape states to ``(items, 2**len(axes), the states and the other qubits)``."""
    return states.transpose(_with_first(axes, states.ndim)).reshape(len(states), 2 ** len(axes), -1)


def _by_qubit(stack: np.ndarray) -> np.ndarray:
    return stack.reshape(*stack.shape[:2], *[2] * (stack.shape[2].bit_length() - 1))


def _by_item(matrix: np.ndarray) -> np.ndarray:
    return matrix.reshape(-1, *matrix.shape[-2:])


def _dagger(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(1, 2)


def _blocks(gates: Sequence[Gate]) -> Iterator[Block]:
    """Group gates greedily. A block stays open until a gate on its axes does not fit in it."""
    open_blocks: list[Block] = []
    for gate in gates:
        met = [block for block in open_blocks if not set(block.axes).isdisjoint(gate.axes)]
        open_blocks = [block for block in open_blocks if set(block.axes).isdisjoint(gate.axes)]
        joined = Block(gate.axes, (gate,))
        for block in sorted(met, key=lambda block: len(block.axes)):
            if len({*block.axes, *joined.axes}) <= BLOCK_WIRES:
                joined = _merged(block, joined)
            else:
                yield block
        open_blocks.append(joined)
    side_by_side: list[Block] = []
    for block in sorted(open_blocks, key=lambda block: block.axes):
        if side_by_side and len(side_by_side[-1].axes + block.axes) <= BLOCK_WIRES:
            block = _merged(side_by_side.pop(), block)
        side_by_side.append(block)
    yield from side_by_side


def _merged(first: Block, second: Block) -> Block:
    return Block(tuple(sorted({*first.axes, *second.axes})), first.gates + second.gates)
