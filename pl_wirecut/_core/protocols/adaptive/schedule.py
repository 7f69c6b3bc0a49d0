"""The order in which the fragments run for one value, and which of their sides are tuned."""

from dataclasses import dataclass
from functools import lru_cache

import networkx as nx
import numpy as np

from pl_wirecut._core.planning.observable_terms import ObservableTerms
from pl_wirecut._core.planning.partition import Fragment
from pl_wirecut._core.protocols.adaptive.observable_groups import ObservableGroup, behind, lots_of


@dataclass(frozen=True)
class Schedule:
    """When each fragment runs, and what.

    Attributes:
        rounds: The fragments that run together.
        lots: Those of each fragment.
        mutual: Fragments whose weights come from others in their round, through a cycle of wires
            or through cut gates. A first, even round can show them those weights.
    """

    rounds: tuple[tuple[int, ...], ...]
    lots: dict[int, tuple[ObservableGroup, ...]]
    mutual: frozenset[int]


@lru_cache(maxsize=4096)
def schedule(terms: ObservableTerms, tunes: bool) -> Schedule:
    """Fragments follow their wires. An input is tuned if all that matters behind it is done."""
    graph, fragments = terms.partition.graph, terms.partition.fragments
    every_word = np.ones(len(terms.words), dtype=bool)
    needs = [_needs(terms, f, every_word) if tunes else {} for f in fragments]
    waits_for = {f: nx.ancestors(graph, f) - nx.descendants(graph, f) - {f} for f in graph}
    rounds, lots, done = [], {}, set[int]()
    while ready := [f for f in graph if f not in done and waits_for[f] <= done]:
        hopeful = [f for f in ready if not set().union(*needs[f].values()) <= done]
        if hopeful and len(ready) > 1:  # at a fork, the longest branch waits for the others
            ready.remove(max(hopeful, key=lambda f: len(nx.descendants(graph, f))))
        for f in ready:
            tunable = [link for link, far in needs[f].items() if far <= done]
            lots[f] = lots_of(terms, fragments[f], every_word, tunable)
        rounds.append(tuple(ready))
        done.update(ready)
    rings = [ring for ring in nx.strongly_connected_components(graph) if len(ring) > 1]
    gates = [set(link.fragments) for link in terms.partition.gate_links]
    tied = [ends for ends in gates if any(ends <= set(members) for members in rounds)]
    mutual = frozenset(f for group in rings + tied for f in group if lots[f])
    return Schedule(tuple(rounds), lots, mutual)


def _needs(terms: ObservableTerms, fragment: Fragment, words: np.ndarray) -> dict[int, set[int]]:
    """For each input that can be tuned, the fragments behind it that affect this one's words."""
    far, matters = behind(terms.partition), terms.depends_on[:, terms.depends_on[fragment.index]]
    tunable = [link.index for link in fragment.incoming if (link.index, fragment.index) in far]
    return {
        link: {f for f in far[link, fragment.index] if matters[f].any()}
        for lot in lots_of(terms, fragment, words, tunable)
        for link in lot.tuned
    }
