from types import SimpleNamespace

import pytest
from qiskit_ibm_runtime import SamplerV2


@pytest.fixture
def jobs(monkeypatch):
    """Every job that reaches Qiskit's Sampler, with its ``pubs``, ``options`` and ``mode``."""
    seen = []
    run = SamplerV2.run

    def recording_run(sampler, pubs, **keywords):
        seen.append(SimpleNamespace(pubs=pubs, options=sampler.options, mode=sampler.mode))
        return run(sampler, pubs, **keywords)

    monkeypatch.setattr(SamplerV2, "run", recording_run)
    return seen
