"""The ``Protocol`` interface, and the checks of limits that the protocols share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, fields
from decimal import Decimal
from itertools import chain
from math import prod
from typing import Any, ClassVar, Literal, get_args, get_origin

from pennylane.tape import QuantumScript

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.execution.rounds import MultiRoundEstimator, RoundsMeasurement
from pl_wirecut._core.limits import check_memory
from pl_wirecut._core.planning.observable_terms import ObservableTerms
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.qpd.base import QPD
from pl_wirecut._core.reconstruction.contraction import ContractionPath, contraction_path


@dataclass(frozen=True)
class Cost:
    """The resources that a protocol would spend on a task, known before any circuit is built.

    Attributes:
        gammas: The gamma of each cut.
        circuits: The number of circuits for one evaluation of the task, without a gradient. It is
            an upper bound if they are drawn at random.
        least_shots: The smallest shot budget that works.
        ample_shots: The smallest shot budget that gives a reliable error bar. ``wc.estimate`` uses
            it to size its first run, when it is asked for a precision.
        notes: Sentences for ``wc.plan`` to show, on the choices made for this task.
        runs_in_rounds: Whether the circuits are chosen at run time, in one or more batches.
        borrowers: The indices of the fragments that need an extra wire for their cut gates.
        falls_back_to_monte_carlo: Whether the Monte Carlo estimator replaces the one asked for.
        warning: What the user must be told before the circuits run, or empty.
    """

    gammas: tuple[float, ...]
    circuits: int
    least_shots: int = 0
    ample_shots: int = 0
    notes: tuple[str, ...] = ()
    runs_in_rounds: bool = False
    borrowers: frozenset[int] = frozenset()
    falls_back_to_monte_carlo: bool = False
    warning: str = ""


def cost_of(
    cuts: Sequence[QPD],
    circuits: int,
    least_shots: int,
    ample_shots: int,
    notes: Sequence[str] = (),
    runs_in_rounds: bool = False,
) -> Cost:
    """Build a ``Cost``, with the gammas and the spare wires taken from the cuts' QPDs."""
    sides = [(f, side) for cut in cuts for f, side in cut.sides.items()]
    borrowers = frozenset(f for f, side in sides if side.spare is not None)
    if borrowers:
        notes = (*notes, f"Fragments {sorted(borrowers)} take a spare wire for their cut gates.")
    gammas = tuple(cut.gamma for cut in cuts)
    return Cost(gammas, circuits, least_shots, ample_shots, tuple(notes), runs_in_rounds, borrowers)


@dataclass(frozen=True)
class Job:
    """The circuits that estimate a task, with their post-processing.

    Attributes:
        tapes: The circuits to run.
        values: Maps the tapes' results, each flattened to a vector, to the value of each term. It
            returns shape ``(task.size,)``, or ``(task.size, items)`` for a broadcast task.
    """

    tapes: Sequence[QuantumScript]
    values: Callable[[Sequence[Any]], Array]


@dataclass(frozen=True, eq=False)
class Protocol(ABC):
    """The base class of the values that ``protocol=`` takes.

    An instance with default fields equals its lower-case class name, as in
    ``Static() == "static"``.

    Attributes:
        way_out: The advice that an error gives after the protocol's ``obstacle``.
    """

    way_out: ClassVar[str] = "Use protocol='static'."

    def __post_init__(self) -> None:
        for field in fields(self):
            value, allowed = getattr(self, field.name), get_args(field.type)
            if get_origin(field.type) is Literal and value not in allowed:
                raise CutError(
                    f"{type(self).__name__}({field.name}={value!r}) is unknown. "
                    f"Choose from {', '.join(map(repr, allowed))}."
                )

    @property
    def name(self) -> str:
        """The class name in lower case."""
        return type(self).__name__.lower()

    @property
    def is_built_in(self) -> bool:
        """Whether it is one of the package's own protocols, and no subclass of one."""
        return type(self).__module__ == "pl_wirecut"

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            return other == self.name and self == type(self)()
        return type(other) is type(self) and astuple(self) == astuple(other)

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        return self.name if self == self.name else repr(self)

    def obstacle(self, task: Task) -> str | None:
        """Return the reason why this protocol cannot run the task, or ``None`` if it can."""
        return None

    def broadcasts(self, task: Task) -> bool:
        """Return whether ``job`` accepts a broadcast task, giving shape ``(terms, items)``.

        Otherwise it is given one item at a time, which is the default for a protocol from outside
        the package.
        """
        return task.options.whole_batches and self.is_built_in

    @abstractmethod
    def cost(self, task: Task) -> Cost:
        """Work out the cost of a task that has no obstacle, from its structure alone.

        Raises:
            CutError: If the task is past a limit on circuits, memory or gamma.
        """

    @abstractmethod
    def job(self, task: Task) -> Job:
        """Build the circuits and the post-processing for a task whose cost was accepted."""


