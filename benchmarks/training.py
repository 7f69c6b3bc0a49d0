"""A training step's time on a simulator, as a multiple of the uncut circuit's in the same run.

The floor is the time that the device takes for the same work on each fragment alone, with no cut
and no shots: one simulation for each distinct set of angles.
"""

import importlib.util
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from statistics import median
from time import process_time

import jax
import numpy as np
import pennylane as qml

import pl_wirecut as wc
from benchmarks.report import EXECUTORS, figure, print_table
from benchmarks.workloads import block, chain, ising, layered, parity

DEVICES = ("default.qubit", "lightning.qubit")
SHOTS = 40_000
BATCH = 128
LONG_SECONDS = 10
rng = np.random.default_rng(0)


@dataclass(frozen=True)
class Workload:
    """A circuit of some angles, its fragments as circuits of the same angles, and how to cut it."""

    circuit: Callable
    shape: tuple[int, ...]
    fragments: Sequence[Callable]
    width: int
    options: dict = field(default_factory=dict)


def seconds(function: Callable, shape: tuple[int, ...]) -> float:
    """The median processor time of three calls or more, on fresh angles, after one to warm up.

    A first call that takes over ``LONG_SECONDS`` is the only one.
    """
    times: list[float] = []
    while len(times) < 4 or sum(times[1:]) < 0.3:
        angles, start = qml.numpy.array(0.6 * rng.normal(size=shape)), process_time()
        function(angles)
        times.append(process_time() - start)
        if times[0] > LONG_SECONDS:
            return times[0]
    return median(times[1:])


def value(node: qml.QNode) -> Callable:
    return node


def gradient(node: qml.QNode) -> Callable:
    return qml.grad(lambda angles: qml.math.sum(node(angles)))


def torch_step(node: qml.QNode) -> Callable:
    import torch

    layer = qml.qnn.TorchLayer(node, {"weights": (2, 2, 4, 3)})
    return lambda _: layer(torch.rand(BATCH, 7)).sum().backward()


def classifier() -> Workload:
    def circuit(inputs: np.ndarray, weights: np.ndarray) -> list:
        qml.AngleEmbedding(inputs, range(7), rotation="Y")
        qml.StronglyEntanglingLayers(weights[0], range(4))
        qml.WireCut(3)
        qml.StronglyEntanglingLayers(weights[1], range(3, 7))
        return [qml.expval(qml.Z(i)) for i in range(7)]

    def fragment(inputs: np.ndarray, weights: np.ndarray) -> list:
        qml.AngleEmbedding(inputs[:, :4], range(4), rotation="Y")
        qml.StronglyEntanglingLayers(weights[0], range(4))
        return [qml.expval(qml.Z(i)) for i in range(4)]

    return Workload(circuit, (), [fragment] * 2, 4)


