"""Sort a device's keyword arguments among the transpiler, IBM's Sampler and the backend."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from inspect import signature
from numbers import Integral
from typing import Any

from qiskit import transpile
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import IBMBackend

from pl_wirecut._core.devices.qiskit import versions
from pl_wirecut._core.devices.qiskit.backends import options_of
from pl_wirecut._core.devices.qiskit.versions import SamplerOptions
from pl_wirecut._core.errors import CutError

TRANSPILER_OPTIONS = frozenset(signature(transpile).parameters) - {"circuits", "backend"}


@dataclass(frozen=True)
class DeviceOptions:
    """The Qiskit device's options, sorted by what takes them.

    Attributes:
        transpiler: Keyword arguments of ``qiskit.transpile``.
        sampler: The options of IBM's Sampler.
        run: Keyword arguments of ``backend.run``, which leave the backend itself unchanged.
        seed: The simulator's seed, if any option gives one.
        is_resilient: Whether the Estimator's ``resilience_level`` asks for readout mitigation.
        pack: Whether circuits run side by side.
    """

    transpiler: dict[str, Any]
    sampler: SamplerOptions
    run: dict[str, Any]
    seed: int | None
    is_resilient: bool
    pack: bool = False


def sort_options(backend: BackendV2, keywords: dict[str, Any]) -> DeviceOptions:
    """Validate and sort the device's keyword arguments, reading them as pennylane-qiskit does.

    Entries of ``options=`` take precedence over the other keywords.
    """
    keywords = keywords | keywords.get("options", {})
    keywords.pop("options", None)
    if keywords.pop("shots", None) or keywords.pop("default_shots", None):
        raise CutError("Shots belong to the QNode, not the device: use qml.set_shots(qnode, n).")
    transpiler = _take(keywords, TRANSPILER_OPTIONS)
    level = _take_resilience_level(keywords)
    _warn_of(
        _take(keywords, versions.ESTIMATOR_OPTIONS),
        "it is an option of the Estimator, and cut or dynamic circuits are sampled",
    )
    simulator = _take_simulator_options(keywords)
    sampler = _take(keywords, versions.SAMPLER_OPTIONS)

    seeds = (
        keywords.pop("seed_simulator", None),
        simulator.get("seed_simulator"),
        options_of(backend).get("seed_simulator"),
    )
    seed = next((int(seed) for seed in seeds if isinstance(seed, Integral)), None)
    if simulator.get("noise_model"):
        keywords.setdefault("noise_model", simulator["noise_model"])
    _check_run_options(backend, keywords)
    options = DeviceOptions(transpiler, _sampler_options(sampler), keywords, seed, level > 0)
    if not isinstance(backend, IBMBackend):
        _warn_of(sampler, f"it is an option of IBM's service, which {backend.name} is not on")
    return options


def _take(keywords: dict[str, Any], names: frozenset[str]) -> dict[str, Any]:
    return {name: keywords.pop(name) for name in sorted(names.intersection(keywords))}


def _warn_of(idle: Mapping[str, Any], reason: str) -> None:
    for name, value in idle.items():
        if value:
            warnings.warn(f"{name} has no effect: {reason}.", stacklevel=3)


def _take_resilience_level(keywords: dict[str, Any]) -> int:
    level = keywords.pop("resilience_level", None) or 0
    if not isinstance(level, Integral) or int(level) < 0:
        raise CutError(
            f"resilience_level={level!r} must be 0, or 1 or more for readout mitigation."
        )
    return int(level)


def _take_simulator_options(keywords: dict[str, Any]) -> dict[str, Any]:
    """Remove and return the seed and noise model in ``simulator=``, which the device applies."""
    given = keywords.pop("simulator", None) or {}
    if not (isinstance(given, Mapping) or hasattr(given, "__dict__")):
        raise CutError(f"simulator={given!r} must be a dictionary of options.")
    simulator = dict(given if isinstance(given, Mapping) else vars(given))
    taken = _take(simulator, frozenset({"seed_simulator", "noise_model"}))
    _warn_of(
        _take(simulator, frozenset(versions.IDLE_SIMULATOR_OPTIONS)),
        "give it to the device itself, not inside simulator=",
    )
    if simulator:
        keywords["simulator"] = simulator
    return taken


def _sampler_options(keywords: dict[str, Any]) -> SamplerOptions:
    options = SamplerOptions()
    try:
        options.update(**keywords)
    except (TypeError, ValueError) as error:
        raise CutError(f"Qiskit's SamplerOptions refuses the device's options: {error}") from error
    if (meas_type := options.execution.meas_type) and meas_type != "classified":
        raise CutError(f'The device reads bits, so meas_type is "classified", not "{meas_type}".')
    return options


def _check_run_options(backend: BackendV2, settings: dict[str, Any]) -> None:
    known = () if isinstance(backend, IBMBackend) else options_of(backend)
    if unknown := sorted(set(settings).difference(known)):
        raise CutError(
            f"Unknown option {', '.join(unknown)} for {backend.name}. The device takes the options "
            "of qiskit.transpile, of SamplerOptions and, except on IBM's service, of the backend."
        )
