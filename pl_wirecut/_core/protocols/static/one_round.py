"""The static protocol with its subexperiments chosen at run time, in NumPy outside any trace.

This is needed when the settings of cut gates are sampled afresh at each call, when shots are
allocated by angles that ``jax.jit`` hides, and for the error bars of cut gates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import Rounds, batched_rounds
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.static.all_settings import AllSettings
from pl_wirecut._core.protocols.static.sampled_settings import SampledSettings, must_draw
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.variance import copied, copies_for
from pl_wirecut._core.reconstruction.contraction import BATCH, Table
from pl_wirecut._core.reconstruction.variance_propagation import ValuesWithNoise, propagate_noise


@dataclass(frozen=True)
class OneRound:
    """A ``MultiRoundEstimator`` that runs all the static subexperiments in a single round.

    A parameter shift reruns only the fragment that holds the shifted gate. A shift of a cut gate
    changes only the QPD's coefficients, and needs no circuit.
    """

    task: Task

    @property
    def size(self) -> int:
        return self.task.size

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        task, others = self.task.with_shifts(tape.operations, [t.operations for t in shifted])
        return _values(task, _circuits(task), others)

    def shifts(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript]
    ) -> Rounds[list[np.ndarray]]:
        """Estimate the shifted circuits alone, in at most one shot budget for each.

        They share the unshifted fragments' tables if that fits, and otherwise run separately.
        """
        task, others = self.task.with_shifts(tape.operations, [t.operations for t in shifted])
        circuits, holders = _circuits(task), filter(None, map(task.holder, others))
        shots = [np.asarray(tomography.shots).sum() for tomography in circuits.tomographies]
        if sum(shots) + sum(shots[f.index] for f in holders) <= len(others) * sum(shots):
            return (yield from _values(task, circuits, others))[1:]
        found = yield from batched_rounds(
            [_values(other, _circuits(other), ()) for other in others]
        )
        return [values[0] for values in found]

    def estimate_with_noise(self, tape: QuantumScript) -> Rounds[ValuesWithNoise]:
        """Estimate the values, with samples of their noise for an error bar."""
        task = self.task.on(tape.operations)
        return _with_noise(task, _circuits(task))


def _circuits(task: Task) -> SampledSettings | AllSettings:
    cuts = task.decompositions()
    return (SampledSettings if must_draw(task, cuts) else AllSettings)(task, cuts)


def _values(
    task: Task, circuits: SampledSettings | AllSettings, others: Sequence[Task]
) -> Rounds[list[np.ndarray]]:
    """Estimate the result of ``task``, and then that of each shifted copy in ``others``."""
    cuts, fragments = task.decompositions(), task.partition.fragments
    holders = [task.holder(other) for other in others]
    runs = [(f, task) for f in fragments]
    runs += [(f, other) for f, other in zip(holders, others, strict=True) if f is not None]
    found = yield from _tables(circuits, runs)
    tables = list(islice(found, len(fragments)))
    values = [circuits.join(tables, cuts)]
    for holder, other in zip(holders, others, strict=True):
        changed = [next(found) if f is holder else tables[f.index] for f in fragments]
        moved = cuts if holder else [cut.at(other.operations) for cut in cuts]
        values.append(circuits.join(changed, moved))
    return values


def _tables(
    circuits: SampledSettings | AllSettings, runs: Sequence[tuple[Fragment, Task]]
) -> Rounds[Iterator[Table]]:
    """Run each fragment in ``runs`` with the gates of its task, and return their tables."""
    batches = [circuits.tomographies[f.index].tapes(task.gates(f)) for f, task in runs]
    results = iter((yield [tape for batch in batches for tape in batch]))
    return (
        circuits.table(f.index, list(islice(results, len(batch))))
        for (f, _), batch in zip(runs, batches, strict=True)
    )


def _with_noise(task: Task, circuits: SampledSettings | AllSettings) -> Rounds[ValuesWithNoise]:
    """Estimate the values with their noise.

    The noise from sampling QPD terms enters as one more table, placed before the fragments'.
    """
    drawn = circuits if isinstance(circuits, SampledSettings) else None
    copies = copies_for(task, drawn.num_entries if drawn else None)
    rounds = _tables(circuits, [(f, task) for f in task.partition.fragments])
    tables = list((yield from copied(rounds, copies)))
    if drawn:
        weights, noise = drawn.weights(drawn.cuts), drawn.draws.mass_noise(copies, task.options.rng)
        values = weights.values[..., None] * np.pad(1 + noise, ((0, 0), (1, 0)), constant_values=1)
        tables.insert(0, replace(weights, values=values, links=(*weights.links, BATCH)))
    return propagate_noise(tables, tables, drawn.draws.freedom if drawn else np.inf)