def two_blocks(batch: int = 0) -> Workload:
    circuit, angles = chain(2, 6, 2)

    def fragment(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        block(angles[0], range(6))
        return qml.expval(parity(6))

    whole, alone = _embedded(circuit, 10, batch), _embedded(fragment, 6, batch)
    return Workload(whole, angles.shape, [alone] * 2, 6)


def two_halves(batch: int = 0) -> Workload:
    """Two cut gates."""
    (circuit, angles), (half, _) = layered(10, 2), layered(5, 2)
    whole, alone = _embedded(circuit, 10, batch), _embedded(half, 5, batch)
    return Workload(whole, angles.shape, [alone] * 2, 5, {"partition": [range(5), range(5, 10)]})


def _embedded(circuit: Callable, wires: int, batch: int) -> Callable:
    inputs = rng.uniform(size=(batch, wires))

    def embedded(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        qml.AngleEmbedding(inputs, range(wires), rotation="Y")
        return circuit(angles)

    return embedded if batch else circuit


def pooling() -> Workload:
    def network(weights: np.ndarray, size: int = 8) -> qml.measurements.ExpectationMP:
        wires = list(range(size))
        qml.AngleEmbedding(np.linspace(0.1, 0.8, size), wires)
        for level in weights:
            for a, b in zip(wires[::2], wires[1::2], strict=False):
                qml.Rot(*level[:3], a)
                qml.IsingXX(level[3], [a, b])
                qml.cond(qml.measure(a), qml.RY)(level[4], b)
            wires = wires[1::2]
        return qml.expval(qml.Z(size - 1))

    fragments = [partial(network, size=size) for size in (4, 4, 2)]
    return Workload(network, (3, 5), fragments, 4, {"auto_cutter": True})


def ladder(angles: np.ndarray, size: int = 18, measured: bool = False) -> object:
    for wire in range(size - 1):
        qml.RY(angles[wire], wire)
        qml.CNOT([wire, wire + 1])
    for wire in range(size * measured):
        qml.measure(wire)
    return qml.expval(qml.sum(*map(qml.Z, range(size))))


def cut(
    workload: Workload,
    device: str,
    shots: int | None = None,
    protocol: str = "auto",
    fast: bool = True,
) -> qml.QNode:
    node = qml.QNode(workload.circuit, qml.device(device, wires=workload.width), shots=shots)
    return wc.cut_circuit(node, protocol=protocol, fast_simulation=fast, **workload.options)


def floor(workload: Workload, work: Callable, device: str, shots: int | None = None) -> float:
    method = "parameter-shift" if shots else "best"
    nodes = {f: qml.QNode(f, qml.device(device), diff_method=method) for f in workload.fragments}
    times = {fragment: seconds(work(node), workload.shape) for fragment, node in nodes.items()}
    return sum(map(times.__getitem__, workload.fragments))


def compared(
    name: str,
    workload: Workload,
    work: Callable,
    targets: dict[str, float],
    shots: int | None = None,
) -> Iterator[list[str]]:
    """A row for each protocol in ``targets``, and with shots for each executor."""
    ways = EXECUTORS if shots else [True]
    cells: dict[tuple[str, bool], list[str]] = {(p, fast): [] for p in targets for fast in ways}
    if work is gradient:  # a device would walk a tree of outcomes for each of thousands of shifts
        cells.pop(("dynamic", False), None)
    for device in DEVICES:
        whole = qml.QNode(workload.circuit, qml.device(device), shots=shots)
        uncut, least = seconds(work(whole), workload.shape), floor(workload, work, device, shots)
        for (protocol, fast), row in cells.items():
            ours = seconds(work(cut(workload, device, shots, protocol, fast)), workload.shape)
            row += [f"{figure(1000 * uncut)} ms", f"{ours / uncut:.2f}", f"{least / uncut:.2f}"]
    for (protocol, fast), row in cells.items():
        way = f", `{protocol}`, {EXECUTORS[fast]}" * bool(shots)
        yield [name + way, f"{targets[protocol]:g}" * fast, *row]


def imported() -> list[str]:
    fragments = [partial(ladder, size=size) for size in (10, 9)]
    plain, measured = (
        Workload(partial(ladder, measured=m), (17,), fragments, 10, {"auto_cutter": True})
        for m in (False, True)
    )
    row = ["An 18-wire value with final measurements, against the cut one without", "2"]
    for device in DEVICES:
        without, ours = (seconds(cut(w, device), w.shape) for w in (plain, measured))
        least = floor(plain, value, device)
        row += [f"{figure(1000 * without)} ms", f"{ours / without:.2f}", f"{least / without:.2f}"]
    return row


def ratio_rows() -> Iterator[list[str]]:
    if importlib.util.find_spec("torch"):
        name = f"A `TorchLayer` step on {BATCH} inputs, 7 qubits on 4 wires"
        yield from compared(name, classifier(), torch_step, {"auto": 2})
    for label, workload, targets in [
        ("`chain(2, 6, 2)`", two_blocks, {"auto": 0.2, "static": 0.2, "dynamic": 1}),
        ("`layered(10, 2)`, two cut gates", two_halves, {"auto": 0.2}),
    ]:
        name = f"{label}: a gradient on a batch of {BATCH}"
        yield from compared(name, workload(BATCH), gradient, {"auto": 1})
        name = f"{label}: a gradient with {SHOTS:,} shots"
        yield from compared(name, workload(), gradient, targets, SHOTS)
        name = f"{label}: a value with {SHOTS:,} shots"
        yield from compared(name, workload(), value, {list(targets)[-1]: 3}, SHOTS)
    yield from compared("The gradient of a network that pools", pooling(), gradient, {"auto": 3})
    yield imported()


def peak_bytes(function: Callable, angles: np.ndarray) -> int:
    tracemalloc.start()
    function(angles)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def compile_seconds(batch: int, shots: int | None) -> float:
    workload = two_blocks(batch)
    step = jax.jit(jax.grad(lambda x: cut(workload, DEVICES[0], shots, "auto")(x).sum()))
    start = process_time()
    step.lower(np.zeros(workload.shape)).compile()
    return process_time() - start


def growth_rows() -> Iterator[list[str]]:
    circuit, angles = chain(4, 6, 2, ising)
    workload = Workload(circuit, angles.shape, [], 6)
    budgets = {True: (10**6, 10**9), False: (10**4, 10**6)}  # a device draws every shot
    for fast, protocol in product(budgets, ("auto", "static", "dynamic")):
        if protocol == "dynamic" and not fast:
            continue  # the device would walk a tree with about a branch for each shot
        few, many = (cut(workload, DEVICES[0], n, protocol, fast) for n in budgets[fast])
        time = seconds(many, angles.shape) / seconds(few, angles.shape)
        memory = peak_bytes(many, angles) / peak_bytes(few, angles)
        shots = "{1:,} shots ÷ {0:,}".format(*budgets[fast])
        name = f"`chain(4, 6, 2, ising)`, `{protocol}`, {EXECUTORS[fast]}: {shots}"
        yield [name, f"{time:.2f}", f"{memory:.2f}"]
    for shots in (None, SHOTS):
        compile_seconds(2, shots)
        ratio = compile_seconds(BATCH, shots) / compile_seconds(4, shots)
        name = f"Compiling a gradient {'with' if shots else 'without'} shots: batch {BATCH} ÷ 4"
        yield [name, f"{ratio:.2f}", ""]


def main() -> None:
    columns = [cell for device in DEVICES for cell in (f"uncut, `{device}`", "ratio", "floor")]
    print_table("Time ÷ the uncut circuit's", ["work", "target", *columns], ratio_rows())
    print_table("Growth", ["work", "time", "peak traced memory"], growth_rows())


if __name__ == "__main__":
    main()
