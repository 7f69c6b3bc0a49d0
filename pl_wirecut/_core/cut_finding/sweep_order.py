"""Choose the order in which the search for cuts takes the nodes of a circuit's graph."""

from random import Random

from pl_wirecut._core.cut_finding.graph import CircuitGraph


def narrow_order(graph: CircuitGraph, rng: Random, tries: int = 4) -> list[int]:
    """Order a graph's nodes so that few edges run between those taken so far and the rest."""
    walks = []
    start = rng.randrange(len(graph.nodes))
    for _ in range(tries):
        walks.append(_walk(graph, start, rng))
        # A walk ends at the rim of the graph, which is the best place to begin one.
        start = walks[-1][1][-1]
    return min(walks)[1]


def _walk(graph: CircuitGraph, start: int, rng: Random) -> tuple[int, list[int]]:
    """Order nodes greedily, to keep few edges between those taken so far and the rest.

    Returns:
        An estimate of the search's work in that order, and the order.
    """
    widening = [sum(shared.values()) for shared in graph.neighbours]
    waiting = set(range(len(graph.nodes)))
    # Of equals, the one met first goes first or last: grids like the one, trees the other.
    direction = rng.choice((1, -1))
    met = {start: 0.0}
    order: list[int] = []
    frontier = effort = 0
    while waiting:
        node = min(met, key=lambda i: (widening[i], met[i])) if met else min(waiting)
        met.pop(node, None)
        waiting.remove(node)
        order.append(node)
        frontier += widening[node]
        effort += frontier**3
        for other, edges in graph.neighbours[node].items():
            if other in waiting:
                widening[other] -= 2 * edges
                met.setdefault(other, direction * (len(order) + rng.random()))
    return effort, order
