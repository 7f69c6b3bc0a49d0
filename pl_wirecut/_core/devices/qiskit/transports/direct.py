"""The transport for simulators and for providers other than IBM: the backend's own ``run``."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, islice
from threading import Lock
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives.containers.sampler_pub import SamplerPub

from pl_wirecut._core.devices.qiskit.backends import (
    is_simulated,
    options_of,
)
from pl_wirecut._core.devices.qiskit.transports.base import (
    FailedJob,
    Order,
    PartialReply,
    ProviderJob,
    Transport,
)
from pl_wirecut._core.devices.qiskit.transports.replies import bits_of

# A fake backend builds its noise model in its first run, and until then another runs without.
STARTING_A_SIMULATOR = Lock()


class DirectTransport(Transport):
    """Submits jobs with ``backend.run``, with a bound circuit for each set of angles."""

    @property
    def finder(self) -> Callable[[str], ProviderJob] | None:
        owners = (self.backend, getattr(self.backend, "provider", None))
        names = ("retrieve_job", "restore_job")  # IQM and IonQ; AQT
        return next((getattr(o, name) for o in owners for name in names if hasattr(o, name)), None)

    def submit(self, pubs: Sequence[SamplerPub], order: Order) -> ProviderJob:
        circuits = [
            circuit
            for pub in pubs
            for circuit in bound(pub.circuit, pub.parameter_values.as_array(pub.circuit.parameters))
        ]
        for number, circuit in enumerate(circuits):
            circuit.name = _name(number)
        return self.run(circuits, order)

    def run(self, circuits: list[QuantumCircuit], order: Order, **settings: Any) -> ProviderJob:
        """Give bound circuits to the backend, with the device's options and further settings."""
        options = self.options.run | settings | {"shots": order.shots}
        if "memory" in options_of(self.backend):  # Without it there are counts, which will do.
            options["memory"] = True
        if not is_simulated(self.backend):
            return self.backend.run(circuits, **options)
        with STARTING_A_SIMULATOR:
            return self.backend.run(circuits, **options, seed_simulator=order.seed)

    def bindings(self, reply: Any, order: Order) -> Iterator[np.ndarray]:
        if len(results := results_of(reply)) != len(order.widths):
            raise PartialReply(f"{len(results)} results for {len(order.widths)} circuits")
        rng = np.random.default_rng(order.seed)
        for result, width in zip(_in_order(results), order.widths, strict=True):
            yield bits_of(result.data, order.shots, width, rng)


def bound(circuit: QuantumCircuit, values: np.ndarray) -> Iterator[QuantumCircuit]:
    """Yield a new circuit for each row of ``values``, of shape ``(bindings, parameters)``."""
    for row, repeats in groupby(values.tolist()):
        yield (first := circuit.assign_parameters(row))
        yield from (first.copy() for _ in islice(repeats, 1, None))  # faster than binding


def results_of(reply: Any) -> Sequence[Any]:
    """Return the result of each circuit in a job's reply, or raise if the job did not succeed."""
    results = getattr(reply, "results", None)
    if results is None:
        raise PartialReply("the reply is empty or cut off")
    if failed := [part for part in (reply, *results) if not getattr(part, "success", True)]:
        raise FailedJob(getattr(failed[-1], "status", None) or "no reason was given")
    return results


def name_of(result: Any) -> str | None:
    """Return the name of the circuit that gave a result, if the provider has kept it."""
    header = getattr(result, "header", None)
    return header.get("name") if isinstance(header, dict) else getattr(header, "name", None)


def _name(number: int) -> str:
    return f"wirecut_{number}"


def _in_order(results: Sequence[Any]) -> Sequence[Any]:
    """Order a job's results by their circuits' names, if the provider has kept those."""
    named = {name_of(result): result for result in results}
    wanted = list(map(_name, range(len(results))))
    return [named[name] for name in wanted] if named.keys() == set(wanted) else results
