"""Some qubits of a fake IBM backend, with the exact distribution of every circuit's bits.

Aer runs a noisy dynamic circuit shot by shot. This keeps a density matrix for each record of
outcomes instead, under the same gate and readout errors, so any number of shots costs the same.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, IfElseOp
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import SuperOp
from qiskit.transpiler import Target
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors, readout_error_values

FEED_FORWARD_SECONDS = 600e-9
GOLDEN = (5**0.5 - 1) / 2
AS_ON_AER = ("gates", "readout")


class NoisyChip(BackendV2):
    """A backend that samples exact distributions.

    Args:
        noise: Some of ``"gates"`` and ``"readout"``, as Aer models them; ``"idle"``, relaxation
            while a qubit waits, with every instruction as late as it can be and all qubits
            waiting for each condition; and ``"reset"``, which fails when a readout would.
        seed: ``None`` gives each outcome its expected count, rounded, so that only bias is left.
    """

    def __init__(
        self,
        fake: BackendV2,
        qubits: Sequence[int],
        noise: Collection[str] = AS_ON_AER,
        seed: int | None = None,
    ) -> None:
        super().__init__(name=fake.name)
        self._target, self.noise = _part_of(fake.target, list(qubits)), noise
        self.rng = None if seed is None else np.random.default_rng(seed)
        errors = basic_device_gate_errors(target=self.target) if "gates" in noise else ()
        self._errors = {(name, tuple(on)): SuperOp(e).data for name, on, e in errors}
        rates = np.array(readout_error_values(fake.properties()))[list(qubits)]
        self.confusions = [np.array([[1 - up, down], [up, 1 - down]]) for up, down in rates]
        self._known: dict[tuple, np.ndarray] = {}

    @property
    def target(self) -> Target:
        return self._target

    @property
    def max_circuits(self) -> None:
        return None

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024)

    def run(self, circuits: Sequence[QuantumCircuit], shots: int) -> SimpleNamespace:
        results = []
        for number, circuit in enumerate(circuits):
            probabilities = self.probabilities(circuit)
            if self.rng is None:  # Repeats of a circuit round in turn up and down.
                ends = np.floor(shots * np.cumsum(probabilities)[:-1] + (0.5 + number * GOLDEN) % 1)
                counts = np.diff(ends.clip(0, shots), prepend=0, append=shots)
            else:
                counts = self.rng.multinomial(shots, probabilities)
            seen = {hex(outcome): int(n) for outcome, n in enumerate(counts) if n}
            results.append(SimpleNamespace(data=SimpleNamespace(counts=seen)))
        reply = SimpleNamespace(results=results)
        return SimpleNamespace(result=lambda: reply, job_id=lambda: "model", status=lambda: "DONE")

    def probabilities(self, circuit: QuantumCircuit) -> np.ndarray:
        """The probability of each value of the circuit's register."""
        steps = tuple(_steps(circuit))
        if steps not in self._known:
            self._known[steps] = self._simulate(steps, circuit.num_clbits)
        return self._known[steps]

    def _simulate(self, steps: Sequence[tuple], num_bits: int) -> np.ndarray:
        used = sorted({q for name, qubits, *_ in steps if name != "barrier" for q in qubits})
        states = np.zeros((1, *(2, 2) * len(used)), complex)  # [record, rows, columns]
        states.flat[0], records = 1, np.zeros(1, int)

        def apply(channel: np.ndarray, qubits: Sequence[int], states: np.ndarray) -> np.ndarray:
            rows = [1 + used.index(qubit) for qubit in reversed(qubits)]
            axes = [*(row + len(used) for row in rows), *rows]  # Qiskit stacks columns.
            ends = range(-len(axes), 0)
            moved = np.moveaxis(states, axes, ends)
            flat = moved.reshape(-1, len(channel)) @ channel.T
            return np.moveaxis(flat.reshape(moved.shape), ends, axes)

        for (name, qubits, angles, bit, value), waits in zip(
            steps, self._waits(steps), strict=True
        ):
            for qubit, seconds in waits.items():
                if "idle" in self.noise and qubit in used and seconds > 1e-12:
                    states = apply(self._relaxation(qubit, seconds), [qubit], states)
            if name == "measure":
                confusion = self.confusions[qubits[0]] if "readout" in self.noise else np.eye(2)
                states = np.concatenate(
                    [apply(np.diag([a, 0, 0, b]), qubits, states) for a, b in confusion]
                )
                records = np.concatenate([records, records | 1 << bit])
            elif name not in ("barrier", "if_else"):
                acts = slice(None) if bit is None else records >> bit & 1 == value
                states[acts] = apply(self._channel(name, qubits, angles), qubits, states[acts])
        matrices = states.reshape(len(records), 2 ** len(used), -1)
        probabilities = np.bincount(records, np.einsum("rii->r", matrices).real, 2**num_bits).clip(
            0
        )
        return probabilities / probabilities.sum()

    @cache  # noqa: B019
    def _channel(self, name: str, qubits: tuple[int, ...], angles: tuple[float, ...]) -> np.ndarray:
        operation = self.target.operation_from_name(name)
        channel = SuperOp(operation.base_class(*angles)).data
        if name == "reset" and "reset" in self.noise:
            (_, down), (up, _) = self.confusions[qubits[0]]
            channel = channel + np.outer([-1, 0, 0, 1], [up, 0, 0, down])
        return self._errors.get((name, qubits), np.eye(len(channel))) @ channel

    @cache  # noqa: B019
    def _relaxation(self, qubit: int, seconds: float) -> np.ndarray:
        own = self.target.qubit_properties[qubit]
        return SuperOp(thermal_relaxation_error(own.t1, min(own.t2, 2 * own.t1), seconds)).data

    def _waits(self, steps: Sequence[tuple]) -> list[dict[int, float]]:
        """For each step, how long each of its qubits has been idle. Times count from the end."""
        busy_from: dict[int, float] = defaultdict(float)
        next_step: dict[int, int] = {}
        waits: list[dict[int, float]] = [{} for _ in steps]
        for i, (name, qubits, *_) in reversed(list(enumerate(steps))):
            held = range(self.num_qubits) if name == "if_else" else qubits
            end = max(busy_from[qubit] for qubit in held)
            seconds = FEED_FORWARD_SECONDS * (name == "if_else")
            if name not in ("barrier", "if_else"):
                seconds = self.target[name][qubits].duration or 0.0
            for qubit in held:
                if qubit in next_step:
                    idle = end - busy_from[qubit] + seconds * (name == "if_else")
                    waits[next_step[qubit]][qubit] = round(idle, 10)
                busy_from[qubit], next_step[qubit] = end + seconds, i
        return waits


