"""Holding one case to the uncut circuit."""

import traceback
import warnings
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np
import pennylane as qml

import pl_wirecut as wc
from pl_wirecut._core.normalisation import normalise
from pl_wirecut._core.operators.wrappers import core_of
from tests.oracle import clipping_bias, unmarked
from tests.random_circuits.cases import MEANS, Case, draw, for_reuse
from tests.random_circuits.catalogue import RECIPES
from tests.random_circuits.frameworks import runs, vector, weights

MOST_WORK = 1500
MOST_WIRES = {"default.mixed": 6, "jax": 3}
NEED_WIRES = ("lightning.qubit", "wirecut.qiskit")
LOOKS = [(5, 3.5), (24, 6)]
"""Each look takes so many runs, and accepts a mean within so many of its standard errors."""
TRAVERSE_TREES = ("default.qubit", "lightning.qubit", "default.clifford")
STEP = 1e-5
DIRECTION = np.array([0.83, -0.56])
# The refusals that the manual lists for circuits like these. Any other is a fault.
REFUSALS = (
    "form a cycle",
    "can only defer mid-circuit measurements",
    "has no parameter-shift rule",
    "work only with backpropagation",
    "followed only by backpropagation",
    "no gradient rule on this device",
    "Feed-forward between fragments",
    "cannot be cut: it",
    "Autograd has no matrix exponential",
    "cannot differentiate the cut gate",
    "past max_circuits",
    "not supported with wirecut.qiskit",
    "past the limit",
)


@dataclass
class Verdict:
    """``right``, ``refused``, ``uncut fails too``, or a fault: ``wrong`` or ``crash``."""

    kind: str
    case: Case
    detail: str = ""

    @property
    def is_fault(self):
        return self.kind in ("wrong", "crash")


