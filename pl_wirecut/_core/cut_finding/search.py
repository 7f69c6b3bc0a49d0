"""Search a circuit's graph for the cheapest cuts: exactly if it is small, else by beam search.

A *sweep* is one pass of dynamic programming over the nodes, which keeps at most *beam* partial
solutions (see ``sweep``). A *round* here sweeps the full graph and some coarsened ones.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from math import ceil, inf, prod
from operator import or_
from random import Random

import networkx as nx

from pl_wirecut._core.cut_finding.graph import CircuitGraph, Gamma, joint_gamma
from pl_wirecut._core.cut_finding.min_cuts import bottlenecks
from pl_wirecut._core.cut_finding.sweep import FragmentLimits, sweep
from pl_wirecut._core.cut_finding.sweep_order import narrow_order
from pl_wirecut._core.limits import MAX_CUT_WIRES
from pl_wirecut._core.progress import progress_bar

EXACT_NODES = 14
"""Up to this many nodes, the search goes on until it has proved its answer optimal."""

ROUNDS = 3
OVERLAYS = 3
"""The sets of minimum cuts, each around other random centres, that one round chooses among."""

MANY_WIRES = 64
"""Past this many wires, a thorough search takes tens of seconds."""

BEAM, QUICK_BEAM = 32, 8
EFFORT = 32_000
"""The most partial solutions in one sweep. The beam narrows for long circuits, down to two."""


class CutSearch:
    """A search for the cheapest way to group a circuit's gates into fragments.

    Args:
        gates: The graph of the circuit.
        limits: What each fragment must satisfy.
        seed: Seeds the random choices.
        is_quick: Whether to search less thoroughly.
        known: A bit mask of edges whose cutting is tried first.
    """

    def __init__(
        self,
        gates: CircuitGraph,
        limits: FragmentLimits,
        seed: int,
        is_quick: bool = False,
        known: int = 0,
    ) -> None:
        self.gates = gates
        self.limits = limits
        self.rounds, self.beam = (1, QUICK_BEAM) if is_quick else (ROUNDS, BEAM)
        self.known = known
        self.rng = Random(seed)
        self.best: CircuitGraph | None = None

    def run(self) -> CircuitGraph | None:
        """Return the graph whose nodes are the best fragments found, or ``None`` if none fit."""
        self._consider(self.gates.split(0))
        if self.best is not None:
            return self.best
        self._consider(self.gates)
        self._consider(self.gates.split(self.known))
        is_small = len(self.gates.nodes) <= EXACT_NODES
        floor = 0 if is_small else least_gamma(self.gates, self.limits.max_wires)
        sweeps = (2 + bool(self.gates.gate_edges)) * self.rounds + 1
        with progress_bar("Finding cuts", sweeps, unit="sweep") as bar:
            for graph, order in self._attempts():
                beam = min(self.beam, max(2, EFFORT // len(order)))
                exhaustive = self._sweep(graph, order, beam)
                if (exhaustive and graph is self.gates) or self._gamma <= floor:
                    return self.best
                bar.update()
        if is_small:
            self._sweep(self.gates, narrow_order(self.gates, self.rng), beam=inf)
        return self.best

    def _attempts(self) -> Iterator[tuple[CircuitGraph, Sequence[int]]]:
        """Yield graphs to sweep, each with an order: coarsened ones alternate with the full one."""
        for _ in range(self.rounds):
            if self.gates.gate_edges:
                whole_wires = self.gates.split(self.gates.gate_edges)
                yield whole_wires, narrow_order(whole_wires, self.rng)
            edges = 0 if self.best is None or self.best is self.gates else self.best.inner
            for _ in range(OVERLAYS):
                edges |= bottlenecks(self.gates, self.limits.max_wires, self.rng)
            for graph in (self.gates.split(edges), self.gates):
                yield graph, narrow_order(graph, self.rng)
        # In a circuit without bottlenecks, the order of time does better.
        wires = reduce(or_, (node.wires for node in self.gates.nodes)).bit_count()
        if self.rounds > 1 or wires <= MANY_WIRES:  # it has a fragment open for each wire
            yield self.gates, range(len(self.gates.nodes))

    def _sweep(self, graph: CircuitGraph, order: Sequence[int], beam: float) -> bool:
        outcome = sweep(graph, order, self.limits, beam, bound=self._gamma)
        for cuts in outcome.cuttings:
            self._consider(self.gates.split(cuts))
        return outcome.exhaustive

    def _consider(self, fragments: CircuitGraph) -> None:
        widest_cut = max(fragments.joint_cuts.values(), default=0)
        if fragments.width > self.limits.max_wires or widest_cut > MAX_CUT_WIRES:
            return
        if not fragments.can_cut_gates or (self.limits.acyclic and fragments.cost.cyclic):
            return
        if self.best is None or fragments.cost < self.best.cost:
            self.best = fragments

    @property
    def _gamma(self) -> Gamma | float:
        return inf if self.best is None else self.best.cost.gamma


def least_gamma(gates: CircuitGraph, max_wires: int) -> Gamma:
    """Return a lower bound on the gamma of any cuts that fit ``max_wires``.

    To hold n connected wires, f fragments need f - 1 cuts. Where those are all wire cuts, each
    takes up at least one more qubit: n + f - 1 <= f * max_wires.
    """
    if any(len(gate.edges) > 1 for gate in gates.cuttable):
        return 1  # one wide gate can join more than two fragments
    connected = nx.empty_graph(len(gates.nodes))
    connected.add_edges_from(gates.ends.values())
    parts = gates.grouped(list(nx.connected_components(connected))).nodes
    added = 0 if gates.gate_edges else 1
    cuts = (ceil((p.ins.bit_count() - added) / max(1, max_wires - added)) - 1 for p in parts)
    cheapest = min([joint_gamma(1), *gates.prices.values()])
    return prod(cheapest ** max(0, count) for count in cuts)
