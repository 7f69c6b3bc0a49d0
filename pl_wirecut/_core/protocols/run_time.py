"""Estimate how long a task without shots takes on a simulator, to compare ways of cutting it."""

from math import prod

from pl_wirecut._core.protocols.base import Cost, Protocol, joining_path
from pl_wirecut._core.protocols.exact import Exact
from pl_wirecut._core.protocols.exact.protocol import amplitudes
from pl_wirecut._core.protocols.exact.tables import branch_counts, exact_terms
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.tables import count_circuits, table_shapes

# Rough seconds on one core. Only their ratios affect a choice.
CIRCUIT = 1e-3
GATE = 1e-4
STACKED = 0.1
"""The share of those two that a task costs when it joins the batch of an equal one."""
AMPLITUDE = 3e-9
"""For one gate or observable on one amplitude."""
ENTRY = 3e-8
"""For one entry of a table, which is copied several times."""
PRODUCT = 5e-10
"""For one multiplication within a product of matrices."""


def run_time(task: Task, protocol: Protocol, cost: Cost, is_stacked: bool = False) -> float:
    """Return the rough seconds for one value: simulating the fragments, and joining the tables.

    A task that ``is_stacked`` runs as one more item of another task's broadcast batch.
    """
    fragments = task.partition.fragments
    if not fragments:
        return 0.0
    power, seconds = 2 if task.options.traits.density_matrix else 1, 0.0
    if isinstance(protocol, Exact):
        rows = [own.num_rows for own in exact_terms(task).subobservables]
        shapes = [[count**2 for count in branch_counts(task, f)] for f in fragments]
        for f, own in zip(fragments, exact_terms(task).subobservables, strict=True):
            size, passes = amplitudes(task, f), len(f.gates) + len(own.distinct)
            seconds += (CIRCUIT + passes * GATE) * (STACKED if is_stacked else 1)
            seconds += passes * AMPLITUDE * size**power
            seconds += PRODUCT * len(own.distinct) * size * prod(branch_counts(task, f))
    else:
        cuts = task.decompositions(getattr(protocol, "decomposition", "pednault"))
        rows, shapes = [own.num_rows for own in task.terms.subobservables], table_shapes(task, cuts)
        for f in fragments:
            size = 2 ** (power * (f.width + (f.index in cost.borrowers)))
            each = CIRCUIT + len(f.gates) * (GATE + AMPLITUDE * size)
            seconds += each * min(count_circuits(task, f, cuts), cost.circuits)
    seconds += ENTRY * sum(count * prod(shape) for count, shape in zip(rows, shapes, strict=True))
    if not (isinstance(protocol, Exact) and task.partition.links):
        return seconds
    path = joining_path(task, shapes)
    return seconds + task.size * (PRODUCT * path.products + AMPLITUDE * sum(map(prod, shapes)))
