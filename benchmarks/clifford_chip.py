"""A model of a whole chip for Clifford circuits, sampled by stim.

It has a fake backend's couplers, durations and error rates. Gates depolarise, readouts flip, and a
reset fails as often as a readout. There is no idle noise, no crosstalk and no feed-forward.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from math import pi
from types import SimpleNamespace
from typing import Any

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target
from qiskit_ibm_runtime.fake_provider import FakeMarrakesh

INSTRUCTIONS = ("rz", "sx", "x", "cz", "measure", "reset", "delay")
QUARTER_TURNS = ("I", "S", "Z", "S_DAG")


@cache
def _target_of(fake: type[BackendV2]) -> Target:
    return fake().target


class CliffordChip(BackendV2):
    """A backend that takes Clifford circuits on all the qubits of a Heron chip.

    Args:
        fake: The class of the fake backend.
        is_noisy: Whether its error rates apply. The calibration shows them either way.
        seed: Seeds the samples.

    Attributes:
        jobs: The circuits of each job so far, with their shots.
        misreading: Chances of a readout error, by qubit, that replace the calibration's.
    """

    max_circuits = None

    def __init__(
        self, fake: type[BackendV2] = FakeMarrakesh, is_noisy: bool = True, seed: int = 0
    ) -> None:
        super().__init__(name="clifford_chip")
        whole = _target_of(fake)
        self._target = Target(num_qubits=whole.num_qubits, dt=whole.dt)
        for name in INSTRUCTIONS:
            self._target.add_instruction(whole.operation_from_name(name), dict(whole[name]))
        self._errors = {
            (name, qubits): is_noisy * (properties.error or 0)
            for name in ("sx", "x", "cz", "measure")
            for qubits, properties in whole[name].items()
        }
        self._rng = np.random.default_rng(seed)
        self.jobs: list[tuple[list[QuantumCircuit], int]] = []
        self.misreading: dict[int, float] = {}

    @property
    def target(self) -> Target:
        return self._target

    @classmethod
    def _default_options(cls) -> Options:
        return Options(shots=1024, memory=True)

    @property
    def executions(self) -> int:
        """The shots of all the jobs so far."""
        return sum(len(circuits) * shots for circuits, shots in self.jobs)

    def run(self, circuits: list[QuantumCircuit], shots: int, **_: Any) -> SimpleNamespace:
        self.jobs.append((circuits, shots))
        memories = (self._memory(circuit, shots) for circuit in circuits)
        results = [SimpleNamespace(data=SimpleNamespace(memory=memory)) for memory in memories]
        name, reply = f"job-{len(self.jobs)}", SimpleNamespace(results=results)
        return SimpleNamespace(result=lambda: reply, job_id=lambda: name, status=lambda: "DONE")

    def _memory(self, circuit: QuantumCircuit, shots: int) -> list[str]:
        written: list[int] = []
        program = stim.Circuit("\n".join(self._lines(circuit, written)))
        bits = np.zeros((shots, circuit.num_clbits), dtype=bool)
        bits[:, written] = program.compile_sampler(seed=self._rng.integers(2**62)).sample(shots)
        packed = np.packbits(bits, axis=1, bitorder="little")
        return [hex(int.from_bytes(row, "little")) for row in packed]

    def _lines(self, circuit: QuantumCircuit, written: list[int]) -> Iterator[str]:
        """Yield a circuit in stim's language, and list the bit of each measurement in ``written``.

        A Z rotation is held back until the next sx, as the transpiler may have split it in two.
        """
        number = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
        phases: dict[int, float] = defaultdict(float)
        in_superposition: set[int] = set()
        for step in circuit.data:
            name, on = step.name, tuple(map(number.__getitem__, step.qubits))
            qubit, error = on[0], self._errors.get((name, on), 0)
            if name == "rz":
                phases[qubit] += step.params[0] / (pi / 2)
            elif name == "sx":
                turns = phases.pop(qubit, 0) * (qubit in in_superposition)
                if abs(turns - round(turns)) > 1e-5:
                    raise ValueError("This chip takes only Clifford circuits.")
                in_superposition.add(qubit)
                yield f"{QUARTER_TURNS[round(turns) % 4]} {qubit}\nSQRT_X {qubit}"
            elif name == "x":
                phases[qubit] *= -1
                yield f"X {qubit}"
            elif name == "cz":
                pair = f"{qubit} {on[1]}"
                yield f"CZ {pair}\nDEPOLARIZE2({min(1.25 * error, 15 / 16)}) {pair}"
            elif name in ("measure", "reset"):
                in_superposition.discard(qubit)
                flip = self.misreading.get(qubit, min(self._errors["measure", on], 0.5))
                written += [number[bit] for bit in step.clbits]
                yield f"M({flip}) {qubit}" if step.clbits else f"R {qubit}\nX_ERROR({flip}) {qubit}"
            if error and name in ("sx", "x"):
                yield f"DEPOLARIZE1({min(1.5 * error, 0.75)}) {qubit}"