def job_in_rounds(task: Task, estimator: MultiRoundEstimator) -> Job:
    """Build a job whose circuits are chosen at run time.

    The job has one tape: the whole marked circuit, with a ``RoundsMeasurement``. A cut QNode's
    runner recognises it, and runs the batches of circuits that ``estimator`` asks for.

    Raises:
        CutError: If the cut is applied to a bare tape, which has no device.
    """
    if not task.options.on_qnode:
        raise CutError(
            "This estimate takes rounds on a device, and a tape has none. Apply wc.cut_circuit to "
            "a QNode, or use protocol='dynamic'."
        )
    tape = QuantumScript(
        task.operations, [RoundsMeasurement(estimator, task.measured)], shots=task.shots
    )
    return Job([tape], lambda results: results[0])


def check_tables(
    task: Task, sizes: Sequence[Sequence[int]], terms: ObservableTerms | None = None
) -> None:
    """Raise a ``CutError`` if the fragments' tables or their contraction would not fit in memory.

    Args:
        task: The task.
        sizes: For each fragment, the length of each of its table's link axes.
        terms: Gives the tables' rows. The default is ``task.terms``.
    """
    rows = (subobservables.num_rows for subobservables in (terms or task.terms).subobservables)
    entries = sum(count * prod(shape) for count, shape in zip(rows, sizes, strict=True))
    gates = len(task.partition.gate_links)
    what = f"this plan, which cuts {gates} gates," if gates else "this plan"
    check_memory(16 * entries, f"The tables of {what}")
    check_memory(16 * joining_path(task, sizes).largest, f"Joining the tables of {what}")


def joining_path(task: Task, sizes: Sequence[Sequence[int]]) -> ContractionPath:
    """Find how tables with these lengths of axes are contracted, once the kernels are applied."""
    axes = tuple(fragment.axes for fragment in task.partition.fragments)
    pairs = zip(chain.from_iterable(axes), chain.from_iterable(sizes), strict=True)
    lengths = dict(pairs)
    return contraction_path(axes, tuple(tuple(lengths[axis] for axis in own) for own in axes))


def check_circuits(task: Task, circuits: int, gammas: Sequence[float], hint: str = "") -> None:
    """Raise a ``CutError``, ending in ``hint``, if there are more than ``max_circuits``."""
    if circuits > task.options.max_circuits:
        raise CutError(
            f"This plan needs {_count(circuits)} circuits, at gamma = {prod(gammas):,.6g}, past "
            f"max_circuits={task.options.max_circuits:,}. Cut fewer wires or gates, or raise "
            f"max_circuits. {hint}".strip()
        )


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"{Decimal(number):.3g}"


def check_shots(task: Task, protocol: Protocol, cost: Cost) -> None:
    """Raise a ``CutError`` if the task has shots, but fewer than ``cost.least_shots``."""
    if task.shots and task.shots < cost.least_shots:
        raise CutError(
            f"{task.shots:,} shots are too few: the {protocol.name} protocol needs at least "
            f"{cost.least_shots:,} for this plan. The QNode's shots are the budget for all its "
            "circuits together, so raise them."
        )
