"""Drawing one case: a circuit, where it is cut, what it returns, and how it is run."""

from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from operator import matmul

import numpy as np
import pennylane as qml
from scipy.sparse import csr_matrix
from scipy.stats import unitary_group

import pl_wirecut as wc
from tests.random_circuits.catalogue import CLIFFORD, RECIPES

LABELS = [0, 1, 2, 3, 4, 5, 7, 11, -3, "a", "b", "aux", "wire"]
BATCH = np.array([0.0, 0.8, -1.7])
ORDER = sorted(RECIPES)
CHEAP = ["CNOT", "CRY", "IsingXX", "RY"]


def weighted(rng, probabilities):
    weights = np.array(list(probabilities.values()), dtype=float)
    return list(probabilities)[rng.choice(len(weights), p=weights / weights.sum())]


class Numbers:
    """The numbers for one operation. The same seed gives the same ones, for any ``x``."""

    def __init__(self, seed, x, trained, batched=False):
        self.rng, self.x = np.random.default_rng(seed), x
        self.trained, self.batched = trained, batched

    def __call__(self, *shape):
        if shape:
            offsets, slopes = self.rng.uniform(-3, 3, (2, *shape))
            return self._line(slopes / 3, offsets)
        if self.batched:
            return self._line(np.ones(len(BATCH)), BATCH + self.rng.random())
        return self.single()

    def _line(self, slopes, offsets):
        if not self.trained:
            return offsets
        x = self.x[int(self.rng.integers(2))]
        return (
            x * qml.math.convert_like(slopes, x) + qml.math.convert_like(offsets, x)
            if (qml.math.get_interface(x) == "torch")
            else x * slopes + offsets
        )

    def single(self):
        offset = self.pick(0.0, *self.rng.uniform(-3, 3, 3).tolist())
        return self.x[int(self.rng.integers(2))] + offset if self.trained else offset

    def mostly_fixed(self, *shape):
        return self.rng.uniform(-3, 3, shape)

    def chance(self):
        return 0.3 + 0.2 * qml.math.sin(self.single())

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def bits(self, n):
        return self.rng.integers(2, size=n).tolist()

    def unitary(self, d):
        return unitary_group.rvs(d, random_state=self.rng)

    def density(self, d):
        vectors = self.unitary(d)
        return (vectors * self.rng.dirichlet(np.ones(d) / 2)) @ vectors.conj().T


@dataclass
class Block:
    """One operation from the catalogue, on wires of which some arrive through a cut.

    If it ``is_split``, nothing else in the block joins its first wire to the others.
    """

    name: str
    wires: list
    extra: object
    incoming: list
    wrappers: list
    trained: bool
    batched: bool
    mixed: tuple
    seed: int
    is_split: bool = False

    def queue(self, x, clifford, is_marked):
        recipe = RECIPES[self.name]
        a = Numbers(self.seed, x, self.trained, self.batched)
        fillers = Numbers(self.seed + 1, x, not clifford)
        every = self.wires + [self.extra] * (self.extra is not None)
        sides = [every[:1], every[1:]] if self.is_split else [every]
        clean = self.wires[len(self.wires) - recipe.clean :]
        for side in sides * self.mixed[0]:
            mix(fillers, [w for w in side if w not in clean], clifford)
        apply = reduce(self._wrapped, self.wrappers, lambda: recipe.build(a, self.wires))
        if is_marked:
            wc.GateCut(apply())
        else:
            apply()
        for side in sides * self.mixed[1]:
            mix(fillers, side, clifford)

    def _wrapped(self, apply, wrapper):
        return {
            "adjoint": lambda: qml.adjoint(apply()),
            "eager adjoint": lambda: qml.adjoint(apply(), lazy=False),
            "square": lambda: qml.pow(apply(), 2),
            "inverse": lambda: qml.pow(apply(), -1),
            "root": lambda: qml.pow(apply(), 0.5),
            "product": lambda: qml.prod(qml.S(self.wires[0]), apply()),
            "control": lambda: qml.ctrl(apply(), self.extra, control_values=[self.seed % 2]),
            "condition": lambda: qml.cond(
                qml.measure(self.extra, reset=self.seed % 2 == 0), lambda: apply() and None
            )(),
        }[wrapper]


