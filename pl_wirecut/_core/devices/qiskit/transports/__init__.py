"""Transports: submit jobs through IBM's Sampler for IBM's service, or else ``backend.run``.

The Sampler also takes other backends, but then it copies them or simulates in their place, and
hides their job ids.
"""

from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend, Session

from pl_wirecut._core.devices.qiskit.backends import can_stand_in, is_simulated
from pl_wirecut._core.devices.qiskit.options import DeviceOptions
from pl_wirecut._core.devices.qiskit.transports.base import Order, Transport
from pl_wirecut._core.devices.qiskit.transports.direct import DirectTransport
from pl_wirecut._core.devices.qiskit.transports.ibm import IBMTransport
from pl_wirecut._core.devices.qiskit.transports.packed_aer import PackedAerTransport, is_plain_aer
from pl_wirecut._core.devices.qiskit.versions import backend_of
from pl_wirecut._core.errors import CutError

__all__ = ["Order", "Transport", "transport_to"]


def transport_to(
    backend: BackendV2, compile_backend: BackendV2, session: Session | None, options: DeviceOptions
) -> Transport:
    """Return the transport for the next batch, to the session's backend if there is a session.

    Raises:
        CutError: If the session is on another chip than the one that circuits are transpiled for.
    """
    run_backend = backend if session is None else backend_of(session)
    if is_simulated(run_backend) and not is_simulated(backend):
        raise CutError(
            f"The session would simulate on {run_backend.name}, but the device's backend is "
            f"{backend.name}. Open the session on that backend."
        )
    if not any(can_stand_in(run_backend, own) for own in (backend, compile_backend)):
        raise CutError(
            f"The session runs on {run_backend.name}, but the device transpiles for "
            f"{compile_backend.name}. Give the device the session's backend, or open the session "
            "on the device's."
        )
    if options.pack and is_plain_aer(run_backend):
        return PackedAerTransport(run_backend, session, options)
    kind = IBMTransport if isinstance(run_backend, IBMBackend) else DirectTransport
    return kind(run_backend, session, options)
