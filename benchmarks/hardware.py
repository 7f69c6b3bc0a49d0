"""Time a gradient step on ``FakeManilaV2``, against ``qml.cut_circuit`` on ``qiskit.remote``.

    python -m benchmarks.hardware [--shots 50000] [--steps 2]

The circuit is ``chain(2, 5, 1)``: 9 qubits, 40 angles, one cut. Both sides take the value and its
gradient with ``jax.value_and_grad``, on the same noisy backend and with the same total of shots.
The error is the root mean square distance from the gradient without noise. The peer keeps nothing
from step to step, so it takes only one.
"""

import argparse
import platform
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

import jax
import numpy as np
import pennylane as qml
from pennylane_qiskit import RemoteDevice
from qiskit import QuantumCircuit
from qiskit.providers import JobV1
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pl_wirecut as wc
from benchmarks.workloads import chain

WIDTH = 5
LEARNING_RATE = 0.1

# Global, because the runtime runs each job on a copy of the backend.
counted: Counter[str] = Counter()


class CountingManila(FakeManilaV2):
    """Counts what reaches the backend, in the same way for both sides."""

    def run(self, run_input: list[QuantumCircuit], **options: object) -> JobV1:
        counted.update(jobs=1, shots=len(run_input) * options["shots"])
        return super().run(run_input, **options)


class CountingRemote(RemoteDevice):
    """``qiskit.remote``, with a count of its transpilations."""

    def compile_circuits(self, circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
        counted.update(transpilations=len(circuits))
        return super().compile_circuits(circuits)


def our_cost(circuit: Callable, protocol: str, shots: int) -> tuple[Callable, qml.devices.Device]:
    device = qml.device("wirecut.qiskit", wires=WIDTH, backend=CountingManila(), seed=0)
    qnode = qml.set_shots(qml.QNode(circuit, device), shots)
    return wc.cut_circuit(qnode, protocol=protocol), device


def peer_cost(circuit: Callable, device: qml.devices.Device, shots_each: int) -> Callable:
    """On a QNode, ``qml.cut_circuit`` drops the shots. So they are put on the tapes it makes."""

    def cost(angles: jax.Array) -> jax.Array:
        tape = qml.tape.make_qscript(circuit)(angles)
        tapes, combine = qml.cut_circuit(tape, device_wires=device.wires)
        tapes = [tape.copy(shots=shots_each) for tape in tapes]
        return combine(qml.execute(tapes, device, diff_method="parameter-shift"))

    return cost


def peer_circuits(circuit: Callable, angles: jax.Array) -> int:
    """How many circuits one of the peer's steps runs, from a rehearsal on PennyLane's simulator."""
    device = qml.device("default.qubit", wires=WIDTH)
    with qml.Tracker(device) as tracker:
        jax.value_and_grad(peer_cost(circuit, device, 1))(angles)
    return tracker.totals["executions"]


def steps(
    cost: Callable, device: qml.devices.Device, angles: jax.Array, oracle: Callable
) -> Iterator[dict[str, float]]:
    """The counts, the time and the gradient's error of each step of gradient descent."""
    while True:
        counted.clear()
        start, cpu_start = time.perf_counter(), time.process_time()
        with qml.Tracker(device) as tracker:
            _, gradient = jax.block_until_ready(jax.value_and_grad(cost)(angles))
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu_start
        counted.update(transpilations=tracker.totals.get("transpilations", 0))
        error = np.sqrt(np.mean((gradient - jax.grad(oracle)(angles)) ** 2))
        yield {**counted, "seconds": seconds, "cpu": cpu, "error": error}
        angles = angles - LEARNING_RATE * gradient


def report(name: str, rows: list[dict[str, float]], baseline: dict[str, float]) -> None:
    for step, row in enumerate(rows, start=1):
        print(
            f"| {name} | {step} | {row['shots']:,} | {row['jobs']} | {row['transpilations']} "
            f"| {row['error']:.3f} | {row['seconds']:.1f} ({row['cpu']:.1f}) "
            f"| {baseline['seconds'] / row['seconds']:.1f} ({baseline['cpu'] / row['cpu']:.1f}) |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shots", type=int, default=50_000, help="the total for one step")
    parser.add_argument("--steps", type=int, default=2)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    circuit, angles = chain(2, WIDTH, 1)
    angles = jax.numpy.asarray(angles)
    oracle = qml.QNode(circuit, qml.device("default.qubit"))

    def measure(cost: Callable, device: qml.devices.Device) -> list[dict[str, float]]:
        return list(islice(steps(cost, device, angles, oracle), arguments.steps))

    print(f"{platform.machine()}, Python {platform.python_version()}\n")
    print("| | step | shots | jobs | transpilations | error | seconds (CPU) | speed-up (CPU) |")
    print("|---|---|---|---|---|---|---|---|")
    remote = CountingRemote(wires=WIDTH, backend=CountingManila())
    shots_each = arguments.shots // peer_circuits(circuit, angles)
    peer = next(steps(peer_cost(circuit, remote, shots_each), remote, angles, oracle))
    report("`qml.cut_circuit`", [peer], peer)
    # A step costs the value and two shifts of each angle. A static shift reruns one fragment
    # of the two, and a dynamic shift reruns both.
    for protocol, values in (("static", 1 + angles.size), ("dynamic", 1 + 2 * angles.size)):
        rows = measure(*our_cost(circuit, protocol, arguments.shots // values))
        report(f"pl-wirecut, {protocol}", rows, peer)


if __name__ == "__main__":
    main()
