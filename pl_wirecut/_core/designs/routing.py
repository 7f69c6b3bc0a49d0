"""Synthesise a short circuit for any stabiliser basis, on a coupling's edges and with no SWAP.

A Pauli word is an integer without a sign: bit 2w is its X part on wire w, and bit 2w + 1 its Z
part. To *fold* a word is to conjugate it into a single Z, on a wire called the *root*.
"""

from functools import cache
from typing import NamedTuple

import networkx as nx

from pl_wirecut._core.designs.coupling import Edges, graph
from pl_wirecut._core.designs.gates import Circuit, DesignGate
from pl_wirecut._core.designs.paulis import X, Y, Z, conjugate, letter, span


class _Fold(NamedTuple):
    """CNOTs, as (control, target), that turn a string of Zs into one Z on the root."""

    cnots: tuple[tuple[int, int], ...]
    root: int


class Router:
    """Synthesises Clifford circuits on a coupling, greedily, by undoing a basis one wire at a time.

    Each step takes the basis's Pauli word that is cheapest to fold into a single Z, on a wire whose
    loss leaves the others connected. That wire then needs no more gates.
    """

    def __init__(self, edges: Edges, num_wires: int) -> None:
        self._graph = graph(edges, num_wires)
        self._x_bits = sum(X << 2 * wire for wire in range(num_wires))
        # The d+1 bases of one design ask for the same folds again and again.
        self._trees = cache(self._find_trees)
        self._fold = cache(self._find_fold)

    def circuit(self, generators: list[int]) -> Circuit:
        """Return a circuit that maps the computational basis to a stabiliser basis, in some order.

        Args:
            generators: Independent, commuting Pauli words, as many as there are wires. The basis is
                their common eigenbasis.
        """
        undoing: list[DesignGate] = []
        remaining = frozenset(self._graph)
        while remaining:
            folds = {w: self._fold(remaining, self._support(w)) for w in span(generators)[1:]}
            word = min(folds, key=lambda w: len(folds[w].cnots))
            cnots, root = folds[word]
            step = [gate for wire in sorted(remaining) for gate in _to_z(letter(word, wire), wire)]
            step += [DesignGate("CNOT", pair) for pair in cnots]
            for gate in step:
                generators = conjugate(generators, gate)
            # Every word commutes with Z on the root, so it has I or Z there, and can shed it.
            generators = _independent([g & ~(Z << 2 * root) for g in generators])
            undoing += step
            remaining -= {root}
        # Up to Pauli gates, which change no channel, H, S and CNOT are their own inverses.
        return _without_idle_gates(undoing[::-1], len(self._graph))

    def _support(self, word: int) -> int:
        return (word | word >> 1) & self._x_bits

    def _find_trees(self, remaining: frozenset[int]) -> dict[int, list[tuple[int, int]]]:
        """Map each wire whose loss leaves the rest connected to a shortest-path tree from it.

        A tree is a list of (parent, child) edges, the deepest first.
        """
        region = self._graph.subgraph(remaining).copy()
        roots = sorted(remaining - set(nx.articulation_points(region)))
        return {root: list(nx.bfs_edges(region, root))[::-1] for root in roots}

    def _find_fold(self, remaining: frozenset[int], support: int) -> _Fold:
        folds = []
        for root, tree in self._trees(remaining).items():
            holders = {wire for wire in remaining if letter(support, wire)}
            cnots = []
            for parent, child in tree:
                if child in holders:
                    if parent not in holders:
                        cnots.append((parent, child))
                        holders.add(parent)
                    cnots.append((child, parent))
            folds.append(_Fold(tuple(cnots), root))
        return min(folds, key=lambda fold: len(fold.cnots))


def _to_z(factor: int, wire: int) -> list[DesignGate]:
    names = {X: ["Hadamard"], Y: ["S", "Hadamard"]}.get(factor, [])
    return [DesignGate(name, (wire,)) for name in names]


def _independent(words: list[int]) -> list[int]:
    """Return independent Pauli words that generate the same group, by Gaussian elimination."""
    kept: list[int] = []
    for word in words:
        for pivot in kept:
            word = min(word, word ^ pivot)
        if word:
            kept.append(word)
    return kept


def _without_idle_gates(gates: list[DesignGate], num_wires: int) -> Circuit:
    """Drop the gates that leave the basis as it was, such as a CNOT between two untouched wires."""
    generators = [Z << 2 * wire for wire in range(num_wires)]
    kept = []
    for gate in gates:
        images = conjugate(generators, gate)
        if len(_independent(generators + images)) > num_wires:
            kept.append(gate)
            generators = images
    return tuple(kept)
