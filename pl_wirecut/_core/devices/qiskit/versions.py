"""All that differs between the two supported releases of IBM's client, or is private to it.

In 0.45, which pennylane-qiskit needs, ``SamplerV2`` runs on IBM's servers and its options are a
dataclass. Since 0.50 that Sampler is deprecated. The top-level names are now those of a Sampler
that prepares each job here, for IBM's Executor, and its options are a pydantic model.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import EstimatorOptions, IBMBackend, SamplerOptions, SamplerV2, Session

__all__ = ["SamplerOptions", "SamplerV2"]


def _field_names(options: Any) -> frozenset[str]:
    if dataclasses.is_dataclass(options):
        return frozenset(field.name for field in dataclasses.fields(options))
    return frozenset(options.model_fields)


SAMPLER_OPTIONS = _field_names(SamplerOptions)
# Only 0.45 has seed_estimator.
ESTIMATOR_OPTIONS = (_field_names(EstimatorOptions) | {"seed_estimator"}) - SAMPLER_OPTIONS
# Only 0.45 has these options of ``simulator``. It ignores them, with a warning.
IDLE_SIMULATOR_OPTIONS = ("basis_gates", "coupling_map")
# The newer Sampler twirls here, and cannot twirl a mid-circuit measurement without the gates.
TWIRLS_ON_THE_CLIENT = not dataclasses.is_dataclass(SamplerOptions)


def with_every_binding(pubs: Sequence[SamplerPub]) -> Iterator[SamplerPub]:
    """Repeat a PUB that has no parameters for each binding. The newer Sampler runs it just once."""
    for pub in pubs:
        if pub.circuit.num_parameters:
            yield pub
        else:
            yield from [SamplerPub(pub.circuit, pub.parameter_values[:1], pub.shots)] * pub.size


def backend_of(session: Session) -> BackendV2:
    """Return the backend that a session runs on. The public interface gives only its name."""
    return session._backend


def instance_of(backend: IBMBackend) -> str | None:
    """Return the instance of IBM's service that holds a backend's jobs."""
    return backend._instance


def http_adapters_of(backend: IBMBackend) -> set[Any]:
    """Return the ``requests`` adapters through which a backend's service posts jobs."""
    clients = (*backend.service._api_clients.values(), backend.service._active_api_client)
    sessions = (getattr(client, "_session", None) for client in clients)
    return {a for session in sessions for a in getattr(session, "adapters", {}).values()}
