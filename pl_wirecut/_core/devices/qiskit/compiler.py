"""Transpile each structure, a circuit without its angles, once with parameters in their place.

Where a provider's transpiler needs numbers, it is transpiled for each set of angles instead.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cached_property, partial
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import ParameterExpression
from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, Target
from qiskit_aer import AerSimulator

from pl_wirecut._core.devices.qiskit import native
from pl_wirecut._core.devices.qiskit.backends import adjusts_angles, runs_measure_2
from pl_wirecut._core.devices.qiskit.defects import (
    Defect,
    WorkingQubits,
    defects_of,
    defects_used,
    without_idle_wires,
)
from pl_wirecut._core.devices.qiskit.footprint import Footprint, footprint_of
from pl_wirecut._core.devices.qiskit.layout import Chip, has_basis_changes, route
from pl_wirecut._core.devices.qiskit.placement import Placements
from pl_wirecut._core.devices.qiskit.structure import (
    CALIBRATE,
    Experiment,
    Instruction,
    ReadoutQubit,
    Structure,
    calibration_circuit,
    circuit_of,
    is_calibration,
)
from pl_wirecut._core.errors import CutError

# Options that replace a part of the backend's target.
TARGET_OPTIONS = frozenset({"basis_gates", "coupling_map", "dt", "target"})
# Options under which a circuit stays where the transpiler put it.
PLACING_OPTIONS = TARGET_OPTIONS | {"initial_layout", "layout_method", "scheduling_method"}

# Qiskit's transpiler writes to one library of equivalences, and fails if two threads do at once.
_TRANSPILING = Lock()


class TranspiledCircuit(NamedTuple):
    """A transpiled circuit, and where its parameters get their values.

    Attributes:
        circuit: The circuit, in the backend's own gates.
        columns: For each of its parameters, an index into the untranspiled circuit's angles, which
            are followed by three for each of ``folded``.
        folded: The angles of the rzz gates that were rewritten to lie in IBM's range.
        readout_qubits: The physical qubit on which each bit is measured.
    """

    circuit: QuantumCircuit
    columns: list[int]
    folded: Sequence[ParameterExpression]
    readout_qubits: tuple[ReadoutQubit, ...]

    def at(self, angles: np.ndarray) -> "TranspiledCircuit":
        """Return the circuit for these angles, which is the same for all."""
        return self

    def values(self, angles: np.ndarray) -> np.ndarray:
        """Map angles ``(bindings, angles)`` to the circuit's, ``(bindings, parameters)``."""
        folds = [native.fold(native.evaluate(angle, angles)) for angle in self.folded]
        return np.hstack([angles, *folds])[:, self.columns]

    def pubs(self, angles: np.ndarray, shots: int) -> list[SamplerPub]:
        """Return a Sampler PUB that binds each row of ``angles``: ``(bindings, angles)``."""
        values = {tuple(self.circuit.parameters): self.values(angles)}
        return [SamplerPub.coerce((self.circuit, values, shots))]


class UntranspiledCircuit(NamedTuple):
    """A circuit that is transpiled anew for each set of angles, as AQT's transpiler needs."""

    circuit: QuantumCircuit
    compile: Callable[[QuantumCircuit], TranspiledCircuit]
    bound: dict[tuple[float, ...], TranspiledCircuit]

    def pubs(self, angles: np.ndarray, shots: int) -> list[SamplerPub]:
        """Return a Sampler PUB for each row of ``angles``, of shape ``(bindings, angles)``."""
        return [pub for row in angles for pub in self.at(row).pubs(np.empty((1, 0)), shots)]

    def at(self, angles: np.ndarray) -> TranspiledCircuit:
        """Transpile the circuit for these angles. Its physical qubits may depend on them."""
        row = tuple(angles[[parameter.index for parameter in self.circuit.parameters]].tolist())
        if row not in self.bound:
            self.bound[row] = self.compile(self.circuit.assign_parameters(row))
        return self.bound[row]


