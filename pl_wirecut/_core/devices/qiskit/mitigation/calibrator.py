"""Add readout calibration circuits to a batch, out of the batch's own shots."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import cycle
from time import time

import numpy as np

from pl_wirecut._core.devices.qiskit.mitigation.counts import (
    Counts,
    calibration_of,
    check_contrast,
    counts_of,
)
from pl_wirecut._core.devices.qiskit.structure import (
    Experiment,
    ReadoutQubit,
    ReadoutQubits,
    calibration_experiment,
)
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.subexperiments.readout_error import ReadoutCalibration

SHARE = 0.1
"""The fraction of a batch's shots that goes to the calibration."""

LEAST_SHOTS, ENOUGH_SHOTS = 25, 20_000
"""The fewest calibration shots for each state of a qubit, and the number that suffices."""

LIFETIME_SECONDS = 15 * 60
"""How long after its submission a calibration may serve later batches."""


@dataclass
class CalibrationGroup:
    """Experiments that share a readout calibration.

    Attributes:
        is_apart: Whether it neither uses earlier calibrations nor serves later ones.
        members: Maps each experiment's index in the batch to the qubit of each bit to correct,
            on one region after another if it is packed.
        known: Each qubit's counts from earlier batches.
        runs: Groups of qubits that are calibrated together, by one circuit for 0 and one for 1.
        shots: The shots of each of those circuits.
    """

    is_apart: bool
    members: dict[int, tuple[ReadoutQubit | None, ...]] = field(default_factory=dict)
    known: dict[ReadoutQubit, Counts] = field(default_factory=dict)
    runs: list[list[ReadoutQubit]] = field(default_factory=list)
    shots: int = 0

    @property
    def readout_qubits(self) -> list[ReadoutQubit]:
        return sorted({qubit for own in set(self.members.values()) for qubit in own if qubit})

    def seen(self, readout_qubit: ReadoutQubit) -> int:
        return int(self.known[readout_qubit][1].min()) if readout_qubit in self.known else 0


@dataclass
class CalibrationPlan:
    """A batch's experiments with fewer shots, followed by the circuits that calibrate readout."""

    experiments: list[Experiment]
    groups: list[CalibrationGroup]
    made: float


