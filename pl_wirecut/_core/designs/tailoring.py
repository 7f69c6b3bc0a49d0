"""Search for d+1 mutually unbiased bases with few two-qubit gates on a given coupling.

On k wires, d = 2^k. Each Pauli word but the identity must be diagonal in exactly one of the bases,
and such a set is called a *cover*. Any Clifford circuit turns one cover into another, so the search
anneals over Clifford circuits and never leaves the set of covers.
"""

from itertools import combinations, product

import numpy as np
from scipy.optimize import linprog

from pl_wirecut._core.designs import paulis
from pl_wirecut._core.designs.algebraic import kantor_bases, unbiased_bases
from pl_wirecut._core.designs.coupling import Edges
from pl_wirecut._core.designs.gates import Circuit, DesignGate
from pl_wirecut._core.designs.stabilisers import CheapestCircuits, StabiliserBases

CHAINS = 128
HOT, COLD = 1.5, 0.4  # temperatures, in two-qubit gates

# The six ways to permute X, Y and Z on one wire. The first three take different letters to Z.
_LOCAL_CLIFFORDS = (
    *((), ("Hadamard",), ("S", "Hadamard")),
    *(("S",), ("Hadamard", "S"), ("Hadamard", "S", "Hadamard")),
)


def cheapest_cover(
    bases: StabiliserBases, edges: Edges, steps: int, seed: int = 0
) -> list[Circuit]:
    """Return the circuits of the cheapest d+1 unbiased bases that annealing finds, cheapest first.

    Args:
        bases: All the stabiliser bases on the wires.
        edges: The pairs of wires that a CNOT may act on.
        steps: The length of the annealing schedule.
        seed: Seeds the annealing.
    """
    cheapest = CheapestCircuits(bases, edges)
    covers = _anneal(bases, cheapest.two_qubit_gates, steps, np.random.default_rng(seed))
    cover = _fewest_local_gates(bases, covers, cheapest)
    return [cheapest.circuit(basis) for basis in sorted(cover, key=lambda b: cheapest.cost[b])]


def lower_bound(bases: StabiliserBases, edges: Edges) -> int:
    """Return a lower bound on the two-qubit gates of d+1 unbiased bases on these edges.

    A cover holds 3^|S| Pauli words that act on just the wires S. Asking only for that gives a
    linear program of d-1 equations. One-qubit Cliffords permute the words of each support and
    cost nothing, so it has the same value as the linear relaxation of the exact cover.
    """
    wires = range(bases.num_wires)
    support = np.array(
        [sum(bool(paulis.letter(word, w)) << w for w in wires) for word in range(4 ** len(wires))]
    )
    profiles = np.zeros(bases.words.shape, dtype=int)
    np.add.at(profiles, (np.arange(len(bases))[:, None], support[bases.words]), 1)
    costs = CheapestCircuits(bases, edges).two_qubit_gates
    kinds = np.unique(np.column_stack([costs, profiles[:, 1:]]), axis=0)
    relaxation = linprog(kinds[:, 0], A_eq=kinds[:, 1:].T, b_eq=np.bincount(support)[1:])
    return int(np.ceil(relaxation.fun - 1e-6))


def _local(names: tuple[str, ...], wire: int) -> list[DesignGate]:
    return [DesignGate(name, (wire,)) for name in names]


def _entangling_moves(bases: StabiliserBases) -> np.ndarray:
    """Return each basis's image under the nine CZ-like gates of each pair: ``(bases, gates)``."""
    circuits: list[list[DesignGate]] = [[]]
    for a, b in combinations(range(bases.num_wires), 2):
        for on_a, on_b in product(_LOCAL_CLIFFORDS[:3], repeat=2):
            circuits.append([*_local(on_a, a), *_local(on_b, b), DesignGate("CZ", (a, b))])
    return np.column_stack([bases.after(circuit) for circuit in circuits[1:] or circuits])


def _algebraic_covers(bases: StabiliserBases) -> np.ndarray:
    """Return the sets of unbiased bases from which annealing starts, of shape ``(sets, d + 1)``.

    Five wires have a second kind of set, which is often cheaper.
    """
    k = bases.num_wires
    kinds = [unbiased_bases(k), kantor_bases(k)] if k == 5 else [unbiased_bases(k)]
    return bases.find(np.array([[paulis.span(basis) for basis in kind] for kind in kinds]))


def _anneal(
    bases: StabiliserBases, costs: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Anneal, and return the cheapest sets of unbiased bases seen, of shape ``(sets, d + 1)``."""
    moves = _entangling_moves(bases)
    costs_after = costs.astype(np.int16)[moves]
    starts = _algebraic_covers(bases)
    covers = np.resize(starts, (CHAINS, starts.shape[1]))
    best, best_total = {b"": starts[0]}, costs[starts[0]].sum()
    for temperature in np.geomspace(HOT, COLD, steps):
        totals = costs_after[covers].sum(axis=1, dtype=np.int16)
        # The least total after Gumbel noise is a draw from the Boltzmann distribution.
        chosen = (totals - temperature * rng.gumbel(size=totals.shape)).argmin(axis=1)
        covers = moves[covers, chosen[:, None]]
        reached = totals[np.arange(CHAINS), chosen]
        if reached.min() < best_total:
            best, best_total = {}, reached.min()
        # Covers whose bases have the same costs are mostly one cover in another frame.
        best.update((costs[cover].tobytes(), cover) for cover in covers[reached == best_total])
    return np.array(list(best.values())[:CHAINS])


def _fewest_local_gates(
    bases: StabiliserBases, covers: np.ndarray, cheapest: CheapestCircuits
) -> np.ndarray:
    """Return the set of bases with the fewest gates, over all 6^k one-qubit Clifford frames.

    A set that holds the computational basis is preferred.
    """
    for wire in range(bases.num_wires):
        frames = [bases.after(_local(names, wire)) for names in _LOCAL_CLIFFORDS]
        covers = np.concatenate([frame[covers] for frame in frames])
    lacks_empty = (covers != bases.computational).all(axis=1)
    return covers[np.lexsort((cheapest.cost[covers].sum(axis=1), lacks_empty))[0]]