class Compiler:
    """Transpiles circuits for one backend, and caches them by their structure.

    Args:
        backend: The backend to transpile for.
        run_backend: The one that will run the circuits, which is usually the same.
        num_qubits: The width of every circuit.
        options: Those of ``qiskit.transpile``.
    """

    def __init__(
        self, backend: BackendV2, run_backend: BackendV2, num_qubits: int, options: dict[str, Any]
    ) -> None:
        self.backend = backend
        self.run_backend = run_backend
        self.num_qubits = num_qubits
        self.options = {"seed_transpiler": 0, **options}
        self.compiled: dict[Structure, TranspiledCircuit | UntranspiledCircuit] = {}
        self._placements = Placements()

    @cached_property
    def target(self) -> Target:
        """The backend's gates and their errors."""
        return self.backend.target

    @property
    def calibration(self) -> Target:
        """The target whose errors count: the user's own, or else the backend's."""
        return self.options.get("target") or self.target

    @cached_property
    def chip(self) -> Chip | None:
        """The coupling graph, or ``None`` if every pair of qubits is coupled."""
        return _sparse_chip(self.options.get("coupling_map") or self.backend.coupling_map)

    @cached_property
    def defects(self) -> frozenset[Defect]:
        """The qubits and couplers that the backend's calibration marks as broken."""
        return defects_of(self.calibration)

    @cached_property
    def _working_qubits(self) -> tuple[WorkingQubits, Chip | None]:
        part = WorkingQubits(self.target, self.defects)
        return part, _sparse_chip(part.target.build_coupling_map())

    @cached_property
    def _inspections(self) -> dict[Structure, tuple[Footprint, frozenset[Defect]]]:
        return {}  # Not set in __init__, since a device from an older pickle must have it too.

    def inspect(self, experiment: Experiment) -> tuple[Footprint, frozenset[Defect]]:
        """Return a transpiled experiment's time and memory, and the ``defects`` that it uses."""
        structure, angles = experiment.structure, experiment.angles
        if structure not in self._inspections:
            circuit = self.compiled[structure].at(angles).circuit
            found = footprint_of(circuit, self.target), defects_used(circuit, self.defects)
            self._inspections[structure] = found
        return self._inspections[structure]

    def compile(self, structure: Structure, mitigated_bits: Collection[int]) -> None:
        """Transpile a structure for the whole chip, and add it to ``compiled``.

        Args:
            structure: The circuit.
            mitigated_bits: The bits whose readout errors matter, which are placed on good qubits.
        """
        self.compiled[structure] = self._prepare(structure, mitigated_bits)

    def for_region(
        self, structure: Structure, mitigated_bits: Collection[int], target: Target
    ) -> TranspiledCircuit:
        """Transpile a structure for a region of the chip, with one qubit for each wire it uses."""
        circuit, _ = without_idle_wires(circuit_of(structure, self.num_qubits))
        self._check_dynamic_instructions(circuit)
        chip, options = _sparse_chip(target.build_coupling_map()), self.options | {"target": target}
        translate = partial(self._placed_on, target, chip, options, mitigated_bits)
        return self._compile(translate, circuit, sum(step.num_angles for step in structure))

    def forget_bindings(self) -> None:
        """Free the circuits that were transpiled for one batch's angles."""
        for compiled in self.compiled.values():
            if isinstance(compiled, UntranspiledCircuit):
                compiled.bound.clear()

    def _prepare(
        self, structure: Structure, mitigated_bits: Collection[int]
    ) -> TranspiledCircuit | UntranspiledCircuit:
        if is_calibration(structure):
            circuit = calibration_circuit(structure[0])
            compile_ = partial(self._compile, partial(self._calibrating, structure[0]))
        else:
            circuit = circuit_of(structure, self.num_qubits)
            compile_ = partial(self._compile, partial(self._placed, mitigated_bits))
        self._check_dynamic_instructions(circuit)
        if not (circuit.num_parameters and adjusts_angles(self.backend)):
            with suppress(CutError):  # If the parameters were not the cause, it comes again below.
                return compile_(circuit, sum(step.num_angles for step in structure))
        compile_(circuit.assign_parameters(np.ones(circuit.num_parameters)))
        return UntranspiledCircuit(circuit, compile_, {})

    def _compile(
        self,
        translate: Callable[[QuantumCircuit], QuantumCircuit],
        circuit: QuantumCircuit,
        num_angles: int = 0,
    ) -> TranspiledCircuit:
        try:
            with _TRANSPILING:
                circuit = translate(circuit)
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
        added = {parameter: num_angles + i for i, parameter in enumerate(folding.parameters)}
        # The transpiler may drop a parameter, such as that of an RZ before a measurement.
        columns = [added.get(parameter, parameter.index) for parameter in circuit.parameters]
        return TranspiledCircuit(circuit, columns, folding.expressions, readout_qubits_of(circuit))

    def _placed(self, mitigated_bits: Collection[int], circuit: QuantumCircuit) -> QuantumCircuit:
        """Transpile a circuit, avoiding the chip's broken qubits and couplers if possible."""
        placed = self._placed_on(self.target, self.chip, self.options, mitigated_bits, circuit)
        has_own_target = any(self.options.get(name) is not None for name in TARGET_OPTIONS)
        if defects_used(placed, self.defects) and not has_own_target:
            part, chip = self._working_qubits
            # It fails if that part is too small, or lacks a qubit of the initial_layout.
            with suppress(QiskitError, TypeError, ValueError):
                narrow, layout = part.narrowed(circuit, self.options.get("initial_layout"))
                options = self.options | {"target": part.target, "initial_layout": layout}
                placed = part.on_the_chip(
                    self._placed_on(part.target, chip, options, mitigated_bits, narrow)
                )
        if runs_measure_2(self.run_backend):
            native.use_measure_2(placed, self.run_backend.target)
        return placed

    def _placed_on(
        self,
        target: Target,
        chip: Chip | None,
        options: dict[str, Any],
        mitigated_bits: Collection[int],
        circuit: QuantumCircuit,
    ) -> QuantumCircuit:
        is_free = all(self.options.get(name) is None for name in PLACING_OPTIONS)
        is_free &= options.get("optimization_level") != 0
        if chip is not None and has_basis_changes(circuit):
            circuit = route(circuit, chip, target, options)
            options = options | {
                "initial_layout": list(range(circuit.num_qubits)),
                "layout_method": None,
                "routing_method": "none",
            }
        elif chip is not None and is_free and chip.needs_swaps(circuit):
            options = options | {"layout_method": "sabre"}
        circuit = self._transpile(circuit, options)
        if chip is not None and is_free:
            circuit = self._placements.placed(circuit, target, mitigated_bits)
        return circuit

    def _calibrating(self, step: Instruction, circuit: QuantumCircuit) -> QuantumCircuit:
        in_place = {"initial_layout": list(range(circuit.num_qubits)), "layout_method": None}
        circuit = self._transpile(circuit, self.options | in_place)
        if (name := step.name.removeprefix(CALIBRATE)) != "measure":
            instruction = self.run_backend.target.operation_from_name(name)
            for position, found in enumerate(circuit.data):
                if found.name == "measure":
                    circuit.data[position] = found.replace(operation=instruction)
        return circuit

    def _transpile(self, circuit: QuantumCircuit, options: dict[str, Any]) -> QuantumCircuit:
        if isinstance(self.backend, AerSimulator) and TARGET_OPTIONS.isdisjoint(options):
            # Given Aer itself, the transpiler has it rebuild its target some 150 times a circuit.
            return _past_panics(partial(transpile, circuit, target=self.target), options)
        return _past_panics(partial(transpile, circuit, self.backend), options)

    def _check_dynamic_instructions(self, circuit: QuantumCircuit) -> None:
        used = {"if_else", "reset"}.intersection(circuit.count_ops())
        if missing := sorted(used.difference(self.target.operation_names)):
            raise CutError(
                f"This circuit needs {' and '.join(missing)}, which {self.backend.name} lacks. "
                'Use a backend with dynamic circuits, or mcm_method="deferred" on the QNode.'
            )


def _past_panics(run: Callable[..., QuantumCircuit], options: dict[str, Any]) -> QuantumCircuit:
    """Transpile, and do so again at level 1 if Qiskit's Rust code panics.

    Qiskit 2.3 does on some circuits, once level 2 has merged gates into a ``unitary`` for Aer.
    """
    try:
        return run(**options)
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # its class cannot be imported
            raise
    return run(**options | {"optimization_level": 1})


def _sparse_chip(coupling: CouplingMap | Sequence[Sequence[int]] | None) -> Chip | None:
    if not coupling:
        return None
    chip = Chip(coupling if isinstance(coupling, CouplingMap) else CouplingMap(coupling))
    return chip if chip.is_sparse else None


def readout_qubits_of(circuit: QuantumCircuit) -> tuple[ReadoutQubit, ...]:
    """Return where each classical bit of a transpiled circuit is measured."""
    found = {
        circuit.find_bit(step.clbits[0]).index: ReadoutQubit(
            circuit.find_bit(step.qubits[0]).index, step.name
        )
        for step in circuit.data
        if step.name.startswith("measure")
    }
    return tuple(found[bit] for bit in sorted(found))
