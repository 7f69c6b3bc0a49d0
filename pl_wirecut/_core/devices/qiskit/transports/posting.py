"""Keep IBM's client from posting a job twice, and tell what a failed post means.

The client's HTTP session repeats a POST after a 5xx. A gateway can answer 504 for a job that the
service has accepted, and the repeat then makes a second job, which is billed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import Lock

from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from urllib3.util import Retry

from pl_wirecut._core.devices.qiskit.versions import http_adapters_of

REQUEST_TIMEOUT, TOO_MANY_REQUESTS = 408, 429

# Devices may share a session, and each must put back the client's own policy.
_POSTING = Lock()


@contextmanager
def posting_once(backend: IBMBackend) -> Iterator[None]:
    """Within this block, let IBM's client repeat a POST only if no connection was made."""
    with _POSTING:
        policies = {adapter: adapter.max_retries for adapter in http_adapters_of(backend)}
        try:
            for adapter, policy in policies.items():
                adapter.max_retries = Retry(
                    total=policy.total,
                    connect=policy.connect,
                    other=0,
                    backoff_factor=policy.backoff_factor,
                    status_forcelist=policy.status_forcelist,
                )
            yield
        finally:
            for adapter, policy in policies.items():
                adapter.max_retries = policy


def may_have_arrived(error: Exception) -> bool:
    """Return whether a failed post may have created a job: the connection or a server failed."""
    if (status := http_status(error)) is not None:
        return status == REQUEST_TIMEOUT or not 400 <= status < 500
    # The errors of requests, such as that of a reply that is cut off, are OSErrors too.
    return isinstance(error, OSError)


def http_status(error: Exception) -> int | None:
    """Return the HTTP status in an error of IBM's client, or -1 if its request got no response.

    The result is ``None`` for any other error.
    """
    # The service wraps its client's error once.
    found = (e for e in (error, error.__context__) if isinstance(e, RequestsApiError))
    return next((e.status_code for e in found), None)
