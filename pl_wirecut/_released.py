"""Old import paths, so that programs and pickles of earlier releases keep working.

The tables map each old module or class to its present place. A pickled QNode holds only public
names and the four that are published here, so this module must never move.
"""

import sys
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from pl_wirecut._core.designs.gates import DesignGate
from pl_wirecut._core.execution.runner import Runner
from pl_wirecut._core.publishing import publish
from pl_wirecut._core.qnode import CutQNode, load_cut

publish(__name__, CutQNode, DesignGate, Runner, load_cut)

MOVED = {
    "cutter": "_core.cutter",
    "designs.catalogue": "designs",
    "designs.design": "designs",
    "designs.searching": "designs",
    "devices.faults": "_core.devices.job_error",
    "devices.pool": "devices",
    "devices.pool.device": "devices",
    "devices.qiskit.adoption": "devices.qiskit",
    "devices.qiskit.device": "devices.qiskit",
    "errors": "_core.errors",
    "execution.runner": "_core.execution.runner",
    "inspection.drawing": "_core.inspection.drawing",
    "inspection.estimation": "_core.inspection.estimation",
    "inspection.planning": "_core.inspection.planning",
    "links.base": "_core.qpd.base",
    "links.gate.link": "_core.qpd.gate.link",
    "links.marker": "_core.qpd.gate_marker",
    "links.wire": "_core.qpd.wire",
    "node": "_core.qnode",
    "planning.partition": "_core.planning.partition",
    "planning.plan": "_core.planning.plan",
    "protocols": "_core.protocols",
    "protocols.adaptive.protocol": "_core.protocols",
    "protocols.base": "extending",
    "protocols.choice": "_core.protocols.choice",
    "protocols.dynamic.protocol": "_core.protocols",
    "protocols.exact": "_core.protocols",
    "protocols.static": "_core.protocols.static",
    "protocols.static.protocol": "_core.protocols",
    "protocols.task": "extending",
    "reconstruction.contraction": "extending",
    "reconstruction.record": "_core.reconstruction.record",
    "transform": "_core.transform",
}
"""Modules of release 0.2 whose names are now in another."""

RENAMED = {
    "designs.gates.Gate": "_core.designs.gates.DesignGate",
    "execution.rounds.Hosted": "_core.execution.rounds.RoundsMeasurement",
    "links.base.Cut": "_core.qpd.base.QPD",
    "node._Step": "_released.load_cut_of_version_1",
}

PRIVATE_STATE = {
    "devices.pool.routing": "Member",
    "devices.qiskit.compiler": "Compiled Compiler Deferred",
    "devices.qiskit.conditions": "Condition",
    "devices.qiskit.layout": "Chip",
    "devices.qiskit.mitigation.calibrator": "Calibrator",
    "devices.qiskit.options": "Options",
    "devices.qiskit.structure": "Sensor Step",
    "devices.traits": "Traits",
    "finding.automatic": "AutoCutter Choice Memory",
    "finding.graph": "Cost",
    "finding.layouts": "Cutting",
    "finding.offers": "Pricing",
    "finding.placing": "Placement Rules",
    "finding.reading": "Spot",
    "finding.sweep": "Limits",
    "options": "_Remembered",
    "planning.parts": "Group",
    "protocols.task": "Options",
}
"""Classes in the pickles of release 0.2 whose objects are rebuilt, and load as ``OldState``."""


class _AnyMember(type):
    """A metaclass whose classes return themselves for any public attribute, like an old enum."""

    def __getattr__(cls, name: str) -> type:
        if name.startswith("_"):
            raise AttributeError(name)
        return cls


class OldState(metaclass=_AnyMember):
    """A placeholder for an object in an old pickle whose class no longer exists.

    It keeps the object's attributes, so that the object's owner can read them and rebuild itself.
    """

    def __new__(cls, *_: Any) -> "OldState":
        return super().__new__(cls)

    def cut_coupling(self) -> None:
        """Do nothing. Pickles of release 0.2 refer to this method of the Qiskit device's chip."""


def load_cut_of_version_1(cutter: Any, options: dict[str, Any]) -> Any:
    """Unpickle release 0.2's cutting transform, keeping its seed, generator and designs."""
    designs = getattr(cutter.options.design, "found", {})
    return load_cut(2, options, cutter.seed, cutter.options.rng, designs)


def register_old_modules() -> None:
    """Make the old module paths in the tables importable. Their names are looked up on use."""
    modules = {*MOVED, *PRIVATE_STATE, *(path.rpartition(".")[0] for path in RENAMED)}
    paths = {tuple(name.split(".")[:n]) for name in modules for n in range(1, name.count(".") + 2)}
    for *parents, name in sorted(paths):
        old = ".".join([*parents, name])
        if old in ("designs", "devices", "devices.qiskit"):  # these are still there
            continue
        module = sys.modules[f"pl_wirecut.{old}"] = ModuleType(f"pl_wirecut.{old}")
        module.__spec__ = ModuleSpec(module.__name__, loader=None)
        vars(module)["__getattr__"] = partial(_look_up, old)
        if parent := sys.modules.get(".".join(["pl_wirecut", *parents])):
            setattr(parent, name, module)


def _look_up(module: str, name: str) -> Any:
    if name in PRIVATE_STATE.get(module, "").split():
        return OldState
    path = RENAMED.get(f"{module}.{name}") or (module in MOVED and f"{MOVED[module]}.{name}")
    if not path or (name.startswith("__") and name != "__all__"):
        raise AttributeError(f"module 'pl_wirecut.{module}' has no attribute {name!r}")
    home, _, name = path.rpartition(".")
    return getattr(import_module(f"pl_wirecut.{home}"), name)
