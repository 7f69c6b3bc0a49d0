"""The static protocol with its subexperiments chosen at run time, in NumPy outside any trace.

This is needed when the settings of cut gates are sampled afresh at each call, when shots are
allocated by angles that ``jax.jit`` hides, and for the error bars of cut gates.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from pennylane.tape import QuantumScript

from pl_wirecut._core.execution.rounds import Rounds, batched_rounds
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.static.all_settings import AllSettings
from pl_wirecut._core.protocols.static.sampled_settings import (
    SampledSettings,
    must_draw,
    with_draws,
)
from pl_wirecut._core.protocols.task import Task
from pl_wirecut._core.protocols.tomography.variance import copied, copies_for
from pl_wirecut._core.qpd.base import QPD
from pl_wirecut._core.reconstruction.contraction import BATCH, Table, contract
from pl_wirecut._core.reconstruction.resampling import COPIES, STEP, generator_for, nudged
from pl_wirecut._core.reconstruction.variance_propagation import ValuesWithNoise, propagate_noise

MOST_RERUNS = 20_000
"""With drawn settings, the shifts run every draw if that makes no more circuits than this."""

THINNING, FEWEST_DRAWS = 4, 512
"""Otherwise a gate's shifts run one draw in so many, and at least so many. Fewer add much noise."""


class Run(NamedTuple):
    """One run of a fragment's subexperiments.

    Attributes:
        circuits: Has the subexperiments.
        fragment: The fragment.
        task: Has its gates.
        kept: If ``circuits`` has only some of the unshifted circuit's draws, their indices.
    """

    circuits: SampledSettings | AllSettings
    fragment: Fragment
    task: Task
    kept: np.ndarray | None = None


class FragmentResults(NamedTuple):
    """The subexperiments of one fragment, and the result of each."""

    tapes: Sequence[QuantumScript]
    results: Sequence[np.ndarray]


@dataclass(frozen=True)
class OneRound:
    """A ``MultiRoundEstimator`` that runs all the static subexperiments in a single round.

    A parameter shift reruns only the fragment that holds the shifted gate. A shift of a cut gate
    changes only the QPD's coefficients, and needs no circuit.

    Attributes:
        task: The task.
        with_copies: Whether the unshifted circuit's values have a last axis for their nudged copies
            (see ``reconstruction.resampling``).
    """

    task: Task
    with_copies: bool = False

    @property
    def size(self) -> int:
        return self.task.size

    def estimate(
        self, tape: QuantumScript, shifted: Sequence[QuantumScript] = ()
    ) -> Rounds[list[np.ndarray]]:
        task, others = self.task.with_shifts(tape.operations, [t.operations for t in shifted])
        return _values(task, _circuits(task), others, self.with_copies)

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
    task: Task,
    circuits: SampledSettings | AllSettings,
    others: Sequence[Task],
    with_copies: bool = False,
) -> Rounds[list[np.ndarray]]:
    """Estimate the result of ``task``, and then that of each shifted copy in ``others``."""
    cuts, fragments = task.decompositions(), task.partition.fragments
    reruns = _reruns(task, circuits, others)
    runs = [Run(circuits, f, task) for f in fragments]
    found = yield from _run([*runs, *filter(None, reruns)])
    unshifted = list(islice(found, len(fragments)))
    tables = [circuits.table(f, results) for f, (_, results) in enumerate(unshifted)]
    values = [
        _nudged_values(circuits, unshifted, cuts) if with_copies else circuits.join(tables, cuts)
    ]
    for rerun, other in zip(reruns, others, strict=True):
        if rerun is None:
            values.append(circuits.join(tables, [cut.at(other.operations) for cut in cuts]))
            continue
        changed = [with_draws(table, rerun.kept) for table in tables]
        changed[rerun.fragment.index] = rerun.circuits.table(
            rerun.fragment.index, next(found).results
        )
        values.append(rerun.circuits.join(changed, cuts))
    return values


def _reruns(
    task: Task, circuits: SampledSettings | AllSettings, others: Sequence[Task]
) -> list[Run | None]:
    """Return the run of the fragment that each shifted copy changes, or ``None`` for a cut gate.

    Where all the draws would make too many circuits, each gate gets its own sample of them, with
    more shots each. The shifts of one gate share theirs, so that most of its noise cancels.
    """
    holders = [task.holder(other) for other in others]
    runs = [
        Run(circuits, f, other) if f else None for f, other in zip(holders, others, strict=True)
    ]
    if isinstance(circuits, AllSettings) or task.options.traits.has_old_journal or task.samples:
        return runs
    counts = [np.asarray(tomography.shots).size for tomography in circuits.tomographies]
    needed = sum(counts[f.index] for f in holders if f and f.gate_links)
    if needed <= MOST_RERUNS or len(circuits.draws.masses) <= FEWEST_DRAWS:
        return runs
    most = max(FEWEST_DRAWS, len(circuits.draws.masses) // THINNING)
    thinned = cache(lambda _: circuits.thinned(most))
    for i, run in enumerate(runs):
        if run and run.fragment.gate_links:
            own, kept = thinned(task.changed_gate(run.task, run.fragment))
            runs[i] = run._replace(circuits=own, kept=kept)
    return runs


def _run(runs: Sequence[Run]) -> Rounds[Iterator[FragmentResults]]:
    """Run some fragments in one round."""
    batches = [
        r.circuits.tomographies[r.fragment.index].tapes(r.task.gates(r.fragment)) for r in runs
    ]
    results = iter((yield [tape for batch in batches for tape in batch]))
    return (FragmentResults(batch, list(islice(results, len(batch)))) for batch in batches)


def _nudged_values(
    circuits: SampledSettings | AllSettings, found: Sequence[FragmentResults], cuts: Sequence[QPD]
) -> np.ndarray:
    """Return the values with their nudged copies, shape ``(terms, 1 + COPIES)``."""
    tables = [circuits.table(f, nudged(*own)) for f, own in enumerate(found)]
    if isinstance(circuits, AllSettings):
        return circuits.join(tables, cuts)
    noise = circuits.draws.mass_noise(COPIES, generator_for(found[0].results))
    return contract([*tables, _noisy_weights(circuits, STEP * noise)])


def _with_noise(task: Task, circuits: SampledSettings | AllSettings) -> Rounds[ValuesWithNoise]:
    """Estimate the values with their noise.

    The noise from sampling QPD terms enters as one more table, placed before the fragments'.
    """
    drawn = circuits if isinstance(circuits, SampledSettings) else None
    copies = copies_for(task, drawn.num_entries if drawn else None)
    found = yield from copied(
        _run([Run(circuits, f, task) for f in task.partition.fragments]), copies
    )
    tables = [circuits.table(f, own.results) for f, own in enumerate(found)]
    if drawn:
        tables.insert(0, _noisy_weights(drawn, drawn.draws.mass_noise(copies, task.options.rng)))
    return propagate_noise(tables, tables, drawn.draws.freedom if drawn else np.inf)


def _noisy_weights(drawn: SampledSettings, noise: np.ndarray) -> Table:
    """Return the draws' weights, and copies with the relative changes ``(draws, copies)``."""
    weights = drawn.weights(drawn.cuts)
    values = weights.values[..., None] * np.pad(1 + noise, ((0, 0), (1, 0)), constant_values=1)
    return replace(weights, values=values, links=(*weights.links, BATCH))