def _steps(circuit: QuantumCircuit) -> Iterator[tuple]:
    """(name, qubits, angles, bit, value): the bit is measured, or else must have that value."""

    def step(instruction: CircuitInstruction, qubits: list, bit=None, value=None) -> tuple:
        angles = tuple(map(float, instruction.params))
        return (
            instruction.name,
            tuple(circuit.find_bit(q).index for q in qubits),
            angles,
            bit,
            value,
        )

    for instruction in circuit.data:
        if instruction.name != "if_else":
            bits = (circuit.find_bit(bit).index for bit in instruction.clbits)
            yield step(instruction, instruction.qubits, *bits)
            continue
        (bit, value), [block] = instruction.operation.condition, instruction.operation.blocks
        yield "if_else", (), (), None, None
        outer = dict(zip(block.qubits, instruction.qubits, strict=True))
        for inner in block.data:
            yield step(inner, [outer[q] for q in inner.qubits], circuit.find_bit(bit).index, value)


def _part_of(whole: Target, qubits: list[int]) -> Target:
    properties = [whole.qubit_properties[qubit] for qubit in qubits]
    part = Target(num_qubits=len(qubits), dt=whole.dt, qubit_properties=properties)
    for name in sorted({"cx", "cz", "sx", "x", "rz", "measure", "reset"} & set(whole)):
        kept = {on: p for on, p in whole[name].items() if set(on) <= set(qubits)}
        renamed = {tuple(map(qubits.index, on)): p for on, p in kept.items()}
        part.add_instruction(whole.operation_from_name(name), renamed)
    part.add_instruction(IfElseOp, name="if_else")
    return part
