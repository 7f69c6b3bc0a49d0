"""Decide the order in which fragments run in the forward pass, and which cuts use an eigenbasis.

The forward pass estimates the unshifted circuit. An incoming wire cut *uses an eigenbasis* if it
prepares only the eigenvectors of the operator estimated upstream. That takes a cut whose removal
would disconnect the graph of fragments. The fragments *beyond* it are those on its far side.
"""

from dataclasses import dataclass
from functools import lru_cache

import networkx as nx
import numpy as np

from pl_wirecut._core.planning.observable_terms import ObservableTerms
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.adaptive.observable_groups import (
    ObservableGroup,
    fragments_beyond,
    observable_groups,
)


@dataclass(frozen=True)
class Schedule:
    """The rounds of the forward pass, and the subexperiments of each fragment.

    Attributes:
        rounds: The indices of the fragments in each round.
        groups: The observable groups of each fragment, by its index.
        mutual: The fragments whose best shot allocation depends on others in the same round,
            through a cycle of wires or through cut gates. A small first run, the pilot, can find
            it.
    """

    rounds: tuple[tuple[int, ...], ...]
    groups: dict[int, tuple[ObservableGroup, ...]]
    mutual: frozenset[int]


@lru_cache(maxsize=4096)
def schedule(terms: ObservableTerms, use_eigenbases: bool) -> Schedule:
    """Schedule the fragments in the direction of their cut wires.

    With ``use_eigenbases``, an incoming cut runs in an eigenbasis if the fragments that ``_needs``
    lists for it have all run in earlier rounds.
    """
    graph, fragments = terms.partition.graph, terms.partition.fragments
    every_observable = np.ones(len(terms.observables), dtype=bool)
    needs = [_needs(terms, f, every_observable) if use_eigenbases else {} for f in fragments]
    waits_for = {f: nx.ancestors(graph, f) - nx.descendants(graph, f) - {f} for f in graph}
    rounds, groups, done = [], {}, set[int]()
    while ready := [f for f in graph if f not in done and waits_for[f] <= done]:
        hopeful = [f for f in ready if not set().union(*needs[f].values()) <= done]
        if hopeful and len(ready) > 1:  # at a fork, the longest branch waits for the others
            ready.remove(max(hopeful, key=lambda f: len(nx.descendants(graph, f))))
        for f in ready:
            eigen_links = [link for link, far in needs[f].items() if far <= done]
            groups[f] = observable_groups(terms, fragments[f], every_observable, eigen_links)
        rounds.append(tuple(ready))
        done.update(ready)
    rings = [ring for ring in nx.strongly_connected_components(graph) if len(ring) > 1]
    gates = [set(link.fragments) for link in terms.partition.gate_links]
    tied = [ends for ends in gates if len(ends) > 1 and any(ends <= set(own) for own in rounds)]
    mutual = frozenset(f for group in rings + tied for f in group if groups[f])
    return Schedule(tuple(rounds), groups, mutual)


def _needs(
    terms: ObservableTerms, fragment: Fragment, observables: np.ndarray
) -> dict[int, set[int]]:
    """Map each incoming cut that could use an eigenbasis to the fragments that must run first.

    Those are the fragments beyond the cut that affect any observable that this fragment affects.
    A cut is listed if its eigenbasis can serve the ``observables``, a mask of shape
    ``(observables,)``.
    """
    far, matters = (
        fragments_beyond(terms.partition),
        terms.depends_on[:, terms.depends_on[fragment.index]],
    )
    eigen_links = [link.index for link in fragment.incoming if (link.index, fragment.index) in far]
    return {
        link: {f for f in far[link, fragment.index] if matters[f].any()}
        for group in observable_groups(terms, fragment, observables, eigen_links)
        for link in group.eigenbases
    }
