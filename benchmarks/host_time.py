"""The host's time for wide circuits on a 156-qubit chip, beside release 0.2.0 and the chip's time.

``python -m benchmarks.host_time`` takes that release from the clone's history, and runs each case
in a new process. The backend is ``FakeFez`` with random bits for results, and its time is left out.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np
import pennylane as qml
from qiskit_ibm_runtime.fake_provider import FakeFez

import pl_wirecut as wc
from benchmarks.report import figure, print_table
from benchmarks.workloads import layered, trotter

ROOT = Path(__file__).parents[1]
RELEASE = "2cd1833"
SHOTS = 40_000
AUTO, HALVES = {"auto_cutter": True}, {"partition": [range(50), range(50, 100)]}
CASES = {
    "the plan of `layered(200, 2)` on 100 wires": ("plan", layered(200, 2), 100, AUTO, False),
    "the same on 156 wires": ("plan", layered(200, 2), 156, AUTO, False),
    "a ring of 100 in halves": ("value", layered(100, 2, is_ring=True), 50, HALVES, False),
    "a gradient of `trotter(200, 2)` on 100 wires": ("gradient", trotter(200, 2), 100, AUTO, False),
    "the same on 6 wires, packed": ("gradient", trotter(200, 2), 6, AUTO, True),
}


class SubmittedError(Exception):
    """The first job has arrived."""


class InstantFez(FakeFez):
    """Answers jobs with random bits, or refuses them unless ``answers`` is set.

    Attributes:
        seconds: The processor time that it has spent on its answers.
        arrivals: The processor time at which each job came.
    """

    answers, seconds, arrivals = False, 0.0, ()

    def run(self, circuits: list, shots: int, **_: Any) -> SimpleNamespace:
        self.arrivals += (time.process_time(),)
        if not self.answers:
            raise SubmittedError
        widths = [circuit.num_clbits for circuit in circuits]
        reply = SimpleNamespace(results=[RandomResult(self, shots, width) for width in widths])
        return SimpleNamespace(result=lambda: reply, job_id=lambda: "job")


class RandomResult:
    """One circuit's result, which is drawn only when it is read, to save memory."""

    def __init__(self, backend: InstantFez, shots: int, width: int) -> None:
        self.backend, self.shots, self.width = backend, shots, width

    @property
    def data(self) -> SimpleNamespace:
        start = time.process_time()
        bits = np.random.default_rng().integers(2, size=(self.shots, self.width), dtype=bool)
        rows = np.packbits(bits, axis=1, bitorder="little")
        memory = [hex(int.from_bytes(row, "little")) for row in rows]
        self.backend.seconds += time.process_time() - start
        return SimpleNamespace(memory=memory)


def measure(name: str, with_later_call: bool) -> list[float]:
    """Return a case's seconds to its plan or first job, then those of a later call and the chip."""
    work, (circuit, angles), wires, cutting, pack = CASES[name]
    backend = InstantFez()
    device = qml.device("wirecut.qiskit", wires, backend=backend, **{"pack": True} if pack else {})
    qnode = wc.cut_circuit(qml.QNode(circuit, device, shots=SHOTS), **cutting)
    call: Callable = {"plan": wc.plan(qnode), "value": qnode, "gradient": jax.grad(qnode)}[work]
    backend.answers, start = with_later_call, time.process_time()
    with nullcontext() if with_later_call else suppress(wc.CutError):
        call(angles)
    first = (time.process_time() if work == "plan" else backend.arrivals[0]) - start
    if not with_later_call:
        return [first]
    backend.seconds, start = 0.0, time.process_time()
    call(angles + 0.1)
    later = time.process_time() - start - backend.seconds
    return [first, later, wc.plan(qnode, work == "gradient")(angles).qpu_seconds]


def in_new_process(package: Path | str, name: str, with_later_call: bool) -> list[float]:
    """Run ``measure`` with the ``pl_wirecut`` of a folder."""
    command = [sys.executable, "-P", "-m", "benchmarks.host_time", name, "later" * with_later_call]
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    done = subprocess.run(command, env=os.environ | paths, check=True, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def rows(release: str) -> Iterator[Sequence[str]]:
    seconds = "{} s".format
    for name, (*_, pack) in CASES.items():
        first, later, chip = in_new_process(ROOT, name, True)
        before = None if pack else in_new_process(release, name, False)[0]
        compared = (seconds(figure(before)), f"{first / before:.2f}") if before else ("", "")
        afterwards = seconds(figure(later)), seconds(figure(chip)), f"{later / chip:.2f}"
        yield name, seconds(figure(first)), *compared, *afterwards


def main() -> None:
    archive = subprocess.check_output(["git", "archive", RELEASE, "pl_wirecut"], cwd=ROOT)
    header = ("work", "first call", "in 0.2.0", "ratio", "later call", "QPU time", "ratio")
    with TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(release, filter="data")
        print_table("Host time", header, rows(release))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], bool(sys.argv[2]))))
    else:
        main()
