"""What ``pack=True`` saves on a model of a 156-qubit chip, and whether the plan foretells the bill.

``python -m benchmarks.packing [executions] [variance] [error] [bills]``
"""

import sys
from collections.abc import Callable, Iterator, Sequence

import jax
import networkx as nx
import numpy as np
import pennylane as qml

import pl_wirecut as wc
from benchmarks.clifford_chip import CliffordChip
from benchmarks.report import figure, print_table
from benchmarks.workloads import chain, graph_state, ising, layered, right_angles

SHOTS = 40_000
GRADIENTS = 3


def on_chip(
    circuit: Callable, wires: int, chip: CliffordChip, cutting: dict | None = None, **options: bool
) -> qml.QNode:
    """Return a circuit's QNode on the chip, cut by ``cutting``'s options or else automatically."""
    device = qml.device("wirecut.qiskit", wires=wires, backend=chip, **options)
    qnode = qml.QNode(circuit, device, shots=SHOTS)
    return wc.cut_circuit(qnode, seed=0, **({"auto_cutter": True} if cutting is None else cutting))


def execution_rows() -> Iterator[Sequence[object]]:
    for wires, target in ((6, 10), (11, 5)):
        circuit, angles = layered(100, 2)
        for is_mitigated in (False, True):
            counts = []
            for pack in (False, True):
                chip = CliffordChip()
                qnode = on_chip(circuit, wires, chip, pack=pack, readout_mitigation=is_mitigated)
                qnode(right_angles(angles))
                counts.append(chip.executions)
            ratio = f"{counts[0] / counts[1]:.1f}"
            yield wires, ("off", "on")[is_mitigated], *(f"{n:,}" for n in counts), ratio, target


def variance_rows() -> Iterator[Sequence[object]]:
    circuit, angles = layered(100, 2)
    exact = wc.cut_circuit(qml.QNode(circuit, qml.device("default.qubit", 6)), auto_cutter=True)
    for pack in (False, True):
        products = []
        for seed in range(GRADIENTS):
            chip, own = CliffordChip(is_noisy=False, seed=seed), right_angles(angles, seed)
            qnode = on_chip(circuit, 6, chip, pack=pack)
            errors = jax.grad(qnode)(own) - qml.grad(exact, argnums=0)(own)
            products.append(chip.executions * float((errors**2).sum()))
        plan, mean = wc.plan(qnode, gradient=True)(own), np.mean(products)
        spread = np.std(products, ddof=1) / GRADIENTS**0.5 / mean
        seconds = f"{plan.qpu_seconds:,.0f} s"
        yield pack, f"{chip.executions:,}", seconds, f"{figure(mean)} ±{spread:.0%}"


def error_rows() -> Iterator[Sequence[object]]:
    circuit = graph_state(nx.path_graph(101))
    ways = {"uncut": (101, False), "parts of 6 wires": (6, False), "the same, packed": (6, True)}
    for name, (wires, pack) in ways.items():
        row: list[object] = [name]
        for is_mitigated in (False, True):
            chip, options = CliffordChip(), {"pack": pack, "readout_mitigation": is_mitigated}
            device = qml.device("wirecut.qiskit", wires=wires, backend=chip, **options)
            qnode = qml.QNode(circuit, device, shots=SHOTS)
            values = (qnode if wires == 101 else wc.cut_circuit(qnode, auto_cutter=True))()
            row += [f"{np.mean(1 - np.array(values)):.3f}", f"{chip.executions:,}"]
        yield row


def bill_rows() -> Iterator[Sequence[object]]:
    halves = {"partition": [range(5), range(5, 10)]}
    cases = {
        "`layered(20, 2)` in parts": (layered(20, 2), {"auto_cutter": True}),
        "`chain(3, 4, 1, ising)`, static": (chain(3, 4, 1, ising), {}),
        "`layered(10, 2)` in halves": (layered(10, 2), halves),
        "`chain(3, 4, 1, ising)`, adaptive": (
            chain(3, 4, 1, ising),
            {"protocol": wc.Adaptive("weights")},
        ),
    }
    for name, ((circuit, angles), cutting) in cases.items():
        for pack in (False, True):
            row: list[object] = [name, pack]
            for gradient in (False, True):
                chip, own = CliffordChip(), right_angles(angles)
                qnode = on_chip(circuit, 6, chip, cutting, pack=pack)
                plan = wc.plan(qnode, gradient)(own)
                (jax.value_and_grad(qnode) if gradient else qnode)(own)
                row += [
                    f"{'≤ ' * plan.is_upper_bound}{plan.executions:,} in {plan.jobs}",
                    f"{chip.executions:,} in {len(chip.jobs)}",
                ]
            yield row


TABLES = {
    "executions": (
        "Executions of a value of layered(100, 2), in parts",
        ("wires", "mitigation", "unpacked", "packed", "ratio", "target"),
        execution_rows,
    ),
    "variance": (
        "A gradient of layered(100, 2) on 6 wires, without noise",
        ("pack", "executions", "estimated QPU time", "executions × variance"),
        variance_rows,
    ),
    "error": (
        "The stabilisers of the graph state on a line of 101",
        ("circuits", "mean error", "executions", "mitigated", "executions"),
        error_rows,
    ),
    "bills": (
        "Executions and jobs",
        ("workload", "pack", "value: plan", "received", "with gradient: plan", "received"),
        bill_rows,
    ),
}


def main(names: Sequence[str] = tuple(TABLES)) -> None:
    jax.config.update("jax_enable_x64", True)
    for title, header, rows in map(TABLES.__getitem__, names):
        print_table(title, header, rows())


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(TABLES))
