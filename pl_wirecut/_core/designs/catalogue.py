"""Ready-made designs for wire cuts: mutually unbiased bases, Pednault's, and the Clifford group."""

import json
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

import networkx as nx
import numpy as np

from pl_wirecut._core.designs import gates
from pl_wirecut._core.designs.algebraic import unbiased_bases
from pl_wirecut._core.designs.coupling import Edges, coupling_edges, graph
from pl_wirecut._core.designs.design import MAX_WIRES, Design, checked_width
from pl_wirecut._core.designs.gates import Circuit
from pl_wirecut._core.designs.routing import Router
from pl_wirecut._core.designs.solvers import refit
from pl_wirecut._core.designs.stabilisers import CheapestCircuits, StabiliserBases
from pl_wirecut._core.designs.superoperator_columns import CliffordSuperoperators
from pl_wirecut._core.errors import CutError

DATA = files("pl_wirecut._core.designs") / "data"
MAX_TAILORED_WIRES = 5


def mub(k: int, coupling: Any = None) -> Design:
    """The smallest design: 2^k + 1 mutually unbiased bases of equal weight, made of H, S and CNOT.

    Up to five wires, the circuits were searched for in advance, for every connected coupling.
    Wider ones are built on first use. If the design has the empty circuit, that comes first.

    Args:
        k: The number of wires, up to 10.
        coupling: The pairs of wires 0 to k-1 that a CNOT may join, in either direction, or a
            Qiskit ``CouplingMap``. By default, all pairs.

    >>> mub(3, coupling=[(0, 1), (1, 2)])
    <Design: 3 wires, 9 circuits, 12 two-qubit gates, gamma 15>
    """
    k = checked_width(k, MAX_WIRES, "designs.mub", "Cut fewer wires together.")
    return _mub(k, coupling_edges(coupling, k))


def pednault(k: int, appendix: str = "A") -> Design:
    """A design from the appendices of E. Pednault's paper, its weights refitted to full precision.

    Args:
        k: The number of wires, up to 4.
        appendix: ``"A"``, or ``"B"`` for the designs that include the empty circuit.

    >>> [len(pednault(k, appendix="B")) for k in (1, 2, 3, 4)]
    [3, 5, 17, 122]
    """
    k = checked_width(k, 4, "designs.pednault", "The paper stops there; use designs.mub.")
    if appendix not in ("A", "B", "a", "b"):
        raise CutError(f'The paper has no appendix {appendix!r}. Choose "A" or "B".')
    return _pednault(k, appendix.upper())


def clifford(k: int) -> Design:
    """The Clifford 2-design of Lowe et al., with one circuit for each distinct measurement basis.

    Args:
        k: The number of wires, up to 4.

    >>> [len(clifford(k)) for k in (1, 2, 3)]
    [3, 15, 135]
    """
    way_out = "Five wires already have 75,735 channels; use designs.mub."
    return _clifford(checked_width(k, 4, "designs.clifford", way_out))


@lru_cache(maxsize=128)
def _mub(k: int, edges: Edges) -> Design:
    if k <= MAX_TAILORED_WIRES:
        return _equally_weighted(_tailored_circuits(k, edges), k)
    return _equally_weighted(list(map(Router(edges, k).circuit, unbiased_bases(k))), k)


@cache
def _pednault(k: int, appendix: str) -> Design:
    printed, texts = zip(*_data("pednault.json")[appendix][str(k)], strict=True)
    circuits = list(map(gates.from_pseudo_qasm, texts))
    columns = CliffordSuperoperators(k).columns(circuits)
    scale = 2**k + 1
    return Design(
        refit(columns, np.ones(len(columns)), scale * np.array(printed)) / scale, circuits
    )


@cache
def _clifford(k: int) -> Design:
    # The group maps any stabiliser basis to any other, so each channel has as many Cliffords.
    cheapest = CheapestCircuits(StabiliserBases(k), coupling_edges(None, k))
    order = np.argsort(cheapest.cost, kind="stable")
    return _equally_weighted([cheapest.circuit(basis) for basis in order], k)


def _tailored_circuits(k: int, edges: Edges) -> list[Circuit]:
    """Return the packaged circuits for a coupling of this shape, relabelled to its wires."""
    wanted = graph(edges, k)
    for entry in _data("mub.json")["shapes"][str(k)]:
        pairs = [map(int, edge.split("-")) for edge in entry["edges"].split()]
        labels = nx.vf2pp_isomorphism(graph(coupling_edges(pairs, k), k), wanted)
        if labels is not None:
            return [gates.relabel(gates.from_pseudo_qasm(c), labels) for c in entry["circuits"]]
    raise CutError(f"The package's data lacks the coupling {edges}. Install pl-wirecut again.")


def _equally_weighted(circuits: list[Circuit], k: int) -> Design:
    return Design([1 / len(circuits)] * len(circuits), circuits, k)


@cache
def _data(name: str) -> Any:
    return json.loads((DATA / name).read_bytes())
