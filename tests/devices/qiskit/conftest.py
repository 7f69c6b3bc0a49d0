import socket
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

from pl_wirecut._core.devices.qiskit import fetching
from pl_wirecut._core.devices.qiskit.transports.direct import DirectTransport
from tests.devices.qiskit.ibm_service import Cloud
from tests.devices.qiskit.support import fail

# The plugin cannot be installed beside the current Qiskit.
collect_ignore = [] if find_spec("pennylane_qiskit") else ["test_adoption.py"]


@pytest.fixture
def jobs(monkeypatch):
    """Every job sent to a backend's ``run``, with its ``pubs``, ``options`` and ``mode``."""
    seen = []
    submit = DirectTransport.submit

    def recording_submit(transport, pubs, order):
        job = SimpleNamespace(pubs=pubs, options=transport.options.sampler, mode=transport.session)
        seen.append(job)
        return submit(transport, pubs, order)

    monkeypatch.setattr(DirectTransport, "submit", recording_submit)
    return seen


@pytest.fixture
def waits(monkeypatch):
    """The pauses between attempts, which are not really made."""
    seconds = []
    monkeypatch.setattr(fetching, "sleep", seconds.append)
    return seconds


@pytest.fixture
def cloud(monkeypatch, waits):
    """A mock of IBM's service. Any connection fails the test."""
    for name in ("connect", "connect_ex"):
        monkeypatch.setattr(socket.socket, name, fail(pytest.fail.Exception("A connection.")))
    monkeypatch.setattr(socket, "getaddrinfo", fail(pytest.fail.Exception("A look-up.")))
    return Cloud()
