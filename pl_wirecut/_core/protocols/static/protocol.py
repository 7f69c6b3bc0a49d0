"""The static protocol: run every fragment's subexperiments independently, in one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress, islice
from math import prod
from typing import Any

import numpy as np

from pl_wirecut._core.arrays import Array
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_DRAWN_GAMMA, check_memory
from pl_wirecut._core.protocols.base import (
    Cost,
    Job,
    Protocol,
    check_circuits,
    check_tables,
    cost_of,
    job_in_rounds,
)
from pl_wirecut._core.protocols.monte_carlo.trials import Trials
from pl_wirecut._core.protocols.static.all_settings import AllSettings
from pl_wirecut._core.protocols.static.direct_samples import (
    DirectSamples,
    cost_of_sampling,
    samples_directly,
)
from pl_wirecut._core.protocols.static.one_round import OneRound
from pl_wirecut._core.protocols.static.sampled_settings import (
    count_drawn_circuits,
    most_draws,
    must_draw,
)
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.tables import count_circuits, table_shapes
from pl_wirecut._core.qpd.base import QPD


@dataclass(frozen=True, eq=False)
class Static(Protocol):
    """Run each fragment's subexperiments as plain circuits, all in one batch.

    With the default design, k cut wires and d = 2^k, one fragment measures in d + 1 bases and the
    other prepares d(d + 1) states. A cut rotation has five local operations on a side that measures
    mid-circuit, and six on one that uses a spare wire instead.

    The protocol works on any graph of fragments, and cuts wires on any device. Without shots it is
    exact. Where cut gates have too many settings for the shots, the likely ones are run and the
    rest are sampled.

    >>> wc.Static() == "static"
    True
    """

    def cost(self, task: Task) -> Cost:
        if task.function:
            return Trials(task, feed_forward=False).cost()
        cuts, fragments = task.decompositions(), task.partition.fragments
        if samples_directly(task):
            return cost_of_sampling(task)
        if task.options.on_qnode and must_draw(task, cuts):
            return _cost_of_drawing(task, cuts)
        circuits = sum(count_circuits(task, f, cuts) for f in fragments)
        check_circuits(task, circuits, [cut.gamma for cut in cuts])
        check_tables(task, table_shapes(task, cuts))
        least = count_drawn_circuits(task, cuts, 1) if task.options.on_qnode else circuits
        # Cut gates' entries are mostly noise, whose products the delta method would count twice.
        needs_variance = task.options.for_error_bars and bool(task.partition.gate_links)
        needs_values = needs_variance or not all(cut.is_priced for cut in cuts)
        runs_in_rounds = bool(task.shots and task.options.on_qnode) and needs_values
        return cost_of(cuts, circuits, least, 20 * circuits, runs_in_rounds=runs_in_rounds)

    def job(self, task: Task) -> Job:
        if task.function:
            return Trials(task, feed_forward=False).job()
        if samples_directly(task):
            return job_in_rounds(task, DirectSamples(task.on([])))
        if task.partition.gate_links and self.cost(task).runs_in_rounds:
            return job_in_rounds(task, OneRound(task.on([])))
        cuts = task.decompositions()
        listed = AllSettings(task, cuts)
        batches = [t.tapes(task.gates(t.fragment)) for t in listed.tomographies]

        def values(results: Sequence[Any]) -> Array:
            rest = iter(results)
            tables = [listed.table(f, list(islice(rest, len(b)))) for f, b in enumerate(batches)]
            return listed.join(tables, cuts)

        return Job([tape for batch in batches for tape in batch], values)


def _cost_of_drawing(task: Task, cuts: Sequence[QPD]) -> Cost:
    """Work out the cost when the settings of the cut gates are sampled."""
    gates = task.cut_gates(cuts)
    worst = max(
        prod(cut.gamma for cut in compress(gates, cone))
        for cone in np.unique(task.terms.cones[[cut.link.index for cut in gates]], axis=1).T
    )
    if worst > MAX_DRAWN_GAMMA:
        raise CutError(
            f"The gates that are cut in one term's light cone have gamma = {worst:.6g}, past the "
            f"limit of {MAX_DRAWN_GAMMA:g}. No shot budget would be enough. Cut fewer gates."
        )
    each, draws = count_drawn_circuits(task, cuts, 1), most_draws(task, cuts)
    check_circuits(task, each, [cut.gamma for cut in cuts])
    entries = sum(
        subobservables.num_rows
        * prod(cuts[w.index].sides[f.index].num_entries for w in f.incoming + f.outgoing)
        for f, subobservables in zip(
            task.partition.fragments, task.terms.subobservables, strict=True
        )
    )
    check_memory(8 * entries * draws, "The tables of this plan")
    listed = sum(count_circuits(task, f, cuts) for f in task.partition.fragments)
    note = (
        "The cut gates have too many settings to list: the likely ones run, and the rest are drawn."
    )
    return cost_of(
        cuts,
        min(listed, count_drawn_circuits(task, cuts, draws)),
        each,
        200 * each,
        (note,),
        runs_in_rounds=True,
    )
