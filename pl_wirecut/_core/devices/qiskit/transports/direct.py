"""The transport for simulators and for providers other than IBM: the backend's own ``run``."""

from collections.abc import Callable, Iterator, Sequence
from threading import Lock
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives.containers.sampler_pub import SamplerPub

from pl_wirecut._core.devices.qiskit.backends import (
    is_simulated,
    is_too_wide_for_a_state_vector,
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
        circuits = [c for pub in pubs for c in _bound(pub)]
        for number, circuit in enumerate(circuits):
            circuit.name = _name(number)
        options = self.options.run | {"shots": order.shots}
        if "memory" in options_of(self.backend):  # Without it there are counts, which will do.
            options["memory"] = True
        if not is_simulated(self.backend):
            return self.backend.run(circuits, **options)
        if self.options.pack and is_too_wide_for_a_state_vector(self.backend, circuits, options):
            options["method"] = "matrix_product_state"
        with STARTING_A_SIMULATOR:
            return self.backend.run(circuits, **options, seed_simulator=order.seed)

    def bindings(self, reply: Any, order: Order) -> Iterator[np.ndarray]:
        results = getattr(reply, "results", None)
        if results is None:
            raise PartialReply("the reply is empty or cut off")
        if failed := [part for part in (reply, *results) if not getattr(part, "success", True)]:
            raise FailedJob(getattr(failed[-1], "status", None) or "no reason was given")
        if len(results) != len(order.widths):
            raise PartialReply(f"{len(results)} results for {len(order.widths)} circuits")
        rng = np.random.default_rng(order.seed)
        for result, width in zip(_in_order(results), order.widths, strict=True):
            yield bits_of(result.data, order.shots, width, rng)


def _bound(pub: SamplerPub) -> Iterator[QuantumCircuit]:
    """Yield a PUB's circuit at each set of its angles. A repeat is copied, which is faster."""
    last = None
    for row in pub.parameter_values.as_array(pub.circuit.parameters).tolist():
        if row != last:
            last, circuit = row, pub.circuit.assign_parameters(row)
            yield circuit
        else:
            yield circuit.copy()


def _name(number: int) -> str:
    return f"wirecut_{number}"


def _in_order(results: Sequence[Any]) -> Sequence[Any]:
    """Order a job's results by their circuits' names, if the provider has kept those."""
    headers = [getattr(result, "header", None) for result in results]
    names = [h.get("name") if isinstance(h, dict) else getattr(h, "name", None) for h in headers]
    named = dict(zip(names, results, strict=True))
    wanted = list(map(_name, range(len(results))))
    return [named[name] for name in wanted] if named.keys() == set(wanted) else results
