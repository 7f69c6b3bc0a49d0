"""Group observables that can be estimated from the same subexperiments of a fragment.

At a wire cut, the fragment may run in the *eigenbasis* of the operator that the fragments beyond
the cut contract to. Two observables can share subexperiments if they need the same eigenbasis at
each cut. They do if their subobservables beyond the cut are the same, so the groups follow from the
circuit's structure alone.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import networkx as nx
import numpy as np

from pl_wirecut._core.measurements.product_observables import Subobservables, num_terms
from pl_wirecut._core.planning.observable_terms import ObservableTerms
from pl_wirecut._core.planning.partition import Fragment, Partition
from pl_wirecut._core.qpd.base import QPD, Side
from pl_wirecut._core.qpd.wire import WireLink

ANY = -1
"""Marks an observable whose light cone misses a cut, so that any basis there will do."""


@dataclass(frozen=True, eq=False)
class ObservableGroup:
    """Observables that share one eigenbasis at each cut where a fragment uses an eigenbasis.

    Attributes:
        fragment: The fragment.
        observables: The observables' indices in the task.
        subobservables: Their factors on the fragment.
        eigenbases: For each link that runs in an eigenbasis, the index of an observable whose
            operator at that cut defines the basis.
        whole: The links that run all their settings. Any link in neither this nor ``eigenbases`` is
            outside all these observables' light cones.
    """

    fragment: Fragment
    observables: np.ndarray
    subobservables: Subobservables
    eigenbases: Mapping[int, int]
    whole: tuple[int, ...]

    def whole_sides(self, cuts: Sequence[QPD]) -> list[Side]:
        """Return the fragment's sides of the cuts that run all their settings."""
        return [cuts[link].sides[self.fragment.index] for link in self.whole]

    def count_circuits(self, cuts: Sequence[QPD]) -> int:
        """Count the group's subexperiments.

        An eigenbasis takes 2^k states at an incoming cut of k wires, and a single setting at an
        outgoing one.
        """
        states = prod(w.dimension for w in self.fragment.incoming if w.index in self.eigenbases)
        return (
            len(self.subobservables.commuting_groups)
            * states
            * prod(map(len, self.whole_sides(cuts)))
        )


def observable_groups(
    terms: ObservableTerms, fragment: Fragment, wanted: np.ndarray, eigen_links: Iterable[int]
) -> tuple[ObservableGroup, ...]:
    """Group the wanted observables that a fragment can affect.

    Args:
        terms: The task's observables, split among the fragments.
        fragment: The fragment.
        wanted: A mask of the observables to consider, shape ``(observables,)``.
        eigen_links: The indices of the wire cuts that may run in an eigenbasis.
    """
    chosen = wanted & terms.depends_on[fragment.index]
    return _observable_groups(terms, fragment, chosen.tobytes(), frozenset(eigen_links))


@lru_cache(maxsize=16384)
def _observable_groups(
    terms: ObservableTerms, fragment: Fragment, chosen: bytes, eigen_links: frozenset[int]
) -> tuple[ObservableGroup, ...]:
    observables = np.flatnonzero(np.frombuffer(chosen, bool))
    found = {
        link.index: _operators(terms, fragment, link, observables)
        for link in fragment.incoming + fragment.outgoing
        if link.index in eigen_links
    }
    operators = {
        link: of_observable for link, of_observable in found.items() if of_observable is not None
    }
    keys = [
        tuple(int(of_observable[i]) for of_observable in operators.values())
        for i in range(len(observables))
    ]
    members: dict[tuple[int, ...], list[int]] = {}
    for key, observable in sorted(
        zip(keys, observables.tolist(), strict=True), key=lambda p: p[0].count(ANY)
    ):
        fits = (k for k in members if all(a in (ANY, b) for a, b in zip(key, k, strict=True)))
        members.setdefault(next(fits, key), []).append(observable)
    return tuple(
        ObservableGroup(
            fragment,
            np.array(some),
            terms.subobservables_of(fragment, some),
            {
                link: observable
                for link, observable in zip(operators, key, strict=True)
                if observable != ANY
            },
            tuple(
                link.index
                for link in fragment.links
                if link.index not in operators and terms.cones[link.index, some].any()
            ),
        )
        for key, some in members.items()
    )


def _operators(
    terms: ObservableTerms, fragment: Fragment, link: WireLink, observables: np.ndarray
) -> np.ndarray | None:
    """Identify the operator that each observable presents to the fragment across a wire cut.

    Returns:
        For each of ``observables``, the index of the first with the same subobservables beyond the
        cut, or ``ANY``. ``None`` means that the cut should run all its settings: a subobservable
        beyond it has several outcomes, or there are too many different operators for their
        eigenbases to save circuits.
    """
    far = sorted(fragments_beyond(terms.partition)[link.index, fragment.index])
    crosses = terms.cones[link.index, observables]
    sent = np.array([terms.subobservables[f].of_observable[observables[crosses]] for f in far])
    distinct, firsts, kinds = np.unique(sent, axis=1, return_index=True, return_inverse=True)
    is_open = any(
        num_terms(terms.subobservables[f].distinct[subobservable]) > 1
        for f, subobservables in zip(far, distinct, strict=True)
        for subobservable in set(subobservables.tolist())
    )
    if is_open or len(firsts) > link.dimension + (link.target == fragment.index):
        return None
    operators = np.full(len(observables), ANY)
    operators[crosses] = observables[crosses][firsts[kinds.ravel()]]
    return operators


@lru_cache(maxsize=4096)
def neighbours(partition: Partition) -> nx.MultiGraph:
    """Return the undirected graph of fragments, with an edge for each pair that a link joins."""
    graph = nx.MultiGraph()
    graph.add_nodes_from(range(len(partition.fragments)))
    for link in partition.links:
        graph.add_edges_from(nx.complete_graph(link.fragments).edges)
    return graph


@lru_cache(maxsize=4096)
def fragments_beyond(partition: Partition) -> dict[tuple[int, int], frozenset[int]]:
    """Find the wire cuts that are bridges of the fragments' graph, and what lies beyond them.

    Returns:
        By (link, fragment at one end), all the fragments on the other side of that cut.
    """
    graph, found = neighbours(partition), {}
    bridges = set(map(frozenset, nx.bridges(graph)))
    for link in partition.wire_links:
        if frozenset(link.fragments) in bridges:
            rest = nx.restricted_view(graph, [], [(*link.fragments, 0)])
            for near, far in (link.fragments, link.fragments[::-1]):
                found[link.index, near] = frozenset(nx.node_connected_component(rest, far))
    return found
