"""The Qiskit device's ``ErrorModel``: the calibration, applied to circuits as they would run."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from pennylane.tape import QuantumScript
from qiskit.transpiler import Target

from pl_wirecut._core.devices.error_model import CircuitNoise, ParityCircuit
from pl_wirecut._core.devices.qiskit.compiler import TranspiledCircuit
from pl_wirecut._core.devices.qiskit.journal import Journal
from pl_wirecut._core.devices.qiskit.pauli_paths import log_fidelities, noise_of
from pl_wirecut._core.devices.qiskit.scheduling import Scheduler
from pl_wirecut._core.devices.qiskit.structure import Experiment


def has_error_rates(target: Target) -> bool:
    """Return whether a target gives an error above 0 for any of its instructions."""
    return any(getattr(p, "error", None) for places in target.values() for p in places.values())


@dataclass
class QiskitErrorModel:
    """Predicts the noise of circuits on one backend. A later run reuses what it transpiles.

    Attributes:
        experiments: Splits tapes as the device does.
        scheduler: Transpiles them, for the whole chip or for its regions.
        is_mitigated: Whether the device corrects readout errors.
        journal: The device's journal, if any.
    """

    experiments: Callable[[Sequence[QuantumScript]], list[Experiment]]
    scheduler: Scheduler
    is_mitigated: bool
    journal: Journal | None

    def noise(self, circuits: Sequence[ParityCircuit]) -> list[CircuitNoise]:
        experiments = self.experiments([circuit.tape for circuit in circuits])
        known: dict[tuple, CircuitNoise] = {}
        found = []
        for (tape, own), experiment, regions in zip(
            circuits, experiments, self.scheduler.transpiled(experiments), strict=True
        ):
            reads = np.zeros((len(own), experiment.num_bits))
            reads[:, experiment.readout.columns(tape.measurements[0])] = own
            key = experiment.structure, experiment.angles.tobytes(), reads.tobytes()
            if key not in known:
                known[key] = self._on_regions(regions, experiment.angles, reads)
            found.append(known[key])
        self.scheduler.compiler.forget_bindings()
        return found

    def couples(self, pairs: Sequence[tuple[int, int]]) -> bool:
        chip = self.scheduler.compiler.chip
        return chip is None or chip.couples(list(pairs))

    def recalled(self, name: str, decide: Callable[[], str]) -> str:
        return decide() if self.journal is None else self.journal.recalled(name, decide)

    def _on_regions(
        self, regions: Sequence[TranspiledCircuit], angles: np.ndarray, reads: np.ndarray
    ) -> CircuitNoise:
        """Average the noise over a circuit's regions. Those with the same gates share paths."""
        alike, target = defaultdict(list), self.scheduler.compiler.calibration
        for region in regions:
            alike[tuple(step.name for step in region.circuit.data)].append(region)
        found = []
        for first, *others in alike.values():
            bound = first.circuit.assign_parameters(first.values(angles[None])[0])
            logs = np.array([log_fidelities(own.circuit, target) for own in (first, *others)])
            found.append(noise_of(bound, logs, reads, self.is_mitigated))
        *by_product, gates, depths = zip(*found, strict=True)
        sizes = list(map(len, alike.values()))
        fidelities, amplification, signals = (np.average(x, 0, sizes) for x in by_product)
        return CircuitNoise(fidelities, amplification, signals, max(gates), max(depths))
