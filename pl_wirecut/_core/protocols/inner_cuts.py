"""Decide whether a plan can afford its *inner* cuts: those of marked gates that separate nothing.

Unless qubit reuse needs them, the circuit fits the device without them. So where they cannot run,
the gates run as gates.
"""

from collections.abc import Hashable, Sequence

from pennylane.ops import Conditional, MidMeasure

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.normalisation import Differentiation
from pl_wirecut._core.protocols.base import Cost
from pl_wirecut._core.protocols.forecast import Forecast
from pl_wirecut._core.protocols.task import Task

MOST_ERROR = 1.0
"""Past this forecast of a term's standard error, nothing is left of a value between −1 and 1."""


def check_inner_cuts(task: Task, cost: Cost) -> None:
    """Raise a ``CutError`` if a task must go without its inner cuts, though its protocol agrees."""
    links, traits = task.partition.inner_links, task.options.traits
    if not (links and task.shots):
        return
    if traits.has_old_journal:
        raise CutError("The journal was begun by release 0.2, which did not cut such a gate.")
    if not (task.options.on_qnode or task.reuses_qubits):
        raise CutError("A bare tape's device may not be able to run the cut. Cut a QNode instead.")
    if task.has(MidMeasure) and traits.must_defer(task.has(Conditional)):
        raise CutError(f"On {traits.name}, the circuit's own measurements need the spare wires.")
    cuts = task.decompositions()
    sides = (side for link in links for side in cuts[link.index].sides.values())
    if any(s.measures for s in sides) and not task.options.outer.keep_mid_measurements(
        task.wires[0]
    ):
        raise CutError("A transform above the cut cannot take its mid-circuit measurements.")
    gates = [task.operations[link.position] for link in links]
    if cost.runs_in_rounds and not all(map(Differentiation().accepts, gates)):
        raise CutError("It has no shift rule, which circuits that are chosen at run time need.")


def check_their_noise(task: Task, forecast: Forecast) -> None:
    """Raise a ``CutError`` if a task's inner cuts would leave nothing of some term."""
    if not ((links := task.partition.inner_links) and task.shots):
        return
    reached = task.terms.cones[[link.index for link in links]].any(axis=0)
    if (variance := forecast.variances()[reached].max(initial=0)) > MOST_ERROR**2 * task.shots:
        error = (variance / task.shots) ** 0.5
        raise CutError(
            f"With {task.shots:,} shots, a term's standard error would be about {error:.2g}. Raise "
            "them, or mark fewer gates."
        )


def must_be_cut(tasks: Sequence[Task], reason: str) -> str:
    """Write the error that inner cuts are needed and cannot run, for some ``reason``."""
    return (
        f"The circuit fits the device only if the gate on wires {list(_wires(tasks)[0])} is cut. "
        f"{reason} Otherwise, allow more wires."
    )


def _wires(tasks: Sequence[Task]) -> list[tuple[Hashable, ...]]:
    return list(dict.fromkeys(link.wires for t in tasks for link in t.partition.inner_links))


def runs_as_gate(tasks: Sequence[Task], reason: str) -> str:
    """Write the warning that the inner cuts of some tasks are not made, ending in ``reason``."""
    first, *others = _wires(tasks)
    more = f", and so do those on {len(others)} more sets of wires" if others else ""
    return (
        f"The wc.GateCut on wires {list(first)} separates nothing, and runs uncut{more}. {reason}"
    )
