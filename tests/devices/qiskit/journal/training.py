"""A script to kill: a step of gradient descent and a value, each in adaptive rounds."""

import os
import signal
from collections import Counter

import pennylane as qml

import pl_wirecut as wc
from pl_wirecut._core.devices.qiskit.journal import entry, storage
from tests.devices.qiskit.journal.samples import open_device, script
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
    seen, write, save = Counter(), storage.write, entry.KeptEntry._save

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

    def save_and_tell(kept, position):
        save(kept, position)
        if position in kept.job_ids:
            hook("round recorded" if position in kept.results else "id recorded")

    storage.write = entry.write = write_and_spill
    entry.KeptEntry._save = save_and_tell
    train(folder, hook)


def die_while_migrating(path):
    """Die after the tables of version 2 have reached the file, but before they are committed."""
    add_tables = storage._add_tables

    def add_and_die(db, tables):
        add_tables(db, tables)
        db.execute("CREATE TABLE ballast AS SELECT zeroblob(4000000)")
        os.kill(os.getpid(), signal.SIGKILL)

    storage._add_tables = add_and_die
    list(script(open_device(path)))


def report_the_lock(path, pipe):
    """Say whether a device can have the journal."""
    try:
        qml.device("wirecut.qiskit", wires=1, journal=path)
        pipe.send("free")
    except wc.CutError as error:
        pipe.send(str(error))


def hold(path, pipe):
    """Keep a device open until killed. A forked worker lives on, until the pipe is closed."""
    device = qml.device("wirecut.qiskit", wires=1, journal=path)
    if os.fork():
        signal.pause()
    pipe.send(str(device.journal.path))
    pipe.poll(120)
    os._exit(0)
