"""The tables of docs/designs.md: sizes, gamma, gate counts and search times.

Run ``python -m benchmarks.designs``. Add ``--wide`` to run Algorithm 3 on five wires too.
"""

import argparse
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import combinations
from typing import TypeVar

import pennylane as qml

from benchmarks.regenerate_designs import ANNEALING_STEPS, connected_shapes
from pl_wirecut import designs
from pl_wirecut._core.designs.coupling import coupling_edges
from pl_wirecut._core.designs.gates import count_two_qubit_gates
from pl_wirecut._core.designs.stabilisers import StabiliserBases
from pl_wirecut._core.designs.tailoring import cheapest_cover, lower_bound

Result = TypeVar("Result")

SHAPES: dict[str, Callable[[int], list[tuple[int, int]]]] = {
    "all": lambda k: list(combinations(range(k), 2)),
    "line": lambda k: [(wire, wire + 1) for wire in range(k - 1)],
    "star": lambda k: [(0, wire) for wire in range(1, k)],
    "ring": lambda k: [(wire, (wire + 1) % k) for wire in range(k)],
    "T": lambda k: [(0, 2)] + [(wire, wire + 1) for wire in range(1, k - 1)],
}

# Two-qubit gates over all d+1 circuits in htstabilizer (github.com/Mc-Zen/htstabilizer).
PUBLISHED = {
    (2, "all"): 2,
    (3, "all"): 9,
    (3, "line"): 12,
    (4, "all"): 37,
    (4, "line"): 51,
    (4, "star"): 43,
    (4, "ring"): 41,
    (5, "all"): 112,
    (5, "line"): 169,
    (5, "T"): 146,
}

# Each source, with the most wires that it runs on by default.
SOURCES: dict[str, tuple[int, Callable[[int], designs.Design]]] = {
    "`mub`": (5, designs.mub),
    "`pednault`, appendix A": (4, designs.pednault),
    "`search`": (4, designs.search),
    "`pednault`, appendix B": (4, partial(designs.pednault, appendix="B")),
    "`search`, with the identity": (4, partial(designs.search, include_identity=True)),
    '`search`, `"linprog"`': (4, partial(designs.search, solver="linprog")),
    '`search`, `"lstsq"`': (4, partial(designs.search, solver="lstsq")),
    "`search`, H and T": (3, partial(designs.search, one_qubit_gates=[qml.H, qml.T])),
    "`clifford`": (4, designs.clifford),
}
WIDE_SOURCES = ("`search`", '`search`, `"linprog"`', '`search`, `"lstsq"`')


def timed(work: Callable[[], Result]) -> tuple[Result, str]:
    """The result, and the processor seconds that it took."""
    start = time.process_time()
    return work(), f"{time.process_time() - start:.2f}"


def print_table(header: list[str], rows: Iterable[tuple]) -> None:
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def source_rows(wide: bool) -> Iterator[tuple]:
    for k in range(1, 6):
        for name, (most_wires, make) in SOURCES.items():
            if k <= most_wires or (wide and name in WIDE_SOURCES):
                design, seconds = timed(partial(make, k))
                gates = f"{sum(design.two_qubit_gates)} / {max(design.two_qubit_gates)}"
                residual = f"{design.residual():.0e}"
                yield k, name, len(design), f"{design.gamma:.4g}", gates, residual, seconds


def tailored_rows() -> Iterator[tuple]:
    bases = {k: StabiliserBases(k) for k in range(2, 6)}
    for k, shape in [*PUBLISHED, (5, "star"), (5, "ring")]:
        edges = coupling_edges(SHAPES[shape](k), k)
        circuits, seconds = timed(partial(cheapest_cover, bases[k], edges, ANNEALING_STEPS[k]))
        shipped = sum(designs.mub(k, edges).two_qubit_gates)
        found = sum(map(count_two_qubit_gates, circuits))
        published = PUBLISHED.get((k, shape), "")
        yield k, shape, shipped, published, lower_bound(bases[k], edges), found, seconds


def algebraic_rows() -> Iterator[tuple]:
    for k in range(6, 11):
        built = [timed(partial(designs.mub, k, SHAPES[shape](k))) for shape in ("all", "line")]
        totals = " / ".join(str(sum(design.two_qubit_gates)) for design, _ in built)
        yield k, len(built[0][0]), totals, " / ".join(seconds for _, seconds in built)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wide", action="store_true", help="search on five wires too")
    wide = parser.parse_args().wide
    print_table(
        ["k", "design", "circuits", "gamma", "CNOTs, total / most", "residual", "seconds"],
        source_rows(wide),
    )
    print_table(
        ["k", "coupling", "`mub`", "htstabilizer", "lower bound", "fresh search", "seconds"],
        tailored_rows(),
    )
    print_table(["k", "circuits", "CNOTs, all / line", "seconds, all / line"], algebraic_rows())
    shipped = [designs.mub(k, edges) for k in range(1, 6) for edges in connected_shapes(k)]
    worst = max(design.residual() for design in shipped)
    print(f"Largest residual of the {len(shipped)} shipped couplings: {worst:.0e}")


if __name__ == "__main__":
    main()
