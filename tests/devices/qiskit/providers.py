"""A provider's backend, with replies in the forms that IQM's, IonQ's and AQT's packages give."""

import json
from pathlib import Path

from qiskit.circuit import IfElseOp, Reset
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.result import Result
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator


def hexadecimal(data, width):
    return data


def binary(data, width):
    """As IQM writes both."""
    return only_counts(data, width) | binary_shots(data, width, keep=())


def binary_shots(data, width, keep=("counts",)):
    """As AQT: binary shots, and counts in hexadecimal."""
    memory = [f"{int(word, 16):0{width}b}" for word in data["memory"]]
    return {key: data[key] for key in keep} | {"memory": memory}


def only_counts(data, width):
    """As IonQ's ideal simulator."""
    counts = {f"{int(word, 16):0{width}b}": n for word, n in data["counts"].items()}
    return {"counts": counts, "memory": None}


class Provider(BackendV2):
    """Keeps its jobs in a folder, which outlasts the process as a provider's servers do.

    A job's samples depend on its number alone. ``hook`` is called with the name of each event.
    """

    max_circuits = None

    def __init__(
        self, folder, form=binary, name="provider", hook=lambda event: None, dynamic=False
    ):
        super().__init__(name=name)
        self.folder, self.form, self.hook = Path(folder) / name, form, hook
        self.folder.mkdir(parents=True, exist_ok=True)
        self.faults, self.statuses = [], {}
        self._target = Target.from_configuration(["rx", "ry", "rz", "cx", "measure"], num_qubits=6)
        if dynamic:
            self._target.add_instruction(Reset())
            self._target.add_instruction(IfElseOp, name="if_else")

    @classmethod
    def _default_options(cls):
        return Options(shots=100, memory=False)

    @property
    def target(self):
        return self._target

    def __deepcopy__(self, memo):
        raise AssertionError("The backend was copied.")

    @property
    def paid(self):
        """The shots of each job's circuits."""
        jobs = (json.loads(file.read_text()) for file in sorted(self.folder.iterdir()))
        return [[result["shots"] for result in job] for job in jobs]

    def run(self, circuits, shots, memory=False):
        self.hook("submitting")
        number = len(list(self.folder.iterdir()))
        job = AerSimulator().run(circuits, shots=shots, memory=True, seed_simulator=number * 10**9)
        results = [
            {
                "shots": shots,
                "success": True,
                "header": {"name": circuit.name},
                "data": self.form(result.data.to_dict(), circuit.num_clbits),
            }
            for circuit, result in zip(circuits, job.result().results, strict=True)
        ]
        job_id = f"{self.name}-{number:03}"
        (self.folder / job_id).write_text(json.dumps(results))
        self.hook("accepted")
        return ProviderJob(self, job_id)


class FindingProvider(Provider):
    def retrieve_job(self, job_id):
        self.hook("finding")
        assert (self.folder / job_id).exists()
        return ProviderJob(self, job_id)


class ProviderJob(JobV1):
    def submit(self):
        raise NotImplementedError

    def status(self):
        return self.backend().statuses.get(self.job_id(), JobStatus.DONE)

    def result(self):
        backend = self.backend()
        backend.hook("waiting")
        if self.status() in (JobStatus.ERROR, JobStatus.CANCELLED):
            raise RuntimeError("the fridge is warm")
        results = json.loads((backend.folder / self.job_id()).read_text())
        if backend.faults:
            results = backend.faults.pop(0)(results)
        return Result.from_dict({"success": True, "results": results, "job_id": self.job_id()})
