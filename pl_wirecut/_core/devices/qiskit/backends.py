"""Differences between Qiskit backends: their options, their limits, and whether they simulate."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from numbers import Integral
from typing import Any

from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from pl_wirecut._core.devices.qiskit.batching import JobLimits

# From IBM's guides "Job limits" and "Execute dynamic circuits".
IBM_EXECUTIONS = 10_000_000
IBM_ONE_BIT_BROADCASTS = 2400
IBM_INSTRUCTIONS = 26_800_000
# IBM cancels a job after three hours. A tenth is kept back for loading its circuits.
IBM_SECONDS = 0.9 * 3 * 3600
# From the guide "Workload usage": the delay between shots, and the overhead of a job.
USUAL_REP_DELAY, JOB_SECONDS = 250e-6, 2.0

CHIP_NAME = re.compile(r"^(aer_simulator_from\()?(fake_|ibm_)?(?P<chip>.*?)\)?$")

# Aer seeds shot s of a job's circuit c with seed + 2113 * c + s. With more shots than that,
# a dynamic or noisy circuit replays the random numbers of the next one, seeded or not.
AER_INDEPENDENT_SHOTS = 2113


def default_backend(num_wires: int) -> AerSimulator:
    """Return an Aer simulator, with matrix product states if a state vector would not fit."""
    backend = AerSimulator()
    if num_wires <= backend.num_qubits:
        return backend
    return AerSimulator(method="matrix_product_state")


def as_configured(backend: BackendV2, settings: Mapping[str, Any]) -> BackendV2:
    """Return the backend to transpile for, given the options that each job will run with.

    Aer's gates depend on its method and its noise model, so for Aer it is a copy with those options
    set. That copy never runs a circuit.
    """
    if not (settings and isinstance(backend, AerSimulator)):
        return backend
    twin = deepcopy(backend)
    twin.set_options(**settings)
    return twin


def options_of(backend: BackendV2) -> Mapping[str, Any]:
    """Return a backend's own options by name. Providers keep them in all kinds of object."""
    options = backend.options
    if isinstance(options, Mapping):
        return options
    names = getattr(options, "__dict__", None) or dir(options)
    return {name: getattr(options, name, None) for name in names if not name.startswith("_")}


def is_simulated(backend: BackendV2) -> bool:
    """Return whether a backend's samples come from a random generator on this machine."""
    return not isinstance(backend, IBMBackend) and "seed_simulator" in options_of(backend)


def can_stand_in(run_backend: BackendV2, backend: BackendV2) -> bool:
    """Return whether two backends are or model one chip, or ``run_backend`` simulates any chip."""
    chips = {CHIP_NAME.sub(r"\g<chip>", str(b.name)) for b in (run_backend, backend)}
    return len(chips) == 1 or (is_simulated(run_backend) and not run_backend.coupling_map)


def has_feed_forward(backend: BackendV2) -> bool:
    """Return whether a backend can reset qubits, and condition gates on measurements."""
    return {"if_else", "reset"} <= set(backend.operation_names)


def measures_mid_circuit(backend: BackendV2) -> bool:
    """Return whether a backend can go on after it measures a qubit, and can reset one.

    Some providers list a reset that they cannot run, so a chip's reset must have a duration.
    """
    if "reset" not in backend.operation_names:
        return False
    is_timed = any(getattr(p, "duration", None) for p in backend.target["reset"].values())
    return is_timed or has_feed_forward(backend) or is_simulated(backend)


def adjusts_angles(backend: BackendV2) -> bool:
    """Return whether the provider adds a transpiler stage that needs angles as numbers.

    AQT's brings angles into the range that its service takes, and skips unbound parameters.
    """
    return hasattr(type(backend), "get_scheduling_stage_plugin")


def runs_measure_2(backend: BackendV2) -> bool:
    """Return whether a backend runs IBM's short mid-circuit measurement. Aer never does."""
    is_aer = isinstance(backend, AerSimulator | FakeBackendV2)
    return not is_aer and "measure_2" in backend.operation_names


def limits_of(backend: BackendV2) -> JobLimits:
    """Return a backend's limits on one job. A fake IBM backend gets those of the real service."""
    shots = AER_INDEPENDENT_SHOTS if is_simulated(backend) else None
    if isinstance(backend, IBMBackend | FakeBackendV2):
        limits = JobLimits(
            shots,
            IBM_EXECUTIONS,
            IBM_ONE_BIT_BROADCASTS,
            instructions=IBM_INSTRUCTIONS,
            seconds=IBM_SECONDS,
        )
    else:
        limits = JobLimits(shots, bindings=backend.max_circuits or None)
    # IonQ's simulator says 1, and others 0, for no limit.
    stated = (int(n) for n in _stated_shots(backend) if isinstance(n, Integral) and int(n) > 1)
    return limits.with_shots(*stated)


def rep_delay_of(backend: BackendV2) -> float:
    """Return an IBM backend's default seconds between shots, or else ``USUAL_REP_DELAY``."""
    if not isinstance(backend, IBMBackend | FakeBackendV2):
        return USUAL_REP_DELAY
    return getattr(backend.configuration(), "default_rep_delay", USUAL_REP_DELAY)


def _stated_shots(backend: BackendV2) -> Iterator[Any]:
    """Yield each limit on a circuit's shots that a backend states. Providers differ in where."""
    for name in ("max_shots", "MAX_SHOTS", "_max_shots"):  # IBM, AQT, IonQ
        yield getattr(backend, name, None)
    yield options_of(backend).get("max_shots")
    with suppress(AttributeError, NotImplementedError):
        yield backend.configuration().max_shots
    with suppress(AttributeError, KeyError, TypeError):  # Qiskit's Options.set_validator
        yield max(backend.options.validator["shots"])
    with suppress(AttributeError, KeyError):  # a pydantic field's bound
        bounds = type(backend.options).model_fields["shots"].metadata
        yield from (getattr(bound, "le", None) for bound in bounds)