def mix(a, wires, clifford):
    """Gates that make every wire matter to every other."""
    for i, wire in enumerate(wires):
        if clifford:
            a.pick(qml.H, qml.H, qml.S, qml.X)(wire)
        else:
            a.pick(qml.RX, qml.RY)(a.single() if i == 0 else a.rng.uniform(0.4, 2.7), wire)
    for pair in pairwise(wires):
        qml.CNOT(a.pick(pair, pair[::-1]))


@dataclass
class Case:
    """All that one seed decides."""

    x: np.ndarray
    device: str
    framework: str
    shots: int | None
    diff_method: str = "best"
    protocol: object = "auto"
    cutting: str = "markers"
    blocks: list = field(default_factory=list)
    ring: list = field(default_factory=list)
    results: list = field(default_factory=list)
    wires: list = field(default_factory=list)
    last: list = field(default_factory=list)
    groups: list = field(default_factory=list)

    def numbered(self):
        """The same case on wires 0, 1, ..."""

        def numbers(wires):
            return [None if wire is None else self.wires.index(wire) for wire in wires]

        blocks = [
            replace(
                b, wires=numbers(b.wires), incoming=numbers(b.incoming), extra=numbers([b.extra])[0]
            )
            for b in self.blocks
        ]
        results = [(kind, of, numbers(wires), seed) for kind, of, wires, seed in self.results]
        return replace(self, blocks=blocks, ring=numbers(self.ring), results=results)

    def gates(self, x):
        clifford = self.device == "default.clifford"
        for block in self.blocks:
            if block.incoming and self.cutting in ("markers", "gate"):
                qml.WireCut(block.incoming)
            block.queue(x, clifford, block.is_split and self.cutting == "gate")
        if self.ring:
            if self.cutting in ("markers", "gate"):
                qml.WireCut(self.ring[0])
            qml.CNOT(self.ring)

    def circuit(self, x):
        self.gates(x)
        return tuple(measurement(*result, x) for result in self.results)

    def exact_circuit(self, x):
        """The same, with the mean in place of each sample."""
        self.gates(x)
        return tuple(measurement(MEANS.get(kind, kind), *rest, x) for kind, *rest in self.results)


MEANS = {"sample": "probs", "counts": "probs", "sample of": "expval"}
OBSERVABLES = {
    "word": 8,
    "sum": 6,
    "trained sum": 2,
    "hermitian": 2,
    "projector": 2,
    "state projector": 1,
    "hadamard": 1,
    "sparse": 1,
    "identity": 0.5,
}


def observable(kind, wires, a):
    def word(some):
        return reduce(matmul, [a.pick(qml.X, qml.Y, qml.Z, qml.Z)(w) for w in some])

    pair = wires[:2]
    return {
        "word": lambda: word(wires),
        "sum": lambda: 0.7 * word(wires) - 0.4 * word(wires[:1]) + 0.5 * word(wires[-1:]),
        "trained sum": lambda: qml.Hamiltonian([a.single(), 0.5], [word(wires), word(wires[:1])]),
        "hermitian": lambda: qml.Hermitian(a.density(2 ** len(pair)), pair),
        "projector": lambda: qml.Projector(a.bits(len(wires)), wires),
        "state projector": lambda: qml.Projector(a.unitary(2 ** len(pair))[0], pair),
        "hadamard": lambda: reduce(matmul, [qml.H(wires[0]), *map(qml.Z, wires[1:])]),
        "sparse": lambda: qml.SparseHamiltonian(csr_matrix(a.density(2 ** len(pair))), pair),
        "identity": lambda: qml.Identity(wires[0]),
    }[kind]()


