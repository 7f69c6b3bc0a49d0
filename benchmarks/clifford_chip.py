"""A model of a whole chip for Clifford circuits, sampled by stim.

It has a fake backend's couplers, durations and error rates. Gates depolarise, readouts flip, and a
reset fails as often as a readout. There is no idle noise, no crosstalk and no feed-forward.
"""

from collections.abc import Iterator
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import Target
from qiskit_ibm_runtime.fake_provider import FakeMarrakesh

from benchmarks.clifford_frames import Frames, Phases

INSTRUCTIONS = ("rz", "sx", "x", "cz", "measure", "reset", "delay")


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
        try:
            lines = "\n".join(self._lines(circuit, Phases()))
        except ValueError:
            lines = "\n".join(self._lines(circuit, Frames()))
        written = [circuit.find_bit(bit).index for step in circuit.data for bit in step.clbits]
        sampler = stim.Circuit(lines).compile_sampler(seed=self._rng.integers(2**62))
        bits = np.zeros((shots, circuit.num_clbits), dtype=bool)
        bits[:, written] = sampler.sample(shots)
        packed = np.packbits(bits, axis=1, bitorder="little")
        return [hex(int.from_bytes(row, "little")) for row in packed]

    def _lines(self, circuit: QuantumCircuit, gates: Phases | Frames) -> Iterator[str]:
        """Yield a circuit with its noise, in stim's language."""
        number = {qubit: i for i, qubit in enumerate(circuit.qubits)}
        for step in circuit.data:
            name, on = step.name, tuple(map(number.__getitem__, step.qubits))
            qubit, error = on[0], self._errors.get((name, on), 0)
            if name in ("rz", "sx", "x"):
                yield gates.rotate(qubit, step)
                if error:
                    yield f"DEPOLARIZE1({min(1.5 * error, 0.75)}) {qubit}"
            elif name == "cz":
                yield gates.cz(*on)
                yield f"DEPOLARIZE2({min(1.25 * error, 15 / 16)}) {qubit} {on[1]}"
            elif name in ("measure", "reset"):
                yield gates.settle(qubit)
                flip = self.misreading.get(qubit, min(self._errors["measure", on], 0.5))
                yield f"M({flip}) {qubit}" if step.clbits else f"R {qubit}\nX_ERROR({flip}) {qubit}"
