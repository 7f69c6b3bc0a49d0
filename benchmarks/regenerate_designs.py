"""Search again for the circuits that ``designs.mub`` ships, and rewrite their data file.

Run ``python -m benchmarks.regenerate_designs``. It covers every connected coupling of up to five
wires, with a fixed seed.
"""

import argparse
import json
from pathlib import Path

import networkx as nx

from pl_wirecut._core.designs.catalogue import DATA, MAX_TAILORED_WIRES
from pl_wirecut._core.designs.coupling import Edges, coupling_edges
from pl_wirecut._core.designs.gates import count_two_qubit_gates, to_pseudo_qasm
from pl_wirecut._core.designs.stabilisers import StabiliserBases
from pl_wirecut._core.designs.tailoring import cheapest_cover, lower_bound

ANNEALING_STEPS = {1: 1, 2: 10, 3: 100, 4: 1000, 5: 8000}


def connected_shapes(num_wires: int) -> list[Edges]:
    """Each connected graph on this many wires, once."""
    graphs = (graph for graph in nx.graph_atlas_g() if len(graph) == num_wires)
    return [coupling_edges(graph.edges, num_wires) for graph in graphs if nx.is_connected(graph)]


def tailor_every_shape(num_wires: int) -> list[dict]:
    """The data file's entries for this many wires."""
    bases = StabiliserBases(num_wires)
    entries = []
    for edges in connected_shapes(num_wires):
        circuits = cheapest_cover(bases, edges, ANNEALING_STEPS[num_wires])
        total = sum(map(count_two_qubit_gates, circuits))
        shape = " ".join(f"{a}-{b}" for a, b in edges)
        print(f"k={num_wires} [{shape}]: {total} CNOTs, bound {lower_bound(bases, edges)}")
        entries.append({"edges": shape, "circuits": list(map(to_pseudo_qasm, circuits))})
    return entries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(str(DATA / "mub.json")))
    output = parser.parse_args().output
    shapes = {k: tailor_every_shape(k) for k in range(1, MAX_TAILORED_WIRES + 1)}
    document = {"source": "python -m benchmarks.regenerate_designs", "shapes": shapes}
    output.write_text(json.dumps(document, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