def measurement(kind, of, wires, seed, x):
    if kind in ("probs", "sample"):
        return getattr(qml, kind)(wires=wires)
    if kind == "counts":
        return qml.counts(wires=wires, all_outcomes=True)
    function = {
        "expval": qml.expval,
        "var": qml.var,
        "sample of": qml.sample,
        "probs of": qml.probs,
    }
    return function[kind](op=observable(of, wires, Numbers(seed, x, True)))


def draw(rng, seed):
    """Seeds take the catalogue in turn for their first operation, so a run of them covers it."""
    names = [ORDER[seed % len(ORDER)]]
    small = [name for name in ORDER if RECIPES[name].wires <= 2]
    names += [
        str(rng.choice(small if rng.random() < 0.5 else CHEAP))
        for _ in range(weighted(rng, {1: 9, 2: 1}))
    ]
    rng.shuffle(names)
    devices = {
        "default.qubit": 10,
        "lightning.qubit": 6,
        "default.mixed": 2,
        "default.clifford": 0.5,
    }
    device = weighted(rng, devices)
    if device == "default.clifford":
        names = [str(rng.choice(CLIFFORD)) for _ in names]
    elif any(RECIPES[name].kind == "channel" for name in names):
        device = "default.mixed"
    case = _how_to_run(rng, device)
    _lay_out(rng, case, names)
    for _ in range(weighted(rng, {1: 3, 2: 1})):
        case.results.append(_result(rng, case))
    return case


def for_reuse(rng, case, on_aer):
    """The same circuit with shots, on a device that can reset, and mostly without its markers."""
    if any(RECIPES[block.name].kind == "channel" for block in case.blocks):
        return None
    simulator = "lightning.qubit" if case.device == "lightning.qubit" else "default.qubit"
    return replace(
        case,
        device="wirecut.qiskit" if on_aer else simulator,
        shots=4000 if on_aer else 20_000,
        diff_method="best",
        cutting="none" if case.cutting == "markers" and rng.random() < 0.7 else case.cutting,
    )


FRAMEWORKS = {
    "numpy": 20,
    "autograd": 54,
    "torch": 17,
    "torch forward": 1.5,
    "torch vmap": 1.5,
    "jax": 0.5,
    "jit": 2,
    "vmap": 0.5,
}
"""JAX compiles every case anew, which takes ten times as long."""


def _how_to_run(rng, device):
    framework = "numpy" if device == "default.clifford" else weighted(rng, FRAMEWORKS)
    is_fast = device in ("default.qubit", "lightning.qubit")
    x = np.zeros(2) if rng.random() < 0.1 else rng.uniform(-2, 2, 2)
    case = Case(
        x, device, framework, (10**5 if is_fast else 10_000) if rng.random() < 0.25 else None
    )
    protocols = {"auto": 6, "static": 3, "dynamic": 1.5 * is_fast}
    if case.shots:
        protocols |= {
            wc.Dynamic(1, "monte-carlo"): is_fast,
            wc.Adaptive("weights"): 1,
            wc.Adaptive(): 3 * (device != "default.clifford"),
            wc.Adaptive("monte-carlo"): 1,
        }
    case.protocol = weighted(rng, protocols)
    if case.protocol == wc.Adaptive("monte-carlo"):
        case.shots = 30_000
    if not case.shots and case.protocol != "dynamic" and device != "default.clifford":
        methods = {"best": 12, "parameter-shift": 2, "finite-diff": 0.5, "hadamard": 0.5}
        methods |= {"adjoint": is_fast, "backprop": device != "lightning.qubit"}
        case.diff_method = weighted(rng, methods)
    case.cutting = weighted(rng, {"markers": 10, "auto": 3, "gate": 3, "partition": 3})
    if device == "default.mixed" and framework == "jax":  # without jit it is very slow
        case.framework = "jit"
    return case


