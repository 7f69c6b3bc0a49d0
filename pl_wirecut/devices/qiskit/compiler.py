"""Transpile each circuit structure once."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator

from pl_wirecut.devices.qiskit import native
from pl_wirecut.devices.qiskit.backends import adjusts_angles, runs_measure_2
from pl_wirecut.devices.qiskit.layout import Chip, has_basis_changes, route
from pl_wirecut.devices.qiskit.structure import Structure, circuit_of
from pl_wirecut.errors import CutError
from pl_wirecut.support.progress import progress_bar

# Options that replace a part of the backend's target.
TARGET_OPTIONS = frozenset({"basis_gates", "coupling_map", "dt", "target"})


class Compiled(NamedTuple):
    """A circuit for the backend, and where its parameters get their values.

    Attributes:
        circuit: The transpiled circuit.
        columns: For each parameter, its place among the structure's angles, which are followed by
            three for each of ``folded``.
        folded: The angles of the rzz gates that ``native.Folding`` rewrote.
    """

    circuit: QuantumCircuit
    columns: list[int]
    folded: Sequence[ParameterExpression]

    def pubs(self, angles: np.ndarray, shots: int) -> list[SamplerPub]:
        """The circuit, with a binding for each row of the structure's angles."""
        folds = [native.fold(native.evaluate(angle, angles)) for angle in self.folded]
        values = np.hstack([angles, *folds])[:, self.columns]
        return [SamplerPub.coerce((self.circuit, {tuple(self.circuit.parameters): values}, shots))]


class Deferred(NamedTuple):
    """A circuit for a transpiler that needs its angles as numbers, as AQT's does."""

    circuit: QuantumCircuit
    compile: Callable[[QuantumCircuit], Compiled]

    def pubs(self, angles: np.ndarray, shots: int) -> list[SamplerPub]:
        """A circuit of its own for each row of the structure's angles."""
        columns = [parameter.index for parameter in self.circuit.parameters]
        compiled = cache(lambda row: self.compile(self.circuit.assign_parameters(row)))
        rows = map(tuple, angles[:, columns].tolist())
        return [pub for row in rows for pub in compiled(row).pubs(np.empty((1, 0)), shots)]


class Compiler:
    """A backend's transpiler, with a memory.

    Args:
        backend: The backend to transpile for.
        runner: The one that will run the circuits, which is usually the same.
        num_qubits: The width of every circuit.
        options: Those of ``qiskit.transpile``.
    """

    def __init__(
        self, backend: BackendV2, runner: BackendV2, num_qubits: int, options: dict[str, Any]
    ) -> None:
        self.backend = backend
        self.runner = runner
        self.num_qubits = num_qubits
        self.options = {"seed_transpiler": 0, **options}
        self.compiled: dict[Structure, Compiled | Deferred] = {}

    @cached_property
    def target(self) -> Target:
        """The backend's gates and their errors."""
        return self.backend.target

    @cached_property
    def chip(self) -> Chip | None:
        """The coupling graph, or ``None`` if every pair of qubits is coupled."""
        coupling = self.options.get("coupling_map") or self.backend.coupling_map
        if not coupling:
            return None
        chip = Chip(coupling if isinstance(coupling, CouplingMap) else CouplingMap(coupling))
        return chip if chip.is_sparse else None

    def compile(self, structures: Iterable[Structure]) -> int:
        """Add to ``compiled`` the structures that it lacks, and return how many they were."""
        new = [structure for structure in structures if structure not in self.compiled]
        with progress_bar("Transpiling", total=len(new), unit="circuit") as bar:
            for structure in new:
                self.compiled[structure] = self._prepare(structure)
                bar.update()
        return len(new)

    def _prepare(self, structure: Structure) -> Compiled | Deferred:
        circuit = circuit_of(structure, self.num_qubits)
        self._check_dynamic_instructions(circuit)
        if not (circuit.num_parameters and adjusts_angles(self.backend)):
            with suppress(CutError):  # If the parameters were not the cause, it comes again below.
                return self._compile(circuit, sum(step.num_angles for step in structure))
        self._compile(circuit.assign_parameters(np.ones(circuit.num_parameters)))
        return Deferred(circuit, self._compile)

    def _compile(self, circuit: QuantumCircuit, num_angles: int = 0) -> Compiled:
        try:
            circuit = self._transpile(circuit)
        except (QiskitError, TypeError, ValueError) as error:
            raise CutError(
                f"Qiskit could not transpile a circuit for {self.backend.name}: {error} "
                "Check the transpiler options that the device was given."
            ) from error
        circuit.global_phase = 0  # A sum over every angle: slow to bind, and never observed.
        folding = native.Folding(self.target)
        # A simulator with no chip to model takes any angle.
        if "rzz" in self.target.operation_names and self.backend.coupling_map:
            circuit = folding.rewrite(circuit)
        if runs_measure_2(self.runner):
            native.use_measure_2(circuit, self.runner.target)
        added = {parameter: num_angles + i for i, parameter in enumerate(folding.parameters)}
        # The transpiler may drop a parameter, such as that of an RZ before a measurement.
        columns = [added.get(parameter, parameter.index) for parameter in circuit.parameters]
        return Compiled(circuit, columns, folding.expressions)

    def _transpile(self, circuit: QuantumCircuit) -> QuantumCircuit:
        options = self.options
        if self.chip is not None and has_basis_changes(circuit):
            circuit = route(circuit, self.chip, self.target, options)
            options = options | {
                "initial_layout": list(range(circuit.num_qubits)),
                "layout_method": None,
                "routing_method": "none",
            }
        if isinstance(self.backend, AerSimulator) and TARGET_OPTIONS.isdisjoint(options):
            # Given Aer itself, the transpiler has it rebuild its target some 150 times a circuit.
            return transpile(circuit, target=self.target, **options)
        return transpile(circuit, self.backend, **options)

    def _check_dynamic_instructions(self, circuit: QuantumCircuit) -> None:
        used = {"if_else", "reset"}.intersection(circuit.count_ops())
        if missing := sorted(used.difference(self.target.operation_names)):
            raise CutError(
                f"This circuit needs {' and '.join(missing)}, which {self.backend.name} lacks. "
                'Use a backend with dynamic circuits, or mcm_method="deferred" on the QNode.'
            )
