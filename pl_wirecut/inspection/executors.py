"""Which executor will run a plan's circuits, found without building them."""

import pennylane as qml
from pennylane.devices import ExecutionConfig, MCMConfig
from pennylane.tape import QuantumScript

from pl_wirecut.execution.dispatch import by_kind
from pl_wirecut.execution.later import Later
from pl_wirecut.node import as_run
from pl_wirecut.planning.partition import Fragment
from pl_wirecut.protocols import Dynamic, Exact
from pl_wirecut.protocols.parts import Part
from pl_wirecut.protocols.shared.circuits import sides_of
from pl_wirecut.reconstruction.statistics import RawBits
from pl_wirecut.subexperiments.tally import Tally

BUILT_IN = "built-in simulator"


def executors_of(cut_qnode: qml.QNode, part: Part) -> list[str]:
    """The names of those that run one part: the built-in simulator's, the device's, or both."""
    runner, settings = cut_qnode.device, cut_qnode.execute_kwargs
    asked = ExecutionConfig(
        gradient_method=cut_qnode.diff_method,
        mcm_config=MCMConfig(mcm_method=settings["mcm_method"]),
    )
    if isinstance(part.protocol, Exact) or not runner.may_simulate:
        return [runner.name] * bool(part.task.partition.fragments)
    later: Later = as_run(cut_qnode).compile_pipeline[-1].args[1]
    examples, _ = later([_example(part, fragment) for fragment in part.task.partition.fragments])
    batches = ([examples[i] for i in numbers] for numbers in by_kind(examples))
    return [BUILT_IN if runner.simulates(tapes, asked) else runner.name for tapes in batches]


def _example(part: Part, fragment: Fragment) -> QuantumScript:
    """A circuit with a fragment's own gates and its kind of measurement, which decide."""
    task = part.task
    wires = task.labels(range(fragment.width + (fragment.index in part.cost.borrowers)))
    has_tally = task.shots or isinstance(part.protocol, Dynamic)
    if has_tally or any(side.measures for side in sides_of(fragment, task.decompositions())):
        measurement = Tally(RawBits(len(wires)), wires)
    else:
        measurement = qml.expval(qml.prod(*map(qml.Z, wires)))
    return QuantumScript(task.gates(fragment), [measurement], task.shots)
