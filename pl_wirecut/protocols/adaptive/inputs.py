"""One fragment's part in an adaptive round, chosen from the tables known so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from math import prod
from typing import Any

import networkx as nx
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_wirecut.execution.rounds import Rounds
from pl_wirecut.links.base import Cut, Setting, Side
from pl_wirecut.links.wire import CutWires
from pl_wirecut.measurements.words import num_terms
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.protocols.adaptive.schedule import Schedule
from pl_wirecut.protocols.shared.budget import apportion, exposures, group_shares, group_weights
from pl_wirecut.protocols.shared.circuits import sides_of
from pl_wirecut.protocols.shared.tomography import Tomography, kernels_of, table_of
from pl_wirecut.protocols.static import whole_table
from pl_wirecut.protocols.task import Task
from pl_wirecut.reconstruction.contraction import Table, contract
from pl_wirecut.reconstruction.pooling import pair_axes
from pl_wirecut.support.arrays import kron

MOST_TERMS_CONSULTED = 1024


@dataclass(frozen=True)
class DesignStage:
    """Runs on the design's states."""

    runs: Tomography

    def table(self, task: Task) -> Rounds[Table]:
        """The fragment's table, for the gates that it has in ``task``."""
        return self.runs.table((yield self.runs.tapes(task.gates(self.runs.fragment))))


@dataclass(frozen=True)
class EigenStage:
    """Runs on the eigenvectors of each operator that reaches the fragment.

    The table is right only along those operators, which is all that the contraction asks of it.

    Attributes:
        overlaps: For each operator, |<design state|eigenvector>|², as [state, eigenvector].
        rows: The row of each term. Row 0 serves the terms that the fragment cannot affect.
    """

    runs: Sequence[Tomography]
    overlaps: Sequence[np.ndarray]
    rows: np.ndarray

    def table(self, task: Task) -> Rounds[Table]:
        fragment, cuts = self.runs[0].fragment, self.runs[0].cuts
        gates = task.gates(fragment)
        batches: list[list[QuantumScript]] = [runs.tapes(gates) for runs in self.runs]
        results: Any = iter((yield [tape for batch in batches for tape in batch]))
        sides, blocks = sides_of(fragment, cuts), [_traced_out(fragment, cuts)]
        for runs, overlaps, batch in zip(self.runs, self.overlaps, batches, strict=True):
            means = runs.means(list(islice(results, len(batch))))
            values = overlaps @ means.reshape(len(means), overlaps.shape[1], -1)
            values = pair_axes(values, list(map(len, sides)), [2 ** len(s.outcomes) for s in sides])
            blocks.append(table_of(fragment, cuts, runs.pieces, values).values)
        return Table(np.concatenate(blocks), self.rows, fragment.axes, kernels_of(fragment, cuts))


def later_sides(fragment: Fragment, cuts: Sequence[Cut]) -> Sequence[Side]:
    """A fragment's sides, without those that come in."""
    return sides_of(fragment, cuts)[len(fragment.incoming) :]


def even_stage(task: Task, fragment: Fragment, cuts: Sequence[Cut], budget: int) -> DesignStage:
    """The same shots for every state, as in the static protocol."""
    return DesignStage(whole_table(task, fragment, cuts, budget))


