"""Waiting time, beside ``qml.cut_circuit`` in the same run. Every call gets fresh angles."""

import multiprocessing
from collections.abc import Callable, Iterator
from statistics import median
from time import process_time

import jax
import numpy as np
import pennylane as qml

import pl_wirecut as wc
from benchmarks.in_qiskit import by_matrix_product_state
from benchmarks.report import EXECUTORS, figure, print_table
from benchmarks.training import peak_bytes
from benchmarks.workloads import block, chain, ising, parity, round_trip

SHOTS = 40_000
JIT_LIMIT_SECONDS = 600
rng = np.random.default_rng(0)


def seconds(function: Callable, angles: np.ndarray) -> float:
    """The median processor time of the calls that fit in a second, after one to warm up."""
    function(angles)
    times: list[float] = []
    while len(times) < 3 or sum(times) < 1:
        fresh, start = 0.6 * rng.normal(size=angles.shape), process_time()
        function(fresh)
        times.append(process_time() - start)
    return median(times)


def on_six_wires(circuit: Callable, shots: int | None = None) -> qml.QNode:
    return qml.QNode(circuit, qml.device("default.qubit", wires=6), shots=shots)


def peer_with_shots(circuit: Callable, angles: np.ndarray) -> float:
    device = qml.device("default.qubit", wires=6)
    tapes, finish = qml.cut_circuit(
        qml.tape.make_qscript(circuit)(angles), device_wires=device.wires
    )
    return finish(qml.execute([t.copy(shots=SHOTS // len(tapes)) for t in tapes], device))


def jit_seconds(is_peer: bool) -> float:
    """From a cold start to the first value and gradient."""
    jax.config.update("jax_enable_x64", True)
    circuit, angles = chain(2, 6, 1)
    qnode = (qml.cut_circuit if is_peer else wc.cut_circuit)(on_six_wires(circuit))
    start = process_time()
    jax.block_until_ready(jax.jit(jax.value_and_grad(qnode))(angles))
    return process_time() - start


def in_new_process(function: Callable, *arguments: object) -> float:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(function, arguments).get(JIT_LIMIT_SECONDS)


def compared(name: str, peer: float, ours: float) -> list[str]:
    return [name, f"{figure(peer)} s", f"{figure(ours)} s", f"{figure(peer / ours)}×"]


def peer_rows() -> Iterator[list[str]]:
    workloads = {
        "chain(2, 6, 3)": chain(2, 6, 3),
        "chain(2, 6, 4)": chain(2, 6, 4),
        "chain(4, 6, 1, ising)": chain(4, 6, 1, ising),
        "round_trip(4, 2)": round_trip(4, 2),
    }
    for name, (circuit, angles) in workloads.items():
        peer, ours = qml.cut_circuit(on_six_wires(circuit)), wc.cut_circuit(on_six_wires(circuit))
        np.testing.assert_allclose(ours(angles), peer(angles), atol=1e-9)
        yield compared(f"`{name}`, no shots", seconds(peer, angles), seconds(ours, angles))
    circuit, angles = chain(2, 6, 3)
    peer_time = seconds(lambda x: peer_with_shots(circuit, x), angles)
    for fast, executor in EXECUTORS.items():
        node = wc.cut_circuit(on_six_wires(circuit, SHOTS), protocol="static", fast_simulation=fast)
        name = f"`chain(2, 6, 3)`, static, {SHOTS:,} shots, {executor}"
        yield compared(name, peer_time, seconds(node, angles))
    times = (in_new_process(jit_seconds, is_peer) for is_peer in (True, False))
    yield compared("`chain(2, 6, 1)`, to jit value and gradient", *times)


def scaling_rows() -> Iterator[list[str]]:
    def one_fragment(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        block(angles, range(6))
        return qml.expval(parity(6))

    circuit, angles = chain(2, 6, 3)
    alone = on_six_wires(one_fragment)
    floor = seconds(lambda x: [alone(part) for part in x], angles)
    ratio = seconds(wc.cut_circuit(on_six_wires(circuit)), angles) / floor
    yield ["`chain(2, 6, 3)`: time ÷ simulating each fragment once", f"{ratio:.2f}×"]

    (short, few), (long, many) = chain(2, 6, 1, ising), chain(20, 6, 1, ising)
    two, twenty = wc.cut_circuit(on_six_wires(short)), wc.cut_circuit(on_six_wires(long))
    name = "`chain(20, 6, 1, ising)`, 101 qubits"
    yield [
        f"{name}: time ÷ that of 2 fragments",
        f"{seconds(twenty, many) / seconds(two, few):.1f}×",
    ]
    ratio = peak_bytes(twenty, many) / peak_bytes(two, few)
    yield ["the same: peak traced memory ÷ that of 2 fragments", f"{ratio:.1f}×"]
    difference = abs(twenty(many) - by_matrix_product_state(qml.tape.make_qscript(long)(many)))
    yield ["the same: difference from Aer's matrix product state", f"{difference:.0e}"]
    with jax.enable_x64():
        gradient, direction = jax.grad(twenty)(many), 1e-5 * rng.normal(size=many.shape)
    slope = (twenty(many + direction) - twenty(many - direction)) / 2
    mismatch = abs(np.vdot(gradient, direction) / slope - 1)
    yield ["the same: `jax.grad` against a finite difference, relative", f"{mismatch:.0e}"]


def main() -> None:
    print_table("Time", ["workload", "`qml.cut_circuit`", "pl-wirecut", "faster by"], peer_rows())
    print_table("Overhead and scale", ["measure", "result"], scaling_rows())


if __name__ == "__main__":
    main()