@dataclass
class Calibrator:
    """Plans readout calibrations, and keeps their counts for later batches.

    Attributes:
        backend: The backend's name.
        is_strict: Whether a batch with too few shots is refused, and not just left uncorrected.
        remembers: Whether calibrations are reused. With a journal they are not, as its batches must
            not depend on the time.
        most_qubits: The widest calibration circuit, as a simulator may need a state for it.
        history: When each qubit was calibrated, and with what counts.
    """

    backend: str
    is_strict: bool
    remembers: bool
    most_qubits: int | None
    history: dict[ReadoutQubit, list[tuple[float, Counts]]] = field(default_factory=dict)

    def plan(
        self, experiments: Sequence[Experiment], readout_qubits: ReadoutQubits
    ) -> CalibrationPlan:
        """Add calibration circuits to a batch, taking their shots from its experiments.

        If it has too few shots, a calibrator that is not strict warns, and adds none.

        Args:
            experiments: The batch.
            readout_qubits: For each experiment, the physical qubit of each of its bits.

        Raises:
            CutError: If the batch has too few shots, and the calibrator is strict.
        """
        groups = self._groups(experiments, readout_qubits)
        regions = [
            len(own) // e.num_bits for e, own in zip(experiments, readout_qubits, strict=True)
        ]
        spare, reserved = np.zeros(len(experiments), dtype=np.int64), 0.0
        for group in groups:
            allowance = 0.0
            for i in group.members:
                shots, readout = experiments[i].shots, experiments[i].readout
                spare[i] = readout.spare_shots
                # Whoever asks for every shot has set the share aside.
                set_aside = shots * SHARE / (1 - SHARE) if readout.is_shot_by_shot else 0
                # One shot calibrates all the regions, so a tenth of the executions is enough.
                allowance += (set_aside or shots * SHARE) / regions[i]
                reserved += set_aside
            self._choose_runs(group, allowance)
        needed = sum(2 * len(group.runs) * group.shots for group in groups)
        if (taken := max(0, needed - round(reserved))) > spare.sum():
            self._too_few(sum(experiment.shots for experiment in experiments), needed)
            return CalibrationPlan(list(experiments), [], time())
        losses = (_equal_losses if max(regions) > 1 else _losses)(taken, spare)
        shortened = [
            e._replace(readout=e.readout.shortened(loss)) if loss else e
            for e, loss in zip(experiments, losses, strict=True)
        ]
        added = [
            calibration_experiment(run, state, group.shots)
            for group in groups
            for run in group.runs
            for state in (0, 1)
        ]
        return CalibrationPlan([*shortened, *added], groups, time())

    def read(
        self, plan: CalibrationPlan, samples: Iterable[np.ndarray], rng: np.random.Generator
    ) -> Iterator[tuple[int, ReadoutCalibration]]:
        """Yield each experiment's index and readout error rates, from the calibration's samples.

        Args:
            plan: The plan that was run.
            samples: The bits of each calibration circuit, of shape ``(shots, qubits)``.
            rng: Draws identifiers that tell this calibration from others.

        Raises:
            UnreadableQubit: If a qubit's readout is too poor to correct.
        """
        rest = iter(samples)
        pairs = zip(rest, rest, strict=True)
        for group in plan.groups:
            new = {
                readout_qubit: counts_of(zeros[:, i], ones[:, i])
                for run, (zeros, ones) in zip(group.runs, pairs, strict=False)
                for i, readout_qubit in enumerate(run)
            }
            counts = {s: np.add(group.known.get(s, 0), new.get(s, 0)) for s in group.readout_qubits}
            for readout_qubit, found in counts.items():
                check_contrast(readout_qubit, found, self.backend)
            for readout_qubit in () if group.is_apart else new:
                self.history.setdefault(readout_qubit, []).append((plan.made, new[readout_qubit]))
            first_key = int(rng.integers(1, 2**50))
            known = {
                own: calibration_of(own, counts, first_key) for own in {*group.members.values()}
            }
            yield from ((i, known[own]) for i, own in group.members.items())

    def _groups(
        self, experiments: Sequence[Experiment], readout_qubits: ReadoutQubits
    ) -> list[CalibrationGroup]:
        groups: dict[Hashable, CalibrationGroup] = {}
        for i, (experiment, own) in enumerate(zip(experiments, readout_qubits, strict=True)):
            readout = experiment.readout
            if not readout.can_be_corrected:
                warnings.warn(
                    "Readout mitigation cannot correct single shots, so a circuit that returns "
                    "qml.sample or qml.counts is left as it is read. Return qml.probs instead.",
                    stacklevel=2,
                )
                continue
            name, mitigated_bits = readout.calibration_group, readout.mitigated_bits
            group = groups.setdefault(
                name, CalibrationGroup(name is not None or not self.remembers)
            )
            is_read = cycle([bit in mitigated_bits for bit in range(experiment.num_bits)])
            group.members[i] = tuple(qubit if next(is_read) else None for qubit in own)
        for group in groups.values():
            for readout_qubit in () if group.is_apart else group.readout_qubits:
                if recent := self._recent(readout_qubit):
                    group.known[readout_qubit] = np.sum(recent, axis=0)
        return list(groups.values())

    def _recent(self, readout_qubit: ReadoutQubit) -> list[Counts]:
        found = self.history.setdefault(readout_qubit, [])
        found[:] = [(made, c) for made, c in found if 0 <= time() - made < LIFETIME_SECONDS]
        return [counts for _, counts in found]

    def _choose_runs(self, group: CalibrationGroup, allowance: float) -> None:
        """Set a group's ``runs`` and ``shots``, to calibrate the qubits not yet known well enough.

        The circuits share ``allowance`` shots equally. A share under ``LEAST_SHOTS`` is raised to
        that if some qubit has no earlier counts; otherwise no calibration is planned.
        """
        wanting: dict[str, list[ReadoutQubit]] = defaultdict(list)
        for readout_qubit in group.readout_qubits:
            if group.seen(readout_qubit) < max(ENOUGH_SHOTS, allowance / 4):
                wanting[readout_qubit.instruction].append(readout_qubit)
        runs = []
        for alike in wanting.values():
            size = self.most_qubits or len(alike)
            runs += [alike[start : start + size] for start in range(0, len(alike), size)]
        if not runs:
            return
        shots = int(allowance / (2 * len(runs)))
        is_new = any(not group.seen(readout_qubit) for readout_qubit in group.readout_qubits)
        if is_new or shots >= LEAST_SHOTS:
            group.runs, group.shots = runs, max(shots, LEAST_SHOTS)

    def _too_few(self, shots: int, needed: int) -> None:
        cause = (
            f"A batch of {shots:,} shots is too small for readout mitigation, whose calibration "
            f"takes {needed:,} of them."
        )
        if self.is_strict:
            raise CutError(f"{cause} Raise the shots, or turn readout_mitigation off.")
        warnings.warn(f"{cause} Its results are not corrected.", stacklevel=3)


def _losses(taken: int, spare: np.ndarray) -> list[int]:
    """Divide some shots among circuits, in proportion to those that each can spare."""
    return np.diff(taken * np.cumsum(spare) // max(1, spare.sum()), prepend=0).tolist()


def _equal_losses(taken: int, spare: np.ndarray) -> list[int]:
    """Round such shares up so that equal circuits stay equal, and so keep the same regions."""
    loss_of, left, held = {0: 0}, taken, int(spare.sum())
    for own, count in sorted(Counter(spare[spare > 0].tolist()).items(), reverse=True):
        loss_of[own] = -(-max(0, left) * own // held)
        left, held = left - count * loss_of[own], held - count * own
    return [loss_of[own] for own in spare.tolist()]
