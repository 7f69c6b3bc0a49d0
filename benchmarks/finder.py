"""The cut finder beside PennyLane's, qiskit-addon-cutting's and QCut's.

Run ``python -m benchmarks.finder``, on Linux or macOS. A peer that is not installed is skipped.
Every finder gets the same gates. Our planner prices every answer, so parallel wires always count
as one joint cut; QCut, which has joint cuts of its own, prices its own. Times are CPU seconds.
"""

import argparse
import gc
import multiprocessing
import signal
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from itertools import combinations
from math import ceil, inf, prod
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript, make_qscript

import pl_wirecut as wc
from benchmarks import light_cones
from benchmarks.report import print_table
from benchmarks.workloads import chain, layered, parity, round_trip, trotter
from pl_wirecut._core.cut_finding import place_cuts
from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.planning.gate_cuts import marked
from pl_wirecut._core.planning.partition import partition, steps_of
from pl_wirecut._core.qpd.gate import GateLink, gamma_of


class Case(NamedTuple):
    """A circuit, with the planted markers if it has any, and the width to cut it to."""

    name: str
    tape: QuantumScript
    max_wires: int
    original: Any = None
    """The Qiskit circuit that it was read from, if any."""


def qaoa(clusters: int, size: int, bridge: int, layers: int, seed: int = 0) -> QuantumScript:
    """QAOA on a row of random clusters, with ``bridge`` nodes between each and the next.

    The planted cuts hand each bridge from one cluster to the next, and back for the next layer.
    """
    rng = np.random.default_rng(seed)
    step = size + bridge
    n = clusters * step - bridge
    edges = []
    for first in range(0, n, step):
        nodes = range(first, first + size)
        bridges = [w for w in range(first - bridge, first + step) if w not in nodes and 0 <= w < n]
        inside = [(a, b) for a, b in combinations(nodes, 2) if b == a + 1 or rng.random() < 0.6]
        across = [(w, int(node)) for w in bridges for node in rng.choice(nodes, 2, replace=False)]
        edges.append(rng.permutation(inside + across).tolist())

    def circuit() -> qml.measurements.ExpectationMP:
        owner: dict[int, int] = {}
        for wire in range(n):
            qml.H(wire)
        for _ in range(layers):
            for cluster, pairs in enumerate(edges):
                for pair in pairs:
                    for wire in pair:
                        if owner.get(wire, cluster) != cluster:
                            qml.WireCut(wire)
                        owner[wire] = cluster
                    qml.IsingZZ(0.4, pair)
            for wire in range(n):
                qml.RX(0.7, wire)
        return qml.expval(parity(n))

    return make_qscript(circuit)()


def entangling_block(weights: np.ndarray, wires: list[int]) -> None:
    qml.StronglyEntanglingLayers(np.full((1, len(wires), 3), weights[0]), wires)


def tensor_network(template: type, n: int, block_wires: int) -> QuantumScript:
    """``qml.MPS`` or ``qml.TTN``, with a strongly entangling layer for a block."""
    weights = np.full((template.get_n_blocks(range(n), block_wires), 1), 0.3)
    network = template(range(n), block_wires, entangling_block, 1, weights)
    return QuantumScript([network], [qml.expval(parity(n))])


