"""Enumerate every stabiliser basis on a few wires, and find the cheapest circuit for each."""

from collections.abc import Sequence

import numpy as np

from pl_wirecut._core.designs import paulis
from pl_wirecut._core.designs.coupling import Edges, coupling_edges
from pl_wirecut._core.designs.gates import Circuit, DesignGate

# The price of a two-qubit gate in one-qubit gates: so high that those only ever break ties.
TWO_QUBIT_COST = 10_000


def clifford_gates(edges: Edges, num_wires: int) -> list[DesignGate]:
    """Return H and S on each wire, and CNOT each way along each edge."""
    local = [DesignGate(name, (wire,)) for name in ("Hadamard", "S") for wire in range(num_wires)]
    return local + [DesignGate("CNOT", pair) for edge in edges for pair in (edge, edge[::-1])]


class StabiliserBases:
    """The 3, 15, 135, 2295 or 75735 stabiliser bases of one to five wires, numbered.

    Attributes:
        words: The d = 2^wires Pauli words that each basis diagonalises, as the integers of
            ``paulis.py``, of shape ``(bases, d)``.
        computational: The number of the computational basis.
    """

    def __init__(self, num_wires: int) -> None:
        self.num_wires = num_wires
        # A sum of random numbers identifies a set of words, whatever their order.
        self._tags = np.random.default_rng(0).integers(2**56, size=4**num_wires)
        self._moves: dict[DesignGate, np.ndarray] = {}
        start = np.array([paulis.kept_words((), num_wires)])
        words = self._reachable(start)
        self.words = words[np.argsort(self._keys(words))]
        self._sorted_keys = self._keys(self.words)
        self.computational = int(self.find(start)[0])

    def __len__(self) -> int:
        return len(self.words)

    def find(self, words: np.ndarray) -> np.ndarray:
        """Look up bases by their Pauli words: shape ``(..., d)`` gives numbers of ``(...)``."""
        return np.searchsorted(self._sorted_keys, self._keys(words)).astype(np.int32)

    def after(self, circuit: Sequence[DesignGate]) -> np.ndarray:
        """Return the number of each basis's image under a circuit, in shape ``(bases,)``."""
        numbers = np.arange(len(self), dtype=np.int32)
        for gate in circuit:
            if gate not in self._moves:
                self._moves[gate] = self.find(paulis.permutation(gate, self.num_wires)[self.words])
            numbers = self._moves[gate][numbers]
        return numbers

    def _keys(self, words: np.ndarray) -> np.ndarray:
        return self._tags[words].sum(axis=-1)

    def _reachable(self, start: np.ndarray) -> np.ndarray:
        gates = clifford_gates(coupling_edges(None, self.num_wires), self.num_wires)
        tables = [paulis.permutation(gate, self.num_wires) for gate in gates]
        found = frontier = start
        while len(frontier):
            images = np.concatenate([table[frontier] for table in tables])
            keys, first = np.unique(self._keys(images), return_index=True)
            frontier = images[first[~np.isin(keys, self._keys(found))]]
            found = np.concatenate([found, frontier])
        return found


class CheapestCircuits:
    """The cheapest circuit on a coupling for every stabiliser basis, found as shortest paths.

    Attributes:
        cost: For each basis, its one-qubit gates plus ``TWO_QUBIT_COST`` for each CNOT.
        two_qubit_gates: For each basis, the fewest CNOTs that reach it on these edges.
    """

    def __init__(self, bases: StabiliserBases, edges: Edges) -> None:
        self._bases = bases
        gates = clifford_gates(edges, bases.num_wires)
        self._steps = [(gate, bases.after([gate])) for gate in gates]
        self._last_step = np.zeros(len(bases), dtype=int)
        self.cost = np.full(len(bases), 2**40)
        self.cost[bases.computational] = 0
        while self._relax():
            pass
        self.two_qubit_gates = self.cost // TWO_QUBIT_COST

    def circuit(self, basis: int) -> Circuit:
        """Return the cheapest circuit for the stabiliser basis with this number."""
        backwards = []
        while basis != self._bases.computational:
            gate, move = self._steps[self._last_step[basis]]
            backwards.append(gate)
            basis = move[basis]
        return tuple(reversed(backwards))

    def _relax(self) -> bool:
        """Make one pass of Bellman-Ford, and return whether any cost fell.

        Each gate's map on bases is its own inverse, so it also leads back.
        """
        improved = False
        for index, (gate, move) in enumerate(self._steps):
            cost = self.cost[move] + (TWO_QUBIT_COST if len(gate.wires) == 2 else 1)
            better = cost < self.cost
            self.cost[better], self._last_step[better] = cost[better], index
            improved |= bool(better.any())
        return improved