def verdicts(seed, on_aer=False, **options):
    """Draw cases until one is decided: the last is ``right`` or a fault.

    The options go to ``wc.cut_circuit``. With ``reuse_qubits``, every case has a reset, and may run
    ``on_aer``.
    """
    for attempt in count():
        case = draw(rng := np.random.default_rng([seed, attempt]), seed + attempt // 20)
        if options.get("reuse_qubits") and not (case := for_reuse(rng, case, on_aer)):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            verdict = _verdict(case, seed, options)
        if verdict:
            yield verdict
            if verdict.kind == "right" or verdict.is_fault:
                return


def _verdict(case, seed, options):
    """Nothing, if the case is too large or PennyLane has no value for it."""
    if len(case.wires) > min(MOST_WIRES.get(key, 9) for key in (case.device, case.framework)):
        return None
    expected = None
    try:
        node = _cut(case, seed, options)
        if node is None or (expected := _oracle_or_none(case)) is None:
            return None
        fault = Verdict("wrong", case, _mismatch(case, node, expected))
        if not fault.detail:
            return Verdict("right", case)
    except Exception as error:
        # Under jit, an error on the host comes inside JAX's own.
        if reason := next((reason for reason in REFUSALS if reason in str(error)), None):
            return Verdict("refused", case, reason)
        fault = Verdict("crash", case, traceback.format_exc())
        if (expected := expected or _oracle_or_none(case)) is None:
            return None
    return (
        Verdict("uncut fails too", case, fault.detail)
        if _uncut_fails(case, expected, fault)
        else fault
    )


def _oracle_or_none(case):
    try:
        return _oracle(case)
    except Exception:
        return None


def _oracle(case):
    """Exact values, and their central difference along one line, which trusts no gradient rule."""
    case = case.numbered()  # deferred measurements need numbers, and templates mis-map their wires
    is_noisy = any(RECIPES[block.name].kind == "channel" for block in case.blocks)
    device = qml.device("default.mixed" if is_noisy else "default.qubit")

    def values(x):
        tape = qml.tape.make_qscript(unmarked(case.exact_circuit))(x)
        gates = [op for op in tape.operations if not isinstance(op, qml.WireCut)]
        # default.mixed decomposes an IQP onto wires 0, 1, ..., wherever it stands.
        gates = [
            qml.QubitUnitary(op.matrix(), op.wires)
            if is_noisy and type(core_of(op)) is qml.IQP and op.has_matrix
            else op
            for op in gates
        ]
        # One more wire keeps a density matrix from covering them all, which PennyLane gets wrong.
        tape = tape.copy(operations=gates + [qml.RZ(0.0, len(case.wires))] * is_noisy)
        results = qml.execute([tape], device, interface=None)[0]
        return vector(results if len(case.results) > 1 else [results])

    found = values(case.x)
    if not np.isfinite(found).all():
        raise FloatingPointError
    if case.framework in ("numpy", "vmap", "torch vmap"):
        return found, None
    up, down = (values(case.x + sign * STEP * DIRECTION) for sign in (1, -1))
    if abs(up + down - 2 * found).max() > 1e-7:
        raise FloatingPointError  # a root has a jump here
    return found, (up - down) @ weights(len(found)) / (2 * STEP)


def _node(case, wires, seed):
    device = qml.device(case.device, wires=wires, seed=seed)
    return qml.QNode(case.circuit, device, shots=case.shots, diff_method=case.diff_method)


def _cut(case, seed, options):
    """The cut QNode, on a device that has no wire to spare unless it must defer a measurement."""
    options = options | {"protocol": case.protocol, "seed": seed}
    if case.cutting == "auto":
        widest = max(len(block.wires) + (block.extra is not None) for block in case.blocks)
        width = max(2, widest + bool(case.ring))
        options |= {"auto_cutter": True, "device_wires": width}
    if case.cutting == "partition":
        options["partition"] = case.groups
    simulated = replace(case, device="default.qubit") if case.device == "wirecut.qiskit" else case
    unsized = _node(simulated, None, seed)
    plan = wc.plan(wc.cut_circuit(unsized, **options))(case.x)
    if options.get("reuse_qubits") and not plan.resets:
        return None
    if plan.gamma > 50 or _work(case, plan) > MOST_WORK:
        return None
    defers = case.device == "default.mixed" or case.diff_method in ("backprop", "adjoint")
    measured = sum(b.name == "MidMeasure" or "condition" in b.wrappers for b in case.blocks)
    width = options.get("device_wires", max(plan.width, 1)) + defers * measured
    labels = list(range(width)) if seed % 3 else [f"q{i}" for i in range(width)]
    if "device_wires" in options:
        options["device_wires"] = labels[: options["device_wires"]]
    node = wc.cut_circuit(_node(case, labels, seed), **options)
    node.gamma = plan.gamma
    return node


def _work(case, plan):
    """About how many gates a case applies, counting each for what it costs."""
    tape = qml.tape.make_qscript(case.circuit)(qml.numpy.array(case.x))
    gates = list(normalise(tape.operations))
    angles = sum(qml.math.size(p) for op in gates for p in op.data if qml.math.requires_grad(p))
    work = plan.num_circuits * len(gates) / max(len(plan.fragments), 1)
    branches = plan.protocol == "dynamic" or _measures(case) or case.cutting != "markers"
    if case.shots and case.device != "default.mixed":  # these share their simulations
        work *= 0.6 if case.shots > 50_000 else 3
    elif plan.protocol != "exact":
        work *= (1 + 2 * (case.device == "default.mixed")) * (1 + 3 * branches)
    if case.framework in ("jax", "jit", "vmap"):
        work *= 3 * len(case.wires) if case.framework == "jax" else 4
    is_shifted = case.shots or branches or case.diff_method not in ("best", "backprop")
    is_shifted = plan.protocol != "exact" and (is_shifted or case.device == "lightning.qubit")
    return work * (1 + angles if is_shifted and case.framework != "numpy" else 3)


def _runs(case, node):
    """An endless series of vectors: the results, and the gradient along one line if it has one."""
    if case.framework != "numpy":
        for values, gradient in runs(case.framework, node, case.x):
            yield _joined(values, None if gradient is None else np.asarray(gradient) @ DIRECTION)
    while True:
        results = node(case.x)
        if isinstance(results, list):  # PennyLane drops the 1-tuple around a batch of counts
            results = (results,)
        yield vector(list(map(_mean, case.results, results)))


def _mean(result, found):
    kind, _, wires, _ = result
    if kind == "counts":
        rows = [found] if isinstance(found, dict) else found
        counts = np.array([[row[key] for key in sorted(row)] for row in rows])
        return counts / counts.sum(axis=1, keepdims=True)
    if kind == "sample":
        outcomes = np.atleast_2d(np.asarray(found) @ 2 ** np.arange(len(wires))[::-1])
        return np.array(
            [np.bincount(row, minlength=2 ** len(wires)) / len(row) for row in outcomes]
        )
    return np.mean(found, axis=-1) if kind == "sample of" else found


def _joined(values, gradient):
    return np.concatenate([values, [] if gradient is None else [gradient]])


def _mismatch(case, node, expected):
    """What is wrong, or nothing. With shots, a doubtful mean is found anew from more runs."""
    series, expected = _runs(case, node), _joined(*expected)
    for repeats, sigmas in LOOKS if case.shots else [(1, 0)]:
        samples = np.array(list(islice(series, repeats)))
        found = samples.mean(axis=0)
        if found.shape != expected.shape:
            break
        tolerance = 2e-5
        if case.shots:
            tolerance = sigmas * samples.std(axis=0, ddof=1) / repeats**0.5
            # An outcome too rare to be seen has no spread, and qml.var is biased by this much too.
            tolerance += 3 * getattr(node, "gamma", 1) / case.shots
            if any(kind in MEANS for kind, *_ in case.results):
                tolerance += clipping_bias(samples, _from_nearest_end(expected))
        if np.all(abs(found - expected) <= tolerance):
            return ""
    return f"found {found.round(5)}, expected {expected.round(5)}"


def _from_nearest_end(means):
    """A probability is clipped at 0, and the mean of a Pauli word's samples at -1 and 1."""
    return np.minimum(abs(means), abs(1 - abs(means)))


def _uncut_fails(case, expected, fault):
    """A crash is excused if the uncut circuit fails alike; a wrong number, if that is wrong too."""
    alike = replace(case, shots=case.shots and min(case.shots, 10**5))
    plainest = replace(case, device="default.qubit", shots=None, diff_method="backprop")
    for other in (alike, plainest):
        try:
            node = _node(other, case.wires if other.device in NEED_WIRES else None, 1)
            if other.shots and _measures(other) and other.device in TRAVERSE_TREES:
                node = node.update(mcm_method="tree-traversal")  # shot by shot takes minutes
            return bool(_mismatch(other, node, expected))
        except Exception:
            if fault.kind == "crash":
                return True
    return False


def _measures(case):
    return any(b.name == "MidMeasure" or "condition" in b.wrappers for b in case.blocks)