def cases() -> Iterator[Case]:
    """The workloads, QAOA on clustered graphs, the tensor-network templates, and layers."""
    for shape in [(2, 6, 1), (2, 6, 2), (2, 6, 3), (3, 5, 2), (6, 8, 2), (20, 6, 1)]:
        circuit, angles = chain(*shape)
        yield Case(f"chain{shape}", make_qscript(circuit)(angles), shape[1])
    for shape in [(4, 1), (4, 2), (6, 3)]:
        circuit, angles = round_trip(*shape, parity)
        yield Case(f"round_trip{shape}", make_qscript(circuit)(angles), sum(shape))
    for shape, max_wires in [
        ((2, 6, 2, 1), 8),
        ((3, 6, 2, 1), 10),
        ((2, 8, 3, 1), 11),
        ((5, 8, 1, 1), 10),
        ((2, 8, 1, 2), 10),
        ((3, 10, 1, 2), 14),
    ]:
        yield Case(f"qaoa{shape}", qaoa(*shape), max_wires)
    for template, n, block_wires, max_wires in [
        (qml.MPS, 16, 2, 5),
        (qml.MPS, 16, 4, 6),
        (qml.TTN, 16, 2, 5),
        (qml.TTN, 32, 4, 10),
    ]:
        name = f"{template.__name__}({n}, {block_wires})"
        yield Case(name, tensor_network(template, n, block_wires), max_wires)
    for workload, n, depth, max_wires in [
        (layered, 12, 2, 6),
        (layered, 12, 3, 6),
        (layered, 20, 2, 7),
        (trotter, 12, 6, 6),
        (trotter, 20, 3, 7),
    ]:
        circuit, angles = workload(n, depth, parity)
        yield Case(f"{workload.__name__}({n}, {depth})", make_qscript(circuit)(angles), max_wires)


# The two-qubit gates of random_circuit(7, 6, max_operands=2, seed=1242) in Qiskit 1.0.2, for which
# the addon's tutorial finds a gamma² of 127.06. Later releases draw another circuit from that seed.
RANDOM_IN_QISKIT_1 = [
    *[("cx", 5, 1), ("cry", 0.9948, 3, 0), ("cs", 6, 0), ("crz", 5.2154, 2, 3)],
    *[("rxx", 2.1198, 3, 2), ("crz", 2.4061, 0, 6), ("rzz", 1.9717, 5, 1)],
    *[("xx_plus_yy", 2.2312, 4.2612, 5, 1), ("crx", 3.1989, 3, 0), ("cry", 3.2023, 6, 2)],
    *[("cry", 2.6729, 4, 6), ("crz", 3.6179, 3, 0), ("cx", 6, 5), ("crz", 2.2818, 4, 3)],
]


def addon_examples() -> Iterator[Case]:
    """The circuits of qiskit-addon-cutting's tutorials on gate cuts and on finding cuts."""
    if find_spec("qiskit") is None:
        return
    from qiskit import QuantumCircuit
    from qiskit.circuit.library import efficient_su2, get_standard_gate_name_mapping
    from qiskit.circuit.random import random_circuit

    earlier = QuantumCircuit(7)
    for name, *angles, first, second in RANDOM_IN_QISKIT_1:
        earlier.append(get_standard_gate_name_mapping()[name].base_class(*angles), [first, second])
    ansatz = efficient_su2(4, entanglement="linear", reps=2)
    for name, circuit, max_wires in [
        ("efficient_su2(4, reps=2)", ansatz.assign_parameters([0.4] * ansatz.num_parameters), 2),
        ("random_circuit(7, 6), Qiskit 1.0", earlier, 4),
        ("random_circuit(7, 6)", random_circuit(7, 6, max_operands=2, seed=1242), 4),
    ]:
        gates = [
            qml.QubitUnitary(step.matrix, [circuit.find_bit(q).index for q in step.qubits[::-1]])
            for step in circuit.data
        ]
        tape = QuantumScript(gates, [qml.expval(parity(circuit.num_qubits))])
        yield Case(name, tape, max_wires, circuit)


def disguised(tape: QuantumScript, seed: int = 0) -> QuantumScript:
    """The tape with its templates opened, its markers removed and its wires shuffled."""
    gates = [op for op in normalise(tape.operations) if not isinstance(op, qml.WireCut)]
    labels = np.random.default_rng(seed).permutation(len(tape.wires)).tolist()
    [shuffled], _ = qml.map_wires(tape.copy(operations=gates), dict(enumerate(labels)))
    return shuffled


def ours(case: Case, gate_cuts: bool = True) -> "Answer":
    start = time.process_time()
    cut = place_cuts(case.tape, case.max_wires, gate_cuts=gate_cuts, max_circuits=10**300)
    return priced(cut, case.max_wires, time.process_time() - start)


