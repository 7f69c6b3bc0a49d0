"""All that differs between the two supported releases of IBM's client.

In 0.45, which pennylane-qiskit needs, ``SamplerV2`` runs on IBM's servers and its options are a
dataclass. Since 0.50 that Sampler is deprecated. The top-level names are now those of a Sampler
that prepares each job here, for IBM's Executor, and its options are a pydantic model.
"""

import dataclasses
from typing import Any

from qiskit.providers import BackendV2
from qiskit_ibm_runtime import EstimatorOptions, SamplerOptions, SamplerV2, Session

__all__ = ["ESTIMATOR_OPTIONS", "SAMPLER_OPTIONS", "SamplerOptions", "SamplerV2", "backend_of"]


def _field_names(options: Any) -> frozenset[str]:
    if dataclasses.is_dataclass(options):
        return frozenset(field.name for field in dataclasses.fields(options))
    return frozenset(options.model_fields)


SAMPLER_OPTIONS = _field_names(SamplerOptions)
# Only 0.45 has seed_estimator.
ESTIMATOR_OPTIONS = (_field_names(EstimatorOptions) | {"seed_estimator"}) - SAMPLER_OPTIONS
# Only 0.45 has these options of ``simulator``. It ignores them, with a warning.
IDLE_SIMULATOR_OPTIONS = ("basis_gates", "coupling_map")


def backend_of(session: Session) -> BackendV2:
    """The backend that a session runs on. Both releases show only its name."""
    return session._backend