def weighted_stage(
    task: Task,
    fragment: Fragment,
    cuts: Sequence[Cut],
    budget: int,
    known: Mapping[int, Table],
    doubt: float = 0.0,
) -> DesignStage:
    """Shots for each state by the weight that the known tables give it.

    A share ``doubt`` is spread evenly, for when those tables are not the ones that will be used.
    """
    if not fragment.incoming:
        return even_stage(task, fragment, cuts, budget)
    later, inputs = later_sides(fragment, cuts), sides_of(fragment, cuts)[: len(fragment.incoming)]
    pieces, sizes = task.terms.pieces[fragment.index], [num_terms(word) for word in task.words]
    word_of_term = np.repeat(np.arange(len(sizes)), sizes)
    stride = -(-len(word_of_term) // MOST_TERMS_CONSULTED) | 1  # odd, to vary every outcome bit
    strengths = _state_strengths(task, fragment, known, slice(None, None, stride))
    variances = group_shares(pieces, pieces.groups) * exposures(task, fragment, later)
    importance = np.sqrt(variances[:, word_of_term[::stride]] @ strengths)
    even = importance.sum(axis=1, keepdims=True) * kron([side.shares for side in inputs])
    by_state = (1 - doubt) * importance + doubt * even
    importance = kron([by_state.ravel(), *(side.shares for side in later)])
    return DesignStage(whole_table(task, fragment, cuts, budget, importance))


def eigen_stage(
    task: Task,
    fragment: Fragment,
    cuts: Sequence[Cut],
    budget: int,
    known: Mapping[int, Table],
    plan: Schedule,
) -> EigenStage:
    """Shots for each eigenvector by the size of its eigenvalue."""
    starts = np.cumsum([0, *map(num_terms, task.words)])
    later, inputs = later_sides(fragment, cuts), sides_of(fragment, cuts)[: len(fragment.incoming)]
    messages, variances = plan.messages[fragment.index], exposures(task, fragment, later)
    firsts = starts[[message.words[0] for message in messages]]
    spectra = [
        _spectra(
            task.cut_wires(cuts)[i],
            [_rows_for(task, f, cuts, known, firsts) for f in plan.behind[i]],
            i,
        )
        for i in (link.index for link in fragment.incoming)
    ]
    rows, next_row = np.zeros(starts[-1], dtype=int), 1
    all_runs, overlaps, importance = [], [], []
    for message, per_cut in zip(messages, zip(*spectra, strict=True), strict=True):
        eigenvalues, vectors, cut_overlaps = zip(*per_cut, strict=True)
        sides = [*map(partial(_on_states, task), inputs, vectors), *later]
        all_runs.append(Tomography(task, fragment, cuts, message.pieces, sides, None))
        overlaps.append(kron(cut_overlaps))
        groups = group_weights(message.pieces, variances[message.words])
        sizes = abs(kron(eigenvalues))
        importance.append(kron([groups, sizes, *(side.shares for side in later)]))
        terms = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in message.words])
        rows[terms] = next_row + message.pieces.rows
        next_row += message.pieces.num_rows
    shots = apportion(budget, np.concatenate(importance))
    shares = np.split(shots, np.cumsum([len(part) for part in importance])[:-1])
    all_runs = [replace(runs, shots=share) for runs, share in zip(all_runs, shares, strict=True)]
    return EigenStage(all_runs, overlaps, rows)


def _on_states(task: Task, side: Side, vectors: np.ndarray) -> Side:
    """A side that prepares the columns of a matrix, in place of the design's states."""
    settings = [Setting([qml.StatePrep(v, task.labels(side.qubits))]) for v in vectors.T]
    return replace(
        side, setting=settings.__getitem__, shares=np.full(len(vectors), 1 / len(vectors))
    )


def _traced_out(fragment: Fragment, cuts: Sequence[Cut]) -> np.ndarray:
    """The one row of a fragment that cannot affect a term."""
    sides = sides_of(fragment, cuts)
    return kron([side.neutral for side in sides]).reshape(1, *(side.cells for side in sides))


def _rows_for(
    task: Task, f: int, cuts: Sequence[Cut], known: Mapping[int, Table], terms: np.ndarray
) -> Table:
    """A fragment's table for some terms. If it has not run yet, it cannot affect them."""
    if f in known:
        return replace(known[f], rows=known[f].rows[terms])
    fragment = task.partition.fragments[f]
    values, kernels = _traced_out(fragment, cuts), kernels_of(fragment, cuts)
    return Table(values, np.zeros_like(terms), fragment.axes, kernels)


def _spectra(
    cut: CutWires, tables: Sequence[Table], link: int
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each term, the eigenvalues, eigenvectors and overlaps of the operator on a cut."""
    weights = contract(tables, keep=(link,))
    kets = np.concatenate(cut.identity.design.unitaries(), axis=1)
    eigenvalues, vectors = np.linalg.eigh((kets * weights[:, None, :]) @ kets.conj().T)
    return list(zip(eigenvalues, vectors, abs(kets.conj().T @ vectors) ** 2, strict=True))


def _state_strengths(
    task: Task, fragment: Fragment, known: Mapping[int, Table], terms: slice
) -> np.ndarray:
    """Entry [term, state] is the squared weight of a state, summed over all that is unknown."""
    graph = task.partition.graph.subgraph([*known, fragment.index]).to_undirected()
    others = sorted(nx.node_connected_component(graph, fragment.index) - {fragment.index})
    tables = [replace(known[f], rows=known[f].rows[terms]) for f in others]
    ends = [link for table in tables for link in table.weighted_links]
    inputs = [link.index for link in fragment.incoming]
    loose = [link for link in ends if ends.count(link) == 1 and link not in inputs]
    weights = contract(tables, keep=(*inputs, *loose))
    states = prod(weights.shape[1 : 1 + len(inputs)])
    return (weights.reshape(len(weights), states, -1) ** 2).sum(axis=2)