def _lay_out(rng, case, names):
    labels = list(range(len(LABELS) + 9))
    if rng.random() < 0.5:
        labels = [LABELS[i] for i in rng.permutation(len(LABELS))] + list(range(20, 29))
    batched, last = rng.random() < 0.15, []
    for name in names:
        recipe, wrappers = RECIPES[name], _wrappers(rng, case, RECIPES[name])
        has_extra = recipe.clean == recipe.wires or bool({"control", "condition"} & set(wrappers))
        has_extra |= recipe.wires == 1 and rng.random() < 0.8
        usable = recipe.wires - recipe.clean + has_extra
        count = min(usable, len(last), weighted(rng, {1: 8, 2: 1}))
        incoming = [last[i] for i in rng.permutation(len(last))[:count]]
        fresh = [labels.pop(0) for _ in range(recipe.wires + has_extra - count)]
        case.wires += fresh
        pool = incoming + fresh[: usable - count]
        pool = [pool[i] for i in rng.permutation(usable)]
        extra = pool.pop() if has_extra else None
        wires = pool + fresh[usable - count :]
        mixed = (rng.random() < 0.75, rng.random() < 0.75)
        seed, trained = int(rng.integers(2**30)), rng.random() < 0.7
        case.blocks.append(
            Block(name, wires, extra, incoming, wrappers, trained, batched, mixed, seed)
        )
        last = wires + [extra] * has_extra
    stayed = [w for w in case.blocks[0].wires if all(w not in b.incoming for b in case.blocks)]
    if stayed and rng.random() < 0.1:
        case.ring = [last[0], stayed[0]]
    case.last = last
    if case.cutting in ("gate", "partition"):
        _split(rng, case)


def _split(rng, case):
    """Choose the operation to cut through. What it shares with other blocks stays on one side."""
    can_split = [
        block
        for block in case.blocks
        if RECIPES[block.name].kind == "gate"
        and len(block.wires) + ("control" in block.wrappers) > 1
        and "condition" not in block.wrappers
    ]
    if not can_split:
        case.cutting = "markers"
        return
    block = can_split[rng.integers(len(can_split))]
    block.is_split, block.mixed = True, (True, True)
    apart, others = {block.wires[0]}, [b for b in case.blocks if b is not block]
    for other in others * 2:
        if apart & (wires := {*other.wires, other.extra} - {None}):
            apart |= wires
    case.groups = [list(apart), [wire for wire in case.wires if wire not in apart]]
    case.last = block.wires + case.last


def _wrappers(rng, case, recipe):
    if recipe.kind != "gate" or case.device == "default.clifford":
        return []
    unary = {"adjoint": 4, "eager adjoint": 1, "square": 2, "inverse": 1, "root": 0.5, "product": 1}
    if recipe.clean:  # a work wire is clean only for the operation itself
        return []
    wrappers = [weighted(rng, unary) for _ in range(weighted(rng, {0: 7, 1: 2.5, 2: 0.5}))]
    if outer := weighted(rng, {None: 8, "control": 1.5, "condition": 1}):
        wrappers.insert(
            len(wrappers) if outer == "condition" else rng.integers(len(wrappers) + 1), outer
        )
    return wrappers


def _result(rng, case):
    kinds = {"expval": 12, "var": 2, "probs": 4, "probs of": 1}
    if case.shots and case.framework == "numpy":
        kinds |= {"sample": 6, "counts": 6, "sample of": 4}
    kind = weighted(rng, kinds)
    of = weighted(rng, OBSERVABLES if kind in ("expval", "var") else {"word": 1})
    wires = [case.wires[i] for i in rng.permutation(len(case.wires))[: rng.integers(1, 4)]]
    if rng.random() < 0.8:  # otherwise the cuts may lie outside the light cone
        wires = list(dict.fromkeys([case.last[rng.integers(len(case.last))], *wires]))[:3]
    if kind in MEANS:
        case.shots = min(case.shots, 50_000)
    return kind, of, wires, int(rng.integers(2**30))
