"""Choose the protocol for a task: the one that the user named, or the best that can run."""

from dataclasses import replace

from pl_wirecut._core.errors import CutError
from pl_wirecut._core.protocols.adaptive import Adaptive
from pl_wirecut._core.protocols.base import Cost, Protocol, check_shots
from pl_wirecut._core.protocols.dynamic import Dynamic
from pl_wirecut._core.protocols.exact import Exact
from pl_wirecut._core.protocols.exact.protocol import TooManyBranchesError
from pl_wirecut._core.protocols.static import Static
from pl_wirecut._core.protocols.static.direct_samples import samples_directly
from pl_wirecut._core.protocols.static.sampled_settings import must_draw
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.joining import check_samples

BY_NAME = {protocol.name: protocol for protocol in (Exact(), Static(), Dynamic(), Adaptive())}
SHIFT_RULES = ("best", "parameter-shift", None)
"""The values of ``diff_method`` that let the adaptive protocol run its own parameter shifts."""


def protocol_from(option: str | Protocol) -> Protocol | None:
    """Resolve the ``protocol=`` option to a protocol, or to ``None`` for ``"auto"``.

    Raises:
        CutError: If the option is neither a ``Protocol`` nor a known name.
    """
    if isinstance(option, Protocol):
        return option
    if isinstance(option, str) and option in ("auto", *BY_NAME):
        return BY_NAME.get(option)
    raise CutError(
        f"protocol={option!r} is unknown. Choose from 'auto', {', '.join(map(repr, BY_NAME))}, or "
        "pass a value such as wc.Dynamic(algorithm=1)."
    )


def choose(asked: Protocol | None, task: Task) -> tuple[Protocol, Cost, str]:
    """Choose the protocol for a task.

    Args:
        asked: The protocol that the user named, or ``None`` for ``"auto"``.
        task: The task.

    Returns:
        The protocol, its cost, and the reason for the choice that the plan shows. ``"auto"`` falls
        back to ``Static`` when the protocol that it prefers cannot run. ``Static`` also replaces a
        named ``Adaptive`` or ``"auto"`` if the task must draw bitstrings on too many wires to list
        their probabilities (``task.samples``).

    Raises:
        CutError: If the named protocol cannot run, the device needs shots that the task lacks, or
            the task is past a limit.
    """
    traits = task.options.traits
    if traits.needs_shots and not task.shots:
        raise CutError(f"{traits.name} only samples. Give the QNode shots with qml.set_shots.")
    if not task.partition.fragments:
        return asked or Static(), Cost((), 0), "nothing needs to run"
    if task.samples:
        if samples_directly(task):
            return Static(), Static().cost(task), "with no cut, each shot is a sample"
        check_samples(task)
        if asked is None or isinstance(asked, Adaptive):
            return Static(), Static().cost(task), "wide samples are drawn from whole tables"
    if asked is not None:
        if obstacle := asked.obstacle(task):
            raise CutError(f"The {asked.name} protocol cannot run: {obstacle}. {asked.way_out}")
        return asked, asked.cost(task), "as asked"
    if traits.packs:
        return Static(), Static().cost(task), "its circuits can be packed"
    if task.options.minimizes_error:
        return Static(), Static().cost(task), "its noise is the one that is predicted"
    if traits.prefers_dynamic and task.partition.resets:
        return Static(), Static().cost(task), "it takes the fewest resets"
    if traits.prefers_dynamic and task.partition.gate_links and not task.partition.wire_links:
        return Static(), Static().cost(task), "cut gates feed nothing forward"
    if traits.prefers_dynamic:
        best: Protocol = Dynamic()
        merit = "the device feeds measurements forward"
    elif _gains_by_rounds(task):
        best, merit = Adaptive(), "it takes the fewest shots, and rounds cost no waiting here"
    else:
        kind = "density-matrix" if traits.density_matrix else "state-vector"
        best, merit = Exact(), f"no shots, on a {kind} simulator"
    warning = ""
    if (obstacle := best.obstacle(task)) is None:
        try:
            cost = best.cost(task)
            check_shots(task, best, cost)
        except CutError as refusal:
            obstacle = str(refusal).partition(". ")[0]
            if isinstance(refusal, TooManyBranchesError):
                warning = f"The static protocol runs in place of the exact one. {refusal}"
        else:
            return best, cost, merit
    return Static(), replace(Static().cost(task), warning=warning), f"not {best.name}: {obstacle}"


def _gains_by_rounds(task: Task) -> bool:
    """Return whether ``"auto"`` should prefer the adaptive protocol.

    Only a cut between fragments gives something to adapt to, and sampled settings do not adapt.
    """
    options = task.options
    may = options.traits.prefers_rounds and options.diff_method in SHIFT_RULES
    return bool(may and task.shots and task.partition.is_divided) and not (
        task.partition.gate_links and must_draw(task, task.decompositions())
    )
