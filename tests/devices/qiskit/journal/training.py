"""A script to kill: a step of gradient descent and a value, each in adaptive rounds."""

import os
import signal
from collections import Counter

import pennylane as qml

import pl_wirecut as wc
from pl_wirecut.devices.qiskit.journal import replay, storage
from tests.devices.qiskit.providers import FindingProvider
from tests.devices.qiskit.support import one_cut, sampled


def train(folder, hook=lambda event: None):
    backend = FindingProvider(folder, hook=hook)
    device = qml.device("wirecut.qiskit", wires=2, backend=backend, journal=folder / "journal")
    qnode = wc.cut_circuit(sampled(one_cut, device, 300), protocol="adaptive", seed=1)
    x = qml.numpy.array([1.2, 0.3])
    x = x - 0.5 * qml.grad(qnode)(x)
    return [*x.tolist(), float(qnode(x))]


def train_until(folder, stage, occurrence):
    """Die without any clean-up, when ``stage`` is reached for this time."""
    seen, write, save = Counter(), storage.write, replay.Journal._save

    def hook(event):
        seen[event] += 1
        if (event, seen[event]) == (stage, occurrence):
            os.kill(os.getpid(), signal.SIGKILL)

    def write_and_spill(db, table, row):
        write(db, table, row)
        event = f"writing {table if table != 'jobs' else 'an id' if row[-1] is None else 'bits'}"
        if (event, seen[event] + 1) == (stage, occurrence):
            # More than SQLite's cache holds, so that the file itself is left half written.
            db.execute("CREATE TABLE ballast AS SELECT zeroblob(4000000)")
        hook(event)

    def save_and_tell(journal, slot, position, job_id, bits):
        save(journal, slot, position, job_id, bits)
        hook("id recorded" if bits is None else "round recorded")

    storage.write = replay.write = write_and_spill
    replay.Journal._save = save_and_tell
    train(folder, hook)


def hold(path, pipe):
    """Keep a device open until told to stop."""
    device = qml.device("wirecut.qiskit", wires=1, journal=path)
    pipe.send(str(device.journal.path))
    pipe.recv()
