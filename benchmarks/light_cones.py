"""Wide, shallow circuits under ``auto_cutter``, with references that share no code with it."""

import gc
import multiprocessing
import time
import tracemalloc
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pennylane as qml

import pl_wirecut as wc
from benchmarks.report import figure, print_table
from benchmarks.workloads import layered

SHOTS, REPEATS, SEEDS = 10_000, 200, range(4)


def automatic(circuit: Callable, wires: int, shots: int | None = None, seed: int = 0) -> qml.QNode:
    """The circuit on a small device, with one flag."""
    device = qml.device("default.qubit", wires=wires, seed=seed)
    return wc.cut_circuit(qml.QNode(circuit, device, shots=shots), auto_cutter=True)


def maxcut(n: int, seed: int = 0) -> tuple[Callable, np.ndarray, Callable]:
    """One layer of PennyLane's QAOA on a random 3-regular graph, its angles, and its closed form.

    An edge in t triangles has <ZZ> = sin 4b sin g cos² g + sin² 2b cos^(4-2t) g (1 - cos^t 2g) / 2.
    """
    graph = nx.random_regular_graph(3, n, seed=seed)
    cost, mixer = qml.qaoa.maxcut(graph)
    t = np.array([len(set(graph[u]) & set(graph[v])) for u, v in graph.edges])

    def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        for node in range(n):
            qml.H(node)
        qml.qaoa.cost_layer(angles[0], cost)
        qml.qaoa.mixer_layer(angles[1], mixer)
        return qml.expval(cost)

    def closed_form(angles: jax.Array) -> jax.Array:
        g, b = angles
        shared = jnp.sin(2 * b) ** 2 * jnp.cos(g) ** (4 - 2 * t) * (1 - jnp.cos(2 * g) ** t) / 2
        return jnp.sum(jnp.sin(4 * b) * jnp.sin(g) * jnp.cos(g) ** 2 + shared - 1) / 2

    return circuit, np.array([0.6, -0.4]), closed_form


@jax.jit
def layered_energy(angles: jax.Array) -> jax.Array:
    """The Ising value of ``layered``, from its matrix product state, with nothing truncated."""
    x, z, one = jnp.array([[0, 1], [1, 0]]), jnp.diag(jnp.array([1, -1])), jnp.eye(2)
    # [left bond, bit, right bond]: each wire hands its bit on, and takes a sign from the last.
    cz = jnp.array([[1, 1], [1, -1]])[:, :, None] * one

    def site(turns: jax.Array) -> jax.Array:
        tensor = jnp.array([1.0 + 0j, 0]).reshape(1, 2, 1)
        for depth, (y, phase) in enumerate(turns):
            if depth:
                size = 2 * len(tensor)
                tensor = jnp.einsum("lsr,asb->lasrb", tensor, cz).reshape(size, 2, size)
            c, s = jnp.cos(y / 2), jnp.sin(y / 2)
            gate = jnp.exp(-0.5j * phase * jnp.diag(z))[:, None] * jnp.array([[c, -s], [s, c]])
            tensor = jnp.einsum("ts,lsr->ltr", gate, tensor)
        return tensor

    def step(so_far: tuple, tensor: jax.Array) -> tuple[tuple, None]:
        def through(left: jax.Array, operator: jax.Array) -> jax.Array:
            return jnp.einsum("lm,lsr,ts,mtq->rq", left, tensor, operator, tensor.conj())

        plain, half_bond, energy = so_far
        energy = through(energy, one) + through(half_bond, z) + 0.5 * through(plain, x)
        return (through(plain, one), through(plain, z), energy), None

    tensors = jax.vmap(site, 1)(angles)
    nothing = jnp.zeros_like(tensors[0, :, 0, :])
    (*_, energy), _ = jax.lax.scan(step, (nothing.at[0, 0].set(1), nothing, nothing), tensors)
    return energy.sum().real