def pennylane(case: Case, fragments: int = 0) -> "Answer":
    """The search that ``qml.cut_circuit(auto_cutter=True)`` runs, without what follows it.

    Told the number of ``fragments``, it tries that and one more, where it would try them all.
    """
    graph = qml.qcut.tape_to_graph(case.tape)
    start = time.process_time()
    probed = (fragments, fragments + 1) if fragments else None
    strategy = qml.qcut.CutStrategy(max_free_wires=case.max_wires, num_fragments_probed=probed)
    graph = qml.qcut.find_and_place_cuts(graph, cut_strategy=strategy, seed=0)
    seconds = time.process_time() - start
    cut = case.tape.copy(operations=qml.qcut.graph_to_tape(graph).operations)
    return priced(cut, case.max_wires, seconds)


def in_qiskit(case: Case) -> Any:
    """The same gates, one for one. No finder reads a one-wire gate, so H stands in for those."""
    from qiskit import QuantumCircuit

    if case.original is not None:
        return case.original
    circuit = QuantumCircuit(len(case.tape.wires))
    kinds = {"CNOT": circuit.cx, "CZ": circuit.cz, "IsingZZ": circuit.rzz}
    for op in case.tape.operations:
        if len(op.wires) == 1:
            circuit.h(*op.wires)
        else:
            kinds[op.name](*op.data, *op.wires)
    return circuit


def addon(case: Case, **effort: int) -> "Answer":
    """qiskit-addon-cutting, with gate and wire cuts."""
    from qiskit_addon_cutting import DeviceConstraints, OptimizationParameters, find_cuts

    circuit, options = in_qiskit(case), OptimizationParameters(seed=111, **effort)
    start = time.process_time()
    cut, _ = find_cuts(circuit, options, DeviceConstraints(case.max_wires))
    seconds = time.process_time() - start
    gates, operations = iter(case.tape.operations), []
    for step in cut.data:
        if step.name == "cut_wire":
            operations.append(qml.WireCut(cut.find_bit(step.qubits[0]).index))
        else:
            operations.append(wc.GateCut(next(gates)) if step.name == "qpd_2q" else next(gates))
    return priced(case.tape.copy(operations=operations), case.max_wires, seconds)


def qcut(case: Case) -> "Answer":
    """QCut, with gate and wire cuts. It must be told the number of fragments, so it gets three."""
    import QCut

    circuit, answers = in_qiskit(case), [Answer(remark="gave up")]
    fewest = ceil(circuit.num_qubits / case.max_wires)
    start = time.process_time()
    for count in range(fewest, fewest + 3):
        options = QCut.CutOptions(
            wire_cut_communication="always", finder_max_qubits=[case.max_wires] * count
        )
        with suppress(Exception):  # it has no one way of saying that nothing fits
            cut = QCut.find_cuts(circuit.copy(), options=options)
            if max(fragment.num_qubits for fragment in cut.subcircuits) <= case.max_wires:
                answers.append(Answer(cut.optimal_gamma))
    return min(answers)._replace(seconds=time.process_time() - start)


NEEDS = {pennylane: "kahypar", addon: "qiskit_addon_cutting", qcut: "QCut"}
HURRIED_BACKJUMPS = 1000
"""A tenth of the addon's default effort, for a second try when it passes the time limit."""
RACE = "chain(3, 5, 2)"
"""The case on which PennyLane's search also runs without a hint, which takes it far longer."""


class Answer(NamedTuple):
    """What a finder achieved. ``gamma`` is infinite if it has no cutting that fits."""

    gamma: float = inf
    seconds: float = inf
    fragments: int = 0
    remark: str = ""

    def __str__(self) -> str:
        return self.remark or f"{shown(self.gamma)} in {self.seconds:.2g} s"


def shown(gamma: float) -> str:
    return f"{gamma:.2g}" if gamma >= 1e6 else f"{gamma:,.0f}" if gamma > 100 else f"{gamma:.3g}"


def priced(tape: QuantumScript, max_wires: int, seconds: float = 0) -> Answer:
    """A marked circuit as the planner reads it."""
    operations = marked(list(normalise(tape.operations)))
    parts = partition(steps_of(operations), tape.wires.labels)
    if parts.width > max_wires:
        return Answer(remark="too wide")
    gamma = prod(
        gamma_of(operations[link.position])
        if isinstance(link, GateLink)
        else 2.0 * link.dimension - 1
        for link in parts.links
    )
    return Answer(gamma, seconds, len(parts.fragments))


