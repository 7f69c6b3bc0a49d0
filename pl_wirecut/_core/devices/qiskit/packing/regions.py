"""Choose regions of a chip on which circuits can run side by side, with an idle qubit between.

The regions of one *shape*, a small coupling graph, solve a set-packing problem. Each embedding of
the shape in the chip's good qubits is a candidate. As many as possible are taken, and of those
the ones with the least error, such that no coupler touches two of them.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from math import ceil
from statistics import median

import numpy as np
import rustworkx as rx
from qiskit.transpiler import Target
from scipy import optimize, sparse

from pl_wirecut._core.devices.qiskit.defects import Defect, defects_of

Region = tuple[int, ...]
"""The physical qubit of each node of a shape."""

MUCH_WORSE = 6
"""A readout or a gate is left out if its error is so many times the median of its kind..."""

TOLERABLE = 0.02
"""...and more than this."""

MOST_EMBEDDINGS = 12_000
"""Past this many, only compact embeddings are candidates."""

CENTRES, EMBEDDINGS_PER_CENTRE, SEARCH_STEPS = 64, 16, 100_000


class RegionFinder:
    """Finds the regions of one chip, going by its calibration.

    Args:
        target: The chip's gates and errors. It must have a coupling map.

    Attributes:
        unfit: The qubits and couplers that are left out, as broken or much worse than the rest.
    """

    def __init__(self, target: Target) -> None:
        self._couplers = {tuple(sorted(edge)) for edge in target.build_coupling_map().get_edges()}
        self._num_qubits = target.num_qubits
        self._errors, poor = _errors_of(target)
        self.unfit = unfit = defects_of(target) | poor
        self._good: rx.PyGraph = rx.PyGraph(multigraph=False)
        self._good.add_nodes_from(range(target.num_qubits))
        self._good.add_edges_from_no_data([(a, b) for a, b in sorted(self._couplers - unfit)])
        self._good.remove_nodes_from([part[0] for part in unfit if len(part) == 1])

    def regions(self, shape: rx.PyGraph) -> list[Region]:
        """Return regions that each hold a connected shape, the one with the least error first."""
        found = list(islice(_embeddings(self._good, shape), MOST_EMBEDDINGS + 1))
        if len(found) > MOST_EMBEDDINGS or not found:  # Without any, the search may have given up.
            found = list(self._compact_embeddings(shape))
        edges = list(shape.edge_list())
        errors = {region: self._error(region, edges) for region in found}
        best = {
            frozenset(region): region for region in sorted(errors, key=errors.__getitem__)[::-1]
        }
        return sorted(self._apart({r: errors[r] for r in best.values()}), key=errors.__getitem__)

    def _error(self, region: Region, edges: Iterable[tuple[int, int]]) -> float:
        parts = [*zip(region), *(tuple(sorted((region[a], region[b]))) for a, b in edges)]
        return sum(self._errors.get(part, 0.0) for part in parts)

    def _compact_embeddings(self, shape: rx.PyGraph) -> Iterator[Region]:
        """Yield some embeddings in the smallest neighbourhood of each of many qubits."""
        qubits = list(self._good.node_indices())
        for centre in qubits[:: ceil(len(qubits) / CENTRES) or 1]:
            nearest = [qubit for layer in rx.bfs_layers(self._good, [centre]) for qubit in layer]
            size = len(shape)
            while size <= len(nearest):
                size += ceil(len(shape) / 8)
                around = self._good.subgraph(nearest[:size])
                found = _embeddings(around, shape, SEARCH_STEPS // 20)
                if some := list(islice(found, EMBEDDINGS_PER_CENTRE)):
                    yield from some
                    break

    def _apart(self, errors: Mapping[Region, float]) -> Iterator[Region]:
        """Yield many regions that neither overlap nor touch, with little error.

        The linear relaxation is solved, its surest regions are taken, and it is solved again for
        the rest. Solving the integer program itself can take half a minute.
        """
        if not (candidates := list(errors)):
            return
        parts = [*sorted(self._couplers), *zip(range(self._num_qubits))]
        holds = _incidence(candidates, self._num_qubits)
        touches = (_incidence(parts, self._num_qubits) @ holds.T).sign().tocsc()
        costs = np.array(list(errors.values()))
        costs = costs / (4 * costs.max() or 1) - 1
        left = np.arange(len(candidates))
        while left.size:
            own = touches[:, left]
            shares = optimize.linprog(costs[left], own, np.ones(len(parts))).x
            taken = (shares > 0.9) | (np.arange(left.size) == shares.argmax())
            yield from (candidates[i] for i in left[taken])
            left = left[(own @ taken) @ own == 0]


def _embeddings(
    graph: rx.PyGraph, shape: rx.PyGraph, steps: int = 10 * SEARCH_STEPS
) -> Iterator[Region]:
    """Yield the ways to lay a shape on a graph whose nodes hold their physical qubits."""
    for match in rx.vf2_mapping(
        graph, shape, subgraph=True, induced=False, id_order=False, call_limit=steps
    ):
        yield tuple(graph[node] for node, _ in sorted(match.items(), key=lambda pair: pair[1]))


def _incidence(sets: list[tuple[int, ...]], num_qubits: int) -> sparse.csr_array:
    """Return a matrix of shape ``(sets, qubits)``, with a 1 where a set holds a qubit."""
    rows = np.repeat(np.arange(len(sets)), list(map(len, sets)))
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, np.concatenate(sets))), shape=(len(sets), num_qubits)
    )


def _errors_of(target: Target) -> tuple[dict[Defect, float], set[Defect]]:
    """Return the summed error of each qubit and coupler, and those much worse than the rest."""
    totals: dict[Defect, float] = {}
    poor: set[Defect] = set()
    for name, places in target.items():
        errors = {
            tuple(sorted(qubits)): properties.error
            for qubits, properties in places.items()
            if qubits and getattr(properties, "error", None) is not None
        }
        if not errors or name == "measure_2":
            continue
        most = max(TOLERABLE, MUCH_WORSE * median(errors.values()))
        poor.update(part for part, error in errors.items() if error > most)
        for part, error in errors.items():
            totals[part] = totals.get(part, 0.0) + error
    return totals, poor
