"""The order of the adaptive rounds, and how each fragment gets its input states."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod

import networkx as nx
import numpy as np

from pl_wirecut.links.wire import WireLink
from pl_wirecut.measurements.words import Pieces, num_terms
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.planning.terms import Terms


@dataclass(frozen=True)
class Message:
    """Words that agree on all that lies behind a fragment's cuts, and so send it one operator.

    Attributes:
        words: Their numbers.
        pieces: Their pieces on the fragment.
    """

    words: np.ndarray
    pieces: Pieces


@dataclass(frozen=True)
class Schedule:
    """When each fragment runs, and on which states.

    Attributes:
        rounds: The fragments that run together.
        piloted: Fragments in a cycle, which get a first, even round to learn their weights from.
        messages: For each fragment that runs on eigenvectors, the operators to diagonalise.
        behind: For each of those fragments' incoming cuts, the fragments on its far side.
    """

    rounds: tuple[tuple[int, ...], ...]
    piloted: frozenset[int]
    messages: dict[int, tuple[Message, ...]]
    behind: dict[int, frozenset[int]]


@lru_cache(maxsize=32)
def schedule(terms: Terms, eigenbasis: bool) -> Schedule:
    """Eigenvectors need all that lies behind a cut to be done, and to reach it by no other way."""
    partition = terms.partition
    rings = [ring for ring in nx.strongly_connected_components(partition.graph) if len(ring) > 1]
    piloted = frozenset().union(*rings)
    behind = {link.index: _behind(terms, link) for link in partition.wire_links}
    far = {f.index: _far_side(terms, f, behind) for f in partition.fragments}
    possible = {
        f.index: _messages(terms, f, far[f.index])
        for f in partition.fragments
        if eigenbasis and f.incoming and f.index not in far[f.index]
    }
    graph = partition.graph
    waits_for = {f: nx.ancestors(graph, f) - nx.descendants(graph, f) - {f} for f in graph}
    rounds, messages, done = [], dict[int, tuple[Message, ...]](), set[int]()
    while ready := [f for f in graph if f not in done and waits_for[f] <= done]:
        hopeful = [f for f in ready if possible.get(f) and not far[f] <= done]
        if hopeful and len(ready) > 1:  # at a fork, the longest branch waits for the others
            ready.remove(max(hopeful, key=lambda f: len(nx.descendants(graph, f))))
        messages |= {f: possible[f] for f in ready if possible.get(f) and far[f] <= done}
        rounds.append(tuple(ready))
        done.update(ready)
    return Schedule(tuple(rounds), piloted, messages, behind)


def _behind(terms: Terms, link: WireLink) -> frozenset[int]:
    others = nx.empty_graph(len(terms.pieces))
    for other in terms.partition.links:
        if other is not link:
            nx.add_path(others, other.fragments)
    return frozenset(nx.node_connected_component(others, link.source))


def _far_side(terms: Terms, fragment: Fragment, behind: dict[int, frozenset[int]]) -> set[int]:
    """The fragments behind a fragment's cuts that matter to the words which it affects."""
    affected = terms.depends_on[:, terms.depends_on[fragment.index]]
    return {f for link in fragment.incoming for f in behind[link.index] if affected[f].any()}


def _messages(terms: Terms, fragment: Fragment, far: set[int]) -> tuple[Message, ...]:
    """The operators that reach a fragment; none if they would outnumber the design's bases."""
    words = np.flatnonzero(terms.depends_on[fragment.index])
    sent = np.array([terms.pieces[f].of_word[words] for f in sorted(far)])
    distinct, kinds = np.unique(sent, axis=1, return_inverse=True)
    is_single = all(
        num_terms(terms.pieces[f].pieces[piece]) == 1
        for f, pieces in zip(sorted(far), distinct, strict=True)
        for piece in pieces
    )
    if not is_single or distinct.shape[1] > prod(link.dimension + 1 for link in fragment.incoming):
        return ()
    senders = [words[kinds == kind] for kind in range(distinct.shape[1])]
    return tuple(Message(some, terms.pieces_of(fragment, some.tolist())) for some in senders)