def attempt(finder: Callable, case: Case, limit: float, **hints: int) -> Answer:
    """One search, in a process of its own: nothing is cached, and it can be stopped."""
    if find_spec(NEEDS.get(finder, "pl_wirecut")) is None:
        return Answer(remark="not installed")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pl_wirecut", "qiskit_addon_cutting", "QCut"])
    pipe, far_end = context.Pipe()
    process = context.Process(target=_search, args=(finder, case, limit, hints, far_end))
    process.start()
    far_end.close()
    process.join()
    if process.exitcode == -signal.SIGPROF and finder is addon and not hints:
        hurried = attempt(addon, case, limit, max_backjumps=HURRIED_BACKJUMPS)
        return hurried._replace(remark=hurried.remark or f"{shown(hurried.gamma)}, hurried")
    if process.exitcode == -signal.SIGPROF:
        return Answer(remark=f"over {limit:g} s")
    return Answer(remark="failed") if process.exitcode else pipe.recv()


def _search(finder: Callable, case: Case, limit: float, hints: dict, pipe: Connection) -> None:
    warnings.simplefilter("ignore")
    warm_up = QuantumScript([qml.CNOT([0, 1]), qml.CNOT([1, 2])], [qml.expval(parity(3))])
    finder(Case("", warm_up, 2), **({"fragments": 2} if finder is pennylane else {}))
    if case.original is None:
        case = case._replace(tape=disguised(case.tape))
    gc.freeze()  # Or one full collection of all that is imported would outlast a short search.
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        pipe.send(finder(case, **hints))
    except ValueError:
        pipe.send(Answer(remark="gave up"))


def compare(case: Case, limit: float) -> list[Answer]:
    """With wire cuts alone, our answer and PennyLane's; then with gate cuts too."""
    wires_only = attempt(ours, case, limit, gate_cuts=False)
    hinted = attempt(pennylane, case, limit, fragments=wires_only.fragments)
    return [wires_only, hinted, *(attempt(finder, case, limit) for finder in (ours, addon, qcut))]


def peers_on_wide_circuits(limit: float) -> Iterator[list]:
    """The peers cut the whole circuit, whatever is measured."""
    for name, circuit, angles, _, wires in light_cones.targets():
        tape = make_qscript(circuit)(angles)
        gates = [
            qml.IsingZZ(op.data[0], op.wires) if len(op.wires) == 2 and op.data else op
            for op in normalise(tape.operations)
        ]
        case = Case(name, tape.copy(operations=gates), wires)
        yield [f"`{name}`", wires, *(attempt(peer, case, limit) for peer in (addon, qcut))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=8, help="CPU seconds for each search")
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    options = parser.parse_args()

    chosen = [c for c in (*cases(), *addon_examples()) if options.only in c.name]
    results, beaten = {}, []

    def rows() -> Iterator[list]:
        for case in chosen:
            planted = priced(case.tape, case.max_wires)
            row = results[case.name] = compare(case, options.limit)
            if row[2].gamma > 1.0001 * min(answer.gamma for answer in (planted, *row)):
                beaten.append(case.name)
            cells = [f"`{case.name}`", f"{len(case.tape.wires)} → {case.max_wires}"]
            yield [*cells, "none" if planted.remark else shown(planted.gamma), *row]

    header = [
        "circuit",
        "wires",
        "planted",
        "ours, wire cuts",
        "PennyLane",
        "ours",
        "addon",
        "QCut",
    ]
    print_table("Gamma, with Z measured on every wire", header, rows())
    print(f"\nDearer than the planted cuts or a peer on: {', '.join(beaten) or 'none'}")
    for case in (case for case in chosen if case.name == RACE):
        print(f"On {RACE}, PennyLane without a hint: {attempt(pennylane, case, 200)}")
    if not options.only:
        light_cones.main()
        header = ["circuit", "wires", "addon", "QCut"]
        print_table("The peers on the same", header, peers_on_wide_circuits(options.limit))


if __name__ == "__main__":
    main()
