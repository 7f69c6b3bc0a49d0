"""``qml.cut_circuit`` and the uncut circuit, for the shots benchmark.

PennyLane builds the circuits and joins their results. Only the simulator is replaced: each circuit
and its parameter shifts are simulated once, and every repeat draws fresh shots from them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import autograd
import numpy as np
import pennylane as qml
from pennylane.ops.functions import bind_new_parameters
from pennylane.tape import QuantumScript

# (budget of shots, generator) -> (estimate, shots executed)
Runner = Callable[[int, np.random.Generator], tuple[Any, int]]


class Simulated(NamedTuple):
    """A tape, then the same with each of some angles shifted up, then down.

    Attributes:
        groups: For each set of commuting words: their numbers, their values as [outcome, word],
            and the outcomes' chances as [circuit, outcome].
    """

    angles: list[int]
    groups: list[tuple[list[int], np.ndarray, np.ndarray]]

    def draw(self, shots: int, rng: np.random.Generator) -> tuple[np.ndarray, int]:
        """The means as [circuit, word], and the shots that they took."""
        means = np.zeros((1 + 2 * len(self.angles), sum(len(g[0]) for g in self.groups)))
        for members, values, probabilities in self.groups:
            means[:, members] = rng.multinomial(shots, probabilities) @ values / shots
        return means, shots * len(means) * len(self.groups)


def cut_runner(circuit: Callable, angles: np.ndarray, width: int, gradient: bool) -> Runner:
    """``qml.cut_circuit`` drops a QNode's shots, so they are put on its tapes, evenly."""
    tape = qml.tape.make_qscript(circuit)(angles)
    tapes, finish = qml.cut_circuit(tape, device_wires=qml.wires.Wires(range(width)))
    return _runner(tapes, finish, angles, gradient)


def uncut_runner(circuit: Callable, angles: np.ndarray, gradient: bool) -> Runner:
    """The whole circuit on a device that is wide enough."""
    tape = qml.tape.make_qscript(circuit)(angles)
    tape = tape.copy(operations=[op for op in tape.operations if not isinstance(op, qml.WireCut)])
    return _runner(*qml.transforms.split_to_single_terms(tape), angles, gradient)


def _runner(
    tapes: Sequence[QuantumScript], finish: Callable, angles: np.ndarray, gradient: bool
) -> Runner:
    numbers = {float(angle): i for i, angle in enumerate(angles.flat) if gradient}
    keys = list(map(_content, tapes))
    distinct = dict(zip(keys, tapes, strict=True))
    known = {key: _simulated(tape, numbers) for key, tape in distinct.items()}
    simulated = [known[key] for key in keys]

    def joined(means: Sequence[Any]) -> Any:
        return finish([m[0] if len(m) == 1 else tuple(m) for m in means])

    def run(budget: int, rng: np.random.Generator) -> tuple[Any, int]:
        shots = max(1, budget // len(tapes))
        means, spent = zip(*(each.draw(shots, rng) for each in simulated), strict=True)
        unshifted = [found[0] for found in means]
        if not gradient:
            return joined(unshifted), sum(spent)
        total, slopes = np.zeros(angles.size), autograd.grad(joined)(unshifted)
        for each, found, slope in zip(simulated, means, slopes, strict=True):
            up, down = np.split(found[1:], 2)
            total[each.angles] += (up - down) / 2 @ slope
        return total.reshape(angles.shape), sum(spent)

    return run


def _content(tape: QuantumScript) -> tuple:
    """As ``tape.hash``, which is slow."""
    gates = tuple((op.name, op.wires.labels, *map(float, op.data)) for op in tape.operations)
    return gates, tuple(map(repr, tape.measurements))


def _simulated(tape: QuantumScript, numbers: dict[float, int]) -> Simulated:
    """As in PennyLane's shift rule, a gate with no path to a measurement is not shifted."""
    gates, shifted = list(tape.operations), []
    live = {wire for measurement in tape.measurements for wire in measurement.wires}
    for i, gate in reversed(list(enumerate(gates))):
        if live.intersection(gate.wires):
            live.update(gate.wires)
            if gate.name in ("RY", "RZ") and float(gate.data[0]) in numbers:
                shifted.append(i)
    angles = [numbers[float(gates[i].data[0])] for i in shifted]
    for i, step in zip(shifted, np.pi / 2 * np.eye(len(shifted)), strict=True):
        gates[i] = bind_new_parameters(gates[i], [gates[i].data[0] + np.r_[0, step, -step]])
    observables = [measurement.obs for measurement in tape.measurements]
    groups = []
    for members in map(list, qml.pauli.compute_partition_indices(observables)):
        groups.append((members, *_distribution(gates, [observables[i] for i in members])))
    return Simulated(angles, groups)


def _distribution(gates: list, observables: list) -> tuple[np.ndarray, np.ndarray]:
    words = [next(iter(observable.pauli_rep)) for observable in observables]
    basis = {wire: letter for word in words for wire, letter in word.items()}
    turns = [g for w, s in basis.items() for g in getattr(qml, s)(w).diagonalizing_gates()]
    wires = list(basis) or [observables[0].wires[0]]
    tape = QuantumScript([*gates, *turns], [qml.probs(wires=wires)])
    probabilities = np.atleast_2d(qml.device("default.qubit").execute(tape))
    bits = np.arange(2 ** len(wires))[:, None] >> np.arange(len(wires))[::-1] & 1
    supports = np.array([[wire in word for word in words] for wire in wires])
    return 1.0 - 2 * (bits @ supports % 2), probabilities / probabilities.sum(axis=1, keepdims=True)
