"""The ``cut_circuit`` transform, which is the package's entry point."""

from collections.abc import Hashable, Iterable
from inspect import signature
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_wirecut._compat.queuing import queue_lock
from pl_wirecut._core.devices.preparation import for_any_device
from pl_wirecut._core.errors import CutError
from pl_wirecut._core.limits import MAX_CIRCUITS
from pl_wirecut._core.measurements.quantities import BitstringFunction
from pl_wirecut._core.operators.tapes import Transformed
from pl_wirecut._core.options import cutter_for
from pl_wirecut._core.protocols import Protocol
from pl_wirecut._core.qnode import cut_qnode
from pl_wirecut._core.qpd.base import DesignChoice


@qml.transform
def cut_circuit(
    tape: QuantumScript,
    *,
    protocol: str | Protocol = "auto",
    design: DesignChoice = "auto",
    auto_cutter: bool = False,
    classical_processing_fn: BitstringFunction | None = None,
    device_wires: Iterable[Hashable] | int | None = None,
    max_circuits: int = MAX_CIRCUITS,
    seed: int | None = None,
    use_opt_einsum: bool = False,
    max_depth: int = 1,
    partition: Iterable[Iterable[Hashable]] | None = None,
    fast_simulation: bool = True,
    minimize: str = "shots",
    reuse_qubits: bool = False,
    **others: Any,
) -> Transformed:
    """Run a circuit as fragments, split at its markers, and rebuild its results.

    The markers are ``qml.WireCut`` and :class:`GateCut`.

    The QNode's shots are the whole budget for one evaluation, shared among all the circuits.
    ``qml.draw`` on the result shows those circuits, and :func:`plan` gives their cost.

    Args:
        tape: The QNode or tape to cut.
        protocol: ``"auto"``, ``"exact"``, ``"static"``, ``"dynamic"``, ``"adaptive"``, or a value
            such as ``Dynamic(algorithm=1)``.
        design: The bases in which cuts are made: ``"auto"``, a :class:`Design`, or a function
            from the number of wires in a cut to a design.
        auto_cutter: Make the circuit fit the device. Observables may run separately, each with
            only the gates that can affect it, and gate and wire cuts are added to those marked.
        classical_processing_fn: A function of the bitstring of a ``qml.sample``. The circuit
            then returns its mean, which is differentiable.
        device_wires: The wires that fragments may use. By default they are the device's; a tape
            gets ``0, 1, ...``.
        max_circuits: A plan that needs more circuits for one evaluation is refused.
        seed: Seeds the package's own random choices: reconstructed samples, Monte Carlo trials
            and the search for cuts. The device has its own seed.
        use_opt_einsum: Accepted from ``qml.cut_circuit``, and ignored: it is always on.
        max_depth: Accepted from ``qml.cut_circuit``, and ignored: markers are found at any depth.
        partition: Groups of wires, such as ``[range(6), range(6, 12)]``. Every gate between two
            groups is cut, inside templates too.
        fast_simulation: On ``default.qubit`` and ``lightning.qubit``, let the built-in simulator
            run what the circuits share only once. With ``False``, every circuit goes to the
            device's own ``execute``. The results have the same distribution either way.
        minimize: What ``auto_cutter`` aims at. With ``"shots"``, it cuts only what does not fit.
            With ``"error"``, it weighs the bias that a Qiskit backend's calibration predicts
            against the standard error, and may cut a circuit that fits.
        reuse_qubits: With shots, let a qubit whose wire is finished be measured, reset and given
            to a later wire. That fits many circuits with fewer cuts, or none.
        **others: Refused. PennyLane's cut finder has options that ours does not need.

    Returns:
        The cut QNode; or, for a tape, the tapes to run and the function of their results.

    Raises:
        CutError: If the circuit cannot be cut as asked. No shot has been spent.

    >>> @wc.cut_circuit
    ... @qml.qnode(qml.device("default.qubit", wires=2))
    ... def circuit(x):
    ...     qml.RX(x, 0)
    ...     qml.CNOT([0, 1])
    ...     qml.WireCut(wires=1)
    ...     qml.CNOT([1, 2])
    ...     return qml.expval(qml.Z(2))
    >>> print(f"{jax.grad(circuit)(0.3):.4f}")
    -0.2955
    """
    _check(others, fast_simulation)
    options = (protocol, design, auto_cutter, classical_processing_fn, device_wires, max_circuits)
    with queue_lock():
        cutter = cutter_for(None, *options, seed, partition, minimize, reuse_qubits)
        return for_any_device(cutter.options.traits, cutter.cut(tape))


@cut_circuit.custom_qnode_transform
def _cut_qnode(_: Any, qnode: qml.QNode, targs: tuple, tkwargs: dict) -> qml.QNode:
    arguments = signature(cut_circuit).bind(qnode, *targs, **tkwargs)
    arguments.apply_defaults()
    fast_simulation = arguments.arguments["fast_simulation"]
    _check(arguments.arguments.pop("others"), fast_simulation)
    not_for_cutter = ("use_opt_einsum", "max_depth", "fast_simulation")
    options = {k: v for k, v in arguments.kwargs.items() if k not in not_for_cutter}
    return cut_qnode(qnode, options, bool(fast_simulation))


def _check(unknown: dict[str, Any], fast_simulation: object) -> None:
    if not isinstance(fast_simulation, bool | np.bool_):
        raise CutError(f"fast_simulation={fast_simulation!r} must be True or False.")
    if unknown:
        raise CutError(
            f"wc.cut_circuit has no option {', '.join(unknown)}. In place of the options of "
            "PennyLane's cut finder, pass auto_cutter=True with device_wires, or place the cuts "
            "with wc.find_cuts(max_wires=...)."
        )