def alone(function: Callable, *arguments: object) -> object:
    """The result of a call in a process of its own, where nothing is cached."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(function, arguments)


def targets() -> Iterator[tuple[str, Callable, np.ndarray, Callable, int]]:
    """Circuits of 100 qubits, each with its angles, its reference and the wires to run it on."""
    for layers, wires in [(2, 6), (4, 10), (3, 6)]:
        yield f"layered(100, {layers})", *layered(100, layers), layered_energy, wires
    yield "maxcut(100)", *maxcut(100), 6


def accuracy() -> Iterator[list]:
    """Each target's plan, and how far its value and gradient are from the reference."""
    for name, circuit, angles, reference, wires in targets():
        cut = automatic(circuit, wires)
        start = time.process_time()
        plan = wc.plan(cut)(qml.numpy.array(angles))
        seconds = time.process_time() - start
        with jax.enable_x64():
            value, gradient = map(np.asarray, jax.value_and_grad(reference)(angles))
        errors = cut(angles) - value, qml.grad(cut)(qml.numpy.array(angles)) - gradient
        cells = [f"`{name}`", wires, f"{plan.gamma:g}", len(plan.parts), f"{seconds:.2g} s"]
        yield [*cells, *(f"{abs(error).max():.0e}" for error in errors)]


def shots_times_error() -> list[str]:
    """Shots × mean squared error of ``layered(12, 2)`` on 6 wires, and what the plan predicted."""
    squares = []
    for seed in SEEDS:
        circuit, angles = layered(12, 2, seed=seed)
        cut, exact = automatic(circuit, 6, SHOTS, seed), float(layered_energy(angles))
        with qml.Tracker(cut.device) as tracker:
            errors = np.array([cut(angles) - exact for _ in range(REPEATS)])
        squares += list(errors**2 * tracker.totals["shots"] / REPEATS)
    spread = np.std(squares) / np.mean(squares) / len(squares) ** 0.5
    return [f"{figure(np.mean(squares))} ±{spread:.0%}", figure(wc.plan(cut)(angles).variance)]


def _effort(work: str, n: int, memory: bool = False) -> float:
    """CPU seconds, or the peak of megabytes, of the first such call on ``layered(n, 2)``."""

    def call(qubits: int, layers: int) -> Callable:
        circuit, angles = layered(qubits, layers)
        cut = automatic(circuit, 6)
        if work == "compile":
            return lambda: jax.jit(jax.value_and_grad(cut)).lower(angles).compile()
        return lambda: {"plan": wc.plan, "gradient": qml.grad}[work](cut)(qml.numpy.array(angles))

    call(7, 1)()  # loads what is loaded on first use
    measured = call(n, 2)
    gc.freeze()
    if memory:
        tracemalloc.start()
    start = time.process_time()
    measured()
    return tracemalloc.get_traced_memory()[1] / 1e6 if memory else time.process_time() - start


def growth() -> Iterator[list]:
    """What a larger ``layered(n, 2)`` adds."""
    for name, work, memory, sizes in [
        ("planning, s", "plan", False, (100, 1000)),
        ("planning, MB", "plan", True, (100, 1000)),
        ("one gradient, s", "gradient", False, (100, 1000)),
        ("one gradient, MB", "gradient", True, (100, 1000)),
        ("`jax.jit` of value and gradient, s", "compile", False, (12, 100)),
    ]:
        small, large = (alone(_effort, work, n, memory) for n in sizes)
        yield [name, f"{sizes[0]} → {sizes[1]:,}", *map(figure, (small, large, large / small))]


def main() -> None:
    header = ["circuit", "wires", "gamma", "parts", "planning", "value's error", "gradient's error"]
    print_table("Parts, on the Ising chain or MaxCut", header, accuracy())
    header = ["shots × mean squared error", "predicted"]
    print_table("`layered(12, 2)` on 6 wires", header, [shots_times_error()])
    print_table("Growth", ["`layered(n, 2)` on 6 wires", "n", "from", "to", "ratio"], growth())


if __name__ == "__main__":
    main()
