"""The transport for packed circuits on Aer and IBM's fake backends, which have no crosstalk.

Aer would hold one state for the whole chip. So each group of qubits that interact is sent as a
circuit of its own, in the same job, and their bits are joined again.
"""

from collections.abc import Iterator, Sequence
from itertools import count, groupby, pairwise
from typing import Any

import networkx as nx
import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from pl_wirecut._core.devices.qiskit.backends import options_of
from pl_wirecut._core.devices.qiskit.transports.base import Order, ProviderJob
from pl_wirecut._core.devices.qiskit.transports.direct import (
    DirectTransport,
    bound,
    name_of,
    results_of,
)
from pl_wirecut._core.devices.qiskit.transports.replies import bits_of

MOST_DENSITY_QUBITS = 7
"""Up to here a density matrix is faster than drawing the noise for each of a few shots."""


def is_plain_aer(backend: BackendV2) -> bool:
    """Return whether a backend's ``run`` is that of Aer or of IBM's fakes, and nothing more."""
    run = getattr(backend.run, "__func__", None)
    return isinstance(backend, AerSimulator | FakeBackendV2) and run in (
        AerSimulator.run,
        FakeBackendV2.run,
    )


class PackedAerTransport(DirectTransport):
    """Submits the independent parts of each circuit as circuits of their own."""

    def submit(self, pubs: Sequence[SamplerPub], order: Order) -> ProviderJob:
        circuits, numbers, widest = list[QuantumCircuit](), count(), 0
        for pub in pubs:
            values = pub.parameter_values.as_array(pub.circuit.parameters)
            column = {parameter: i for i, parameter in enumerate(pub.circuit.parameters)}
            parts = []
            for part, width in _independent_parts(pub.circuit):
                parts.append(bound(part, values[:, [column[p] for p in part.parameters]]))
                widest = max(widest, width)
            for together, number in zip(zip(*parts, strict=True), numbers, strict=False):
                for circuit in together:
                    circuit.name = str(number)
                circuits += together
        method = self.options.run.get("method", options_of(self.backend).get("method"))
        is_small = method in (None, "automatic") and widest <= MOST_DENSITY_QUBITS
        return self.run(circuits, order, **({"method": "density_matrix"} if is_small else {}))

    def bindings(self, reply: Any, order: Order) -> Iterator[np.ndarray]:
        rng = np.random.default_rng(order.seed)
        groups = groupby(results_of(reply), key=name_of)
        for (_, parts), width in zip(groups, order.widths, strict=True):
            yield np.any([bits_of(part.data, order.shots, width, rng) for part in parts], axis=0)


def _independent_parts(circuit: QuantumCircuit) -> Iterator[tuple[QuantumCircuit, int]]:
    """Yield the circuit of each group of interacting qubits that is measured, and their number.

    Each has all the circuit's registers, so it leaves the bits of the others at 0.
    """
    graph = nx.Graph()
    for step in circuit.data:
        graph.add_edges_from(pairwise([step.qubits[0], *step.qubits, *step.clbits]))
    groups = [own for own in nx.connected_components(graph) if not own.isdisjoint(circuit.clbits)]
    parts = [circuit.copy_empty_like() for _ in groups]
    part_of = {bit: part for part, group in zip(parts, groups, strict=True) for bit in group}
    for step in circuit.data:
        if step.qubits[0] in part_of:
            part_of[step.qubits[0]].append(step, copy=False)
    yield from zip(parts, (len(own.difference(circuit.clbits)) for own in groups), strict=True)
