"""The ``Exact`` protocol: when it can run, which simulation it takes, and its limits."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from math import prod

import pennylane as qml
from pennylane.ops import MidMeasure

from pl_wirecut._core.arrays import is_differentiated_twice, is_transformed, parameters_of
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import (
    AMPLITUDES_IN_A_CHUNK,
    MAX_CHUNKS,
    MAX_DENSITY_WIRES,
    check_memory,
)
from pl_wirecut._core.normalisation import Differentiation
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.base import Cost, Job, Protocol, check_circuits, check_tables
from pl_wirecut._core.protocols.exact import broadcast, mixed, shared
from pl_wirecut._core.protocols.exact.tables import branch_counts, exact_terms
from pl_wirecut._core.protocols.task import Task

MOST_ENTRIES_IN_A_BATCH = 2**26
MOST_BACKPROPAGATED = 2**15
"""The most amplitudes of a fragment's branches for which backpropagation is the default.

It keeps them all after every gate, but compiles into one program.
"""


class TooManyBranchesError(CutError):
    """A fragment's branches are past the limit, and any other protocol would take even longer."""


@dataclass(frozen=True, eq=False)
class Exact(Protocol):
    """Simulate each fragment once, for all the branches of its cuts together.

    The branches are the basis states of the incoming wires and the local operators of the cut
    gates. The protocol needs no shots and ``default.qubit``, ``default.mixed`` or Lightning, and is
    by far the fastest. It takes no mid-circuit measurement that cannot be deferred, and noise
    channels only on ``default.mixed``.

    >>> wc.Exact() == "exact"
    True
    """

    def obstacle(self, task: Task) -> str | None:
        traits, diff_method = task.options.traits, task.options.diff_method
        methods: list[str | None] = ["best", None]
        methods += ["backprop"] * (traits.state_vector or traits.density_matrix)
        methods += ["adjoint"] * traits.shares_branches
        if task.shots:
            return "the QNode has shots"
        if not (traits.state_vector or traits.density_matrix or traits.shares_branches):
            if traits.is_simulator:
                return (
                    f"{traits.name} must run the circuits itself, as under fast_simulation=False, "
                    "max_diff=2, a transform above the cut, a noise model or readout errors"
                )
            return f"{traits.name} gives no state that can be differentiated here"
        if diff_method not in methods:
            return f"diff_method is {diff_method!r}, not backpropagation or the adjoint method"
        is_mixed = task.has(qml.operation.Channel) or task.has(qml.QubitDensityMatrix)
        if task.has(MidMeasure) or (is_mixed and not traits.density_matrix):
            return "the circuit holds a mid-circuit measurement or a noise channel"
        return None

    def broadcasts(self, task: Task) -> bool:
        power = 2 if simulation_of(task) is mixed.job else 1
        largest = max(
            max(own.num_rows * prod(branch_counts(task, f)) ** 2, amplitudes(task, f) ** power)
            for f, own in zip(
                task.partition.fragments, exact_terms(task).subobservables, strict=True
            )
        )
        return type(self) is Exact and (task.batch or 1) * largest <= MOST_ENTRIES_IN_A_BATCH

    def cost(self, task: Task) -> Cost:
        fragments, simulation = task.partition.fragments, simulation_of(task)
        gammas = tuple(link.gamma for link in task.branches)
        most = max(amplitudes(task, fragment) for fragment in fragments)
        states = f"At gamma = {prod(gammas):,.6g}, the states of a fragment"
        if simulation is mixed.job and most > 2**MAX_DENSITY_WIRES:
            raise CutError(
                f"A fragment and its cuts make a density matrix of {most.bit_length() - 1} wires, "
                f"past the limit of {MAX_DENSITY_WIRES}. Use protocol='static'."
            )
        if simulation is shared.job:
            check_memory(16 << task.partition.width, "One state of a fragment")
            if most > (room := MAX_CHUNKS * max(AMPLITUDES_IN_A_CHUNK, 2**task.partition.width)):
                raise TooManyBranchesError(
                    f"{states} would take {Decimal(16 * most) / 2**30:.3g} GiB, past the limit of "
                    f"{16 * room // 2**30} GiB in all its chunks. Cut fewer wires or gates at each "
                    "fragment, or make it narrower. protocol='static' runs, but takes far longer."
                )
        else:
            check_memory(16 * most, states)
        check_tables(
            task, [[n**2 for n in branch_counts(task, f)] for f in fragments], exact_terms(task)
        )
        check_circuits(task, len(fragments), gammas)
        return Cost(gammas, len(fragments))

    def job(self, task: Task) -> Job:
        return simulation_of(task)(task)


def amplitudes(task: Task, fragment: Fragment) -> int:
    """Return the number of amplitudes in all the branches of a fragment."""
    return prod(branch_counts(task, fragment)) << fragment.width - len(fragment.outputs)


def simulation_of(task: Task) -> Callable[[Task], Job]:
    """Return the function that builds the job of a task without an obstacle."""
    traits, diff_method = task.options.traits, task.options.diff_method
    if traits.density_matrix:
        return mixed.job
    if not traits.shares_branches or diff_method == "backprop":
        return broadcast.job
    if not traits.state_vector or diff_method == "adjoint":
        return shared.job
    if all(amplitudes(task, f) <= MOST_BACKPROPAGATED for f in task.partition.fragments):
        return broadcast.job
    # Backpropagation is best for a trained matrix, a Hessian, and Torch's forward mode and vmap.
    gates = [task.operations[i] for f in task.partition.fragments for i, _ in f.gates]
    arrays = (p for op in gates for p in parameters_of(op))
    are_plain = not any(is_transformed(p) or is_differentiated_twice(p) for p in arrays)
    return shared.job if are_plain and all(map(Differentiation().accepts, gates)) else broadcast.job
