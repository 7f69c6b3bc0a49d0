from importlib.util import find_spec
from types import SimpleNamespace

import pytest

from pl_wirecut.devices.qiskit import fetching
from pl_wirecut.devices.qiskit.channels.direct import DirectChannel

# The plugin cannot be installed beside the current Qiskit.
collect_ignore = [] if find_spec("pennylane_qiskit") else ["test_adoption.py"]


@pytest.fixture
def jobs(monkeypatch):
    """Every job sent to a backend's ``run``, with its ``pubs``, ``options`` and ``mode``."""
    seen = []
    submit = DirectChannel.submit

    def recording_submit(channel, pubs, order):
        job = SimpleNamespace(pubs=pubs, options=channel.options.sampler, mode=channel.session)
        seen.append(job)
        return submit(channel, pubs, order)

    monkeypatch.setattr(DirectChannel, "submit", recording_submit)
    return seen


@pytest.fixture
def waits(monkeypatch):
    """The pauses between attempts, which are not really made."""
    seconds = []
    monkeypatch.setattr(fetching, "sleep", seconds.append)
    return seconds
