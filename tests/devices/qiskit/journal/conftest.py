import pennylane as qml
import pytest

from tests.devices.qiskit.providers import FindingProvider


@pytest.fixture
def backend(tmp_path):
    return FindingProvider(tmp_path, dynamic=True)


@pytest.fixture
def start(tmp_path, backend):
    """Make the script's device. Nothing is seeded."""
    return lambda backend=backend, wires=2, **options: qml.device(
        "wirecut.qiskit", wires=wires, backend=backend, journal=tmp_path / "journal", **options
    )
