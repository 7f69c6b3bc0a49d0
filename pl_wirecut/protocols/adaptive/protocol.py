"""The adaptive protocol: the host reads each round before it chooses the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import ClassVar, Literal

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut.execution.rounds import Rounds, together
from pl_wirecut.links.base import Cut
from pl_wirecut.measurements.words import num_terms
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.protocols.adaptive.inputs import (
    DesignStage,
    EigenStage,
    eigen_stage,
    even_stage,
    later_sides,
    weighted_stage,
)
from pl_wirecut.protocols.adaptive.schedule import Schedule, schedule
from pl_wirecut.protocols.base import (
    Cost,
    Job,
    Protocol,
    check_circuits,
    check_shots,
    check_tables,
    cost_of,
    hosted_job,
)
from pl_wirecut.protocols.shared.budget import apportion, group_spreads
from pl_wirecut.protocols.shared.circuits import sides_of
from pl_wirecut.protocols.shared.monte_carlo import Trials
from pl_wirecut.protocols.shared.tomography import count_circuits, kernels_of
from pl_wirecut.protocols.static import Static
from pl_wirecut.protocols.static.drawn import must_draw
from pl_wirecut.protocols.task import Task
from pl_wirecut.reconstruction.contraction import Table, contract

PILOT_SHARE = 0.25
PILOT_DOUBT = 0.2


@dataclass(frozen=True, eq=False)
class Adaptive(Protocol):
    """Run the fragments in rounds, choosing each one's states and shots from the results so far.

    It is unbiased, needs no mid-circuit measurement, and usually takes the fewest shots.

    Args:
        rule: ``"eigenbasis"`` estimates the operator on the cut wires and prepares only its d
            eigenvectors, with shots by the size of their eigenvalues; where the fragments' graph
            does not allow that, it falls back to weights. ``"weights"`` gives each of the design's
            states shots by its measured weight. ``"monte-carlo"`` is the paper's Algorithm 1.

    >>> wc.Adaptive(rule="weights")
    Adaptive(rule='weights')
    """

    rule: Literal["eigenbasis", "weights", "monte-carlo"] = "eigenbasis"

    way_out: ClassVar[str] = "Set them with qml.set_shots, or use protocol='auto' for exact values."

    def obstacle(self, task: Task) -> str | None:
        return None if task.shots else "it decides where to spend shots, and the QNode has none"

    def cost(self, task: Task) -> Cost:
        if self.rule == "monte-carlo" or task.function:
            return Trials(task, feed_forward=True).cost()
        cuts, plan = task.decompositions(), self.schedule(task)
        if must_draw(task, cuts):
            return Static().cost(task)
        gammas = tuple(cut.gamma for cut in cuts)
        circuits = sum(_count_circuits(task, f, cuts, plan) for f in task.partition.fragments)
        check_circuits(task, circuits, gammas)
        check_tables(task, [[s.cells for s in sides_of(f, cuts)] for f in task.partition.fragments])
        notes = self._notes(task, plan)
        return cost_of(cuts, circuits, circuits, 20 * circuits, notes, is_hosted=True)

    def job(self, task: Task) -> Job:
        if self.rule == "monte-carlo" or task.function:
            return Trials(task, feed_forward=True).job()
        if must_draw(task, task.decompositions()):
            return Static().job(task)
        return hosted_job(task, _Experiment(self, task.on([])))

    def schedule(self, task: Task) -> Schedule:
        """The order of the rounds."""
        return schedule(task.terms, self.rule == "eigenbasis")

    def _notes(self, task: Task, plan: Schedule) -> tuple[str, ...]:
        rounds = sum(1 + bool(plan.piloted.intersection(r)) for r in plan.rounds)
        notes = [f"A value takes {rounds} round{'s' * (rounds > 1)}."]
        fed = [f.index for f in task.partition.fragments if f.incoming]
        if self.rule == "eigenbasis" and (weighted := [f for f in fed if f not in plan.messages]):
            notes.append(
                f"Fragments {weighted} fall back to weights: their input is tied to another "
                "branch or a cycle, or is too many different operators."
            )
        if plan.piloted:
            notes.append(f"Fragments {sorted(plan.piloted)} form cycles, and get a pilot round.")
        return tuple(notes)


@dataclass(frozen=True)
class _Experiment:
    protocol: Adaptive
    task: Task

    @property
    def size(self) -> int:
        return sum(map(num_terms, self.task.words))

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        task, tasks = self.task.with_shifts(tape.operations, [t.operations for t in shifted])
        # A transform applied after the cut may have changed the circuit.
        check_shots(task, self.protocol, self.protocol.cost(task))
        passes = _Passes(task, self.protocol.schedule(task))
        value = yield from passes.forward()
        others = yield from passes.shifted(tasks, value)
        return [value, *others]


class _Passes:
    """The rounds of one value, and the one further round that serves all its shifts."""

    def __init__(self, task: Task, plan: Schedule) -> None:
        self.task, self.plan, self.cuts = task, plan, task.decompositions()
        self.fragments = task.partition.fragments
        needs = np.array([self._spread(f) for f in self.fragments])
        least = np.array([_count_circuits(task, f, self.cuts, plan) for f in self.fragments])
        self.budgets = apportion(task.shots or 0, needs, least).tolist()
        self.stages: dict[int, DesignStage | EigenStage] = {}
        self.tables: dict[int, Table] = {}

    def forward(self) -> Rounds[np.ndarray]:
        for members in self.plan.rounds:
            budgets = {f: self._pilot_budget(f) for f in members if f in self.plan.piloted}
            pilots = yield from self._whole_tables(budgets)
            for f in members:
                self.stages[f] = self._stage(f, self.budgets[f] - budgets.get(f, 0), pilots)
            tables = yield from together([self.stages[f].table(self.task) for f in members])
            for f, table in zip(members, tables, strict=True):
                if f in pilots:
                    share = budgets[f] / self.budgets[f]
                    blend = share * pilots[f].values + (1 - share) * table.values
                    table = replace(table, values=blend)
                self.tables[f] = table
        return contract(list(self.tables.values()))

    def shifted(self, tasks: Sequence[Task], unshifted: np.ndarray) -> Rounds[list[np.ndarray]]:
        """Rerun only the fragment that holds each shift, on the states of the forward pass.

        Later fragments were tuned to the unshifted one, so they give their whole tables instead,
        once for all the shifts, with more shots the more shifts lean on them.
        """
        round_of = {f: i for i, members in enumerate(self.plan.rounds) for f in members}
        holders = {i: h.index for i, task in enumerate(tasks) if (h := self.task.holder(task))}
        leaning = {f: sum(round_of[h] < round_of[f] for h in holders.values()) for f in round_of}
        if self.task.shifted:  # eigenvectors were tuned to the unshifted kernels too
            leaning |= {f: max(1, leaning[f]) for f in self.plan.messages}
        budgets = {f: self._whole_budget(f, count) for f, count in leaning.items() if count}
        reruns = [self.stages[f].table(tasks[i]) for i, f in holders.items()]
        one_round: list[Rounds] = [self._whole_tables(budgets), *reruns]
        whole, *tables = yield from together(one_round)
        values = [unshifted] * len(tasks)
        for i in set(range(len(tasks))) - set(holders) if self.task.shifted else ():
            cuts = [cut.at(tasks[i].operations) for cut in self.cuts]
            known = self.tables | whole
            values[i] = contract(
                [replace(known[f.index], kernels=kernels_of(f, cuts)) for f in self.fragments]
            )
        for (i, f), table in zip(holders.items(), tables, strict=True):
            later = {g: found for g, found in whole.items() if round_of[g] > round_of[f]}
            values[i] = contract(list((self.tables | later | {f: table}).values()))
        return values

    def _stage(self, f: int, budget: int, pilots: dict[int, Table]) -> DesignStage | EigenStage:
        arguments = (self.task, self.fragments[f], self.cuts, budget)
        if f in self.plan.messages:
            return eigen_stage(*arguments, self.tables, self.plan)
        return weighted_stage(*arguments, self.tables | pilots, PILOT_DOUBT * (f in pilots))

    def _whole_tables(self, budgets: dict[int, int]) -> Rounds[dict[int, Table]]:
        stages = [
            even_stage(self.task, self.fragments[f], self.cuts, n) for f, n in budgets.items()
        ]
        tables = yield from together([stage.table(self.task) for stage in stages])
        return dict(zip(budgets, tables, strict=True))

    def _spread(self, fragment: Fragment) -> float:
        if fragment.index in self.plan.messages:
            return group_spreads(self.task, fragment, later_sides(fragment, self.cuts)).sum()
        even = group_spreads(self.task, fragment, sides_of(fragment, self.cuts)).sum()
        return even * 0.7 ** len(fragment.incoming)

    def _pilot_budget(self, f: int) -> int:
        circuits = count_circuits(self.task, self.fragments[f], self.cuts)
        return max(circuits, int(PILOT_SHARE * self.budgets[f]))

    def _whole_budget(self, f: int, shifts: int) -> int:
        circuits = count_circuits(self.task, self.fragments[f], self.cuts)
        return max(circuits, shifts * self.budgets[f])


def _count_circuits(task: Task, fragment: Fragment, cuts: Sequence[Cut], plan: Schedule) -> int:
    if fragment.index not in plan.messages:
        return count_circuits(task, fragment, cuts) * (1 + (fragment.index in plan.piloted))
    groups = sum(len(message.pieces.groups) for message in plan.messages[fragment.index])
    states = prod(link.dimension for link in fragment.incoming)
    return groups * states * prod(map(len, later_sides(fragment, cuts)))
