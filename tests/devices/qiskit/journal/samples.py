"""The stored journal of each format version, and the script that wrote them.

Each run was stopped while its last job was out. The files are never rewritten.
"""

import shutil
from pathlib import Path

import pennylane as qml

from tests.devices.qiskit.providers import FindingProvider
from tests.devices.qiskit.support import tape_of

RESULTS = [["000011111111", "000101001110"], ["000000000011", "011111000000"], ["0000"]]


def copy_a_bit(x):
    qml.RX(x, 0)
    qml.cond(qml.measure(0), qml.X)(1)
    return qml.sample(wires=[0, 1])


def turn(x):
    qml.RY(x, 1)
    return qml.sample(wires=1)


def script(device):
    """Gives each batch's samples as strings of bits."""
    both = [tape_of(copy_a_bit, 1.5, shots=6), tape_of(turn, 2.0, shots=12)]
    for batch in (both, both, [tape_of(turn, 0.0, shots=4)]):
        yield ["".join(map(str, samples.ravel())) for samples in device.execute(batch)]


def open_device(path):
    backend = FindingProvider(Path(path).parent, dynamic=True)
    return qml.device("wirecut.qiskit", wires=2, backend=backend, journal=path)


def copy_of_version(version, folder):
    """The path of a copy, under an awkward name. The provider has finished the last job."""
    (folder / "provider").mkdir()
    reply = '[{"shots": 4, "success": true, "data": {"counts": {"0": 4}}}]'
    (folder / "provider" / "provider-002").write_text(reply)
    sample = Path(__file__).with_name(f"version-{version}.sqlite")
    return Path(shutil.copy(sample, folder / "my run (1) #é?.sqlite"))
