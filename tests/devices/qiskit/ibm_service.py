"""A real ``IBMBackend`` over a service that lives in this process and opens no connection.

Only the client's REST layer is replaced. Jobs are encoded, checked and decoded by IBM's own code,
and run on Aer without noise.
"""

import json
from copy import deepcopy
from datetime import datetime
from functools import partial
from types import SimpleNamespace

import numpy as np
import pennylane as qml
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.models import QasmBackendConfiguration

TOKEN = "a-secret-api-token"
PAIRS = [[0, 1], [1, 0], [1, 2], [2, 1], [2, 3], [3, 2], [3, 4], [4, 3]]
MEASURE_2 = {"name": "measure_2", "num_qubits": 1, "num_clbits": 1, "parameters": []}


def ibm_backend(cloud, fractional=False, measure_2=False, **configuration):
    """A line of five qubits. ``configuration`` replaces entries of Manila's."""
    gates = ["cz", "rz", "sx", "x", *(["rx", "rzz"] if fractional else [])]
    settings = FakeManilaV2().configuration().to_dict() | {
        "backend_name": "ibm_mock",
        "basis_gates": gates,
        "gates": [
            {
                "name": name,
                "parameters": [],
                "qasm_def": None,
                "coupling_map": PAIRS if name in ("cz", "rzz") else [[q] for q in range(5)],
            }
            for name in gates
        ],
        "supported_instructions": [*gates, "measure", "reset", "delay", "if_else"],
        "instruction_signatures": [MEASURE_2] if measure_2 else [],
        "max_shots": 100_000,
        **configuration,
    }
    service = Service(cloud)
    backend = IBMBackend(QasmBackendConfiguration.from_dict(settings), service, cloud, "instance")
    backend.options.use_fractional_gates = fractional
    service.only_backend = backend
    return backend


def on(backend, wires=2, **options):
    return qml.device("wirecut.qiskit", wires=wires, backend=backend, **options)


def flip():
    qml.X(0)
    return qml.sample(wires=[0, 1])


class Service(QiskitRuntimeService):
    def __init__(self, cloud):
        self._channel = "ibm_quantum_platform"
        self._active_api_client = cloud
        self._api_clients = {"instance": cloud}
        self._backend_instance_groups = []
        self._account = SimpleNamespace(token=TOKEN)

    def usage(self):
        return {}

    def backend(self, *args, **kwargs):
        return self.only_backend

    _create_backend_obj = backend


class Cloud:
    """In place of the REST client. ``faults`` alter the next replies, one each.

    Each of ``posts`` stands between the client and one submission. It is given a function that
    makes the job, and returns the service's answer.
    """

    _instance = "instance"

    def __init__(self):
        self.jobs, self.faults, self.circuits, self.posts = {}, [], [], []
        self.shots = 0
        self.rng = np.random.default_rng(0)

    def backend_properties(self, *args, **kwargs):
        return None

    def backend_status(self, name):
        return {
            "backend_name": name,
            "backend_version": "1",
            "operational": True,
            "pending_jobs": 0,
            "status_msg": "active",
        }

    def create_session(self, *args, **kwargs):
        return {"id": "a-session"}

    def close_session(self, session_id):
        pass

    def program_run(self, program_id, backend_name, params, **settings):
        accept = partial(self.accept, program_id, backend_name, params, **settings)
        return self.posts.pop(0)(accept) if self.posts else accept()

    def accept(self, program_id, backend_name, params, status="Completed", **settings):
        params = json.dumps(params, cls=RuntimeEncoder)
        reply = {"sampler": self._sampler, "executor": self._executor}[program_id](params)
        job_id = f"ibm-job-{len(self.jobs)}"
        self.jobs[job_id] = SimpleNamespace(
            program=program_id, reply=reply, status=status, **settings
        )
        return {"id": job_id, "backend": backend_name}

    def job_get(self, job_id, **_):
        job = self.jobs[job_id]
        state, program = {"status": job.status}, {"id": job.program}
        return {"id": job_id, "state": state, "program": program, "tags": job.job_tags}

    def jobs_get(self, job_tags, **_):
        found = [i for i, job in self.jobs.items() if set(job_tags) <= set(job.job_tags)]
        return {"jobs": list(map(self.job_get, found)), "count": len(found)}

    def job_cancel(self, job_id):
        self.jobs[job_id].status = "Cancelled"

    def job_results(self, job_id):
        reply = self.jobs[job_id].reply
        return self.faults.pop(0)(reply) if self.faults else reply

    def _run(self, circuit, rows, shots):
        """Bits of shape (rows, shots, classical bits)."""
        self.circuits.append(circuit)
        self.shots += len(rows) * shots
        plain = circuit.copy_empty_like()
        for step in circuit.data:
            if step.name == "measure_2":
                plain.measure(step.qubits, step.clbits)
            else:
                plain.append(step)
        found = []
        for row in rows:
            bound = plain.assign_parameters(row)
            assert all(0 <= angle <= np.pi / 2 for angle in rzz_angles(bound))
            seed = int(self.rng.integers(2**50))
            job = AerSimulator().run(bound, shots=shots, memory=True, seed_simulator=seed)
            found.append([[bit == "1" for bit in shot[::-1]] for shot in job.result().get_memory()])
        return np.array(found)

    def _sampler(self, params):
        """The program of client 0.45. It rounds twirled shots up as its options' manual says."""
        params = json.loads(params, cls=RuntimeDecoder)
        twirling = params["options"].get("twirling", {})
        results = []
        for circuit, values, shots in params["pubs"]:
            if twirling.get("enable_gates") or twirling.get("enable_measure"):
                each = twirling.get("shots_per_randomization", max(64, -(-shots // 32)))
                shots = each * twirling.get("num_randomizations", -(-shots // each))
            bits = BitArray.from_bool_array(self._run(circuit, values, shots), order="little")
            data = DataBin(**{circuit.cregs[0].name: bits}, shape=bits.shape)
            results.append(SamplerPubResult(data))
        return json.dumps(PrimitiveResult(results), cls=RuntimeEncoder)

    def _executor(self, params):
        """The program of the current client."""
        from ibm_quantum_schemas.common import CompressedTensorModel
        from ibm_quantum_schemas.executor import version_2_0 as schema
        from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0

        model = schema.ParamsModel.model_validate_json(params)
        program, _ = quantum_program_from_2_0(model)
        data = []
        for item in program.items:
            arrays = self._twirls(item) if hasattr(item, "samplex") else {}
            values = arrays.pop("parameter_values") if arrays else item.circuit_arguments
            rows = values.reshape(int(np.prod(item.shape)), values.shape[-1])
            bits = self._run(item.circuit, rows, program.shots)
            arrays[item.circuit.cregs[0].name] = bits.reshape(*item.shape, *bits.shape[1:])
            results = {name: CompressedTensorModel.from_numpy(a) for name, a in arrays.items()}
            data.append({"results": results, "metadata": {}})
        span = {"start": datetime(2026, 1, 1), "stop": datetime(2026, 1, 1), "parts": []}
        return schema.QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": [span]},
            passthrough_data=deepcopy(model.quantum_program.passthrough_data),
            semantic_role=model.quantum_program.semantic_role,
        ).model_dump_json()

    def _twirls(self, item):
        from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample

        item.samplex.finalize()
        return dict(broadcast_sample(item.samplex, item.samplex_arguments, item.shape, self.rng))


def rzz_angles(circuit):
    for step in circuit.data:
        if step.name == "rzz":
            yield float(step.params[0])
        for block in getattr(step.operation, "blocks", ()):
            yield from rzz_angles(block)
